"""With no flags, what the compiler chooses is close to the source, or the model is refused."""

import ctypes
import shutil
import subprocess
import tracemalloc
import warnings

import numpy as np
import onnx
import onnx.reference
import pytest
from blocks import max_pooled
from conftest import SHARED, need, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, relu, run_bare, session, small_model

import na_compiler as na


def gap(snn, model, feeds):
    """The error in a stock session, against the spread of the source as it is written."""
    (got,), (wanted,) = run_bare(snn, feeds), session(model, optimise=False).run(None, feeds)
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted - wanted.mean(0))


def chosen(snn):
    info = na.inspect(snn)
    return info["options"].get("coding", "rate"), info["timesteps"]


def rounded(net, x, step, zero=0, kind=np.int8):
    return net.op(
        "DequantizeLinear", net.op("QuantizeLinear", x, step, kind(zero)), step, kind(zero)
    )


def mlp(activation, first=lambda net, x: x, inputs=6, depth=2, outputs=1, seed=0):
    net = Net((inputs,), seed)
    x = first(net, "x")
    for width in (inputs, *[24] * (depth - 1)):
        x = activation(net, net.dense(x, width, 24))
    return net, net.model(net.dense(x, 24, outputs))


def eight_bits(net, x):
    return rounded(net, relu(net, x), 0.03, 0, np.uint8)


@pytest.mark.parametrize(
    ("levels", "depth", "wanted"),
    [(2, 2, 8), (3, 2, 8), (7, 2, 32), (15, 2, 64), (3, 33, 32), (3, 49, 64)],
)
def test_few_levels_keep_their_if_neurons_at_a_t_that_suits_them(levels, depth, wanted):
    snn = na.compile(mlp(lambda n, x: n.quant(x, 3 / levels, levels), depth=depth)[1])
    assert chosen(snn) == ("rate", wanted) and f"p = {levels}" in na.inspect(snn)["chosen"]


@pytest.mark.parametrize("steps", [None, 8, 16, "input"])
def test_fine_quantizers_get_phase_coding(steps):
    net, model = mlp(eight_bits, depth=4)
    snn = na.compile(model, steps)
    assert chosen(snn)[0] == na.inspect(model)["coding"] == "phase"
    assert steps == "input" or gap(snn, model, net.feeds(200)) < 0.01


def test_a_t_that_cannot_carry_the_levels_is_refused_unless_the_coding_is_named():
    net, model = mlp(eight_bits)
    with pytest.raises(na.ModelError, match=r"carries only 15.*-T 8"):
        na.compile(model, 4)
    with pytest.raises(na.ModelError, match=r"cannot carry the 255 levels.*--coding rate"):
        na.compile(model, 8, form="step")
    assert chosen(na.compile(model, 4, calibrate=net.feeds(64))) == ("phase", 4)
    assert chosen(na.compile(model, 8, coding="rate")) == ("rate", 8)
    assert chosen(na.compile(model, 255)) == ("rate", 255)


@pytest.mark.parametrize("options", [{"coding": "rate"}, {"correction": "negative"}])
def test_rate_coding_that_is_asked_for_gets_enough_steps(options):
    net, model = mlp(eight_bits)
    assert gap(na.compile(model, **options), model, net.feeds(200)) < 0.05


def test_the_summary_says_what_was_chosen_and_why(cli):
    onnx.save(mlp(eight_bits)[1], "model.onnx")
    assert "chose phase coding at T = 8, since" in cli("model.onnx", "-o", "snn.onnx").stdout
    named = cli("model.onnx", "-o", "snn.onnx", "-T", 8, "--coding", "phase").stdout
    assert "chose" not in named


def test_with_data_t_stays_8_where_that_is_close_and_grows_where_not():
    net, model = mlp(relu)
    data, new = net.feeds(600), {"x": net.random(2000, 6)}
    assert chosen(na.compile(model, calibrate=data, within=0.5)) == ("rate", 8)
    snn = na.compile(model, calibrate=data, within=0.1)
    assert chosen(snn)[0] == "rate" and chosen(snn)[1] > 8 and gap(snn, model, new) < 0.13
    assert gap(na.compile(model, 8, calibrate=data), model, new) > 0.13


