"""--calibrate and --tune."""

import warnings

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, max_pooled, stack
from nets import Net, assert_agree, relu, run_bare, small_model

import na_compiler as na
from na_compiler.graphs.modelfile import read_model
from na_compiler.operators.execute import evaluate
from na_compiler.passes.analysis.graph import (
    Request,
    example_shape,
    is_neurons,
    to_op,
    variables,
)
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.passes.fitting import descend
from na_compiler.passes.fitting.backward import Backward, weight_gradient
from na_compiler.passes.fitting.sweep import Sweep
from na_compiler.passes.pipeline import FRONT_END, run_passes
from na_compiler.passes.stages.binary import tune
from na_compiler.spiking.options import Options

DATA = np.random.default_rng(5).standard_normal((160, 3, 8, 8)).astype(np.float32)
UNSEEN = Net().feeds(200)
RELUS = {
    "Relu": relu,
    "Relu6": lambda n, x: n.op("Clip", x, 0.0, 1.5),
    "Clip without a top": lambda n, x: n.op("Clip", x, 0.0),
    "Max then Min": lambda n, x: n.op("Min", n.op("Max", x, 0.0), 2.0),
}


def error(snn, source, feeds=UNSEEN):
    (got,), (wanted,) = run_bare(snn, feeds), run_bare(source, feeds)
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted - wanted.mean(0))


@pytest.mark.parametrize("name", RELUS)
def test_a_calibrated_float_model_converges_to_its_source(name):
    source = small_model(RELUS[name])
    short, long = (na.compile(source, steps, calibrate=DATA) for steps in (4, 64))
    assert error(long, source) < min(0.08, error(short, source) / 3)
    low, high = (
        np.array(na.inspect(snn)["spiking_layers"][0]["threshold"]) for snn in (short, long)
    )
    assert low.shape == (8,) and low.mean() < high.mean()


def test_calibration_leaves_trained_quantizers_alone():
    acts = iter([lambda n, x: n.quant(x, 0.5, 2), relu])
    first, second = na.inspect(
        na.compile(small_model(lambda n, x: next(acts)(n, x)), 8, calibrate=DATA)
    )["spiking_layers"]
    assert (first["levels"], first["threshold"], second["levels"]) == (2, 1, 8)


def test_a_channel_that_never_fires_still_gets_a_threshold():
    net = Net((4,), batch=1)
    hidden = relu(net, net.op("Add", net.dense("x", 4, 3), [0.0, -99, 0]))
    source = net.model(net.dense(hidden, 3, 2))
    (layer,) = na.inspect(na.compile(source, calibrate=net.feeds(100), tune=net.feeds(20)))[
        "spiking_layers"
    ]
    assert min(layer["threshold"]) > 0.1


@pytest.mark.parametrize("correction", ["none", "negative", "offset", "exact"])
def test_tuning_brings_a_float_model_closer_and_changes_constants_only(correction):
    source, options = (
        small_model(relu),
        {"calibrate": DATA, "correction": correction, "form": "unrolled"},
    )
    # The gain is small here, and it takes many held-out samples to tell it from chance.
    data = np.random.default_rng(6).standard_normal((1000, 3, 8, 8)).astype(np.float32)
    plain, tuned = na.compile(source, 2, **options), na.compile(source, 2, tune=data, **options)
    assert error(tuned, source) < error(plain, source)
    assert [n.op_type for n in tuned.graph.node] == [n.op_type for n in plain.graph.node]
    for engine in ("numpy", "ort", "event"):
        assert_agree(na.Simulator(tuned, engine).run(UNSEEN), run_bare(tuned, UNSEEN))


def test_tuning_helps_a_quantized_model_and_is_repeatable(cli):
    onnx.save(source := small_model(), "model.onnx")
    np.save("data.npy", DATA)
    assert (
        "tuned for T = 1"
        in cli("model.onnx", "-o", "snn.onnx", "-T", 1, "--tune", "data.npy").stdout
    )
    assert error(onnx.load("snn.onnx"), source) < error(na.compile(source, 1), source)
    assert onnx.load("snn.onnx") == na.compile(source, 1, tune=DATA)


def test_tuning_aims_at_the_max_pool_that_was_swapped():
    net, y = max_pooled("MaxPool")
    source = net.model(y)
    tuned, plain = (na.compile(source, 8, maxpool="avg", tune=data) for data in (DATA, None))
    assert error(tuned, source) < error(plain, source) / 2


def test_tuning_that_does_not_help_is_dropped(monkeypatch):
    def spoil(sweep, node, chunks):
        if node.op == "Gemm":
            node.inputs[1] = sweep.c.constant(-node.inputs[1].values, "spoiled")

    monkeypatch.setattr(tune, "fit_weights", spoil)
    with pytest.warns(na.ConversionWarning, match="untuned network is kept"):
        snn = na.compile(small_model(), 4, tune=DATA[:40])
    np.testing.assert_array_equal(
        run_bare(snn, UNSEEN), run_bare(na.compile(small_model(), 4), UNSEEN)
    )


