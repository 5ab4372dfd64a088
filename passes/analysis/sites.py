"""A layer of graded neurons while it is being compiled, and the products that read it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.graph import FreeSize, value


@dataclass
class Site:
    name: str
    entry: str
    """The name of its input in the source."""
    axis: int | None
    """The axis along which its thresholds may differ."""
    threshold: np.ndarray | None = None
    """The threshold. It is None until calibration, unless a quantizer's step gives it."""
    rest: np.ndarray = field(default_factory=lambda: np.zeros((), np.float32))
    """The resting value, which counts as already sent before the first step."""
    levels: int = 0
    """How many thresholds its input may be from 0, where that is known."""
    integer: bool = False
    """True if its input is counted in thresholds already, as in an integer network."""
    membrane_bits: int | None = None

    @property
    def step(self) -> np.ndarray:
        """The value of a spike of size 1, in the units of the neurons' input."""
        assert self.threshold is not None
        return np.ones((), np.float32) if self.integer else self.threshold


def is_plain_layer(node: gs.Node) -> bool:
    """True if `node` sums its first input's channels with constant weights."""
    weight = value(node, 1)
    if weight is None or node.attrs.get("transA"):
        return False
    return node.op.startswith("Conv") or (node.op in ("Gemm", "MatMul") and weight.ndim == 2)


def channel_powers(node: gs.Node) -> np.ndarray:
    """For each input channel of a plain layer, the sum of its squared weights."""
    weight = node.inputs[1].values
    if node.op == "Conv":
        groups = node.attrs.get("group", 1)
        weight = weight.reshape(groups, -1, weight.shape[1], weight[0, 0].size)
        return np.einsum("goit,goit->gi", weight, weight).reshape(-1)
    rows = weight.T if node.attrs.get("transB") else weight.reshape(len(weight), -1)
    return np.einsum("io,io->i", rows, rows)


def holds_rest(node: gs.Node) -> bool:
    """True if the layer's response to a constant input is the same at every size, and so can be a
    bias."""
    if not is_plain_layer(node):
        return False
    fixed = not any(isinstance(size, FreeSize) for size in node.inputs[0].shape[2:])
    return not node.op.startswith("Conv") or fixed or not is_padded(node)


def is_padded(node: gs.Node) -> bool:
    same = node.attrs.get("auto_pad", "").startswith("SAME")
    return node.op == "ConvTranspose" or same or any(node.attrs.get("pads", ()))