@pytest.mark.parametrize("steps", [None, "auto"])
def test_where_rate_coding_cannot_come_close_phase_is_taken_or_the_search_fails(steps):
    net, model = mlp(eight_bits if steps else relu, depth=6)
    data = net.feeds(2000)
    assert chosen(na.compile(model, steps, calibrate=data, within=0.03))[0] == "phase"
    with pytest.raises(
        na.ModelError, match=r"no T is shown to come within 0.001.*--coding rate -T"
    ):
        na.compile(model, steps, coding="rate", calibrate=net.feeds(64), within=0.001)


def test_data_does_not_take_the_if_neurons_from_a_model_with_few_levels():
    snn = na.compile(small_model(), calibrate=Net().feeds(256))
    assert chosen(snn)[0] == "rate" and chosen(snn)[1] <= 32


def test_a_max_pool_keeps_its_function_and_the_summary_names_the_way_to_average_pools():
    net, y = max_pooled("MaxPool")
    snn = na.compile(model := net.model(y))
    assert snn.graph == na.compile(model, maxpool="max").graph
    assert "train`, or insist with --maxpool avg" in " ".join(na.inspect(snn)["changes"])


@pytest.mark.parametrize("has_data", [False, True])
def test_a_max_pool_is_swapped_where_that_keeps_the_answers(has_data):
    net = Net()
    doubled = net.op("Resize", net.quant(net.conv("x", 3, 8)), "", np.float32([1, 1, 2, 2]))
    pooled = net.op("MaxPool", doubled, kernel_shape=[2, 2], strides=[2, 2])
    model = net.model(net.head(net.quant(net.conv(pooled, 8, 8)), 8))
    snn = na.compile(model, 8, calibrate=net.feeds(64) if has_data else None)
    assert na.inspect(snn)["options"]["maxpool"] == "avg"


@pytest.mark.parametrize("form", ["QDQ", "QLinear"])
def test_an_int8_source_whose_layers_share_a_zero_point_runs_as_itself(form, tmp_path):
    net, steps = Net((8, 6, 6)), np.float32([0.0005] * 4 + [0.05] * 4)
    zeros, middle = net.const(np.zeros(8, np.int8)), np.uint8(128)
    y, step = net.op("QuantizeLinear", "x", 0.03, middle), 0.03
    for _ in range(2):
        codes = net.rng.integers(-127, 128, (8, 8, 1, 1)).astype(np.int8)
        if form == "QDQ":
            weight = net.op("DequantizeLinear", codes, steps, zeros, axis=0)
            y = net.op("Conv", net.op("DequantizeLinear", y, step, middle), weight)
            y = net.op("QuantizeLinear", y, 0.004, middle)
        else:
            y = net.op("QLinearConv", y, step, middle, codes, steps, zeros, 0.004, middle)
        step = 0.004
    model = net.model(net.op("DequantizeLinear", y, step, middle))
    (wanted,) = onnx.reference.ReferenceEvaluator(for_reference(model)).run(None, net.feeds())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        na.run(model, net.feeds(), tmp_path / "out.npz")
    (got,) = np.load(tmp_path / "out.npz").values()
    assert np.linalg.norm((got - wanted)[:, :4]) < 0.02 * np.linalg.norm(wanted[:, :4])


def for_reference(model):
    return onnx.version_converter.convert_version(model, 21)


@pytest.mark.parametrize("coding", [None, "graded"])
def test_a_stock_session_does_not_round_the_weights_before_the_first_neurons(coding):
    net, steps = Net((8, 6, 6)), np.float32([0.0005] * 4 + [0.05] * 4)
    codes = net.rng.integers(-127, 128, (8, 8, 1, 1)).astype(np.int8)
    weight = net.op("DequantizeLinear", codes, steps, np.zeros(8, np.int8), axis=0)
    y = rounded(net, net.op("Conv", rounded(net, "x", 0.03), weight), 0.004)
    small = np.float32([10] * 4 + [0] * 4)[:, None, None]
    y = eight_bits(net, net.op("Conv", y, net.random(8, 8, 1, 1) * small))
    model = net.model(net.dense(net.op("Flatten", y), 288, 3))
    assert gap(na.compile(model, coding=coding), model, net.feeds(64)) < 0.02


