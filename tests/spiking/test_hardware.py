"""Integer networks, the neuron that resets to zero, and input that changes."""

import json

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, max_pooled, stack
from conftest import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, assert_agree, errors_by_steps, relu, run_bare, small_cnn, small_model
from transformer import padded_tokens, transformer

import na_compiler as na
from na_compiler.graphs.modelfile import stored_weights
from na_compiler.passes.analysis.rounding import balanced

ENGINES = ("numpy", "ort", "event")
NEURONS = [{}, {"correction": "negative"}, {"reset": "zero"}]


def assert_bit_equal(snn, feeds, steps=None):
    wanted = run_bare(snn, feeds, steps)
    assert np.ptp(wanted[0]) > 0
    for engine in ENGINES:
        np.testing.assert_equal(na.Simulator(snn, engine).run(feeds), wanted, engine)


@given(
    st.lists(st.sampled_from(sorted(BLOCKS)), min_size=1, max_size=3),
    st.integers(2, 8),
    st.sampled_from(NEURONS),
    st.sampled_from(["loop", "unrolled", "step"]),
    st.sampled_from([(5, 1), (24, 30)]),
)
def test_all_engines_and_the_stock_runtime_agree_bit_for_bit(blocks, bits, neuron, form, load):
    net, y = stack(blocks, per_channel=bits % 2)
    steps, loudness = load
    snn = na.compile(net.model(y), steps, form=form, weight_bits=bits, **neuron)
    onnx.checker.check_model(snn, full_check=True)
    assert_bit_equal(snn, {"x": net.feeds(4)["x"] * loudness}, steps if form == "step" else None)


@pytest.mark.parametrize("neuron", NEURONS[:2])
@pytest.mark.parametrize("inputs, outputs", [(24, 48), (48, 128), (80, 40), (320, 32)])
def test_wide_layers_where_every_input_fires_and_sums_leave_16_bits(inputs, outputs, neuron):
    net = Net((3, 4, 4))
    spikes = net.quant(net.op("Add", net.conv("x", 3, inputs), 2.0), step=0.1)
    weight = net.rng.uniform(0.5, 1, (outputs, inputs, 3, 3)) * 0.1 / inputs
    spikes = net.quant(net.op("Conv", spikes, weight, pads=[1] * 4), step=0.1)
    model = net.model(net.dense(net.op("Flatten", spikes), 16 * outputs, 3))
    assert_bit_equal(na.compile(model, weight_bits=8, **neuron), net.feeds(3))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_membrane_saturates(engine):
    net = Net((1,))
    spikes = net.quant(net.op("MatMul", "x", np.ones((1, 1))), step=1, levels=1)
    simulator = na.Simulator(na.compile(net.model(net.dense(spikes, 1, 2)), weight_bits=8), engine)
    for _ in range(5):
        simulator.step(np.float32([[-7], [7]]))
    (membranes,) = simulator.membranes.values()
    np.testing.assert_array_equal(membranes.ravel() * 2**12, [-(2**15), 2**15 - 1 - 2**12])


@pytest.mark.parametrize("block", BLOCKS)
def test_eight_bits_are_close_to_the_float_network(block):
    net, y = stack([block], per_channel=True)
    floats, integer = (
        run_bare(na.compile(net.model(y), 16, weight_bits=b), net.feeds())[0] for b in (None, 8)
    )
    assert np.linalg.norm(integer - floats) < 0.04 * np.linalg.norm(floats)


@given(st.sampled_from([(5, 40), (3, 7, 5), (4, 16, 3, 3)]), st.integers(0, 99))
def test_rounding_errors_cancel_in_each_row_and_stay_under_one_step(shape, seed):
    weight = np.clip(np.random.default_rng(seed).normal(0, 4, shape), -7, 7)
    codes = balanced(weight)
    assert (codes == np.rint(codes)).all() and np.abs(codes).max() <= 7
    assert np.abs(codes - weight).max() < 1
    assert np.abs((codes - weight).reshape(len(codes), -1).sum(1)).max() <= 0.5
    np.testing.assert_array_equal(balanced(codes), codes)


def test_a_max_pool_and_several_outputs():
    net, y = max_pooled("MaxPool")
    assert_bit_equal(
        na.compile(net.model(y, net.quantizers[0][1]), maxpool="max", weight_bits=6), net.feeds()
    )


@pytest.mark.parametrize("coding", ["rate", "graded"])
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_the_file_stores_weights_as_integers_of_that_width(coding, bits):
    snn = na.compile(small_model(), coding=coding, weight_bits=bits, form="unrolled")
    stored = {t.name: onnx.numpy_helper.to_array(t) for t in stored_weights(snn)}
    casts = {n.output[0]: n.input[0] for n in snn.graph.node if n.op_type == "Cast"}
    layers = [node for node in snn.graph.node if node.op_type in ("Conv", "Gemm")]
    for weight in (stored[casts[node.input[1]]] for node in layers):
        assert weight.dtype == np.int8 and np.abs(weight).max() == 2 ** (bits - 1) - 1
    assert_bit_equal(snn, Net().feeds())


def test_a_graded_transformer_in_integers():
    model, feeds = transformer("plain"), padded_tokens(48, 7)
    snn = na.compile(model, 6, coding="graded", calibrate=feeds, weight_bits=8, tolerance=0.03)
    assert errors_by_steps(na.evaluate(snn, feeds, ann=model))["6"] < 0.08


