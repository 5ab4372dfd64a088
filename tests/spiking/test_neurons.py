"""Each neuron against a scalar simulation of its definition, in the file and in every engine."""

import math

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from nets import Net, assert_agree, run_bare, session, small_cnn

import na_compiler as na
from na_compiler.graphs.oplist import Op, Port, make_model
from na_compiler.spiking.neurons import FUNCTIONS
from na_compiler.spiking.neurons.neuron import DOMAIN


def plain(currents, rho=None, v=0.5):
    spikes = []
    for current in currents:
        v += current
        spikes.append(int(v >= 1))
        v -= spikes[-1]
    return spikes


def negative(currents, rho=None):
    v, spikes = 0.5, []
    for current in currents:
        v += current
        spikes.append(1 if v >= 1 else -1 if v < 0 and sum(spikes) > 0 else 0)
        v -= spikes[-1]
    return spikes


def offset(currents, rho):
    v, fired, silent, start = 0.5, [], [], 0.5
    for current in currents[:rho]:
        v += current
        if v >= 1:
            v -= 1
            fired.append(v)
        else:
            silent.append(v)
    if v < 0 and fired:
        start -= max(1, min(fired) + 1e-4)
    elif v >= 1:
        start += max(1, 1 - max(silent) + 1e-4) if silent else 1
    return plain(currents, v=start)


def exact(currents, rho=None):
    count = min(max(math.floor(sum(currents) + 0.5), 0), len(currents))
    return [int(t < count) for t in range(len(currents))]


SCALAR = {"none": plain, "negative": negative, "offset": offset, "exact": exact}
# Multiples of 1/8 add up exactly, so ties at the threshold are tested too.
CURRENTS = arrays(np.float32, (6, 10), elements=st.integers(-20, 20).map(lambda n: n / 8))


def implementations(name):
    """The function in the file, run by ONNX Runtime, and its NumPy twin."""
    defined = FUNCTIONS[name].proto(18)
    ports = [Port(n, np.dtype(np.int64 if n == "timesteps" else np.float32)) for n in defined.input]
    op = Op(name, list(defined.input), list(defined.output), domain=defined.domain)
    opened = session(make_model([op], ports, op.outputs, {}, 18, [defined]))
    return [
        lambda *xs: opened.run(None, dict(zip(defined.input, xs, strict=True))),
        FUNCTIONS[name].numpy,
    ]


def full(value):
    return np.full(10, value, np.float32)


def train_of(step, currents, *state):
    spikes = []
    for current in currents:
        spike, *state = step(current, *state)
        spikes.append(spike)
    return np.transpose(spikes).tolist()


@given(CURRENTS)
def test_if(currents):
    for step in implementations("IF"):
        assert train_of(step, currents, full(0.5)) == [plain(c) for c in currents.T]


@given(CURRENTS)
def test_negative(currents):
    for step in implementations("NegativeIF"):
        assert train_of(step, currents, full(0.5), full(0)) == [negative(c) for c in currents.T]


@given(CURRENTS)
def test_exact(currents):
    for neuron in implementations("ExactIF"):
        (rate,) = neuron(currents[:4].mean(0), full(0.5), np.array(4))
        assert (rate * 4).tolist() == [sum(exact(c[:4])) for c in currents.T]


@given(CURRENTS, st.integers(1, 6))
def test_offset(currents, rho):
    for trial, shift, step in zip(
        *map(implementations, ("OffsetTrial", "OffsetShift", "IF")), strict=True
    ):
        state = full(0.5), full(1e30), full(-1e30)
        for current in currents[:rho]:
            state = trial(current, *state)
        assert train_of(step, currents, *shift(full(0.5), *state)) == [
            offset(c, rho) for c in currents.T
        ]


@pytest.mark.parametrize("form", ["loop", "unrolled"])
@pytest.mark.parametrize(
    ("correction", "rho"), [("negative", None), ("exact", None), ("offset", None), ("offset", 5)]
)
def test_a_corrected_network_follows_the_definition_at_every_t(correction, rho, form):
    net = Net((2, 4, 4))
    a = net.quant(net.conv("x", 2, 4), levels=2)
    b = net.quant(net.conv(a, 4, 4), levels=4)
    y = net.dense(net.op("Flatten", net.quant(net.op("Add", net.conv(b, 4, 4), a))), 64, 3)

    def wanted(steps):
        def neurons(currents, levels):
            return np.apply_along_axis(SCALAR[correction], 0, currents, rho or levels)

        # A layer supplies the steps that later trials need, but only the first T are read out.
        supplied = max(steps, 5) if correction == "offset" else steps
        return net.oracle([y], net.feeds(), supplied, neurons, read=steps)

    snn = na.compile(net.model(y), 6, correction=correction, rho=rho, form=form)
    onnx.checker.check_model(snn, full_check=True)
    assert any(f.domain == DOMAIN for f in snn.functions)
    expected = {steps: wanted(steps) for steps in (1, 2, 6)}
    assert_agree(run_bare(snn, net.feeds()), expected[6])
    for engine in ("numpy", "ort", "event"):
        for steps, result in na.Simulator(snn, engine).simulate(net.feeds(), [1, 2, 6]).items():
            assert_agree(result.outputs, expected[steps])


def test_exact_at_p_steps_is_the_quantized_ann():
    net, y = small_cnn()
    model = net.model(y)
    assert_agree(
        run_bare(na.compile(model, 3, correction="exact"), net.feeds()),
        run_bare(model, net.feeds()),
    )


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({}, 4),
        ({"correction": "exact"}, 12),
        ({"correction": "offset"}, 10),
        ({"correction": "offset", "rho": 1}, 6),
    ],
)
def test_latency_counts_the_waiting_of_each_layer(options, steps):
    net, y = small_cnn()
    snn = na.compile(net.model(y), 4, **options)
    assert na.inspect(snn)["latency"] == steps
    assert na.evaluate(snn, net.feeds() | {"labels": np.zeros(16)})["latency"] == {"4": steps}


@pytest.mark.parametrize("correction", ["offset", "exact"])
def test_layer_by_layer_corrections_have_no_step_form(correction):
    net, y = small_cnn()
    with pytest.raises(na.Error, match="--form step is ruled out"):
        na.compile(net.model(y), form="step", correction=correction)
