"""Each operator of the table: one example, against ONNX Runtime, in every back end that has it."""

import numpy as np
import onnx
import pytest
import torch
from blocks import ints
from nets import Net, assert_agree, session

import na_compiler as na
from na_compiler.graphs.oplist import Op
from na_compiler.operators.entry import Kind
from na_compiler.operators.execute import evaluate
from na_compiler.operators.table import OPERATORS
from na_compiler.torch.from_onnx.operators import LAYERS

X, WINDOW = "x", {"kernel_shape": [2, 2], "strides": [2, 2]}
W = np.random.default_rng(0).uniform(-0.3, 0.5, (4, 4, 4, 4)).astype(np.float32)
MASK, CODES = W[0] > 0, (W[0] * 50).astype(np.int8)
EXAMPLES = {
    "Conv": [X, W],
    "ConvTranspose": [X, W],
    "Gemm": ["rows", W.reshape(4, 64), {"transB": 1}],
    "MatMul": ["rows", W.reshape(64, 4)],
    "Einsum": [X, W[0, 0], {"equation": "nchw,dc->ndhw"}],
    "AveragePool": [X, WINDOW],
    "MaxPool": [X, WINDOW],
    "Resize": [X, "", [1.0, 1, 2, 2]],
    **{f"Reduce{how}": [X, ints(2, 3)] for how in ("Mean", "Sum", "Max", "Prod")},
    "Reshape": [X, ints(0, -1)],
    "Squeeze": [X, ints()],
    "Unsqueeze": [X, ints(1)],
    "Transpose": [X, {"perm": [0, 2, 3, 1]}],
    "Gather": [X, ints(2, 0), {"axis": 1}],
    "Slice": [X, ints(1), ints(3), ints(2)],
    "Pad": [X, ints(0, 1, 0, 0, 0, 2, 0, 0)],
    "Expand": [X, ints(1, 4, 4, 4)],
    "Split": [X, {"num_outputs": 1, "axis": 1}],
    "Tile": [X, ints(1, 2, 1, 1)],
    "DepthToSpace": [X, {"blocksize": 2}],
    "SpaceToDepth": [X, {"blocksize": 2}],
    "Concat": [X, X, {"axis": 1}],
    "ConstantOfShape": [ints(2, 3)],
    "BatchNormalization": [X, *np.abs(W[0, 0])],
    "Cast": [X, {"to": onnx.TensorProto.INT32}],
    "QuantizeLinear": [X, 0.1],
    "DequantizeLinear": [CODES, 0.1],
    "Mod": [X, 0.3, {"fmod": 1}],
    "Clip": [X, 0.0, 0.5],
    "Where": [MASK, X, 1.0],
    "Not": [MASK],
    **{name: [MASK, MASK.T] for name in ("And", "Or", "Xor")},
    **{name: [X, X] for name in ("Add", "Sub", "Sum", "Mean")},
    **{name: [X, 2.0] for name in "Mul Div Pow Min Max PRelu Equal".split()},
    **{name: [X, 0.5] for name in "Greater GreaterOrEqual Less LessOrEqual".split()},
}
"""An operator's inputs and then its attributes. One that is not listed takes just `x`."""
LINEAR = [name for name, entry in OPERATORS.items() if entry.kind not in (Kind.OTHER, Kind.SHAPE)]
LACKING = {
    "training": "",
    "event": "ConvTranspose Einsum Resize DepthToSpace SpaceToDepth",
    "nir": "ConvTranspose Einsum Resize MaxPool GlobalMaxPool ReduceMax DepthToSpace SpaceToDepth",
}
"""The linear operators that each back end lacks. Training and NIR refuse them by name, and the
event engine runs them densely."""


def example(net, name, x):
    *inputs, attrs = given = EXAMPLES.get(name, [X])
    inputs, attrs = (inputs, attrs) if isinstance(attrs, dict) else (given, {})
    made = {X: lambda: x, "rows": lambda: net.op("Flatten", x), "": str}
    return net.op(name, *(made[i]() if isinstance(i, str) else i for i in inputs), **attrs)


@pytest.mark.parametrize("name", OPERATORS)
def test_the_numpy_and_pytorch_forms_agree_with_onnx_runtime(name):
    net = Net((4, 4, 4), opset=22)
    model, feeds = net.model(example(net, name, X)), net.feeds(2)
    (wanted,) = session(model, optimise=False).run(None, feeds)
    values = {t.name: onnx.numpy_helper.to_array(t) for t in net.weights} | feeds
    for op in map(Op.from_proto, net.nodes):
        inputs = [values.get(t) for t in op.inputs]
        (values[op.output],) = evaluate(op, inputs, 22)
    np.testing.assert_allclose(values[op.output], wanted, rtol=1e-4, atol=1e-5)
    if name in LAYERS:
        got = LAYERS[name](op.attrs, *(x if x is None else torch.tensor(x) for x in inputs))
        np.testing.assert_allclose(got[0] if name == "Split" else got, wanted, 1e-4, 1e-5)


def lacks(name, folder):
    """The back ends that lack an operator, found by putting it between two spiking layers."""
    net = Net((4, 4, 4))
    middle = example(net, name, net.quant(net.conv(X, 4, 4)))
    x = net.op("Flatten", net.quant(net.op("Add", middle, 0.3)))
    width = session(net.model(x)).run(None, net.feeds(1))[0].size
    snn = na.compile(net.model(net.dense(x, width, 3)), maxpool="max")
    assert_agree(*(na.Simulator(snn, e).run(net.feeds()) for e in ("ort", "numpy")))
    trains = name in LAYERS or name in ("Resize", "Identity", "BatchNormalization")
    found = {"training": not trains, "event": na.inspect(snn)["dense_in_event_engine"]}
    try:
        na.export_nir(snn, folder / "snn.nir", reader="metadata")
    except na.ModelError:
        found["nir"] = True
    return {back_end for back_end, missing in found.items() if missing}


@pytest.mark.parametrize("name", LINEAR)
def test_which_back_ends_lack_a_linear_operator(name, tmp_path):
    listed = {back_end for back_end, names in LACKING.items() if name in names.split()}
    assert lacks(name, tmp_path) == listed, f"add {name} to the back end, or to LACKING"
