"""Operators that move elements, or read and make shapes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from na_compiler.operators.entry import Array, Attrs, Kind, Operator, alike


def _reshape(attrs: Attrs, x: Array, shape: Array) -> Array:
    copies = not attrs.get("allowzero")
    return x.reshape([x.shape[i] if d == 0 and copies else d for i, d in enumerate(shape)])


def slice_cuts(
    shape: Sequence[int], starts: Any, ends: Any, axes: Any = None, steps: Any = None
) -> dict[int, slice]:
    """A Slice's parameters, as arrays or tensors, turned into a cut for each axis that it names."""
    cuts = {}
    for i in range(len(starts)):
        axis, step = (
            (i if axes is None else int(axes[i])) % len(shape),
            1 if steps is None else int(steps[i]),
        )
        # With a negative step, ONNX clamps a start before the first element to it. Python does not.
        cuts[axis] = slice(max(int(starts[i]), -shape[axis]), int(ends[i]), step)
    return cuts


def _slice(attrs: Attrs, x: Array, *parameters: Array | None) -> Array:
    cuts = slice_cuts(x.shape, *parameters)
    return x[tuple(cuts.get(axis, slice(None)) for axis in range(x.ndim))]


def _pad(
    attrs: Attrs, x: Array, pads: Array, value: Array | None = None, axes: Array | None = None
) -> Array:
    widths = np.zeros((x.ndim, 2), int)
    widths[slice(None) if axes is None else axes] = pads.reshape(2, -1).T
    cuts = np.maximum(-widths, 0)

    def cropped(y: Array) -> Array:
        return y[tuple(slice(a, n - b) for (a, b), n in zip(cuts, y.shape, strict=True))]

    if attrs.get("mode", "constant") != "constant":
        return np.pad(cropped(x), widths + cuts, attrs["mode"])
    return cropped(np.pad(x, widths + cuts, constant_values=0 if value is None else value.item()))


OPERATORS = {
    **alike(
        Operator(Kind.MOVE),
        Reshape=_reshape,
        Flatten=lambda attrs, x: x.reshape(math.prod(x.shape[: attrs.get("axis", 1)]), -1),
        Squeeze=lambda _, x, axes=None: x.squeeze(None if axes is None else tuple(axes.flat)),
        Unsqueeze=lambda _, x, axes: np.expand_dims(x, tuple(axes.flat)),
        Transpose=lambda attrs, x: x.transpose(attrs.get("perm")),
        Gather=lambda attrs, x, indices: x.take(indices, attrs.get("axis", 0)),
        Slice=_slice,
        Pad=_pad,
        Expand=lambda _, x, to: np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(to))),
        Split=None,
        Tile=None,
        DepthToSpace=None,
        SpaceToDepth=None,
    ),
    "Identity": Operator(Kind.MOVE, elementwise=True, kernel=lambda _, x: x),
    "Concat": Operator(
        Kind.MOVE,
        operands=None,
        kernel=lambda attrs, *inputs: np.concatenate(inputs, attrs["axis"]),
    ),
    **alike(
        Operator(Kind.SHAPE),
        Shape=lambda a, x: np.array(x.shape[a.get("start", 0) : a.get("end")], np.int64),
        Size=lambda _, x: np.array(x.size, np.int64),
    ),
    "ConstantOfShape": Operator(
        kernel=lambda attrs, shape: np.broadcast_to(
            attrs.get("value", np.zeros(1, np.float32)).reshape(()), tuple(shape)
        )
    ),
}