@pytest.mark.parametrize("block", [*BLOCKS, "max"])
def test_every_topology_can_be_tuned(block):
    net, _ = max_pooled("MaxPool") if block == "max" else stack([block])
    # Without a pool before the output, the error is the neurons' and does not average out.
    model, feeds = net.model(net.conv(net.quantizers[-1][1], 8, 4, (1, 1))), net.feeds(32)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "--tune has no gradient|tuning did not lower")
        tuned = na.compile(model, 2, tune=DATA[:48], maxpool="max")
    assert_agree(na.Simulator(tuned, "numpy").run(feeds), run_bare(tuned, feeds))
    # Tuning aims at the source with its quantizers as clips, which is the limit of a large T.
    (aim,) = run_bare(na.compile(model, 60_000, correction="exact", maxpool="max"), feeds)
    after, before = (
        np.linalg.norm(run_bare(snn, feeds)[0] - aim)
        for snn in (tuned, na.compile(model, 2, maxpool="max"))
    )
    assert after < 0.97 * before


def test_a_missing_gradient_is_named():
    net = Net((6,))
    gate = net.op("Sigmoid", net.dense("x", 6, 8))
    x = net.op("Mul", net.quant(net.dense("x", 6, 8)), gate, name="gated")
    model = net.model(net.dense(net.quant(net.dense(x, 8, 8)), 8, 3))
    with pytest.warns(na.ConversionWarning, match="no gradient through 'gated'"):
        na.compile(model, 2, tune=net.feeds(64))


def front_end(block, **options):
    net, y = stack([block])
    return net, run_passes(
        CompileInput(read_model(net.model(y)), Request(Options(**options))), FRONT_END
    )


@pytest.mark.parametrize(
    "block",
    [
        "strided",
        "dilated",
        "same padding",
        "grouped",
        "transposed",
        "nearest",
        "bilinear",
        "einsum",
        "padded pool",
        "strided_shortcut",
        "channels_last",
        "norm after spikes",
    ],
)
def test_going_backwards_through_a_node_is_its_adjoint(block):
    net, c = front_end(block)
    backward = Backward(Sweep(c))
    shapes = {
        t.name: example_shape(t) for n in c.graph.nodes for t in (*n.inputs, *n.outputs) if t.name
    }
    for node in (
        node for node in c.graph.nodes if len(variables(node)) == 1 and not is_neurons(node)
    ):
        op = to_op(node)
        x, grad = net.random(*shapes[op.inputs[0]]), net.random(*shapes[op.output])
        (y,), (rest,) = (
            evaluate(op, [given, *map(backward.constants.get, op.inputs[1:])], 18)
            for given in (x, 0 * x)
        )
        back = backward.through(node, 0, [grad], shapes)
        assert (back * x).sum() == pytest.approx(((y - rest) * grad).sum(), abs=2e-3)
        if node.op in ("Conv", "Gemm"):
            other = net.random(*shapes[op.inputs[1]])
            (y,) = evaluate(op, [x, other], 18)
            found = (weight_gradient(node, x, grad) * other).sum()
            assert found == pytest.approx((y * grad).sum(), rel=1e-3, abs=2e-3)


def test_the_gradient_of_a_gain_is_the_slope_of_the_loss(monkeypatch):
    # The outputs' loss alone.
    monkeypatch.setattr(
        descend._Descent, "_layer_error_gradient", lambda *_: np.zeros(1, np.float32)
    )
    _, c = front_end("residual", timesteps=60_000, correction="exact")  # Rates without steps.
    sweep, output, layer = Sweep(c), c.graph.outputs[0].name, c.neurons()[0].attrs["layer"]
    sweep.kept.add(output)

    list(sweep.walk([{"x": DATA[:8]}]))
    loss = descend.Loss(sweep.source[output][0][0])

    def total(gain):
        layer.gain = np.float32(gain)
        list(sweep.walk([{"x": DATA[:8]}]))
        return 8 * loss(sweep.spiking[output][0][0], sweep.source[output][0][0])[0]

    slope = (total(2 * 1.01) - total(2 * 0.99)) / 0.02
    total(2)
    gradient = descend._Descent(sweep, {output: loss}).gradients({"x": DATA[:8]})[layer.name]
    assert gradient[2] == pytest.approx(slope, rel=0.03)


def test_data_options_without_data_are_a_mistake():
    with pytest.raises(na.Error, match="--calibrate or --tune"):
        na.compile(small_model(), divide=255)


@pytest.mark.parametrize(("pooled", "headroom"), [(False, 1.3), (True, 81**0.25)])
def test_negative_neurons_get_higher_thresholds_above_all_before_an_average(pooled, headroom):
    net = Net((3, 9, 9))
    x = relu(net, net.conv("x", 3, 4))
    model = net.model(net.head(x, 4) if pooled else net.dense(net.op("Flatten", x), 324, 4))
    feeds, counts = net.feeds(64), []
    for correction in ("none", "negative"):
        snn = na.compile(model, 16, calibrate=feeds, correction=correction)
        (spikes,) = na.Simulator(snn).record(feeds).spikes.values()
        counts.append(spikes.sum())
    assert counts[0] / counts[1] == pytest.approx(headroom, rel=0.03)


def test_a_value_that_recurs_is_no_tie_for_the_neuron_that_resets():
    """Such a value, as of silence or a background, is the best threshold itself."""
    net = Net((8,))
    model = net.model(net.dense(relu(net, net.op("MatMul", "x", 3 * np.eye(8))), 8, 4))
    feeds = {"x": np.float32(net.feeds(64)["x"] > 0)}
    snn = na.compile(model, 4, calibrate=feeds, reset="zero")
    np.testing.assert_allclose(run_bare(snn, feeds), run_bare(model, feeds), atol=0.02)
