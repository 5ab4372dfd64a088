"""Random small graphs under random options: each engine, and NIR, against a stock session."""

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, C, ints
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, assert_agree, relu, run_bare
from nir_reference import simulate

import na_compiler as na

BODIES = ["conv", "residual", "padded pool", "depthwise", "preactivation", "split_and_concat"]
TAILS = {
    "none": lambda net, y: y,
    "softmax": lambda net, y: net.op("Softmax", y),
    "sigmoid": lambda net, y: net.op("Sigmoid", net.op("Mul", y, 2.0)),
    "masked": lambda net, y: net.op("Add", y, np.float32([0, 0, 0, -1e4])),
}
MASKS = {
    "none": np.zeros((16, 16)),
    "bias": np.linspace(-2, 2, 256).reshape(16, 16),
    **{str(low): np.triu(np.full((16, 16), low), 1) for low in (-1e4, -np.inf)},
}
BINARY = [
    {},
    {"reset": "zero"},
    *({"correction": name} for name in ("negative", "offset", "exact")),
]


def attention(net, x, mask):
    tokens = net.op("Transpose", net.op("Reshape", x, ints(0, C, 16)), perm=[0, 2, 1])
    q, k, v = (net.op("MatMul", tokens, net.random(C, C, scale=0.4)) for _ in range(3))
    scores = net.op("MatMul", q, net.op("Transpose", k, perm=[0, 2, 1]))
    mixed = net.op("MatMul", net.op("Softmax", net.op("Add", scores, mask)), v)
    return net.op("Reshape", net.op("Transpose", mixed, perm=[0, 2, 1]), ints(0, C, 4, 4))


def samples(net, count, options):
    """A sequence has four frames that differ."""
    frames = 4 if "sequence" in options else 1
    x = net.feeds(count * frames)["x"]
    return {"x": x.reshape(count, frames, *x.shape[1:]) if frames > 1 else x}


@st.composite
def cases(draw):
    coding = draw(st.sampled_from(["rate", "graded", "phase"]))
    options = {"coding": coding} | (draw(st.sampled_from(BINARY)) if coding == "rate" else {})
    waits = options.get("correction") in ("offset", "exact")
    stepless = waits or coding == "phase"
    options["form"] = draw(st.sampled_from(["loop", "unrolled", "step"][: 3 - stepless]))
    if not stepless and draw(st.booleans()):
        options |= {"form": "loop", "sequence": True}
    options["weight_bits"] = None if waits else draw(st.sampled_from([None, 8, 4]))
    net = Net((3, 4, 4), seed=draw(st.integers(0, 99)))
    if coding == "graded":
        net.quant = lambda x: relu(net, x)
        options["calibrate"] = samples(net, 24, options)
    x = net.quant(net.conv("x", 3, C))
    if coding == "graded" and draw(st.booleans()):
        x = attention(net, x, MASKS[draw(st.sampled_from(sorted(MASKS)))])
    for body in draw(st.lists(st.sampled_from(BODIES), min_size=1, max_size=2)):
        x = net.quant(BLOCKS[body](net, x))
    tails = draw(st.lists(st.sampled_from(sorted(TAILS)), min_size=1, max_size=2))
    heads = [net.head(x, C) for _ in tails]
    if draw(st.booleans()):  # A shortcut from the input to an output, as in a denoiser.
        heads[0] = net.op("Add", heads[0], net.dense(net.op("Flatten", "x"), 48, 4))
    model = net.model(*(TAILS[tail](net, y) for tail, y in zip(tails, heads, strict=True)))
    return model, options, tails, samples(net, draw(st.sampled_from([1, 2, 7])), options)


