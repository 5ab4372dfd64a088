"""`--integer-input`, against the float first layer of the source."""

import warnings

import numpy as np
import onnx
import pytest
from blocks import C, ints
from nets import Net, assert_agree, run_bare, small_model

import na_compiler as na

MEAN, STD = np.reshape([125.3, 30.0, 213.9], (3, 1, 1)), np.reshape([63.0, 40.1, 96.7], (3, 1, 1))


def normalised(n, x="x"):
    return n.op("Div", n.op("Sub", x, MEAN), STD)


def quantized(n, x):
    return n.op("DequantizeLinear", n.op("QuantizeLinear", x, 0.05, np.int8(3)), 0.05, np.int8(3))


STEMS = {
    "padded": lambda n: n.conv(normalised(n), 3, C),
    "same": lambda n: n.conv(normalised(n), 3, C, (4, 4), strides=[2, 2], auto_pad="SAME_UPPER"),
    "grouped": lambda n: n.conv(n.conv(normalised(n), 3, 6, group=3), 6, C, (1, 1)),
    "explicit pad": lambda n: n.conv(
        n.op("Pad", normalised(n), ints(0, 0, 2, 1, 0, 0, 0, 2)), 3, C, pads=[0] * 4
    ),
    "max-pool": lambda n: n.norm(
        n.op("MaxPool", n.conv(normalised(n), 3, C), kernel_shape=[2, 2]), C
    ),
    "zero far away": lambda n: n.conv(n.op("Add", normalised(n), 25.0), 3, C),
    "its own quantizer": lambda n: n.conv(quantized(n, normalised(n)), 3, C),
    "two layers": lambda n: n.op("Add", n.conv(x := normalised(n), 3, C), n.conv(x, 3, C, (1, 1))),
}


def pixels(count=16, shape=(3, 8, 8)):
    return np.random.default_rng(1).integers(0, 256, (count, *shape)).astype(np.float32)


def first_currents(snn, x):
    """In thresholds."""
    circuit = na.circuit(snn)
    return run_bare(circuit.front, {"x": x})[0] / circuit.populations[0].threshold


@pytest.mark.parametrize("stem", STEMS)
def test_the_first_layer_s_currents_are_the_float_ones_at_the_border_too(stem):
    net = Net()
    model, x = net.model(net.head(net.quant(STEMS[stem](net)), C)), pixels()
    snn = na.compile(model, 4, weight_bits=8, integer_input=(0, 255))
    ours, theirs = first_currents(snn, x), first_currents(na.compile(model, 4), x)
    assert np.abs(ours - theirs).max() < 0.025 * np.abs(theirs).max()
    circuit = na.circuit(snn)
    layers = [p for part in circuit.once if part.kind == "sum" for p in part.projections if p.layer]
    assert layers and all(p.kernel.weight.dtype.kind == "i" for p in layers)
    assert list(snn.graph.input) == list(model.graph.input)


@pytest.mark.parametrize(
    "options",
    [
        {"form": "unrolled", "reset": "zero"},
        {"form": "step"},
        {"coding": "phase"},
        {"sequence": True},
    ],
    ids=str,
)
def test_every_engine_gives_what_the_file_gives(options):
    net = Net()
    x = net.quant(net.conv(net.quant(STEMS["max-pool"](net)), C, C))
    snn = na.compile(net.model(net.head(x, C)), 3, weight_bits=8, integer_input="0,255", **options)
    x = pixels(5, (3, 3, 8, 8)) if "sequence" in options else pixels()
    wanted = run_bare(snn, {"x": x}, 3 if options.get("form") == "step" else None)
    for engine in ("numpy", "ort", "event"):
        assert_agree(na.Simulator(snn, engine).run(x, sequence="sequence" in options), wanted, 1)


@pytest.mark.parametrize(
    ("samples", "levels"),
    [
        (pixels().clip(3, 250), "0 to 255"),
        (pixels() - 100, "-100 to 155"),
        (pixels() / 2, "0 to 127.5"),
    ],
)
def test_the_range_is_measured_on_data_and_integers_keep_their_values(samples, levels, cli):
    net = Net()
    onnx.save(net.model(net.head(net.quant(STEMS["padded"](net)), C)), "model.onnx")
    np.savez("data.npz", x=samples * 4)
    flags = ["--weight-bits", 8, "--integer-input", "data.npz", "--divide", 4]
    assert f"256 levels from {levels}" in cli("model.onnx", "-o", "snn.onnx", *flags).stdout


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
def test_an_input_of_bytes_keeps_its_own_levels(dtype):
    net, low = Net((8, 8, 3)), np.iinfo(dtype).min
    x = net.op("Transpose", "x", perm=[0, 3, 1, 2])
    x = net.op("DequantizeLinear", x, 1.0, dtype(low)) if low else net.op("Cast", x, to=1)
    model = net.model(net.head(net.quant(net.conv(normalised(net, x), 3, C)), C))
    model.graph.input[0].type.tensor_type.elem_type = onnx.helper.np_dtype_to_tensor_dtype(
        np.dtype(dtype)
    )
    with pytest.warns(na.ConversionWarning, match="own 256 levels"):
        snn = na.compile(model, 4, weight_bits=8, integer_input=(0, 1))
    assert na.compile(model, 4, weight_bits=8).graph == snn.graph
    x = (pixels(shape=(8, 8, 3)) + low).astype(dtype)
    ours, theirs = first_currents(snn, x), first_currents(na.compile(model, 4), x)
    assert np.abs(ours - theirs).max() < 0.025 * np.abs(theirs).max()


def test_a_wrong_range_does_not_pass_in_silence():
    net = Net()
    on_pixels = net.model(net.head(net.quant(STEMS["padded"](net)), C))
    with pytest.warns(na.ConversionWarning, match="too narrow"):
        snn = na.compile(on_pixels, weight_bits=8, integer_input=(0, 1))
    with pytest.warns(na.ConversionWarning, match="of 'x' lies outside 0 to 1"):
        na.Simulator(snn).run(pixels())
    with pytest.warns(na.ConversionWarning, match="too wide"):
        na.compile(small_model(), weight_bits=8, integer_input=(0, 255))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(range|outside)")
        na.Simulator(na.compile(on_pixels, weight_bits=8, integer_input=(0, 255))).run(pixels())


def test_a_range_after_a_front_end_is_said_to_be_that_of_its_result():
    net = Net()
    model = net.model(net.head(net.quant(net.conv(y := net.op("Tanh", "x"), 3, C)), C))
    with pytest.warns(na.ConversionWarning, match=f"applies to '{y}', which the front end gives"):
        na.compile(model, weight_bits=8, integer_input=(-1, 1))


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        ({"integer_input": (0, 255)}, "add --weight-bits"),
        ({"integer_input": (0, 1), "weight_bits": 8, "coding": "graded"}, "--coding phase"),
        *(
            ({"integer_input": x, "weight_bits": 8}, "LO,HI")
            for x in ("5,5", "0,1,2", 255, "0,inf")
        ),
    ],
)
def test_wrong_options_are_refused(options, saying):
    with pytest.raises(na.Error, match=saying):
        na.compile(small_model(), **options)
