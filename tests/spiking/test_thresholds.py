"""--thresholds layer, with each option that it meets."""

import json

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, stack
from c_programs import assert_exact, needs_gcc, run_c
from nets import Net, assert_agree, relu, run_bare, small_model

import na_compiler as na
from na_compiler import demo


def thresholds(snn):
    return [np.unique(each.threshold).size for each in na.circuit(snn).populations]


def test_the_demo_keeps_91_percent():
    snn = na.compile(demo.MODEL, weight_bits=8, thresholds="layer")
    assert thresholds(snn) == [1] * 4 and na.evaluate(snn, demo.DATA)["accuracy"]["8"] >= 0.91


@pytest.mark.parametrize("block", sorted(BLOCKS))
def test_every_topology_has_one_threshold_a_layer_and_stays_near_the_float_network(block):
    net, y = stack([block], per_channel=True)
    snn, floats = (
        na.compile(net.model(y), 32, **o) for o in ({"weight_bits": 8, "thresholds": "layer"}, {})
    )
    ours, theirs = (run_bare(model, net.feeds(4))[0] for model in (snn, floats))
    assert set(thresholds(snn)) == {1} and np.abs(ours - theirs).max() < 0.05 * np.ptp(theirs)


@pytest.mark.parametrize(
    "options",
    [
        {"coding": "phase"},
        {"correction": "negative", "form": "unrolled"},
        {"reset": "zero"},
        {"integer_input": (-4, 4)},
        {"weight_bits": 3, "tune": Net().feeds(32)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_engine_agrees_with_the_file(options):
    given = {"weight_bits": 8, "thresholds": "layer", "calibrate": Net().feeds(32)} | options
    snn, feeds = na.compile(small_model(relu), 4, **given), Net().feeds()
    assert set(thresholds(snn)) == {1}
    for engine in ("numpy", "ort", "event"):
        assert_agree(na.Simulator(snn, engine).run(feeds), run_bare(snn, feeds), 1)


def keras_conv1d(net):
    """Two dimensions, with the channels last, and the bias added after the axis is gone again."""
    x = "x"
    for inputs in (3, 8):
        x = net.op("Transpose", net.op("Unsqueeze", x, np.array([1])), perm=[0, 3, 1, 2])
        x = net.op("Conv", x, net.random(8, inputs, 1, 3, scale=0.4), pads=[0, 1, 0, 1])
        x = net.op("Squeeze", net.op("Transpose", x, perm=[0, 2, 3, 1]), np.array([-3]))
        x = net.quant(net.op("Add", x, net.random(8, scale=0.3)))
    return net.dense(net.op("Flatten", x), 96, 4)


def quantized_pool(net):
    x = net.op("GlobalAveragePool", net.quant(net.conv("x", 3, 8)))
    return net.dense(net.op("Flatten", net.quant(x)), 8, 4)


def reasons(snn):
    return str(na.inspect(snn, chip="loihi")["chip"]["reasons"])


ROUNDING = [(keras_conv1d, (12, 3)), (quantized_pool, (3, 5, 5))]


@pytest.mark.parametrize(("build", "shape"), ROUNDING)
@pytest.mark.parametrize("options", [{}, {"integer_input": (-4, 4)}, {"coding": "phase"}], ids=str)
def test_one_threshold_a_layer_needs_no_rounding_between_layers(build, shape, options):
    net = Net(shape)
    model, steps = net.model(build(net)), None if "coding" in options else 32
    assert "--thresholds layer mends" in reasons(na.compile(model, steps, weight_bits=8, **options))
    snn = na.compile(model, steps, weight_bits=8, thresholds="layer", **options)
    assert "rounded" not in reasons(snn)
    floats, feeds = na.compile(model, steps, coding=options.get("coding", "rate")), net.feeds()
    (ours,), (theirs,) = run_bare(snn, feeds), run_bare(floats, feeds)
    assert np.abs(ours - theirs).mean() < 0.02 * np.ptp(theirs)
    for engine in ("numpy", "ort", "event"):
        assert_agree(na.Simulator(snn, engine).run(feeds), [ours], 1)


@needs_gcc
@pytest.mark.parametrize(("build", "shape"), ROUNDING)
def test_the_c_export_takes_those_networks(build, shape, tmp_path):
    net = Net(shape)
    options = {"weight_bits": 8, "thresholds": "layer", "integer_input": (-4, 3.96875)}
    na.export_c(snn := na.compile(net.model(build(net)), 4, **options), tmp_path / "net.c")
    samples = np.random.default_rng(0).integers(256, size=(6, *shape))
    assert_exact(run_c(tmp_path, samples), run_bare(snn, {"x": np.float32(samples / 32 - 4)}))


def test_what_is_refused(cli):
    onnx.save(small_model(), "m.onnx")
    cli("m.onnx", "-o", "s.onnx", "--thresholds", "layer", status=2)
    flags = "--weight-bits", 8, "--thresholds", "layer"
    cli("m.onnx", "-o", "s.onnx", *flags, "--coding", "graded", status=2)
    cli("train", "m.onnx", "x.npz", "-o", "q.onnx", *flags[2:], status=2)


@pytest.mark.parametrize(
    "recipe", [[], ["--recipe", "plain", "--lr", 0.01]], ids=["default", "plain"]
)
def test_weights_that_are_trained_with_one_scale_keep_their_codes(recipe, cli):
    net = Net()
    x = relu(net, net.conv(relu(net, net.conv("x", 3, 8)), 8, 8))
    onnx.save(net.model(net.head(relu(net, net.conv(x, 8, 8)), 8)), "m.onnx")
    np.savez("x.npz", **net.feeds(64))
    flags = "--weight-bits", 4, "--thresholds", "layer", "--epochs", 1, *recipe
    cli("train", "m.onnx", "x.npz", "-o", "q.onnx", *flags)
    cli("q.onnx", "-o", "s.onnx")
    info = json.loads(cli("inspect", "s.onnx", "--json").stdout)
    assert info["options"]["thresholds"] == "layer" and thresholds("s.onnx") == [1] * 3
    assert "4 layer(s) had weights of 4 bits or fewer, and keep their grid" in info["changes"]
