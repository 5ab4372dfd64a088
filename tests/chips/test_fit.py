"""Verdicts on chips, against sizes worked out by hand, by brute force and by sinabs."""

import importlib.util
import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from blocks import C, max_pooled, pool, stack
from conftest import ROOT, need
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, relu, small_model
from sinabs_mapper import memories_and_fit

import na_compiler as na
from na_compiler import demo
from na_compiler.runtime.chips.chip import SPECS

FOR_SPECK = {"weight_bits": 6, "thresholds": "layer", "integer_input": (0, 255)}


def verdict(model, chip="loihi", **options):
    return na.inspect(na.compile(model, **{"weight_bits": 8} | options), chip=chip)["chip"]


def edited(folder, name, *pairs):
    text = (SPECS / f"{name}.toml").read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    (folder / "mine.toml").write_text(text)
    return folder / "mine.toml"


def unbiased(*layers, size=16):
    """Convolutions (channels, kernel, attributes, pool) on counts of events, with no biases."""
    net, x, before = Net((2, size, size)), "x", 2
    for channels, kernel, attrs, pooled in layers:
        weight = net.random(channels, before, kernel, kernel, scale=0.3)
        x, before = net.quant(net.op("Conv", x, weight, **attrs)), channels
        x = pool(net, x, kernel_shape=[pooled] * 2, strides=[pooled] * 2) if pooled > 1 else x
    return net.model(net.op("Conv", x, net.random(4, before, 1, 1)))


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/released/chips-*/*.toml")), ids=lambda path: path.stem
)
def test_a_copy_of_a_released_chip_file_still_judges_a_network(path):
    found = verdict(small_model(), path)
    assert found["fits"] == (path.stem == "loihi") == (not found["reasons"])


def test_the_demo_fits_loihi_and_not_speck(cli):
    cli(demo.MODEL, "-o", "snn.onnx", "--weight-bits", 8)
    chip = json.loads(cli("inspect", "snn.onnx", "--chip", "loihi", "--json").stdout)["chip"]
    # The dense layer's 150,528 weights need a second core's memory.
    assert [layer["cores"] for layer in chip["layers"]] == [13, 7, 2, 2, 1]
    assert (chip["fits"], chip["cores"], chip["reasons"], chip["latency"]) == (True, 25, [], 12)
    assert "Not checked" in cli("inspect", "snn.onnx", "--chip", "loihi").stdout
    refused = cli("inspect", "snn.onnx", "--chip", "speck", "--json", status=1)
    reasons = json.loads(refused.stdout)["chip"]["reasons"]
    assert any("'act4': its dense layer" in r and "262,144" in r and "65,536" in r for r in reasons)
    assert all(flag in str(reasons) for flag in ("--thresholds layer", "--integer-input", "bias"))
    assert len(refused.stderr.splitlines()) == 1
    cli("inspect", demo.MODEL, "--chip", "loihi", status=1)
    cli("inspect", "snn.onnx", "--chip", "akida", status=2)


def test_the_verdict_says_how_much_is_left_to_a_host(cli):
    net = Net((6,))
    analog = net.op("Tanh", net.dense(net.quant(net.dense("x", 6, 10)), 10, 20))
    onnx.save(na.compile(net.model(net.dense(analog, 20, 37)), weight_bits=8), "snn.onnx")
    # Of 6 x 10, 10 x 20 and 20 x 37 products, only the second are synapses.
    assert "A host must do 80.0%" in cli("inspect", "snn.onnx", "--chip", "loihi").stdout
    assert verdict(unbiased((8, 3, {}, 1)), "speck", **FOR_SPECK)["host_share"] == 0


def test_the_large_network_needs_two_loihis():
    chip = verdict(ROOT / "examples/cifar10-qat.onnx")
    assert not chip["fits"] and chip["chips"] == 2 and "needs 2 chips" in chip["reasons"][0]


@given(st.integers(1, 200), st.integers(80, 900))
def test_no_core_holds_more_than_it_can(tmp_path_factory, neurons, memory):
    file = edited(
        tmp_path_factory.mktemp("chip"),
        "loihi",
        ("[1024]", f"[{neurons}]"),
        ("[131072]", f"[{memory}]"),
    )
    net, y = stack(["conv"])
    layer = verdict(net.model(y), file)["layers"][1]

    def most_bytes(per_core):
        channels = np.arange(C * 64) // 64
        cores = np.split(channels, range(per_core, len(channels), per_core))
        return max(len(set(core)) for core in cores) * C * 9

    size = layer["neurons_per_core"]
    assert size <= neurons and most_bytes(size) <= layer["weight_bytes_per_core"] <= memory
    assert layer["cores"] == -(-C * 64 // size)
    assert size >= min(neurons, memory // (C * 9) * 64) // 64 * 64


def test_a_shortcut_waits_in_relays_unless_synapses_delay_it(tmp_path):
    net, y = stack(["bottleneck"])
    names = [layer["name"] for layer in verdict(net.model(y))["layers"]]
    assert names[1:3] == [f"{names[0]} (relay 1)", f"{names[0]} (relay 2)"] and len(names) == 7
    for delay, layers in ((1, 6), (2, 5)):
        file = edited(tmp_path, "loihi", ("delay = 0", f"delay = {delay}"))
        assert len(verdict(net.model(y), file)["layers"]) == layers


@pytest.mark.parametrize(
    ("options", "edit", "saying", "mended"),
    [
        ({"weight_bits": None}, None, "--weight-bits 8", {}),
        ({"correction": "negative"}, None, "negative spikes", {}),
        ({"correction": "exact", "weight_bits": None}, None, "leave out --correction", {}),
        ({"coding": "phase"}, None, "--coding rate", {}),
        ({"coding": "graded"}, None, "--coding rate", {}),
        ({}, ('"subtract", "zero"', '"zero"'), "--reset zero", {"reset": "zero"}),
        (
            {},
            ('thresholds = "neuron"', 'thresholds = "layer"'),
            "--thresholds layer",
            {"thresholds": "layer"},
        ),
        ({}, ("bias_bits = 14", "bias_bits = 6"), "a bias of", {"weight_bits": 3}),
    ],
)
def test_a_broken_limit_names_the_flag_that_mends_it(options, edit, saying, mended, tmp_path):
    chip = edited(tmp_path, "loihi", edit) if edit else "loihi"
    found = verdict(small_model(), chip, **options)
    assert not found["fits"] and saying in found["reasons"][0]
    assert verdict(small_model(), chip, **mended)["fits"]


def test_wide_weights_and_what_no_synapse_can_do(tmp_path):
    chip = edited(tmp_path, "loihi", ("exponent = true", "exponent = false"))
    (reason,) = verdict(small_model(), chip)["reasons"]
    assert verdict(small_model(), chip, weight_bits=int(reason[-2]))["fits"]
    net, y = max_pooled("MaxPool")
    assert "--maxpool avg" in verdict(net.model(y), maxpool="max")["reasons"][0]
    net, y = stack(["preactivation"])
    assert "rounded or clipped" in str(verdict(net.model(y))["reasons"])
    calibrated = verdict(small_model(relu), timesteps=8, calibrate=Net().feeds())
    assert calibrated["fits"]


@pytest.mark.parametrize(
    ("layers", "saying"),
    [
        ([(8, 3, {"pads": [1] * 4}, 2), (16, 3, {"strides": [2, 2]}, 1)], None),
        ([(8, 3, {"strides": [3, 3]}, 1)], "stride is 3"),
        ([(8, 3, {"dilations": [2, 2]}, 1)], "dilation of 2"),
        ([(8, 2, {}, 3)], "pool of 3 x 3"),
        ([(8, 3, {"pads": [8] * 4}, 1)], "padding is 8"),
        ([(4, 1, {}, 1)] * 9, "needs 2 chips"),
        ([(64, 3, {}, 1)] * 4, "no core of that size is left"),
        ([(300, 1, {}, 1)], "76,800 neurons"),
    ],
)
def test_speck_s_convolutions(layers, saying):
    reasons = verdict(unbiased(*layers), "speck", **FOR_SPECK)["reasons"]
    assert saying in reasons[0] if saying else reasons == []


@pytest.mark.parametrize("channels", [(6, 20, 33), (64, 64, 64), (64, 64, 64, 64), (40, 130, 8)])
def test_speck_s_sizes_and_placement_are_sinabs_own(channels):
    need(importlib.util.find_spec("sinabs"), "pip install --no-deps sinabs")
    layers = [(n, 3, {"pads": [1] * 4}, 2 if i == 1 else 1) for i, n in enumerate(channels)]
    ours = verdict(unbiased(*layers, size=14), "speck", **FOR_SPECK)
    sizes, convolutions, before = [14, 14, *[7] * 3], [], 2
    for (n, kernel), size in zip([*((n, 3) for n in channels), (4, 1)], sizes, strict=False):
        convolutions.append((torch.nn.Conv2d(before, n, kernel, padding=kernel // 2), size))
        before = n
    memories, fits = memories_and_fit(convolutions)
    assert [(x["weight_bytes_per_core"], x["neurons_per_core"]) for x in ours["layers"]] == memories
    assert ours["fits"] == fits


@pytest.mark.parametrize(
    ("old", "new", "saying"),
    [
        ("[cores]", "[[cores]]", "got `array` - at `$.cores`"),
        ("count = 128", "count = 0", ">= 1 - at `$.cores.count`"),
        ("[1024]", "[1024, 512]", "one entry, or one for each core"),
        ('input = "current"', 'input = "light"', "'light' - at `$.neurons.input`"),
        ("delay = 0", "", "missing required field `delay` - at `$.synapses`"),
        ("delay = 0", "delays = 0", "unknown field `delays` - at `$.synapses`"),
        ("count = 128", "count = 1000000000000", "at `$.cores.count`"),
        ("membrane_bits = ", "membrane_bits = 99999999", "at `$.neurons.membrane_bits`"),
        pytest.param("delay = 0", "delay = " + "[" * 50_000, "is no chip", id="nested lists"),
        pytest.param("delay = 0", "a." * 50_000 + "a = 0", "too deeply nested", id="dotted key"),
        ("format_version = 1", "format_version = 3", "upgrade"),
    ],
)
def test_a_damaged_chip_file_is_refused_by_name(old, new, saying, refuses):
    onnx.save(na.compile(small_model(), weight_bits=8), "snn.onnx")
    refuses("inspect", "snn.onnx", "--chip", edited(Path(), "loihi", (old, new)), saying=saying)


def test_a_free_size_must_be_given():
    net = Net((3, "height", "width"))
    snn = na.compile(net.model(net.head(net.quant(net.conv("x", 3, C)), C)), weight_bits=8)
    with pytest.raises(na.ModelError, match="--input-shape"):
        na.inspect(snn, chip="loihi")
    assert na.inspect(snn, chip="loihi", input_shape={"x": (1, 3, 16, 16)})["chip"]["cores"] == 3
