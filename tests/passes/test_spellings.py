"""Each exporter's spelling compiles to what ONNX Runtime makes of it."""

import numpy as np
import onnx
import pytest
from blocks import ints
from conftest import SHARED, needs_shared
from nets import Net, assert_agree, errors_by_steps, relu, run_bare, session, small_model
from onnx import TensorProto, helper

import na_compiler as na


def assert_keeps_function(model, feeds, **options):
    """With the exact correction at T = p, the network is its source."""
    snn = na.compile(model, 3, correction="exact", **options)
    onnx.checker.check_model(snn, full_check=True)
    assert_agree(run_bare(snn, feeds), session(model, optimise=False).run(None, feeds))


def old_quantizer(net, x, step, levels):
    clipped = net.op("Clip", net.op("Div", x, step), min=0.0, max=float(levels))
    return net.op("Mul", net.op("Floor", net.op("Add", clipped, 0.5)), step)


OLD = {
    "linear Upsample": (9, lambda n: n.op("Upsample", "x", [1.0, 1, 2, 2], mode="linear")),
    "shrinking Resize": (10, lambda n: n.op("Resize", "x", [1.0, 1, 0.6, 0.6])),
    "growing Resize": (10, lambda n: n.op("Resize", "x", [1.0, 1, 1.7, 1.7])),
    "Hardmax": (11, lambda n: n.op("Add", "x", n.op("Hardmax", "x", axis=1))),
    "tf_half_pixel_for_nn": (
        11,
        lambda n: n.op(
            "Resize",
            "x",
            np.zeros(0),
            [1.0, 1, 1.5, 2],
            nearest_mode="floor",
            coordinate_transformation_mode="tf_half_pixel_for_nn",
        ),
    ),
}


@pytest.mark.parametrize("name", OLD)
def test_what_the_version_converter_gets_wrong(name):
    opset, front = OLD[name]
    net = Net(opset=opset)
    x = net.quant(net.conv(front(net), 3, 4), spell=old_quantizer if opset < 11 else None)
    assert_keeps_function(net.model(net.conv(x, 4, 2)), net.feeds())


def test_ceil_mode_before_opset_22():
    net = Net((3, 7, 7))
    attrs = {"kernel_shape": [2, 2], "strides": [2, 2], "pads": [1] * 4, "ceil_mode": 1}
    pooled = net.op("AveragePool", net.quant(net.conv("x", 3, 4)), **attrs)
    area = net.op("Cast", net.op("ReduceProd", net.op("Shape", pooled, start=2)), to=1)
    mean = net.op("Div", net.op("ReduceSum", pooled, ints(2, 3), keepdims=0), area)
    assert_keeps_function(net.model(net.dense(mean, 4, 3)), net.feeds())


@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER"])
def test_same_padding_with_a_stride_past_the_kernel(mode):
    net = Net()
    x = net.quant(
        net.conv(net.quant(net.conv("x", 3, 4)), 4, 4, (1, 1), strides=[4, 4], auto_pad=mode)
    )
    model = net.model(net.dense(net.op("Flatten", x), 16, 3))
    assert_keeps_function(model, net.feeds())
    for engine in ("numpy", "ort", "event"):
        snn = na.compile(model)
        assert_agree(na.Simulator(snn, engine).run(net.feeds()), run_bare(snn, net.feeds()))


def test_a_gemm_that_adds_a_tensor_and_an_einsum_s_cost():
    net = Net((6,))
    a = net.quant(net.dense("x", 6, 5))
    b = net.quant(net.op("Gemm", a, net.random(5, 5), a, transB=1, beta=0.5))
    model = net.model(net.op("Einsum", net.random(5, 3), b, equation="io,bi->bo"))
    assert_keeps_function(model, net.feeds())
    result = na.evaluate(na.compile(model), net.feeds(), ann=model)
    assert result["ann_cost"]["multiply_accumulates"] == 6 * 5 + 5 * 5 + 5 * 3


def test_float8_saturates():
    net = Net((6,), opset=21)
    net.weights.append(helper.make_tensor("zero", TensorProto.FLOAT8E4M3FN, [], [0]))
    codes = net.op("QuantizeLinear", net.random(8, 3), 0.001, "zero")
    weight = net.op("DequantizeLinear", codes, 0.001, "zero")
    assert_keeps_function(
        net.model(net.op("MatMul", net.quant(net.dense("x", 6, 8)), weight)), net.feeds()
    )


QONNX = "qonnx.custom_op.general"
WEIGHTS = np.float32([[0.5, -1.5, 1.6, 2.5]])


