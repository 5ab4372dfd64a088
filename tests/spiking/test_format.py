"""The compiled file: its forms, its metadata, its golden text, and files of released versions."""

import hashlib
import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from blocks import max_pooled, stack
from nets import assert_agree, run_bare, small_cnn, small_model

import na_compiler as na

HERE = Path(__file__).parents[1]
GOLDEN = {
    "loop": (small_cnn, {}),
    "unrolled": (small_cnn, {"form": "unrolled", "timesteps": 2}),
    "step": (small_cnn, {"form": "step"}),
    "timesteps-input": (small_cnn, {"timesteps": "input"}),
    "negative": (small_cnn, {"correction": "negative"}),
    "offset": (small_cnn, {"correction": "offset", "rho": 2}),
    "exact": (small_cnn, {"correction": "exact"}),
    "maxpool-max": (lambda: max_pooled("MaxPool"), {"maxpool": "max"}),
    "graded": (small_cnn, {"coding": "graded", "form": "step"}),
    "integer": (small_cnn, {"weight_bits": 8, "reset": "zero"}),
    "sequence": (small_cnn, {"sequence": True}),
    "preactivation": (lambda: stack(["preactivation"]), {}),
}


@pytest.mark.parametrize("name", GOLDEN)
def test_golden_graph(name, request):
    build, options = GOLDEN[name]
    net, y = build()
    update = request.config.getoption("--update-golden")
    difference = na.compare_golden(
        na.compile(net.model(y), **options), HERE / f"golden/{name}.txt", update=update
    )
    assert not difference, (
        f"{difference}\nIf this is meant: pytest tests/spiking/test_format.py --update-golden"
    )


@pytest.mark.parametrize("path", sorted(HERE.glob("released/golden-*/*.txt")), ids=lambda p: p.stem)
def test_a_released_golden_text_still_matches_its_model_and_no_other(path):
    model = onnx.load(path.with_suffix(".onnx"))
    assert not na.compare_golden(model, path)
    weight = max(model.graph.initializer, key=lambda tensor: np.prod(tensor.dims))
    weight.CopyFrom(onnx.numpy_helper.from_array(-onnx.numpy_helper.to_array(weight), weight.name))
    assert na.compare_golden(model, path)


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("released/snn-*.onnx")), ids=lambda path: path.stem
)
def test_a_file_of_a_released_format_still_runs(path):
    feeds = small_cnn()[0].feeds()
    frames = {"x": np.stack([feeds["x"]] * 4, 1)} if "sequence" in path.name else feeds
    wanted = run_bare(onnx.load(path), frames, 4 if "step" in path.name else None)
    for engine in ("numpy", "ort", "event"):
        assert_agree(na.Simulator(path, engine).run(feeds, 4), wanted)


@pytest.mark.parametrize("form", ["loop", "unrolled"])
def test_it_is_a_drop_in_replacement(form):
    source = small_model()
    snn = na.compile(source, form=form)
    assert (snn.graph.input, snn.graph.output) == (source.graph.input, source.graph.output)


def test_one_if_node_for_each_layer():
    (loop,) = (n for n in na.compile(small_model()).graph.node if n.op_type == "Loop")
    assert [n.op_type for n in loop.attribute[0].g.node if n.domain == "na_compiler"] == [
        "IF",
        "IF",
    ]


def test_t_as_an_input():
    net, y = small_cnn()
    snn = na.compile(net.model(y), "input")
    onnx.checker.check_model(snn, full_check=True)
    for steps in (1, 5):
        feeds = net.feeds() | {"timesteps": np.array(steps)}
        assert_agree(run_bare(snn, feeds), net.oracle([y], net.feeds(), steps))
        assert_agree(na.Simulator(snn).run(feeds), net.oracle([y], net.feeds(), steps))


def test_an_unrolled_model_holds_each_weight_once():
    short, long = (
        na.compile(small_model(), steps, form="unrolled").graph.initializer for steps in (1, 9)
    )
    assert [(t.name, t.dims) for t in short] == [(t.name, t.dims) for t in long]


def test_the_same_source_and_options_give_the_same_bytes_and_say_so(cli, tmp_path):
    from conftest import python

    onnx.save(small_model(), "model.onnx")
    cli("model.onnx", "-o", "a.onnx", "-T", 3, "--correction", "offset")
    other = python(
        "-m",
        "na_compiler",
        "model.onnx",
        "-o",
        "b.onnx",
        "-T",
        3,
        "--correction",
        "offset",
        env={"PYTHONHASHSEED": "5"},
    )
    assert other.wait() == 0
    assert Path("a.onnx").read_bytes() == Path("b.onnx").read_bytes()
    stored = {entry.key: entry.value for entry in onnx.load("a.onnx").metadata_props}
    assert (
        stored["na_compiler.source_sha256"]
        == hashlib.sha256(Path("model.onnx").read_bytes()).hexdigest()
    )
    assert stored["na_compiler.format_version"] == "5"
    assert stored["na_compiler.compiler_version"] == na.__version__
    assert json.loads(stored["na_compiler.options"])["timesteps"] == 3


def test_external_data_in_and_out(cli, tmp_path):
    import onnxruntime

    net, y = small_cnn()
    onnx.save(
        net.model(y), "model.onnx", save_as_external_data=True, location="w.bin", size_threshold=64
    )
    for steps in (2, 4):
        cli("model.onnx", "-o", "snn.onnx", "-T", steps, "--external-data")
    assert len(list(tmp_path.glob("snn.onnx.*.data"))) == 1
    onnx.checker.check_model("snn.onnx", full_check=True)
    wanted = net.oracle([y], net.feeds(), 4)
    assert_agree(onnxruntime.InferenceSession("snn.onnx").run(None, net.feeds()), wanted)
    assert_agree(na.Simulator("snn.onnx").run(net.feeds()), wanted)


@pytest.mark.parametrize("bits", [None, 8])
def test_the_loop_holds_its_own_weights_also_as_external_data(bits, tmp_path):
    net, y = stack(["wide"])
    snn, feeds = na.compile(net.model(y), 3, weight_bits=bits), net.feeds()
    (body,) = (node.attribute[0].g for node in snn.graph.node if node.op_type == "Loop")
    own = {t.name for t in body.initializer} | {t for node in body.node for t in node.output}
    assert all(node.input[1] in own for node in body.node if node.op_type == "Conv")
    na.save(snn, path := tmp_path / "snn.onnx", external_data=True)
    (data,) = tmp_path.glob("*.data")
    assert data.stat().st_size >= 80 * 8 * 9
    onnx.checker.check_model(path, full_check=True)
    wanted = run_bare(snn, feeds)
    assert_agree(onnxruntime.InferenceSession(path).run(None, feeds), wanted)
    assert_agree(na.Simulator(path).run(feeds), wanted)
