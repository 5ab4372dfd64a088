"""Quantizers as Brevitas, PULP's tools and ModelOpt write them, against ONNX Runtime."""

import json
import subprocess
import warnings

import numpy as np
import onnx
import pytest
from conftest import python
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, assert_agree, plain, relu, run_bare, session, small_model
from onnx import TensorProto, helper

import na_compiler as na

QONNX = "qonnx.custom_op.general"


def error(snn, model, feeds):
    """Against the spread. The source runs as written, since fused 8-bit layers overflow on AVX2."""
    (got,), (wanted,) = run_bare(snn, feeds), session(model, optimise=False).run(None, feeds)
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted - wanted.mean(0))


def layers(snn):
    return len(na.inspect(snn)["spiking_layers"])


def mlp(activation, depth=3, **kwargs):
    net, x, width = Net((8,), **kwargs), "x", 8
    for _ in range(depth):
        x, width = activation(net, net.dense(x, width, 24)), 24
    return net, net.model(net.dense(x, 24, 5))


def qdq(net, x, step, zero):
    return net.op("DequantizeLinear", net.op("QuantizeLinear", x, step, zero), step, zero)


def pact_floor(n, x, s=0.2, p=15):
    return n.op("Mul", n.op("Floor", n.op("Div", n.op("Clip", x, 0.0, s * p + 1e-4), s)), s)


def lsq_plus(offset):
    def spell(n, x):
        return n.op("Add", plain(n, n.op("Sub", relu(n, x), offset), np.float32(0.2), 15), offset)

    return spell


SHIFTED = {
    "floor": pact_floor,
    "floor by channel": lambda n, x: n.op(
        "Mul",
        n.op("Clip", n.op("Floor", n.op("Div", x, s := np.linspace(0.1, 0.3, 24))), 0.0, 15.0),
        s,
    ),
    "floor to codes": lambda n, x: n.op(
        "Mul", n.op("Floor", n.op("Clip", n.op("Mul", x, 4.7), 0.0, 15.0)), 0.25
    ),
    "ceil": lambda n, x: n.op(
        "Mul", n.op("Ceil", n.op("Clip", n.op("Div", x, 0.2), 0.0, 15.0)), 0.2
    ),
    "cast": lambda n, x: n.op(
        "Div",
        n.op("Cast", n.op("Cast", n.op("Clip", n.op("Mul", x, 5.0), 0.0, 15.0), to=6), to=1),
        5.0,
    ),
    **{f"offset {offset}": lsq_plus(offset) for offset in (-0.05, 0.07, -0.33)},
}


@pytest.mark.parametrize("name", SHIFTED)
def test_a_shifted_quantizer_is_exact_in_phase_coding_and_approached_by_rates(name):
    net, model = mlp(SHIFTED[name])
    feeds, phase = net.feeds(200), na.compile(model, coding="phase")
    assert layers(phase) == 3
    assert_agree(run_bare(phase, feeds), run_bare(model, feeds), 0.98)
    for options in ({}, {"correction": "negative", "weight_bits": 8}):
        (got,) = run_bare(snn := na.compile(model, 256, **options), feeds)
        (wanted,) = run_bare(model, feeds)
        # What is left is the source's own rounding, which has no bias.
        assert error(snn, model, feeds) < 0.35
        assert np.linalg.norm((got - wanted).mean(0)) < 0.2 * np.linalg.norm(wanted.std(0))


def test_rounding_down_fires_as_a_neuron_that_starts_at_zero_does_in_p_steps():
    net = Net((1,))
    model = net.model(
        net.op("MatMul", pact_floor(net, net.op("MatMul", "x", [[0.7]]), 0.2, 5), [[1.0]])
    )
    x = np.linspace(0.01, 2, 40, dtype=np.float32)[:, None]
    (spikes,) = na.Simulator(na.compile(model, 5)).record(x).spikes.values()
    np.testing.assert_array_equal(spikes.sum(0), np.floor(5 * 0.7 * x / 1.0).clip(0, 5))


def test_a_shifted_quantizer_can_be_tuned_and_calibrated():
    net, model = mlp(lambda n, x: pact_floor(n, x, 0.03, 100))
    feeds = net.feeds(256)
    plain_error = error(na.compile(model, 8, coding="rate"), model, feeds)
    for data in ({"calibrate": feeds}, {"tune": feeds}):
        assert error(na.compile(model, 8, coding="rate", **data), model, feeds) < 0.9 * plain_error


