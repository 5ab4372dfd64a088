"""Bounds and steps of tensors that only pool, move or add the outputs of neurons."""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import FreeSize, is_neurons, kind, producer, value
from na_compiler.passes.analysis.staircases import Staircase
from na_compiler.passes.analysis.tensor_steps import divisor_of

PASSING = (Kind.MOVE, Kind.MIX, Kind.MAX)


def peak(tensor: gs.Tensor, depth: int = 8) -> float | None:
    """An upper bound on such a tensor, which is never negative, or None for any other tensor."""
    node = producer(tensor)
    if node is not None and is_neurons(node):
        layer = node.attrs["layer"]
        return float((layer.ceiling * layer.gain).max())
    if node is None or not depth or node.op in ("Pad", "Resize", "ReduceSum"):
        return None
    if factor := _factor(node):
        most = peak(node.inputs[0], depth - 1)
        return most and most * factor
    if kind(node) in PASSING or node.op == "Add":
        operands = node.inputs if node.op in ("Add", "Concat") else node.inputs[:1]
        peaks = [top for t in operands if (top := peak(t, depth - 1)) is not None]
        if len(peaks) == len(operands):
            return sum(peaks) if node.op == "Add" else max(peaks)
    return None


def spacing(tensor: gs.Tensor) -> float | None:
    """A number of which all the tensor's values in the source are multiples, if one is evident."""
    node, scale = producer(tensor), 1.0
    while node is not None and not is_neurons(node):
        size = (
            window_size(node) if kind(node) in PASSING and node.op not in ("Pad", "Concat") else 0
        )
        if not (factor := 1 / size if size else _factor(node)):
            return None
        node, scale = producer(node.inputs[0]), scale * factor
    if node is None:
        return None
    layer = node.attrs["layer"]
    rise = layer.step * layer.gain
    return rise.item() * scale if rise.size == 1 and layer.levels else None


def has_ties(stairs: Staircase) -> bool:
    """True if the quantizer's input evidently lands on its edges, as the mean of four
    levels does."""
    unit = spacing(stairs.region.cuts[0])
    edges = (stairs.shift + stairs.step / 2, stairs.step)
    return unit is not None and all(are_integers(edge / unit) for edge in edges)


def are_integers(array: np.ndarray) -> bool:
    return np.allclose(array, np.rint(array), rtol=1e-5, atol=0)


def _factor(node: gs.Node) -> float:
    """What the node multiplies by, if that is one positive number. Otherwise 0."""
    constant = value(node, 1) if node.op == "Mul" else None
    return max(float(constant.item()), 0) if constant is not None and constant.size == 1 else 0


def window_size(node: gs.Node) -> int:
    """What a node that moves or pools divides by, or 0 if that is not one fixed integer."""
    before, after = (
        sum(isinstance(size, FreeSize) for size in tensor.shape or ())
        for tensor in (node.inputs[0], node.outputs[0])
    )
    return 0 if kind(node) is Kind.MIX and before > after else divisor_of(node)
