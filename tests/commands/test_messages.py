"""What the commands tell a new user."""

import json
import re
from pathlib import Path

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, relu, run_bare, small_model
from scipy import stats
from transformer import transformer

import na_compiler as na
from na_compiler import demo
from na_compiler.evaluation.chance import is_worse


def numbered():
    net = Net()
    x = net.quant(net.conv(net.quant(net.conv("x", 3, 4), name="2"), 4, 4), name="5")
    x = net.quant(net.dense(net.op("Flatten", x), 256, 8), name="0.9")
    return net, net.model(net.dense(net.quant(net.dense(x, 8, 8), name="head"), 8, 3))


def test_a_compile_says_what_was_checked_the_size_and_what_comes_next(cli):
    onnx.save(small_model(), "my model.onnx"), np.savez("DATA.npz", **Net().feeds())
    said = cli("my model.onnx", "-o", "snn.onnx").stdout
    kilobytes = float(re.search(r"wrote snn.onnx \((\S+) kB\)", said)[1])
    assert kilobytes == pytest.approx(Path("snn.onnx").stat().st_size / 1000, rel=0.01)
    assert "checked on probe inputs" in said and "not checked: the accuracy" in said
    assert "next: na-compile eval snn.onnx DATA --ann 'my model.onnx'" in said
    assert "threshold" not in said and "loop" not in said


@pytest.mark.parametrize("options", [{}, {"coding": "phase"}, {"weight_bits": 8}], ids=str)
def test_numbered_layers_get_names(options, tmp_path):
    net, source = numbered()
    snn, names = na.compile(source, 2, **options), ["conv1", "conv2", "dense1", "head"]
    for model in (source, snn):
        layers = na.inspect(model)["spiking_layers"]
        assert [layer["name"] for layer in layers] == names
    spikes = na.Simulator(snn).record(net.feeds()).spikes
    assert list(spikes) == [each.name for each in na.circuit(snn).populations] == names
    na.write_report(snn, net.feeds(), tmp_path / "r.html", ann=source, timesteps=[2])
    assert "dense1" in (tmp_path / "r.html").read_text()


def test_the_state_s_ports_keep_the_source_s_numbers():
    step = na.compile(numbered()[1], form="step")
    assert "state/5/membrane" in [port.name for port in step.graph.input]


def test_inspect_says_which_codings_are_open(cli):
    onnx.save(transformer("plain"), "t.onnx"), onnx.save(small_model(relu), "f.onnx")
    codings = json.loads(cli("inspect", "t.onnx", "--json", status=1).stdout)["codings"]
    verdicts = [codings[name]["verdict"] for name in ("rate", "phase", "graded")]
    assert verdicts == ["refused", "refused", "needs calibration"]
    assert cli("inspect", "f.onnx").stdout.count(": open, with --calibrate DATA") == 3


@pytest.mark.parametrize("coding", ["rate", "graded"])
def test_eval_fits_100_columns(coding, cli):
    cli(demo.MODEL, "-o", "s.onnx", "--coding", coding, "--weight-bits", 8)
    flags = "-T", "1,8", "--ann", demo.MODEL, "--hardware", "loihi", "--limit", 50
    said = cli("eval", "s.onnx", demo.DATA, *flags).stdout
    assert max(map(len, said.splitlines())) <= 100 and "break-even" in said and "top-1" in said


def test_dumped_passes_replace_those_of_an_earlier_run_and_nothing_else(cli, refuses):
    onnx.save(small_model(), "m.onnx")
    cli("m.onnx", "-o", "s.onnx", "--dump-passes", "fresh")
    cli("m.onnx", "-o", "s.onnx", "--dump-passes", "used", "--weight-bits", 8)
    Path("used/01-mine.onnx").write_text("mine")
    cli("m.onnx", "-o", "s.onnx", "--dump-passes", "used")
    fresh, used = ({path.name for path in Path(name).iterdir()} for name in ("fresh", "used"))
    assert used == fresh | {"01-mine.onnx"}
    refuses("used/01-load.onnx", "-o", "s.onnx", "--dump-passes", "used", saying="an input")


@given(st.integers(0, 60), st.integers(0, 60))
def test_a_difference_is_beyond_chance_as_the_binomial_test_says(lost, won):
    ours = np.array([False] * lost + [True] * won + [True] * 100)
    theirs = np.array([True] * lost + [False] * won + [True] * 100)
    assert is_worse(ours, theirs) == (lost > won and stats.binomtest(won, lost + won).pvalue < 0.05)


@pytest.mark.parametrize(("wrong", "advises"), [(3, False), (12, True)])
def test_the_report_advises_only_beyond_chance(wrong, advises, tmp_path):
    net = Net((6,))
    source = net.model(net.dense(net.quant(net.dense("x", 6, 16), levels=7), 16, 4))
    snn, x = na.compile(source, 1), net.feeds(3000)["x"]
    ours, theirs = (run_bare(model, {"x": x})[0].argmax(1) for model in (snn, source))
    picked = [
        *np.flatnonzero(ours != theirs)[:wrong],
        *np.flatnonzero(ours == theirs)[: 200 - wrong],
    ]
    na.write_report(
        snn, (x[picked], theirs[picked]), tmp_path / "r.html", ann=source, timesteps=[1]
    )
    page = (tmp_path / "r.html").read_text()
    assert ("--coding phase or graded" in page, "could be chance" in page) == (advises, not advises)