@pytest.mark.parametrize("bits", [2, 8])
@pytest.mark.parametrize("mode", ["FLOOR", "ROUND"])
@pytest.mark.parametrize("version", [1, 2])
def test_trunc_after_an_average_pool(bits, mode, version):
    def build(qonnx):
        net, top = Net((1, 8, 8)), 2**bits - 1
        step = np.float32(2.0 ** (1 - bits))
        x = plain(net, net.conv("x", 1, 6), step, top)
        x = net.op("Mul", net.op("AveragePool", x, kernel_shape=[2, 2], strides=[2, 2]), 4.0)
        worth = step * (1 if version == 1 else 4)
        if qonnx:
            last = [float(bits)] if version == 1 else [worth, float(bits)]
            attrs = {"rounding_mode": mode, "domain": QONNX} | (
                {"signed": 0} if version == 2 else {}
            )
            x = net.op("Trunc", x, step, 0.0, bits + 2.0, *last, **attrs)
        else:
            x = net.op("Mul", net.op(mode.title(), net.op("Div", x, 4 * step)), worth)
        x = net.quant(net.dense(net.op("Flatten", x), 96, 16), worth * 2 ** (bits - 8), 255)
        return net, net.model(net.dense(x, 16, 4))

    (net, source), (_, same) = build(True), build(False)
    feeds = net.feeds(100)
    for model in (source, same):
        (got,), (wanted,) = run_bare(na.compile(model, 512), feeds), run_bare(same, feeds)
        assert np.linalg.norm((got - wanted).mean(0)) < 0.3 * np.linalg.norm(wanted.std(0))
        assert error(na.compile(model, coding="phase"), same, feeds) < 0.05


BETWEEN = {
    "flatten": lambda n, x: x,
    "max-pool": lambda n, x: n.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2]),
    "average pool": lambda n, x: n.op("AveragePool", x, kernel_shape=[2, 2], strides=[2, 2]),
    "global pool": lambda n, x: n.op("GlobalAveragePool", x),
}


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("ceiling", [None, 1.5])
@pytest.mark.parametrize("name", BETWEEN)
def test_a_signed_quantizer_that_a_relu_keeps_positive(name, ceiling, last):
    net, int8 = Net((2, 6, 6)), lambda x: qdq(net, x, 4 / 127, np.int8(0))
    x = net.conv(int8(relu(net, net.conv("x", 2, 8))), 8, 8)
    x = net.op("Clip", x, 0.0, ceiling) if ceiling else relu(net, x)
    x = int8(net.op("Flatten", BETWEEN[name](net, x)))
    width = {"flatten": 288, "global pool": 8}.get(name, 72)
    x = x if last else int8(relu(net, net.dense(x, width, width)))
    model, feeds = net.model(net.dense(x, width, 5)), net.feeds(64)
    for options in ({"timesteps": 2048, "correction": "exact"}, {"coding": "phase"}):
        snn = na.compile(model, maxpool="max", **options)
        assert error(snn, model, feeds) < 0.2
        assert layers(snn) >= 3 - last - (last and name == "global pool")
    assert error(na.compile(model, 512, maxpool="max"), model, feeds) < 0.4


ROUNDINGS = {
    "even": lambda n, u: n.op("Round", u),
    "odd": lambda n, u: n.op("Sub", n.op("Round", n.op("Add", u, 1.0)), 1.0),
    "up": lambda n, u: n.op("Floor", n.op("Add", u, 0.5)),
    "down": lambda n, u: n.op("Ceil", n.op("Sub", u, 0.5)),
    "floor": lambda n, u: n.op("Floor", u),
    "ceil": lambda n, u: n.op("Ceil", u),
}


@given(
    st.sampled_from(sorted(ROUNDINGS)),
    st.sampled_from([2, 3, 7, 15, 255]),
    st.sampled_from([1, 3, 7]),
    st.booleans(),
)
def test_a_fixed_point_model_is_exact_at_its_ties(rounding, levels, largest, residual):
    net, x = Net((12,)), "x"
    step = 2.0 ** (1 - levels.bit_length())

    def layer(x):
        weight = net.rng.integers(-largest, largest + 1, (12, 12)) / 2 ** largest.bit_length()
        return net.op("Add", net.op("MatMul", x, weight), net.rng.integers(0, 9, 12) / 8)

    for i in range(3):
        y = net.op("Add", layer(x), x) if residual and i else layer(x)
        u = net.op("Clip", net.op("Div", y, step), 0.0, float(levels))
        x = net.op("Mul", ROUNDINGS[rounding](net, u), step)
    model, feeds = net.model(layer(x)), {"x": np.rint(net.feeds(64)["x"] * 4) / 4}
    for options in (
        {"coding": "phase"},
        {"coding": "phase", "weight_bits": 4},
        {"timesteps": levels, "correction": "exact"},
    ):
        snn = na.compile(model, **options)
        assert na.inspect(snn)["format_version"] == 5
        for got in (
            run_bare(snn, feeds),
            *(na.Simulator(snn, e).run(feeds) for e in ("numpy", "ort")),
        ):
            assert_agree(got, run_bare(model, feeds), 1)


