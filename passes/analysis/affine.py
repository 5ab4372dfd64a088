"""Putting a scale or an offset into the weights and bias of a Conv, ConvTranspose, Gemm or MatMul.

Each function returns False, and changes nothing, if the layer cannot hold the constant.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import compact
from na_compiler.operators.entry import along
from na_compiler.passes.analysis.graph import Compilation, value


def is_layer(node: gs.Node | None) -> bool:
    """True if `node` multiplies its first input by constant weights, in a way handled here."""
    if node is None or node.op not in ("Conv", "ConvTranspose", "Gemm", "MatMul"):
        return False
    weight = value(node, 1)
    if weight is None or weight.dtype != np.float32 or node.outputs[0].shape is None:
        return False
    if node.op == "MatMul":
        return weight.ndim == 2
    if len(node.inputs) > 2 and node.inputs[2].name and value(node, 2) is None:
        return False
    return node.op != "Gemm" or dict(node.attrs) == {"transB": 1}


def channel_axis(node: gs.Node) -> int:
    return -1 if node.op == "MatMul" else 1


def per_channel(constant: np.ndarray, tensor: gs.Tensor, axis: int) -> np.ndarray | None:
    """`constant` as one value for each channel of `tensor`, if it varies along no other axis."""
    if tensor.shape is None or constant.ndim > len(tensor.shape):
        return None
    constant = compact(
        constant.reshape((1,) * (len(tensor.shape) - constant.ndim) + constant.shape)
    )
    if constant.size != constant.shape[axis] or constant.size not in (1, tensor.shape[axis]):
        return None
    return np.broadcast_to(constant.reshape(-1), tensor.shape[axis]).astype(np.float32)


def scale_input(c: Compilation, node: gs.Node, scale: np.ndarray) -> bool:
    """Fold a scale on the input into the layer, so that it computes layer(scale * x)."""
    vector = per_channel(scale, node.inputs[0], channel_axis(node))
    if vector is not None:
        _scale_weight(c, node, vector, leading=node.op in ("ConvTranspose", "MatMul"))
    return vector is not None


def scale_output(c: Compilation, node: gs.Node, scale: np.ndarray) -> bool:
    """Fold a scale on the output into the layer, so that it computes scale * layer(x)."""
    vector = per_channel(scale, node.outputs[0], channel_axis(node))
    if vector is None:
        return False
    _scale_weight(c, node, vector, leading=node.op in ("Conv", "Gemm"))
    if (bias := value(node, 2)) is not None:
        set_input(c, node, 2, bias * vector)
    return True


def shift_output(c: Compilation, node: gs.Node, offset: np.ndarray) -> bool:
    """Fold an offset into the layer's bias, so that it computes layer(x) + offset."""
    vector = per_channel(offset, node.outputs[0], channel_axis(node))
    if vector is None or node.op == "MatMul":
        return False
    bias = value(node, 2)
    set_input(c, node, 2, vector if bias is None else bias + vector)
    return True


def set_input(c: Compilation, node: gs.Node, index: int, array: np.ndarray) -> None:
    constant = c.constant(array, f"{node.name}/{'weight' if index == 1 else 'bias'}")
    if index < len(node.inputs):
        node.inputs[index] = constant
    else:
        node.inputs.append(constant)


def _scale_weight(c: Compilation, node: gs.Node, vector: np.ndarray, leading: bool) -> None:
    """Scale the weight's first axis, or its second, which repeats once for each group."""
    weight = node.inputs[1].values
    if leading:
        scaled = weight * along(vector, 0, weight.ndim)
    else:
        groups = node.attrs.get("group", 1)
        grouped = weight.reshape(groups, -1, *weight.shape[1:])
        scaled = grouped * vector.reshape(groups, 1, -1, *(1,) * (weight.ndim - 2))
    set_input(c, node, 1, scaled.reshape(weight.shape))
