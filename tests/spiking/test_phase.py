"""Phase coding against the quantized source, and against its two windows simulated step by step."""

import json

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, max_pooled, stack
from conftest import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, assert_agree, relu, run_bare, small_model

import na_compiler as na


@given(st.lists(st.sampled_from(sorted(BLOCKS)), min_size=1, max_size=2), st.booleans())
def test_quantizers_convert_exactly_in_the_fewest_steps(blocks, per_channel):
    net, y = stack(blocks, per_channel)
    model, feeds = net.model(y), net.feeds()
    snn = na.compile(model, coding="phase")
    assert na.inspect(snn)["timesteps"] == 2
    assert_agree(run_bare(snn, feeds), run_bare(model, feeds))


def two_windows(weights, biases, steps, levels, sample, count):
    """One neuron at a time. Returns each layer's spikes as [step, neuron], and the outputs."""
    trains, unit = [], 1.0
    for w, b, step, p in zip(weights, biases, steps, levels, strict=False):
        train = np.zeros((count, len(w)))
        for i, row in enumerate(w):
            v = 0.0
            for t in range(count):
                if trains:
                    v = 2 * v + sum(
                        x * unit / step for x, s in zip(row, trains[-1][t], strict=True) if s
                    )
            v += (b[i] + (0 if trains else row @ sample)) / step + 0.5
            v = min(max(v, 0), p)
            for t in range(count):
                train[t, i] = v >= 2 ** (count - 1)
                v = 2 * (v - train[t, i] * 2 ** (count - 1))
        trains, unit = [*trains, train], step
    total = 0
    for spikes in trains[-1]:
        total = 2 * total + weights[-1] @ spikes * unit
    return trains, total + biases[-1]


@pytest.mark.parametrize(("levels", "count"), [((15, 15), 4), ((5, 12), 4), ((3, 7), 5)])
def test_the_spikes_and_their_cost_are_those_of_a_scalar_simulation(levels, count):
    net, steps = Net((5,)), (0.125, 0.11)
    x = net.quant(net.dense("x", 5, 9), steps[0], levels[0])
    model = net.model(net.dense(net.quant(net.dense(x, 9, 7), steps[1], levels[1]), 7, 3))
    arrays = [onnx.numpy_helper.to_array(t) for t in net.weights if t.dims]
    snn, x = na.compile(model, count, coding="phase"), net.feeds(6)["x"]
    trains, outputs = zip(
        *(two_windows(arrays[::2], arrays[1::2], steps, levels, one, count) for one in x),
        strict=True,
    )
    first, second = (np.stack(layer, 1) for layer in zip(*trains, strict=True))
    for engine in ("numpy", "ort"):
        recording = na.Simulator(snn, engine).record(x)
        for got, wanted in zip(recording.spikes.values(), (first, second), strict=True):
            np.testing.assert_array_equal(got, wanted)
        np.testing.assert_allclose(recording.outputs[0][-1], outputs, atol=1e-5)
        result = na.evaluate(snn, (x, np.zeros(6)), engine=engine)
        cost = result["cost"][str(count)]
        assert cost["synaptic_operations"] == pytest.approx(
            (7 * first.sum() + 3 * second.sum()) / 6
        )
        assert cost["neuron_updates"] == pytest.approx(2 * count * 16)
        assert result["latency"] == {str(count): 3 * count}


def test_a_max_pool_acts_on_the_membranes():
    net, y = max_pooled("MaxPool")
    model, feeds = net.model(y), net.feeds()
    snn = na.compile(model, coding="phase")
    assert_agree(run_bare(snn, feeds), run_bare(model, feeds))
    assert na.inspect(snn)["spiking_layers"][0]["shape"] == [8, 4, 4]


@pytest.mark.parametrize("bits", [None, 8])
def test_each_step_of_a_calibrated_network_about_halves_its_error(bits):
    model, feeds = small_model(relu), Net().feeds(128)
    errors = []
    for steps in (2, 4, 6):
        snn = na.compile(model, steps, coding="phase", calibrate=feeds, weight_bits=bits)
        errors.append(na.inspect(snn)["fidelity"]["relative_error"])
        for engine in ("numpy", "ort"):
            assert_agree(na.Simulator(snn, engine).run(feeds), run_bare(snn, feeds))
        assert {
            *np.concatenate([x.ravel() for x in na.Simulator(snn).record(feeds).spikes.values()])
        } == {0, 1}
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_the_command_line(cli):
    onnx.save(small_model(relu), "float.onnx")
    np.savez("x.npz", **Net().feeds(64))
    phase = ("float.onnx", "-o", "snn.onnx", "--coding", "phase", "--calibrate", "x.npz")
    assert "latency 18 steps at T = 6" in cli(*phase).stdout
    assert "programmable core" in cli("eval", "snn.onnx", "x.npz", "--ann", "float.onnx").stdout
    cli("report", "snn.onnx", "x.npz", "-o", "r.html", "--ann", "float.onnx")
    cli("inspect", "snn.onnx", "--golden", "g.txt", "--update")
    cli("inspect", "snn.onnx", "--golden", "g.txt")
    cli("export", "snn.onnx", "-o", "a.nir", status=1)
    cli("export", "snn.onnx", "-o", "a.onnx", "--library", "a.so", status=1)
    for flags in ("--early-exit 0.9", "--stream", "--neurobench"):
        cli("eval", "snn.onnx", "x.npz", *flags.split(), status=2)
    for flags in (
        "--correction negative",
        "--reset zero",
        "--form step",
        "--sequence",
        "--tune x.npz",
        "--spike-sizes 2",
        "--rho 2",
        "--weight-bits 8 -T input",
    ):
        assert len(cli(*phase, *flags.split(), status=2).stderr.splitlines()) == 1
    cli(*phase, "-T", "auto", "--weight-bits", 8)
    assert json.loads(cli("inspect", "snn.onnx", "--json").stdout)["timesteps"] <= 8
    cli("eval", "snn.onnx", "x.npz", "-T", 12, "--ann", "float.onnx", status=2)


def test_the_warnings_of_rate_coding_name_it():
    with pytest.warns(na.ConversionWarning, match="--coding phase"):
        na.compile(model := small_model(lambda net, x: net.quant(x, 0.01, 255)), 8, coding="rate")
    with pytest.warns(na.ConversionWarning, match="only 15 of the levels.*-T 8"):
        na.compile(model, 4, coding="phase")


@needs_shared
def test_the_int8_resnet_converts_without_data():
    source = SHARED / "models/resnet8-keras-int8.onnx"
    result = na.evaluate(
        na.compile(source, coding="phase"),
        SHARED / "data/cifar10-test.npz",
        ann=source,
        limit=1000,
        mean=128,
    )
    assert (
        result["accuracy"]["8"] > result["accuracy"]["ann"] - 0.01
        and result["agreement"]["8"] > 0.96
    )