def test_phase_coding_keeps_the_requantizer_of_a_fixed_point_model():
    net = Net((12,))

    def layer(x):
        return net.op("MatMul", x, net.rng.integers(-7, 8, (12, 12)) / 16)

    a = qdq(net, layer("x"), 2.0**-5, np.uint8(0))
    b = qdq(net, net.op("Add", qdq(net, layer(a), 2.0**-3, np.int8(0)), a), 2.0**-5, np.uint8(0))
    model, feeds = net.model(layer(b)), net.feeds(64)
    assert_agree(run_bare(na.compile(model, coding="phase"), feeds), run_bare(model, feeds), 0.95)


def hardtanh_model(bound, gain, first_top=1.0):
    """Its first quantizer saturates by design, so it says nothing of a probe's strength."""
    net = Net((8,))
    x = qdq(net, net.op("Add", net.dense("x", 8, 24), 0.9), first_top / 255, np.uint8(0))
    x = qdq(net, net.op("Mul", net.dense(x, 24, 24), gain), bound / 127, np.int8(0))
    x = qdq(net, net.dense(x, 24, 24), 4 * min(bound, 1) / 255, np.uint8(0))
    return net, net.model(net.dense(x, 24, 5))


@pytest.mark.parametrize("bound", [1.0, 0.83])
@pytest.mark.parametrize("options", [{"coding": "phase"}, {"timesteps": 512}], ids=str)
def test_a_quantizer_that_may_clip_is_kept(bound, options):
    net, model = hardtanh_model(bound, 3.0)
    snn = na.compile(model, **options)
    assert "cannot tell" in str(na.inspect(snn)["changes"])
    assert layers(snn) == 3 and error(snn, model, net.feeds(100)) < 0.1


def test_data_settles_whether_a_quantizer_clips():
    net, model = hardtanh_model(7.3, 1.0)
    assert layers(na.compile(model, 8, coding="rate", calibrate=net.feeds(64))) == 2
    with pytest.raises(na.ModelError, match="clips, so it is an activation"):
        na.compile(hardtanh_model(1.0, 3.0)[1], coding="rate", calibrate=net.feeds(64))


