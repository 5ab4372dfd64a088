"""The NIR export, read back by `nir` and run by nirtorch."""

import runpy
import warnings

import nir
import nir_reference
import numpy as np
import onnx
import pytest
from blocks import max_pooled, stack
from conftest import ROOT, SHARED, needs_shared
from nets import Net, assert_agree, run_bare, small_model

import na_compiler as na

simulate = runpy.run_path(str(ROOT / "examples/nir_in_snntorch.py"))["simulate"]


def check(snn, x, path, planar=None):
    with pytest.warns(na.ConversionWarning, match="reset by subtraction"):
        na.export_nir(snn, path, reader="metadata")
    graph = nir.read(path)
    assert all(node.input_type["input"] is not None for node in graph.nodes.values())
    assert_agree([simulate(path, x if planar is None else planar, 4)], na.Simulator(snn).run(x, 4))


@pytest.mark.parametrize(
    "block",
    [
        "strided",
        "dilated",
        "same padding",
        "grouped",
        "separable",
        "padded pool",
        "residual",
        "difference",
        "bottleneck",
        "preactivation",
        "strided_shortcut",
        "channels_last",
    ],
)
def test_another_simulator_agrees(block, tmp_path):
    net, y = stack([block], per_channel=True)
    check(na.compile(net.model(y)), net.feeds()["x"], tmp_path / "snn.nir")


def test_one_dimension_and_concat(tmp_path):
    net = Net((2, 12))
    a = net.quant(net.conv("x", 2, 4, (3,)))
    both = net.op("Concat", a, net.quant(net.conv(a, 4, 3, (3,))), axis=1)
    check(na.compile(net.model(net.head(both, 7))), net.feeds()["x"], tmp_path / "snn.nir")


def test_channels_last_as_keras_writes_it(tmp_path):
    net = Net((5, 6, 3))
    x = net.quant(net.conv(net.op("Transpose", "x", perm=[0, 3, 1, 2]), 3, 4))
    y = net.dense(net.op("Flatten", net.op("Transpose", x, perm=[0, 2, 3, 1])), 120, 3)
    x = net.feeds()["x"]
    check(na.compile(net.model(y)), x, tmp_path / "snn.nir", x.transpose(0, 3, 1, 2))


@needs_shared
def test_resnet20(tmp_path):
    x = np.load(SHARED / "data/cifar10-test.npz")["images"][:16].transpose(0, 3, 1, 2).astype("f")
    snn = na.compile(SHARED / "models/resnet20-qat-noisy.onnx")
    na.export_nir(snn, tmp_path / "snn.nir", reader="metadata")
    assert (
        sum(isinstance(node, nir.IF) for node in nir.read(tmp_path / "snn.nir").nodes.values())
        == 19
    )
    assert_agree([simulate(tmp_path / "snn.nir", x, 2)], na.Simulator(snn).run(x, 2), 0.6)


def test_what_nir_cannot_hold_is_refused_by_node(refuses):
    for (net, y), cause in ((max_pooled("MaxPool"), "(MaxPool)"), (stack(["nearest"]), "(Resize)")):
        onnx.save(na.compile(net.model(y), maxpool="max"), "snn.onnx")
        refuses("export", "snn.onnx", "-o", "out", saying=cause)
    onnx.save(na.compile(small_model(), correction="negative"), "snn.onnx")
    refuses("export", "snn.onnx", "-o", "out", saying="(NegativeIF)")


