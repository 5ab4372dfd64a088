"""W normalise(codes * scale + offset) + b  ->  W' (codes - zero) + b'        (--integer-input)

The scale, the offset and the normalisation move into the first layer's weights and bias. Padding
adds zeros after the normalisation, and those are not the code 0. So before any padding, the codes
are shifted by their zero point, which is the code that the normalisation takes nearest to 0.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import compact
from na_compiler.operators.entry import Kind, along
from na_compiler.passes.analysis.affine import is_layer, per_channel, scale_input, shift_output
from na_compiler.passes.analysis.graph import Compilation, kind, producer, value
from na_compiler.passes.analysis.sites import is_padded
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.stages.binary.fold_thresholds import PendingAffine, carry, fold_forwards
from na_compiler.spiking.network import TOP_CODE

_FARTHEST_ZERO = 4 * TOP_CODE
"""With a zero point beyond this the sums would grow too large, so the bias varies by place."""


def fold_input(c: Compilation) -> dict[str, float]:
    """Returns the largest magnitude of each tensor of codes, by the tensor's name."""
    bounds = {each.tensor: float(TOP_CODE) for each in c.input_codes}
    tensors = (t for node in c.graph.nodes for t in node.outputs if t.name in bounds)
    codes = {tensor.name: PendingAffine(tensor) for tensor in tensors}
    fold_forwards(c, Timing(c).once, codes, partial(_carry_centred, bounds))
    c.tidy()
    return bounds


def _carry_centred(
    bounds: dict[str, float],
    c: Compilation,
    node: gs.Node,
    affines: dict[int, PendingAffine],
    pending: dict[str, PendingAffine],
) -> bool:
    """As `carry`, but the codes are first shifted by their zero point if the node pads them."""
    affine, y = affines.get(0), node.outputs[0]
    if affine is None or (zero := _zero_point(node, affine, bounds)) is None:
        return carry(c, node, affines, pending)
    name = f"{node.name}/zero_point"
    centred = c.add("Add", [affine.base, c.constant(-zero, f"{name}/by")], affine.base, name)
    bounds[centred.name] = float(np.abs(zero).max() + TOP_CODE)
    # What is left of the offset is under half a level, so it may count for the padding too.
    node.inputs[0], rest = centred, affine.offset + zero * affine.scale
    if node.op == "Pad":
        pending[y.name] = PendingAffine(y, affine.scale, rest)
        return True
    weight, groups = node.inputs[1].values, node.attrs.get("group", 1)
    sums = weight.reshape(groups, len(weight) // groups, weight.shape[1], -1).sum(3)
    by_channel = np.broadcast_to(compact(rest).reshape(-1), groups * weight.shape[1])
    shift = (sums * by_channel.reshape(groups, 1, -1)).sum(2)
    shift_output(c, node, along(shift.reshape(-1), 1, len(y.shape)))
    return scale_input(c, node, affine.scale)


def _zero_point(
    node: gs.Node, affine: PendingAffine, bounds: dict[str, float]
) -> np.ndarray | None:
    """The code that stands for 0, if the node pads codes with zeros, and that code is of use."""
    constants = affine.scale, affine.offset
    if node.op == "Pad":
        kept = [
            1 if a != b else a
            for a, b in zip(affine.base.shape, node.outputs[0].shape, strict=True)
        ]
        fits = all(
            n in (1, k) for x in constants for n, k in zip(x.shape[::-1], kept[::-1], strict=False)
        )
        pads = (
            fits and node.attrs.get("mode", "constant") == "constant" and not np.any(value(node, 2))
        )
    else:
        fits = all(per_channel(x, affine.base, 1) is not None for x in constants)
        pads = fits and node.op == "Conv" and is_layer(node) and is_padded(node)
    if not (
        pads and affine.offset.any() and affine.scale.all() and _are_codes(affine.base, bounds)
    ):
        return None
    zero = compact(np.rint(-affine.offset / affine.scale))
    return zero if np.abs(zero).max() <= _FARTHEST_ZERO else None


def _are_codes(tensor: gs.Tensor, bounds: dict[str, float]) -> bool:
    node = producer(tensor)
    if tensor.name in bounds or node is None:
        return tensor.name in bounds
    moves = kind(node) in (Kind.MOVE, Kind.MAX) and node.op != "Concat"
    return moves and _are_codes(node.inputs[0], bounds)
