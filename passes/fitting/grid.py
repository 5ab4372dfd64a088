"""Keeping weights on the values that they will be rounded to, so that tuning makes up for that."""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.affine import is_layer, per_channel, set_input
from na_compiler.passes.analysis.graph import Compilation, is_neurons, producer
from na_compiler.passes.analysis.rounding import on_grid, sharing_scales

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
    if c.options.thresholds == "layer":
        scale = scale / _thresholds_after(c, node).reshape(-1, *[1] * (weight.ndim - 1))
    rows = sharing_scales(c, (weight * scale).reshape(len(weight), -1))
    return on_grid(rows, bits).reshape(weight.shape) / scale


def _thresholds_after(c: Compilation, node: gs.Node) -> np.ndarray:
    """By output channel, the thresholds of the neurons that a layer feeds, or 1 if it feeds
    none."""
    reader = c.only_reader(y := node.outputs[0])
    while reader is not None and reader.op in ("Add", "Sum"):
        reader = c.only_reader(y := reader.outputs[0])
    found = None
    if reader is not None and is_neurons(reader):
        found = per_channel(np.asarray(reader.attrs["layer"].threshold), y, 1)
    return np.ones(1, np.float32) if found is None else found


def keep_on_grid(c: Compilation, node: gs.Node) -> None:
    if c.options.weight_bits and is_layer(node) and node.op in ("Conv", "Gemm"):
        set_input(c, node, 1, gridded(c, node, node.inputs[1].values))