def test_the_standard_neuron_runs_in_snntorch_s_own_without_metadata(tmp_path):
    net, y = stack(["residual", "padded pool"])
    snn, x = na.compile(net.model(y), reset="zero"), net.feeds()["x"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", na.ConversionWarning)
        na.export_nir(snn, tmp_path / "snn.nir", reader="metadata")
    assert_agree([simulate(tmp_path / "snn.nir", x, 8, honour=False)], na.Simulator(snn).run(x))


def test_a_conv1d_spelled_in_two_dimensions_with_its_bias_apart_and_an_input_quantizer(tmp_path):
    net, zero = Net((12, 2)), np.int8(0)
    x = net.op("DequantizeLinear", net.op("QuantizeLinear", "x", 1 / 16, zero), 1 / 16, zero)
    for inputs in (2, 4):
        x = net.op("Transpose", net.op("Unsqueeze", x, np.array([1])), perm=[0, 3, 1, 2])
        x = net.op("Conv", x, net.random(4, inputs, 1, 3, scale=0.5), pads=[0, 1, 0, 1])
        x = net.op("Squeeze", net.op("Transpose", x, perm=[0, 2, 3, 1]), np.array([1]))
        x = net.quant(net.op("Add", x, net.random(4, scale=0.3)))
    snn = na.compile(net.model(net.dense(net.op("ReduceMean", x, np.array([1]), keepdims=0), 4, 3)))
    x = np.rint(net.feeds()["x"] * 16) / 16
    check(snn, x, tmp_path / "snn.nir", np.ascontiguousarray(x.transpose(0, 2, 1)))


@needs_shared
@pytest.mark.parametrize("name", ["keras-grey-cnn", "keras-conv1d", "ort-qdq"])
def test_what_keras_and_8_bit_exporters_write(name, tmp_path):
    folder = SHARED / "faults/models" / name
    snn = na.compile(
        folder / "model.onnx", 16, calibrate=folder / "inputs.npz", maxpool="avg", reset="zero"
    )
    na.export_nir(snn, tmp_path / "snn.nir", reader="metadata")
    (entry,) = nir.read(tmp_path / "snn.nir").inputs.values()
    x = next(iter(np.load(folder / "inputs.npz").values()))[:40].astype(np.float32)
    planar = np.moveaxis(x, -1, 1) if name.startswith("keras") else x
    if (front := tmp_path / "snn-front.onnx").exists():  # The 8-bit model rounds its input.
        (planar,) = run_bare(onnx.load(front), {snn.graph.input[0].name: x})
    theirs = simulate(tmp_path / "snn.nir", planar.reshape(40, *entry.input_type["input"]), 16)
    assert (theirs.argmax(1) == na.Simulator(snn).run(x)[0].argmax(1)).mean() >= 0.9


@pytest.mark.parametrize(
    "middle",
    [
        lambda n, x: n.op("Sum", x, n.conv(x, 8, 8), n.conv(x, 8, 8, (1, 1))),
        lambda n, x: n.op("Mean", x, x, n.conv(x, 8, 8)),
        lambda n, x: n.conv(n.op("Mul", n.op("ReduceSum", x, [2, 3]), 0.02), 8, 8, (1, 1)),
        lambda n, x: n.op("Sub", n.conv(x, 8, 8), n.random(8, 8, 8, scale=0.3)),
    ],
)
def test_sums_and_a_bias_for_each_place(middle, tmp_path):
    net = Net()
    snn = na.compile(net.model(net.head(net.quant(middle(net, net.quant(net.conv("x", 3, 8)))), 8)))
    na.export_nir(snn, tmp_path / "snn.nir", reader="metadata")
    got = nir_reference.simulate(tmp_path / "snn.nir", net.feeds()["x"], 8)
    assert_agree(got, run_bare(snn, net.feeds()))


FRONTS = {
    "MaxPool": lambda n: n.op("MaxPool", n.conv("x", 3, 8), kernel_shape=[2, 2], strides=[2, 2]),
    "Abs, Log": lambda n: n.conv(n.op("Log", n.op("Abs", "x")), 3, 8),
    "Tanh": lambda n: n.conv(n.op("Transpose", n.op("Tanh", "x"), perm=[0, 3, 1, 2]), 8, 8),
    "Clip": lambda n: n.conv(n.op("Clip", "x", -0.5, 0.5), 3, 8),
}


@pytest.mark.parametrize("front", FRONTS)
def test_a_start_that_nir_cannot_hold_is_written_beside_it(front, tmp_path):
    net = Net()
    x = net.quant(net.conv(net.quant(net.norm(FRONTS[front](net), 8)), 8, 8))
    snn = na.compile(net.model(net.head(x, 8)))
    with pytest.warns(na.ConversionWarning, match=f"with snn-front.onnx, which holds .*{front}"):
        na.export_nir(snn, tmp_path / "snn.nir", reader="metadata")
    onnx.checker.check_model(before := onnx.load(tmp_path / "snn-front.onnx"), full_check=True)
    got = nir_reference.simulate(tmp_path / "snn.nir", *run_bare(before, net.feeds()), 8)
    assert_agree(got, run_bare(snn, net.feeds()))


@needs_shared
def test_a_model_with_an_stft_front_end(cli):
    sounds = na.Data(SHARED / "data/spoken-digits/train", crop=8000, limit=32)
    snn = na.compile(
        SHARED / "models/digits-stft.onnx", 4, calibrate=sounds, maxpool="avg", reset="zero"
    )
    onnx.save(snn, "snn.onnx")
    assert (
        "wrote digits.nir and digits-front.onnx"
        in cli("export", "snn.onnx", "-o", "digits.nir", "--reader", "metadata").stdout
    )
    feeds = {snn.graph.input[0].name: sounds.arrays([8000])[0]}
    (spectra,) = run_bare(onnx.load("digits-front.onnx"), feeds)
    assert_agree(nir_reference.simulate("digits.nir", spectra, 4), run_bare(snn, feeds))


def test_a_refusal_names_only_the_node_at_fault(tmp_path):
    net = Net()
    x = net.op("Transpose", net.quant(net.conv("x", 3, 8)), perm=[0, 2, 3, 1])
    x = net.op("Pad", x, [0, 1, 1, 0] * 2, mode="edge", name="border")
    x = net.conv(net.op("Transpose", x, perm=[0, 3, 1, 2]), 8, 8)
    with pytest.raises(na.ModelError, match=r"hold 'border' \(Pad\) in the mode edge; pad with z"):
        na.export_nir(na.compile(net.model(net.head(net.quant(x), 8))), tmp_path / "snn.nir")
