"""Graded spikes: the neuron, its counts, and whole models in every form and engine."""

import json

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, ints, stack
from conftest import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, assert_agree, errors_by_steps, relu, run_bare, small_cnn, small_model
from transformer import padded_tokens, transformer

import na_compiler as na
from na_compiler.graphs.oplist import Op
from na_compiler.operators import execute
from na_compiler.spiking.neurons.graded import Graded

ENGINES = ("numpy", "ort", "event")


def graded(model, data=None, steps=4, **options):
    return na.compile(model, steps, coding="graded", calibrate=data, **options)


def error(got, wanted):
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted - wanted.mean(0))


def scalar_spike(owed, sizes):
    if abs(owed) < np.float32(0.6):
        return 0
    powers = [2**k for k in reversed(range(sizes))]
    return np.sign(owed) * min(powers, key=lambda power: abs(power - abs(float(owed))))


@given(st.lists(st.floats(-300, 300, width=32), min_size=1, max_size=6), st.integers(1, 8))
def test_the_neuron_against_a_scalar_simulation(values, sizes):
    function = Graded.function
    op = Op(function.name, list("xstl"), ["spike", "sent"], domain=function.domain)
    fixed = [np.float32([0.25]), np.array(2 ** (sizes - 1), np.float32)]
    for run in (execute.evaluate, execute.in_onnx_runtime):
        sent, wanted = np.float32([1]), 1
        for x in [*values, 0.375 + 1, 0.15]:
            spike, sent = run(op, [np.float32([x]), sent, *fixed], 18)
            assert spike == scalar_spike((np.float32(x) - np.float32(wanted)) * 4, sizes)
            wanted += spike[0] / 4
            assert sent == wanted


ACTIVATIONS = {
    **{name: lambda n, x, name=name: n.op(name, x) for name in "Relu Tanh LeakyRelu Elu".split()},
    **{name: lambda n, x, name=name: n.op(name, x) for name in "Gelu HardSwish Mish Sin".split()},
    "silu": lambda n, x: n.op("Mul", x, n.op("Sigmoid", x)),
    "layer norm": lambda n, x: n.op("LayerNormalization", x, np.ones(1), axis=1),
    "gate": lambda n, x: n.op("Mul", x, n.op("Sigmoid", n.conv(x, 8, 8, (1, 1)))),
    "max-pool": lambda n, x: n.op("MaxPool", x, kernel_shape=[3, 3], pads=[1] * 4),
}


