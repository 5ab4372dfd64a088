"""What cannot be compiled ends in one line, exit status 1, and no damage."""

import errno
import os
import pickle
import zipfile

import numpy as np
import onnx
import pytest
from nets import Net, plain, relu, small_cnn, small_model
from onnx import TensorProto, helper
from PIL import Image

import na_compiler as na
from na_compiler import limits
from na_compiler.passes import pipeline
from na_compiler.passes.stages.binary import fold_thresholds


@pytest.fixture
def refuses_model(refuses):
    def check(model, *flags, saying):
        onnx.save(model, "model.onnx")
        return refuses("model.onnx", "-o", "out", *flags, saying=saying)

    return check


def between(middle):
    net = Net((6,))
    x = net.dense(net.quant(net.dense("x", 6, 8)), 8, 8)
    return net.model(net.dense(net.quant(net.dense(middle(net, x), 8, 8)), 8, 3))


def attention(n, x):
    tokens = n.op("Reshape", x, np.array([0, 2, 4]))
    scores = n.op("MatMul", tokens, n.op("Transpose", tokens, perm=[0, 2, 1]), name="culprit")
    return n.op("Flatten", n.op("MatMul", n.op("Softmax", scores), tokens))


def signed(n, x):
    return n.op(
        "Mul", n.op("Round", n.op("Clip", n.op("Div", x, 0.5), -1.0, 1.0), name="culprit"), 0.5
    )


MIDDLES = {
    "relu": lambda n, x: n.op("Relu", x, name="culprit"),
    "tanh": lambda n, x: n.op("Tanh", x, name="culprit"),
    "gelu": lambda n, x: n.op("Mul", x, n.op("Erf", x, name="culprit")),
    "layer norm": lambda n, x: n.op("LayerNormalization", x, np.ones(8), name="culprit"),
    "product": lambda n, x: n.op("Mul", x, n.op("Neg", x), name="culprit"),
    "division": lambda n, x: n.op("Div", 1.0, x, name="culprit"),
    "unknown": lambda n, x: n.op("Mystery", x, name="culprit", domain="elsewhere"),
    "random": lambda n, x: n.op("Mul", x, n.op("Bernoulli", np.full(8, 0.5), name="culprit")),
    "signed floor": lambda n, x: n.op("Floor", n.op("Clip", x, -2.0, 1.5), name="culprit"),
    "no top": lambda n, x: n.op("Round", n.op("Relu", x), name="culprit"),
    "uneven": lambda n, x: n.op(
        "Round", n.op("Clip", n.op("Mul", x, n.op("Abs", x)), 0.0, 3.0), name="x"
    ),
    "signed": signed,
    "attention": attention,
}


@pytest.mark.parametrize("kind", MIDDLES)
def test_what_cannot_spike_is_named_and_inspect_agrees(kind, refuses_model, cli):
    error = refuses_model(
        between(MIDDLES[kind]), saying="(Abs)" if kind == "uneven" else "'culprit'"
    )
    assert na.inspect("model.onnx")["reason"] in error
    cli("inspect", "model.onnx", status=int(kind != "relu"))


def test_all_offenders_are_listed_at_once(refuses_model):
    model = between(
        lambda n, x: n.op("Sigmoid", n.dense(n.op("Tanh", x, name="one"), 8, 8), name="two")
    )
    assert "'two'" in refuses_model(model, saying="'one'")


def test_a_float_model_is_given_both_ways_out(refuses_model):
    assert "na-compile train" in refuses_model(small_model(relu), saying="--calibrate")


def test_a_model_without_a_hidden_layer(refuses_model):
    net = Net((4,))
    refuses_model(net.model(net.dense("x", 4, 2)), saying="no hidden activation")


def test_an_activation_that_stays_analog_is_warned_of():
    net = Net((6,))
    x = net.quant(net.dense(net.op("Relu", net.dense("x", 6, 8), name="early"), 8, 8))
    with pytest.warns(na.ConversionWarning, match="'early'.*will not spike"):
        na.compile(net.model(net.dense(x, 8, 3)))


