"""Going backwards through an operator that has no weights, for fan-outs and for gradients."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op
from na_compiler.graphs.windows import Window
from na_compiler.operators import execute
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator


def sum_over_windows(window: Window, after: np.ndarray) -> np.ndarray:
    """For each input element, the sum of `after` over the windows that hold it."""
    axes = zip(window.size, window.kernel, window.strides, window.dilations, strict=True)
    for i, (size, kernel, stride, dilation) in enumerate(axes):  # A window is a product of lines.
        lines = np.moveaxis(after, 2 + i, 0)
        sums = np.zeros((size, *lines.shape[1:]))
        taps = np.arange(kernel) * dilation
        starts = np.arange(len(lines)) * stride - window.before[i]
        if kernel < len(lines):
            pairs = ((starts + tap, lines) for tap in taps)
        else:
            pairs = ((start + taps, line[None]) for start, line in zip(starts, lines, strict=True))
        for places, amounts in pairs:
            inside = (places >= 0) & (places < size)
            sums[places[inside]] += amounts[inside] if len(amounts) > 1 else amounts
        after = np.moveaxis(sums, 0, 2 + i)
    return after


def _gather(
    places: Sequence[np.ndarray], amounts: Sequence[np.ndarray], shape: tuple[int, ...]
) -> np.ndarray:
    """Sum `amounts` by their `places`, which number an array's elements from 1. Place 0 is
    dropped."""
    size = math.prod(shape) + 1
    pairs = zip(places, amounts, strict=True)
    total = sum((np.bincount(p.ravel(), a.ravel(), size) for p, a in pairs), np.zeros(size))
    return total[1:].reshape(shape)


def reach(
    op: Op,
    operand: int,
    after: list[np.ndarray],
    shapes: Mapping[str, tuple[int, ...]],
    constants: Arrays,
    opset: int,
) -> np.ndarray:
    """For each element of an operand, the sum of `after` over the output elements that read it."""
    shape, worth = shapes[op.inputs[operand]], after[0]
    if "kernel_shape" in op.attrs:
        return sum_over_windows(Window.of(op.attrs, shape[2:], op.attrs["kernel_shape"]), worth)
    if op.type.startswith(("Global", "Reduce")):
        axes = constants.get([*op.inputs, ""][1])
        kept = worth.ndim == len(shape) or axes is None
        return worth if kept else np.expand_dims(worth, tuple(axes.flat))  # type: ignore[union-attr]
    known = operator(op.type)
    count = len(op.inputs) if known.operands is None else 1
    parameters = [constants.get(name) for name in op.inputs[count:]]
    constant = all(
        p is not None or not t for p, t in zip(parameters, op.inputs[count:], strict=True)
    )
    moves = known.kind is Kind.MOVE or (
        op.type == "Resize" and op.attrs.get("mode", "nearest") == "nearest"
    )
    if moves and constant and math.prod(shape) < 2**24:
        operands = [np.zeros(shapes[name], np.float32) for name in op.inputs[:count]]
        operands[operand] = np.arange(1, math.prod(shape) + 1, dtype=np.float32).reshape(shape)
        if op.type == "Pad" and len(parameters) > 1:
            parameters[1] = np.zeros((), np.float32)
        places = execute.evaluate(op, [*operands, *parameters], opset)
        return _gather([p.astype(np.int64) for p in places], after, shape)
    if known.elementwise or op.domain:
        full = (1,) * (worth.ndim - len(shape)) + shape
        repeated = tuple(i for i, size in enumerate(full) if size != worth.shape[i])
        return worth.sum(repeated).reshape(shape) if repeated else worth
    # Interpolation: each output reads two inputs along each axis that is resized, or four if cubic.
    resized = (
        sum(a != b for a, b in zip(shape, worth.shape, strict=True)) if op.type == "Resize" else 0
    )
    return np.array(
        worth.sum() * (4 if op.attrs.get("mode") == "cubic" else 2) ** resized / math.prod(shape)
    )