@given(
    st.lists(
        st.tuples(st.sampled_from(sorted(BLOCKS)), st.sampled_from(sorted(ACTIVATIONS))),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(ENGINES),
)
def test_random_graphs_with_random_activations_settle_on_their_source(layers, engine):
    net = Net(opset=20)
    net.quant = lambda x, step=None: net.op("Softplus", x)
    x = net.conv("x", 3, 8)
    for block, activation in layers:
        x = ACTIVATIONS[activation](net, BLOCKS[block](net, x))
    model, feeds = net.model(net.head(x, 8)), net.feeds(32)
    snn = graded(model, feeds, 16, tolerance=0.02, spike_sizes=12)
    onnx.checker.check_model(snn, full_check=True)
    (wanted,) = run_bare(model, feeds)
    assert error(run_bare(snn, feeds)[0], wanted) < 0.1
    assert error(na.Simulator(snn, engine).run(feeds)[0], wanted) < 0.1


@pytest.mark.parametrize("style", ["plain", "flat", "fused", "microsoft"])
@pytest.mark.parametrize("form", ["loop", "unrolled", "step"])
def test_a_transformer_with_padding_in_every_form_and_engine(style, form):
    model, feeds = transformer(style), padded_tokens(6, 11, seed=1)
    snn = graded(model, padded_tokens(64, 7), 6, form=form, tolerance=0.02)
    onnx.checker.check_model(snn, full_check=True)
    assert na.inspect(snn)["spiking_share"] == 1
    got = run_bare(snn, feeds, 6 if form == "step" else None)
    assert error(got[0], run_bare(model, feeds)[0]) < 0.08
    for engine in ENGINES:
        simulator = na.Simulator(snn, engine)
        assert error(simulator.run(feeds)[0], got[0]) < 0.03
        assert simulator.run(padded_tokens(2, 3))[0].shape == (2, 3, 40)


def test_what_padding_holds_does_not_reach_the_other_tokens():
    snn, feeds = graded(transformer("plain"), padded_tokens(64, 7)), padded_tokens(6, 9)
    real = feeds["attention_mask"] == 1
    other = feeds | {"input_ids": np.where(real, feeds["input_ids"], 17)}
    np.testing.assert_allclose(*(run_bare(snn, x)[0][real] for x in (feeds, other)), atol=1e-4)


@pytest.mark.parametrize("style", ["plain", "flat"])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_counts_against_brute_force(style, engine):
    """Each spike adds one row of each matrix that it is multiplied by."""
    snn, feeds = graded(transformer(style), padded_tokens(64, 7), 3), padded_tokens(5, 7)
    spikes = na.Simulator(snn, engine).record(feeds).spikes
    assert {abs(x) for s in spikes.values() for x in np.unique(s)} <= {0, *(2 ** np.arange(8))}
    rows = {"qkv/in": 48, "scores/in": 7, "scores/other": 7, "mix/in": 8, "mix/other": 7}
    rows |= {"out/in": 16, "up/in": 32, "down/in": 16, "head/in": 40}
    assert set(rows) == set(spikes)
    result = na.evaluate(snn, feeds, engine=engine)
    cost, fired = result["cost"]["3"], {k: np.count_nonzero(s) / 5 for k, s in spikes.items()}
    assert cost["spikes"] == pytest.approx(sum(fired.values()), rel=1e-3)
    wanted = sum(fired[name] * rows[name] for name in rows)
    assert cost["synaptic_operations"] == pytest.approx(wanted, rel=1e-3)
    assert cost["neuron_updates"] == sum(s[:, 0].size for s in spikes.values())
    assert cost["float_operations"] > 1.5 * cost["neuron_updates"]
    weights = 16 * (48 + 16 + 32 + 32 + 40)
    assert result["ann_cost"]["multiply_accumulates"] == 7 * weights + 2 * 7 * 7 * 16


def signed_8_bits(net, x):
    return net.op(
        "DequantizeLinear", *[net.op("QuantizeLinear", x, 0.03, zero := np.int8(3)), 0.03, zero]
    )


@pytest.mark.parametrize("activation", [None, signed_8_bits])
def test_a_model_with_quantizers_needs_no_data_and_settles_on_itself(activation):
    net, y = (
        stack(["residual", "padded pool"], per_channel=True)
        if not activation
        else small_cnn(activation)
    )
    model, feeds = net.model(y), net.feeds()
    assert_agree(run_bare(graded(model, steps=40), feeds), run_bare(model, feeds))


def test_one_size_gives_ternary_spikes_and_a_larger_tolerance_fewer():
    model, feeds = small_model(relu), Net().feeds(64)
    snn = graded(model, feeds, 16, spike_sizes=1)
    assert {x for s in na.Simulator(snn).record(feeds).spikes.values() for x in s.flat} == {
        -1,
        0,
        1,
    }
    assert error(run_bare(snn, feeds)[0], run_bare(model, feeds)[0]) < 0.3
    fine, coarse = (
        na.evaluate(graded(model, feeds, tolerance=t), feeds, ann=model) for t in (0.01, 0.3)
    )
    assert coarse["cost"]["4"]["spikes"] < 0.7 * fine["cost"]["4"]["spikes"]
    assert errors_by_steps(coarse)["4"] > 3 * errors_by_steps(fine)["4"]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_changed_input_costs_only_the_spikes_of_the_change(engine):
    model, feeds = small_model(relu), Net().feeds(32)
    simulator = na.Simulator(graded(model, feeds), engine)

    def spikes_for(x):
        total = 0
        for _ in range(8):
            (y,) = simulator.step(x)
            total += sum(map(np.count_nonzero, simulator.spikes.values()))
        assert error(y, run_bare(model, {"x": x})[0]) < 0.15
        assert max(np.abs(owed).max() for owed in simulator.membranes.values()) < 0.6
        return total

    first, changed = spikes_for(feeds["x"]), feeds["x"].copy()
    assert spikes_for(changed) == 0
    changed[:, :, 0, 0] += 1
    assert 0 < spikes_for(changed) < 0.2 * first


@pytest.mark.parametrize("engine", ENGINES)
def test_early_exit_gives_each_sample_its_own_step(engine):
    model, feeds = small_model(relu), Net().feeds(24)
    simulator = na.Simulator(graded(model, feeds), engine)
    each = simulator.simulate(feeds, [1, 2, 3, 4])
    sure = np.median([np.exp(y - np.logaddexp.reduce(y)).max() for y in each[1].outputs[0]])
    result = simulator.simulate(feeds, [4], early_exit=sure, count_spikes=True)[4]
    assert len(set(result.steps)) > 1
    wanted = [each[t].outputs[0][i] for i, t in enumerate(result.steps)]
    assert_agree(result.outputs, [np.array(wanted)])


def test_calibration_sees_a_rare_kind_of_sample_in_its_last_batch():
    model, feeds = small_model(relu), Net().feeds(400)
    feeds["x"][-12:] *= 300
    last = {"x": feeds["x"][-1:]}
    got, wanted = run_bare(graded(model, feeds), last)[0], run_bare(model, last)[0]
    assert np.linalg.norm(got - wanted) < 0.1 * np.linalg.norm(wanted)


def test_an_lstm_stays_in_floating_point_and_is_named_and_counted():
    net = Net((5, 6))
    steps = net.op("Transpose", net.op("MatMul", "x", net.random(6, 6)), perm=[1, 0, 2])
    weights = net.random(1, 16, 6, scale=0.3), net.random(1, 16, 4, scale=0.3)
    _, last = net.op("LSTM", steps, *weights, hidden_size=4, outputs=2, name="memory")
    model, feeds = net.model(net.dense(net.op("Squeeze", last, ints(0)), 4, 3)), net.feeds(32)
    snn = graded(model, feeds)
    assert "'memory'" in " ".join(na.inspect(snn)["changes"])
    result = na.evaluate(snn, feeds, ann=model)
    assert result["cost"]["4"]["multiply_accumulates"] == 4 * 5 * 16 * 10
    assert errors_by_steps(result)["4"] < 0.1


def test_the_command_line_from_compile_to_report(cli, refuses):
    onnx.save(transformer("flat"), "model.onnx")
    np.savez("data.npz", **padded_tokens(40, 7))
    refuses("model.onnx", "-o", "out", saying="--coding graded")
    refuses("model.onnx", "-o", "out", "--coding", "graded", saying="--calibrate")
    cli("model.onnx", "-o", "out", "--spike-sizes", 2, status=2)
    compiled = cli("model.onnx", "-o", "snn.onnx", "--coding", "graded", "--calibrate", "data.npz")
    assert "\nfidelity to the source at T = 8" in compiled.stdout
    said = cli("eval", "snn.onnx", "data.npz").stdout
    assert "perplexity" in said and "at 8 bits" in said and "Loihi 2" in said
    info = json.loads(cli("inspect", "model.onnx", "--coding", "graded", "--json").stdout)
    assert (info["verdict"], len(info["spiking_layers"])) == ("needs calibration", 9)
    cli("report", "snn.onnx", "data.npz", "-o", "report.html", "--ann", "model.onnx", "-T", "1-2")
    refuses("export", "snn.onnx", "-o", "out", saying="--coding rate")


@needs_shared
@pytest.mark.parametrize("name", ["efficientnet-silu", "mobilenetv3-se", "leaky"])
def test_the_shared_models_with_other_activations(name):
    folder = SHARED / "faults/models" / name
    info = na.inspect(graded(folder / "model.onnx", folder / "inputs.npz"))
    assert info["spiking_share"] > 0.85 and info["fidelity"]["relative_error"] < 0.15


@needs_shared
def test_the_int8_resnet8_at_four_steps_without_data():
    source, data = SHARED / "models/resnet8-keras-int8.onnx", SHARED / "data/cifar10-test.npz"
    result = na.evaluate(graded(source), data, ann=source, limit=200, mean=128)
    assert result["agreement"]["4"] > 0.93
