"""The ends of the C export: what it computes after the last layer, and what its header says."""

import ctypes
import re
import subprocess

import numpy as np
import onnx
import pytest
from blocks import ints
from c_programs import INTEGER, check, needs_gcc, random_bytes
from nets import Net, run_bare, small_model

import na_compiler as na

pytestmark = needs_gcc


def quantized(n, y, step=0.02, zero=-30):
    return n.op("QuantizeLinear", y, step, np.int8(zero))


def rounded(n, y, step=0.02, zero=-30):
    return n.op("DequantizeLinear", quantized(n, y, step, zero), step, np.int8(zero))


def channels_last(n, y):
    return n.op("Transpose", y, perm=[0, 2, 3, 1])


TAILS = {
    "functions": lambda n, y: [
        n.op(k, y) for k in "Sigmoid Tanh Relu Softplus HardSigmoid".split()
    ],
    "softmax": lambda n, y: [
        n.op("Softmax", y, axis=1),
        n.op("LogSoftmax", channels_last(n, y)),
        n.op("Softmax", n.op("Flatten", channels_last(n, y))),
    ],
    "a class and its probabilities": lambda n, y: [
        n.op("ArgMax", shares := n.op("Softmax", y, axis=1), axis=1, keepdims=0),
        shares,
    ],
    "one probability": lambda n, y: [
        n.op("Slice", n.op("Softmax", y, axis=1), ints(1), ints(2), ints(1))
    ],
    "quantizers": lambda n, y: [quantized(n, y), rounded(n, n.op("Mul", y, 3.0), 1 / 64, -128)],
    "an int8 classifier": lambda n, y: [
        quantized(n, n.op("Softmax", rounded(n, y), axis=1), 1 / 256, -128)
    ],
    "arithmetic": lambda n, y: [
        n.op("Mul", n.op("Exp", n.op("Clip", channels_last(n, y), -0.5, 1.0)), n.random(5)),
        n.op("Greater", n.op("LeakyRelu", y), 0.2),
    ],
}


@pytest.mark.parametrize("coding", ["rate", "phase"])
@pytest.mark.parametrize("tail", TAILS)
def test_it_gives_the_file_s_outputs(tail, coding, tmp_path):
    net = Net()
    y = net.conv(net.quant(net.conv("x", 3, 12)), 12, 5, strides=[2, 2])
    check(na.compile(net.model(*TAILS[tail](net, y)), 3, coding=coding, **INTEGER), tmp_path)


def defined(folder, name):
    return float(re.search(rf"#define NET_{name} \(?([-\d.e]+)", (folder / "net.h").read_text())[1])


@pytest.mark.parametrize("coding", ["rate", "phase"])
def test_the_integer_scores_are_the_logits_and_need_no_floats(coding, tmp_path):
    net = Net()
    logits = net.head(net.quant(net.conv(net.quant(net.conv("x", 3, 8)), 8, 8)), 8)
    snn = na.compile(net.model(net.op("Softmax", logits)), 3, coding=coding, **INTEGER)
    arena = np.zeros(na.export_c(snn, tmp_path / "net.c")["arena"], np.uint8)
    subprocess.run("gcc -shared -fPIC net.c -o net.so".split(), cwd=tmp_path, check=True)
    samples, scores = random_bytes((3, 8, 8)), np.zeros((6, 4), np.int32)
    for sample, row in zip(samples, scores, strict=True):
        ctypes.CDLL(tmp_path / "net.so").net_scores(sample.ctypes, row.ctypes, arena.ctypes)
    plain = na.compile(net.model(logits), 3, coding=coding, **INTEGER)
    (wanted,) = run_bare(plain, {"x": samples / np.float32(32) - 4})
    np.testing.assert_allclose(scores / 2 ** defined(tmp_path, "SCORE_BITS"), wanted, atol=1e-5)
    text = (tmp_path / "net.c").read_text()
    assert "float" not in text[text.index("void net_scores") : text.index("#ifdef NET_SELF")]


def test_the_header_has_an_int8_model_s_scales_and_the_licence(tmp_path):
    net = Net()
    x = net.op("DequantizeLinear", "x", 0.03125, np.int8(5))
    model = net.model(quantized(net, net.head(net.quant(net.conv(x, 3, 8)), 8), 0.25, -7))
    model.graph.input[0].type.tensor_type.elem_type = onnx.TensorProto.INT8
    model.graph.output[0].CopyFrom(
        onnx.helper.make_tensor_value_info(
            model.graph.output[0].name, onnx.TensorProto.INT8, ["batch", 4]
        )
    )
    na.export_c(na.compile(model, chip="cortex-m4"), tmp_path / "net.c")
    names = "INPUT_OFFSET INPUT_REAL_SCALE INPUT_ZERO_POINT OUTPUT_REAL_SCALE OUTPUT_ZERO_POINT"
    assert [defined(tmp_path, name) for name in names.split()] == [-128, 0.03125, 5, 0.25, -7]
    assert all("MIT" in (tmp_path / name).read_text() for name in ("net.c", "net.h"))


def test_a_source_does_not_build_beside_another_export_s_header(tmp_path):
    na.export_c(na.compile(small_model(), 2, **INTEGER), tmp_path / "net.c")
    earlier = (tmp_path / "net.h").read_text()
    na.export_c(na.compile(small_model(), 3, **INTEGER), tmp_path / "net.c")
    (tmp_path / "net.h").write_text(earlier)
    built = subprocess.run(["gcc", "-c", "net.c"], cwd=tmp_path, capture_output=True, check=False)
    assert built.returncode and b"another export" in built.stderr