@pytest.mark.parametrize("step", [0.0, -0.5, np.array([0.5] * 7 + [-0.1]).reshape(8, 1, 1)])
def test_a_step_of_zero_or_less(step, refuses_model):
    refuses_model(small_model(lambda n, x: plain(n, x, np.float32(step), 3)), saying="above zero")


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_weights_that_are_not_finite(bad, refuses_model):
    net = Net((4,))
    x = net.op("MatMul", "x", np.full((4, 4), bad), name="broken")
    refuses_model(net.model(net.dense(net.quant(x), 4, 2)), saying="'broken'")


def test_weights_of_the_wrong_shape(refuses_model):
    net = Net()
    refuses_model(net.model(net.head(net.quant(net.conv("x", 5, 4)), 4)), saying="does not fit")


def test_a_model_compiled_already(refuses_model):
    refuses_model(na.compile(small_model()), saying="compiled already")


def test_control_flow_that_depends_on_the_data(refuses_model):
    def branch(n, x):
        result = helper.make_tensor_value_info("r", TensorProto.FLOAT, None)
        graph = helper.make_graph([helper.make_node("Identity", [x], ["r"])], "g", [], [result])
        condition = n.op("Greater", n.op("ReduceSum", x, keepdims=0), 0.0)
        return n.op("If", condition, then_branch=graph, else_branch=graph, name="culprit")

    refuses_model(between(branch), saying="control flow")


def zipped():
    with zipfile.ZipFile("model.onnx", "w") as archive:
        archive.writestr("archive/data.pkl", b"")
    with open("model.onnx", "rb") as file:
        return file.read()


FILES = {
    "empty": lambda: b"",
    "cut short": lambda: small_model().SerializeToString()[:900],
    "not an ONNX model": lambda: b"hello, world\n" * 9,
    "Git LFS": lambda: b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n",
    "pickle": lambda: pickle.dumps({"weights": [1]}),
    "PyTorch": zipped,
    "Keras": lambda: b"\x89HDF\r\n\x1a\n" + bytes(64),
}


@pytest.mark.parametrize("cause", FILES)
def test_a_file_that_is_not_onnx(cause, refuses, tmp_path):
    (tmp_path / "model.onnx").write_bytes(FILES[cause]())
    assert "model.onnx" in refuses("model.onnx", "-o", "out", saying=cause)


def test_a_missing_file_or_folder(refuses):
    refuses("absent.onnx", "-o", "out", saying="absent.onnx")
    onnx.save(small_model(), "model.onnx")
    refuses("model.onnx", "-o", "nowhere/out", saying="does not exist")
    refuses("model.onnx", "-o", "model.onnx", saying="overwrite an input")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [("remove", "missing"), ("cut", "cut short"), ("leave", "outside"), ("link", "outside")],
)
def test_bad_external_data(damage, cause, refuses, tmp_path):
    (folder := tmp_path / "m").mkdir()
    onnx.save(
        small_model(),
        folder / "model.onnx",
        save_as_external_data=True,
        location="w.bin",
        size_threshold=64,
    )
    (tmp_path / "w.bin").write_bytes((folder / "w.bin").read_bytes())
    (folder / "w.bin").unlink()
    if damage == "cut":
        (folder / "w.bin").write_bytes(bytes(10))
    elif damage == "link":
        (folder / "w.bin").symlink_to(tmp_path / "w.bin")
    elif damage == "leave":
        model = onnx.load(folder / "model.onnx", load_external_data=False)
        for entry in (
            e for t in model.graph.initializer for e in t.external_data if e.key == "location"
        ):
            entry.value = "../w.bin"
        (folder / "model.onnx").write_bytes(model.SerializeToString())
    refuses(folder / "model.onnx", "-o", "out", saying=cause)


def test_limits_on_time_and_unrolling(refuses_model):
    refuses_model(small_model(), "-T", 10**9, saying="limit")
    refuses_model(small_model(), "-T", 65_000, "--form", "unrolled", saying="limit")
    refuses_model(small_model(), "--correction", "offset", "--rho", 65_000, saying="limit")