def grid_model(bits, second_branch=False, flips=False):
    net, x = Net((3, 6, 6)), "x"

    def conv(x, inputs, size=3):
        codes = np.clip(
            np.rint(net.random(8, inputs, size, size) * 2 ** (bits - 2)),
            -(2 ** (bits - 1)),
            2 ** (bits - 1) - 1,
        )
        units = net.rng.uniform(1, 2, (8, 1, 1, 1)) / 2 ** (bits - 2) / (inputs * size**2) ** 0.5
        y = net.op("Conv", x, codes * units, net.random(8, scale=0.3), pads=[size // 2] * 4)
        return net.norm(y, 8) if flips else y

    x = net.quant(conv("x", 3), 0.2, 15)
    y = net.op("Add", conv(x, 8), conv(x, 8, 1)) if second_branch else conv(x, 8)
    return net, net.model(conv(net.quant(y, 0.2, 15), 8))


@pytest.mark.parametrize("coding", ["rate", "phase", "graded"])
@pytest.mark.parametrize(("trained", "bits"), [(2, 2), (4, 4), (3, 5)])
@pytest.mark.parametrize("shape", [{}, {"second_branch": True, "flips": True}], ids=str)
def test_weights_that_fit_their_bits_keep_their_grid(coding, trained, bits, shape):
    net, model = grid_model(trained, **shape)
    floats, integer = (na.compile(model, 4, coding=coding, weight_bits=n) for n in (None, bits))
    feeds, count = net.feeds(32), 3 + len(shape) // 2
    assert f"{count} layer(s) had weights of {bits} bits" in str(na.inspect(integer)["changes"])
    assert error(integer, floats, feeds) < (0.3 if coding == "rate" else 0.03)
    (body,) = [n.attribute[0].g for n in integer.graph.node if n.op_type == "Loop"] or [
        integer.graph
    ]
    kernels = [onnx.numpy_helper.to_array(t) for t in body.initializer if t.dims[:2] == [8, 8]]
    assert kernels and all(
        -(2 ** (bits - 1)) <= k.min() <= k.max() < 2 ** (bits - 1) for k in kernels
    )
    if coding == "rate":
        assert_agree(na.Simulator(integer, "event").run(feeds), run_bare(integer, feeds), 1)


def test_a_grid_that_cannot_be_kept_is_named():
    net = Net((6,))
    x = net.quant(net.dense("x", 6, 16), np.linspace(0.2, 0.7, 16))
    y = net.op("MatMul", x, net.rng.integers(-7, 8, (16, 4)) * 0.071, name="last")
    with pytest.warns(na.ConversionWarning, match="'last' are rounded again"):
        na.compile(net.model(y), weight_bits=4)


@pytest.mark.parametrize(("levels", "steps"), [(31, 8), (3, 2), (255, 128)])
def test_too_few_steps_for_the_levels_are_warned_of_and_enough_are_not(levels, steps):
    model = small_model(lambda net, x: net.quant(x, 2 / levels, levels))
    advice = f"-T {levels} or more, or --coding phase, which needs T = {levels.bit_length()}"
    with pytest.warns(na.ConversionWarning, match=advice):
        na.compile(model, steps, coding="rate")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "T = ")
        na.compile(model, levels)


def with_zero_point(kind):
    def spell(net, x):
        net.weights.append(helper.make_tensor(zero := f"zero{len(net.weights)}", kind, [], [0]))
        return qdq(net, relu(net, x), 0.2, zero)

    return mlp(spell, 2, opset=21)


def test_an_ir_version_that_is_too_old_for_its_types():
    net, model = with_zero_point(TensorProto.UINT4)
    model.ir_version = 9
    wanted = session(model, optimise=False).run(None, net.feeds())
    assert_agree(run_bare(na.compile(model, coding="phase"), net.feeds()), wanted)


def test_only_json_reaches_standard_output(tmp_path):
    onnx.save(with_zero_point(TensorProto.FLOAT8E4M3FN)[1], path := tmp_path / "m.onnx")
    process = python("-m", "na_compiler", "inspect", path, "--json", stdout=subprocess.PIPE)
    assert "verdict" in json.loads(process.communicate()[0])


def scaled_by_length(limit, branches):
    """Its output doubles for an input that is longer than the limit."""
    net = Net((3, "length"))
    y = net.conv(net.quant(net.conv("x", 3, 4, (3,))), 4, 2, (3,))
    long = net.op("Greater", net.op("Gather", net.op("Shape", "x"), np.array(2)), np.array(limit))
    if not branches:
        return net.model(net.op("Mul", y, net.op("Where", long, 2.0, 1.0)))
    graphs = {
        f"{name}_branch": helper.make_graph(
            [helper.make_node("Constant", [], [name], value_float=factor)],
            name,
            [],
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, [])],
        )
        for name, factor in (("then", 2.0), ("else", 1.0))
    }
    return net.model(net.op("Mul", y, net.op("If", long, **graphs)))


@pytest.mark.parametrize("branches", [False, True])
@pytest.mark.parametrize("limit", [50, 500])
def test_a_test_of_a_free_size_is_right_at_every_size_that_the_file_takes(branches, limit):
    model = scaled_by_length(limit, branches)
    short, feeds = ({"x": Net().random(4, 3, length)} for length in (20, 700))
    if branches:
        with pytest.raises(na.ModelError, match="depends on the input's size"):
            na.compile(model)
    else:
        snn = na.compile(model, coding="phase")
        for each in (short, feeds):
            assert_agree(run_bare(snn, each), run_bare(model, each), 0.75)
    snn = na.compile(model, coding="phase", input_shape={"x": [1, 3, 700]})
    with pytest.raises(Exception, match="invalid dimensions"):
        run_bare(snn, short)
    assert_agree(run_bare(snn, feeds), run_bare(model, feeds), 0.75)


def test_a_last_relu_that_is_an_output_too_stays_after_the_neurons():
    net = Net((2, 4, 4))
    features = relu(net, net.conv(net.quant(net.conv("x", 2, 4)), 4, 4))
    y = net.dense(qdq(net, net.op("Flatten", features), 4 / 127, np.int8(0)), 64, 3)
    model = net.model(y, features)
    snn = na.compile(model, coding="phase")
    assert_agree(run_bare(snn, net.feeds()), session(model, False).run(None, net.feeds()))