def qonnx_weights(op, *parameters, **attrs):
    net = Net((1,))
    weight = net.op(op, WEIGHTS, *parameters, domain=QONNX, **attrs)
    spikes = net.quant(net.op("MatMul", "x", np.ones((1, 1))), 1, 1)
    return run_bare(
        na.compile(net.model(net.op("MatMul", spikes, weight))), {"x": np.float32([[1]])}
    )[0][0].tolist()


def test_qonnx_rounding_modes_zero_points_and_integer_parameters():
    modes = {
        "ROUND": [0, -2, 2, 2],
        "HALF_UP": [1, -2, 2, 3],
        "HALF_DOWN": [0, -1, 2, 2],
        "UP": [1, -2, 2, 3],
        "down": [0, -1, 1, 2],
    }
    for mode, wanted in modes.items():
        assert qonnx_weights("Quant", 1, np.int8(0), np.int64(4), rounding_mode=mode) == wanted
    with pytest.raises(na.ModelError, match="STOCHASTIC_ROUND"):
        qonnx_weights("Quant", 1.0, 0.0, 4.0, rounding_mode="STOCHASTIC_ROUND")
    assert qonnx_weights("Quant", 1.0, 0.5, 1.0) == [0.5, -1.5, 0.5, 0.5]
    assert qonnx_weights("BipolarQuant", 2.0) == [2, -2, 2, 2]
    assert qonnx_weights("Trunc", 0.25, 0.0, 6.0, 4.0) == [0, -0.5, 0.25, 0.5]


def test_qonnx_s_channels_last_operators():
    first, last = Net(), Net((8, 8, 3))
    weight, domain = first.random(4, 3, 3, 2), "qonnx.custom_op.channels_last"
    plain = first.op("Conv", "x", weight)
    turned = last.op("Conv", "x", weight.transpose(0, 2, 3, 1), kernel_shape=[3, 2], domain=domain)
    turned = last.op("Transpose", turned, perm=[0, 3, 1, 2])
    models = [
        n.model(n.op("Conv", n.quant(x, 0.5), np.ones((2, 4, 1, 1))))
        for n, x in ((first, plain), (last, turned))
    ]
    x = first.feeds()["x"]
    assert_agree(
        run_bare(na.compile(models[1]), {"x": x.transpose(0, 2, 3, 1)}),
        run_bare(na.compile(models[0]), {"x": x}),
    )


class Batches:
    def __init__(self, feeds):
        self.rest = iter([feeds])

    def get_next(self):
        return next(self.rest, None)


@pytest.mark.parametrize("kind", ["QOperator", "QDQ", "dynamic", "optimised"])
@pytest.mark.parametrize("coding", ["rate", "graded"])
def test_what_onnx_runtime_s_own_tools_write(kind, coding, tmp_path):
    import onnxruntime as ort
    from onnxruntime import quantization

    source, path, feeds = tmp_path / "float.onnx", tmp_path / "model.onnx", Net().feeds(64)
    onnx.save(small_model(relu), source)
    if kind == "dynamic":
        quantization.quantize_dynamic(source, path, weight_type=quantization.QuantType.QUInt8)
    elif kind == "optimised":
        options = ort.SessionOptions()
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
        options.optimized_model_filepath = str(path)
        ort.InferenceSession(source, options)
    else:
        quantization.quantize_static(
            source,
            path,
            Batches(feeds),
            quantization.QuantFormat[kind],
            per_channel=True,
            activation_type=quantization.QuantType.QUInt8,
        )
    snn = na.compile(path, 64 if coding == "rate" else 8, coding=coding, calibrate=feeds)
    assert (
        errors_by_steps(na.evaluate(snn, feeds, ann=source))[str(na.inspect(snn)["timesteps"])]
        < 0.08
    )


def test_a_signed_quantizer_that_clips_is_an_activation():
    def model(scale):
        net = Net((6,))
        x, zero = net.dense(net.quant(net.dense("x", 6, 8), 0.05, 255), 8, 8), np.int8(0)
        x = net.op("DequantizeLinear", net.op("QuantizeLinear", x, scale, zero), scale, zero)
        return net.model(net.dense(net.quant(net.dense(x, 8, 8), 0.05, 255), 8, 2))

    assert "removed 1 quantizer" in " ".join(na.inspect(model(0.1), coding="rate")["changes"])
    with pytest.raises(na.ModelError, match=r"clips.*--coding graded"):
        na.compile(model(1 / 127), coding="rate")
    feeds = Net((6,)).feeds()
    assert_agree(
        run_bare(na.compile(model(1 / 127), 32, coding="graded"), feeds),
        run_bare(model(1 / 127), feeds),
    )