@pytest.mark.parametrize("kind", ["ConstantOfShape", "Tile", "Range"])
def test_limit_on_what_a_constant_expands_to(kind, refuses_model):
    arguments = {
        "ConstantOfShape": [np.array([10**6, 10**6])],
        "Tile": [[1.0], np.array([10**12])],
        "Range": [0.0, 1e12, 1.0],
    }
    model = between(
        lambda n, x: n.op("Add", x, n.op("ReduceSum", n.op(kind, *arguments[kind]), keepdims=0))
    )
    refuses_model(model, saying="limit")


def test_limit_on_nesting(refuses_model):
    model, result = small_model(), helper.make_tensor_value_info("r", TensorProto.FLOAT, None)
    graph = leaf = helper.make_graph(
        [helper.make_node("Identity", ["x"], ["r"])], "g", [], [result]
    )
    for _ in range(20):
        graph = helper.make_graph(
            [helper.make_node("If", ["c"], ["r"], then_branch=graph, else_branch=leaf)],
            "g",
            [],
            [result],
        )
    model.graph.node.extend(graph.node)
    refuses_model(model, saying="nested deeper")


def test_limit_on_functions_that_multiply(refuses_model):
    model = small_model()
    for depth in range(12):
        calls = [helper.make_node(f"F{depth + 1}", ["a"], ["b"], domain="f")] * 10
        model.functions.append(helper.make_function("f", f"F{depth}", ["a"], ["b"], calls, []))
    model.graph.node.append(helper.make_node("F0", ["x"], ["unused"], domain="f"))
    refuses_model(model, saying="limit")


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), "No space"),
        (KeyboardInterrupt(), "interrupted"),
    ],
)
def test_a_full_disk_or_ctrl_c_while_writing(failure, cause, refuses_model, monkeypatch):
    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    refuses_model(small_model(), saying=cause)
    refuses_model(small_model(), "--external-data", saying=cause)


def test_a_newer_or_edited_compiled_file(refuses):
    np.save("x.npy", Net().feeds()["x"])
    snn = na.compile(small_model())
    snn.functions[0].node[0].attribute[0].t.float_data[0] = 2
    onnx.save(snn, "snn.onnx")
    refuses("run", "snn.onnx", "x.npy", "-o", "out", saying="changed after it was compiled")
    next(e for e in snn.metadata_props if e.key.endswith("format_version")).value = "99"
    onnx.save(snn, "snn.onnx")
    refuses("run", "snn.onnx", "x.npy", "-o", "out", saying="upgrade")


def test_the_self_check_names_the_first_layer_that_a_faulty_pass_breaks(monkeypatch):
    def faulty(c):
        fold_thresholds.fold_thresholds(c)
        conv = [node for node in c.graph.nodes if node.op == "Conv"][1]
        conv.inputs[1] = c.constant(conv.inputs[1].values * 1.01, "spoiled")

    passes = [faulty if p is fold_thresholds.fold_thresholds else p for p in pipeline.PIPELINE]
    monkeypatch.setattr("na_compiler.passes.pipeline.PIPELINE", passes)
    names = iter(["first", "second"])
    net, y = small_cnn(lambda n, x: n.quant(x, name=next(names)))
    with pytest.raises(na.ModelError, match="self-check failed: layer 'second'"):
        na.compile(net.model(y))


def test_a_flag_cannot_ask_for_a_sample_past_the_limit(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    net = Net((3, "height", "width"))
    onnx.save(net.model(net.conv(net.quant(net.conv("x", 3, 4)), 4, 2)), "model.onnx")
    Image.new("RGB", (8, 8)).save("a.png")
    monkeypatch.setattr(limits, "MAX_SAMPLE_BYTES", 3 * 16 * 16 * 4)
    na.save(na.compile("model.onnx", 4, input_shape={"x": [1, 3, 16, 16]}), "snn.onnx")
    na.run("model.onnx", "a.png", "out.npz", resize=16)
    large = {"x": [1, 3, 16, 17]}
    for work in (
        lambda: na.compile("model.onnx", 4, input_shape=large),
        lambda: na.inspect("snn.onnx", input_shape=large),
        lambda: na.run("model.onnx", "a.png", "out.npz", resize=17),
    ):
        with pytest.raises(na.Error, match="past the limit"):
            work()