def test_a_source_that_could_not_run_is_not_called_checked(cli):
    net = Net((6,))
    quantize = {"domain": "qonnx.custom_op.general", "signed": 0, "narrow": 0}
    y = net.op("Quant", net.dense("x", 6, 8), 0.5, 0.0, 2.0, rounding_mode="ROUND", **quantize)
    onnx.save(net.model(net.dense(y, 8, 2)), "model.onnx")
    said = cli("model.onnx", "-o", "snn.onnx").stdout
    assert "not checked against the source file" in said and "against the source," not in said


def standardised(mean, spread):
    return lambda net, x: net.op("Div", net.op("Sub", x, mean), spread)


@given(st.lists(st.integers(-3, 4), min_size=6, max_size=6), st.booleans())
def test_an_integer_input_keeps_each_column_s_units(powers, is_far_from_zero):
    spread = np.float32(10.0 ** np.array(powers))
    mean = spread * np.float32(100 if is_far_from_zero else 0)
    net, model = mlp(relu, standardised(mean, spread), outputs=3)
    x, new = (net.random(count, 6) * spread + mean for count in (400, 200))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*--divide")
        snn = na.compile(model, 8, coding="phase", weight_bits=8, calibrate=x, integer_input=x)
    assert gap(snn, model, {"x": new}) < 0.1


@pytest.mark.parametrize("channels_last", [False, True])
def test_each_channel_s_range_reaches_the_c_header(channels_last, tmp_path):
    spread = np.float32([0.5, 0.5, 80])[:, None]
    net = Net((16, 3) if channels_last else (3, 16))
    x = net.op("Transpose", "x", perm=[0, 2, 1]) if channels_last else "x"
    y = relu(net, net.conv(net.op("Div", x, spread), 3, 8, (3,)))
    model = net.model(net.dense(net.op("Flatten", y), 128, 3))
    x = net.feeds(300)["x"] * (spread.T if channels_last else spread)
    snn = na.compile(model, 8, coding="phase", weight_bits=8, calibrate=x, integer_input=x)
    assert gap(snn, model, {"x": x}) < 0.05
    na.export_c(snn, tmp_path / "net.c")
    (tmp_path / "feed.c").write_text("""
        #include "net.h"
        void feed(const float *x, float *y) {
            static const float scales[] = NET_INPUT_SCALES, offsets[] = NET_INPUT_OFFSETS;
            static int32_t arena[NET_ARENA_BYTES / 4 + 1];
            uint8_t bytes[NET_INPUT_SIZE];
            for (int i = 0; i < NET_INPUT_SIZE; i++)
                bytes[i] = (x[i] - offsets[NET_INPUT_RANGE(i)]) / scales[NET_INPUT_RANGE(i)] + .5f;
            net_run(bytes, y, arena);
        }""")
    compiler = need(shutil.which("cc"), "a C compiler")
    command = [compiler, "-shared", "-fPIC", "feed.c", "net.c", "-o", "net.so"]
    subprocess.run(command, check=True, cwd=tmp_path)
    got = np.zeros(3, np.float32)
    ctypes.CDLL(str(tmp_path / "net.so")).feed(x[0].tobytes(), got.ctypes)
    np.testing.assert_allclose(got, run_bare(snn, {"x": x[:1]})[0][0], atol=2e-3)


