"""The NumPy and PyTorch forms of the windowed operators, against ONNX Runtime."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, run_bare

from na_compiler.graphs.oplist import Op
from na_compiler.operators.execute import evaluate
from na_compiler.torch.from_onnx.operators import LAYERS


@st.composite
def windowed(draw):
    kind, rank = (
        draw(st.sampled_from(["Conv", "ConvTranspose", "AveragePool", "MaxPool"])),
        draw(st.integers(1, 3)),
    )

    def each(low, high):
        return draw(st.lists(st.integers(low, high), min_size=rank, max_size=rank))

    kernel = each(1, 3)
    attrs = {"kernel_shape": kernel, "strides": each(1, 3)}
    attrs["pads"] = [draw(st.integers(0, k - 1)) for k in kernel * 2]
    weights = []
    if "Conv" in kind:
        groups = draw(st.sampled_from([1, 2, 4]))
        attrs |= {"dilations": each(1, 2), "group": groups}
        weights = [(4, 4 // groups, *kernel), (4,)]
    else:
        attrs["ceil_mode"] = draw(st.integers(0, 1))
        attrs |= {"count_include_pad": draw(st.integers(0, 1))} if kind == "AveragePool" else {}
    return kind, attrs, (4, *each(5, 8)), weights


@settings(max_examples=120)
@given(windowed())
def test_windows(case):
    kind, attrs, shape, weights = case
    net = Net(shape, opset=22)
    inputs = [net.feeds(2)["x"], *(net.random(*w) for w in weights)]
    (wanted,) = run_bare(net.model(net.op(kind, "x", *inputs[1:], **attrs)), {"x": inputs[0]})
    (got,) = evaluate(Op(kind, list("xwb")[: len(inputs)], ["y"], attrs), inputs, 22)
    np.testing.assert_allclose(got, wanted, atol=1e-4)
    np.testing.assert_allclose(LAYERS[kind](attrs, *map(torch.tensor, inputs)), wanted, atol=1e-4)