def test_scikit_learn_s_operators_and_zipmap_stay_around_the_spiking_part():
    net = Net((4,))
    x = net.op("Scaler", "x", offset=[0.5], scale=[2.0], domain="ai.onnx.ml")
    scores = net.op("Softmax", net.dense(net.op("Relu", net.dense(x, 4, 16)), 16, 3))
    scores = net.op("Normalizer", scores, norm="L1", domain="ai.onnx.ml")
    model = net.model(scores)
    model.graph.node.append(
        helper.make_node(
            "ZipMap", [scores], ["maps"], domain="ai.onnx.ml", classlabels_int64s=[4, 5, 6]
        )
    )
    kind = helper.make_map_type_proto(TensorProto.INT64, helper.make_tensor_type_proto(1, None))
    model.graph.output[0].CopyFrom(
        helper.make_value_info("maps", helper.make_sequence_type_proto(kind))
    )
    snn = na.compile(model, 64, calibrate=net.feeds(200))
    assert snn.graph.output == model.graph.output
    ours, theirs = (
        [[row[k] for k in (4, 5, 6)] for row in run_bare(m, net.feeds())[0]] for m in (snn, model)
    )
    np.testing.assert_allclose(ours, theirs, atol=0.12)
    np.testing.assert_allclose(na.Simulator(snn).run(net.feeds())[0], ours, atol=0.02)


@pytest.mark.parametrize("coding", ["rate", "graded"])
def test_a_fixed_batch_larger_than_the_data(coding):
    net = Net((2, 3), batch=512)
    x = net.op("Relu", net.dense(net.op("Reshape", "x", ints(512, 6)), 6, 16))
    model = net.model(net.dense(x, 16, 3))
    snn = na.compile(model, 32, coding=coding, calibrate=net.feeds(100))
    assert snn.graph.input == model.graph.input
    assert na.inspect(snn)["fidelity"]["relative_error"] < 0.2


def test_external_data_behind_links_as_in_the_hugging_face_cache(tmp_path):
    (blobs := tmp_path / "blobs").mkdir()
    (snapshot := tmp_path / "snapshots/main").mkdir(parents=True)
    onnx.save(small_model(), snapshot / "m.onnx", save_as_external_data=True, location="m.data")
    for name in ("m.onnx", "m.data"):
        (snapshot / name).rename(blobs / name[2:])
        (snapshot / name).symlink_to(f"../../blobs/{name[2:]}")
    feeds = Net().feeds()
    assert_agree(*(run_bare(na.compile(m), feeds) for m in (snapshot / "m.onnx", small_model())))
    (blobs / "data").rename(tmp_path / "elsewhere")
    (blobs / "data").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(na.ModelError, match="outside the model's folder"):
        na.compile(snapshot / "m.onnx")


@needs_shared
@pytest.mark.parametrize(
    "name", ["keras-alexnet", "fixed-batch-512", "ort-dynamic", "ort-qoperator", "sklearn-mlp"]
)
def test_the_shared_models_that_must_compile(name):
    folder = SHARED / "faults/models" / name
    snn = na.compile(folder / "model.onnx", 32, calibrate=folder / "inputs.npz")
    assert na.inspect(snn)["fidelity"]["same_class"] > 0.85


@needs_shared
def test_the_shared_models_that_must_be_named_for_what_they_are():
    folder = SHARED / "faults/models"
    with pytest.raises(na.ModelError, match="activation"):
        na.compile(folder / "ort-qdq-hardtanh-regression/model.onnx", 4096, coding="rate")
    with pytest.raises(na.ModelError, match="LSTM"):
        na.compile(folder / "lstm/model.onnx", calibrate=folder / "lstm/inputs.npz")
    with pytest.warns(na.ConversionWarning, match=r"spikes drive only.*--coding graded"):
        assert na.inspect(folder / "efficientnet-silu/model.onnx")["spiking_share"] < 0.01
    feeds = dict(np.load(folder / "brevitas-trunc/inputs.npz"))
    snn = na.compile(folder / "brevitas-trunc/model.onnx", 32, coding="graded")
    wanted = np.load(folder / "brevitas-trunc/expected.npy")
    assert_agree([na.Simulator(snn).run(feeds)[0][: len(wanted)]], [wanted])
    assert na.inspect(folder / "brevitas-trunc/model.onnx")["verdict"] == "compiles"
