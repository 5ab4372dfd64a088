"""What the compiler shows of its passes."""

from pathlib import Path

import numpy as np
import onnx
import pytest
from nets import Net, relu, small_model


@pytest.mark.parametrize("coding", ["rate", "graded", "phase"])
def test_each_pass_is_timed_and_leaves_its_graph(cli, coding):
    onnx.save(small_model(relu), "a.onnx"), np.savez("x.npz", **Net().feeds())
    flags = (
        "-T",
        8,
        "--coding",
        coding,
        "--calibrate",
        "x.npz",
        "--verbose",
        "--dump-passes",
        "passes",
    )
    lines = cli("a.onnx", "-o", "snn.onnx", *flags).stderr.splitlines()
    names = [line.split(" s  ")[1] for line in lines if " s  " in line]
    files = sorted(Path("passes").iterdir())
    assert [path.stem[3:] for path in files] == names and names[0] == "load"
    kinds = [{node.op_type for node in onnx.load(path).graph.node} for path in files]
    assert "Relu" in kinds[0] and any("Neurons" in each for each in kinds)
    assert onnx.load(files[-1]).graph == onnx.load("snn.onnx").graph


def test_a_crash_names_its_pass(cli, monkeypatch):
    onnx.save(small_model(), "a.onnx")
    monkeypatch.setattr("na_compiler.passes.stages.binary.fold_thresholds.fold_forwards", None)
    assert "TypeError in the pass fold_thresholds" in cli("a.onnx", "-o", "b", status=1).stderr