@pytest.mark.parametrize("given", ["data", "own", "wide"])
@pytest.mark.parametrize("normalises", [False, True])
def test_an_integer_input_keeps_the_clip_of_the_source_s_quantizer(given, normalises, cli):
    spread = np.float32([1, 2, 3, 4, 5, 6]) if normalises else np.float32(1)
    net, model = mlp(eight_bits, lambda n, x: rounded(n, standardised(1.0, spread)(n, x), 3 / 127))
    x = net.rng.standard_t(2, (600, 6)).astype(np.float32) * spread
    onnx.save(model, "model.onnx"), np.save("x.npy", x)
    value = {"data": ["x.npy"], "own": [], "wide": ["-100,100"]}[given]
    cli("model.onnx", "--integer-input", *value, "-o", "snn.onnx", "--weight-bits", 8)
    assert gap(onnx.load("snn.onnx"), model, {"x": x}) < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"timesteps": 64},
        {"timesteps": 6, "coding": "phase"},
        {"timesteps": 4, "coding": "graded"},
        {"timesteps": 6, "coding": "phase", "weight_bits": 8, "integer_input": True},
        {"coding": "phase"},
    ],
    ids=str,
)
@pytest.mark.parametrize("place", [3, 5])
def test_one_glitch_in_the_data_does_not_spoil_the_network(options, place):
    net, model = mlp(relu, outputs=3)
    clean, new = net.feeds(256)["x"], {"x": net.random(500, 6)}
    bad = clean.copy()
    bad[place, 1] = 300

    def error(x):
        ranged = {"integer_input": x} if "integer_input" in options else {}
        return gap(na.compile(model, calibrate=x, **options | ranged), model, new)

    assert error(bad) < 1.3 * error(clean)


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("activation", [relu, lambda n, x: n.quant(x, 1e-4, 65535)])
def test_more_phase_steps_are_never_worse(bits, activation):
    def error(steps, seed):
        net, model = mlp(activation, outputs=3, seed=seed)
        feeds = net.feeds(400)
        options = {"weight_bits": bits, "calibrate": feeds, "integer_input": feeds}
        return gap(na.compile(model, steps, coding="phase", **options), model, feeds)

    # How well few bits happen to round varies by chance, so it is a mean over several models.
    errors = np.mean([[error(t, seed) for t in (4, 6, 8, 12, 16)] for seed in range(6)], 0)
    assert (errors < 1.2 * np.minimum.accumulate(errors) + 0.005).all(), errors


@pytest.mark.parametrize(("coding", "steps"), [("rate", 32), ("phase", 6), ("graded", 8)])
@pytest.mark.parametrize("values", [(-1, 1), (-1, 0, 1)])
def test_binary_and_ternary_weights_keep_their_grid_under_calibration(coding, steps, values):
    net, y = Net((32,)), "x"
    for shape in ((32, 64), (64, 64), (64, 10)):
        x = net.op("MatMul", y, net.rng.choice(values, shape) / shape[0] ** 0.5)
        y = relu(net, net.op("Add", x, net.random(shape[1], scale=0.3))) if shape[1] > 10 else x
    model, feeds = net.model(y), net.feeds(300)
    few, full = (
        na.compile(model, steps, coding=coding, calibrate=feeds, weight_bits=n) for n in (2, 8)
    )
    assert "3 layer(s) had weights of 2 bits or fewer" in " ".join(na.inspect(few)["changes"])
    assert gap(few, model, feeds) < 2 * gap(full, model, feeds) + 0.05


@pytest.mark.parametrize("head", ["Flatten", "GlobalAveragePool"])
@pytest.mark.parametrize("shape", [(128, 128), (16000,)])
def test_scoring_takes_memory_in_proportion_to_a_map(head, shape):
    net, kernel = Net((1, *shape)), (3,) * len(shape)
    y = net.op("Flatten", net.op(head, net.quant(net.conv("x", 1, 4, kernel))))
    snn = na.compile(net.model(net.dense(y, 4 * np.prod(shape) if head == "Flatten" else 4, 2)), 2)
    tracemalloc.start()
    try:
        na.evaluate(snn, (net.feeds(2)["x"], np.arange(2)))
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@needs_shared
@pytest.mark.parametrize(("name", "data"), [("keywords", "keywords-test"), ("streaming",) * 2])
def test_mlperf_tiny_s_models_keep_their_classes_with_no_flags(name, data):
    path = SHARED / f"models/tiny/{name}-int8.onnx"
    source = session(onnx.load(path), optimise=False)
    samples = next(iter(np.load(SHARED / f"data/tiny/{data}.npz").values()))[:300]
    feeds = {source.get_inputs()[0].name: samples}
    ours, theirs = run_bare(na.compile(path), feeds)[0], source.run(None, feeds)[0]
    assert (ours.argmax(1) == theirs.argmax(1)).mean() >= 0.96