def test_tuning_makes_up_for_few_bits():
    model, feeds = small_model(relu), Net().feeds(256)
    plain, tuned = (
        na.inspect(na.compile(model, 8, weight_bits=3, calibrate=feeds, tune=data))["fidelity"]
        for data in (None, feeds)
    )
    assert tuned["relative_error"] < 0.85 * plain["relative_error"]


def test_inspect_gives_what_a_chip_needs(cli):
    onnx.save(na.compile(small_model(), weight_bits=4), "snn.onnx")
    info = json.loads(cli("inspect", "snn.onnx", "--json").stdout)
    first, second, readout = info["resources"]
    taps = (3 * 8 - 2) ** 2
    assert (second["neurons"], second["synapses"]) == (512, taps * 64)
    assert (second["weight_bytes"], second["state_bytes"]) == (8 * 8 * 9 // 2, 512 * 2)
    assert (second["fan_in"], first["fan_out"]) == (8 * 9 + 1, 8 * 9 + 1)
    assert (readout["synapses"], readout["fan_in"]) == (128, 32)
    assert "fan-out" in cli("inspect", "snn.onnx").stdout


def resetting(currents, levels):
    membrane, spikes = 0, []
    for current in currents:
        membrane = membrane + current
        spikes.append(membrane > 1)
        membrane = np.where(spikes[-1], 0, membrane)
    return spikes


def test_the_standard_neuron_against_a_direct_simulation():
    net, y = small_cnn()
    with pytest.warns(na.ConversionWarning, match="--tune"):
        snn = na.compile(net.model(y), reset="zero")
    wanted = net.oracle([y], net.feeds(), 8, resetting)
    assert_agree(run_bare(snn, net.feeds()), wanted)
    for engine in ENGINES:
        assert_agree(na.Simulator(snn, engine).run(net.feeds()), wanted)


def test_tuning_fits_the_standard_neuron_and_leaves_its_start_at_zero():
    model, feeds = small_model(), Net().feeds(256)
    plain, tuned = (na.compile(model, 8, reset="zero", tune=data) for data in (None, feeds))
    before, after = (errors_by_steps(na.evaluate(s, feeds, ann=model))["8"] for s in (plain, tuned))
    assert after < 0.6 * before
    starts = [t for t in stored_weights(tuned) if t.name.endswith("membrane/start")]
    assert len(starts) == 2 and not any(onnx.numpy_helper.to_array(t).any() for t in starts)


def frames(count=6, steps=5):
    return (np.random.default_rng(2).random((count, steps, 3, 8, 8)) < 0.3).astype(np.float32)


@pytest.mark.parametrize("options", [{}, {"weight_bits": 8}, {"coding": "graded"}])
def test_a_sequence_is_a_frame_a_step_in_the_file_and_in_every_engine(options):
    model, x = small_model(), frames()
    stepped = na.Simulator(na.compile(model, **options), "numpy")
    given = (
        x.cumsum(1) / np.float32(np.arange(1, 6))[:, None, None, None] if "coding" in options else x
    )
    wanted = [stepped.step(given[:, t]) for t in range(5)][-1]
    snn = na.compile(model, sequence=True, **options)
    onnx.checker.check_model(snn, full_check=True)
    assert_agree(run_bare(snn, {"x": x}), wanted)
    for engine in ENGINES:
        simulator = na.Simulator(snn, engine)
        assert_agree(simulator.run(x, sequence=True), wanted)
        early = simulator.simulate(x, [5], early_exit=0.45, sequence=True)[5]
        each = simulator.simulate(x, range(1, 6), sequence=True)
        assert_agree(
            early.outputs, [np.array([each[t].outputs[0][i] for i, t in enumerate(early.steps)])]
        )


def test_spikes_at_the_input_are_counted_as_additions(cli, refuses):
    onnx.save(na.compile(small_model()), "snn.onnx")
    x, costs = frames(), []
    for scale in (1, 1 + 1e-6):
        np.savez("frames.npz", x=x * np.float32(scale), y=np.arange(6) % 4)
        costs.append(
            json.loads(cli("eval", "snn.onnx", "frames.npz", "--sequence", "--json").stdout)[
                "cost"
            ]["5"]
        )
    rows = np.array([2, 3, 3, 3, 3, 3, 3, 2])
    additions = (x * np.outer(rows, rows) * 8).sum() / 6
    assert costs[0]["synaptic_operations"] == pytest.approx(
        costs[1]["synaptic_operations"] + additions, rel=1e-3
    )
    assert [cost["multiply_accumulates"] for cost in costs] == [0, 5 * 22 * 22 * 3 * 8]
    refuses("eval", "snn.onnx", "frames.npz", saying="--sequence")
    refuses("run", "snn.onnx", "frames.npz", "--sequence", "-T", 6, "-o", "out", saying="5 frames")
    cli("report", "snn.onnx", "frames.npz", "--sequence", "-o", "report.html")


@needs_shared
def test_resnet20_at_eight_bits():
    source, data = SHARED / "models/resnet20-qat-noisy.onnx", SHARED / "data/cifar10-test.npz"
    snn = na.compile(source, weight_bits=8)
    x = np.load(data)["images"][:8].transpose(0, 3, 1, 2).astype(np.float32)
    assert_bit_equal(snn, {"image": x})
    assert na.evaluate(snn, data, 2, limit=300)["accuracy"]["2"] > 0.68
    assert {layer["membrane_bits"] for layer in na.inspect(snn)["spiking_layers"]} == {16}