@settings(max_examples=75)
@given(cases(), st.integers(1, 4))
def test_every_engine_and_the_nir_graph_give_what_the_file_gives(tmp_path_factory, case, steps):
    model, options, tails, feeds = case
    sequence = "sequence" in options
    feeds = {"x": feeds["x"][:, :steps].copy()} if sequence else feeds
    snn = na.compile(model, steps, threads=1, **options)
    onnx.checker.check_model(snn, full_check=True)
    wanted = run_bare(snn, feeds, steps if options["form"] == "step" else None)
    single_pass = options["coding"] == "phase" or options.get("correction") == "exact"
    for engine in ("numpy", "ort", "event")[: 3 - single_pass]:
        simulator = na.Simulator(snn, engine, 1)
        got = simulator.run(feeds, sequence=sequence)
        # Integer readouts that read the input have no event kernels.
        assert simulator.engine == engine or (options["weight_bits"] and simulator.engine == "ort")
        if options["coding"] == "graded":  # A tie moves a spike, and so the output by a threshold.
            for ours, theirs in zip(got, wanted, strict=True):
                np.testing.assert_allclose(ours, theirs, atol=0.02)
        else:
            assert_agree(got, wanted)
    plain = options["coding"] == "rate" and "correction" not in options and set(tails) == {"none"}
    if plain and not sequence:
        na.export_nir(snn, path := tmp_path_factory.mktemp("nir") / "snn.nir", reader="metadata")
        got = simulate(path, feeds["x"], steps)
        if not options["weight_bits"]:
            np.testing.assert_allclose(got, wanted, atol=1e-4)
            return
        # NIR leaves out the rounding of an integer network's currents, which flips a few spikes.
        feeds = Net((3, 4, 4)).feeds(64)
        wanted = run_bare(snn, feeds, steps if options["form"] == "step" else None)
        for ours, theirs in zip(simulate(path, feeds["x"], steps), wanted, strict=True):
            spread = np.linalg.norm(theirs - theirs.mean(0))
            assert np.linalg.norm(ours - theirs) <= 0.4 * spread + 1e-4


@pytest.mark.parametrize("operator", ["Sqrt", "Log", "Pow", "Div"])
def test_a_total_outside_an_operator_s_domain_leaves_no_nan(operator):
    net = Net()
    x = relu(net, net.conv(relu(net, net.conv(relu(net, net.conv("x", 3, C)), C, C)), C, C))
    power = net.op("Conv", net.op("Mul", x, x), np.ones((C, 1, 2, 2)) / 4, group=C)
    if operator == "Div":
        y = net.op("Div", power, net.op("Conv", net.op("Exp", x), np.ones((1, C, 2, 2)) / 32))
    else:
        y = net.op(operator, net.op("Add", power, 1e-4), *[0.3] * (operator == "Pow"))
    model = net.model(net.conv(y, C, 2), y)
    snn, feeds = na.compile(model, 16, coding="graded", calibrate=net.feeds(32)), net.feeds(200)
    (got, _), (wanted, _) = run_bare(snn, feeds), run_bare(model, feeds)
    assert np.abs(got - wanted).mean() < 0.25 * wanted.std(0).mean()
    for steps in (1, 2, 3):
        assert all(np.isfinite(y).all() for y in na.Simulator(snn).run(feeds, steps))


def test_spikes_get_the_sizes_that_a_quantizer_needs_or_a_warning():
    net = Net((6,))
    x, zero = "x", np.uint16(0)
    for inputs in (6, 16):
        x = net.op("QuantizeLinear", net.dense(x, inputs, 16), 1e-4, zero)
        x = net.op("DequantizeLinear", x, 1e-4, zero)
    net.opset, feeds = 21, net.feeds()
    model = net.model(net.dense(x, 16, 3))
    for sizes in (None, 8):
        snn = na.compile(model, 6, coding="graded", spike_sizes=sizes)
        np.testing.assert_allclose(run_bare(snn, feeds), run_bare(model, feeds), atol=0.06)
    with pytest.warns(na.ConversionWarning, match="cannot reach the 65535 levels"):
        na.compile(model, 6, coding="graded", spike_sizes=2)
