"""Keeping weights on the values that they will be rounded to, so that tuning makes up for that."""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.affine import is_layer, per_channel, set_input
from na_compiler.passes.analysis.graph import Compilation, is_neurons, producer
from na_compiler.passes.analysis.rounding import on_grid

_FEW_BITS = 6
"""Weights are kept on their grid only with so few bits. With more, rounding costs too little."""


def gridded(c: Compilation, node: gs.Node, weight: np.ndarray) -> np.ndarray:
    """The weights as they will be after quantization, which happens once thresholds are
    folded in."""
    bits, maker = c.options.weight_bits, producer(node.inputs[0])
    if not bits or bits > _FEW_BITS:
        return weight
    worth = None
    if maker is not None and is_neurons(maker) and node.attrs.get("group", 1) == 1:
        layer = maker.attrs["layer"]
        worth = per_channel(np.asarray(layer.threshold * layer.gain), node.inputs[0], 1)
    scale = 1 if worth is None else worth.reshape(-1, *[1] * (weight.ndim - 2))
    return on_grid((weight * scale).reshape(len(weight), -1), bits).reshape(weight.shape) / scale


def keep_on_grid(c: Compilation, node: gs.Node) -> None:
    if c.options.weight_bits and is_layer(node) and node.op in ("Conv", "Gemm"):
        set_input(c, node, 1, gridded(c, node, node.inputs[1].values))
