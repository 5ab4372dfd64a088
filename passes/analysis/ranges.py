"""The least and the greatest value that each tensor can take, as far as its operators tell."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator

Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)
_FIXED: dict[str, Range] = {
    **dict.fromkeys(("Sigmoid", "HardSigmoid", "Softmax"), (0, 1)),
    **dict.fromkeys(("Tanh", "Sign", "Sin", "Cos", "Erf"), (-1, 1)),
    **dict.fromkeys(("Exp", "Softplus", "ReduceL1", "ReduceL2", "ReduceSumSquare"), (0, math.inf)),
}
_RISING: dict[str, Callable[[float], float]] = {
    "Relu": lambda x: np.maximum(x, 0),
    "Sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    "Round": np.rint,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Cast": lambda x: x,
}


class Ranges(dict[str, Range]):
    """The range of each tensor by name, which is `ANY` if nothing is known. Integer types bound it
    too."""

    def __init__(
        self, ops: Sequence[Op], constants: Arrays, dtypes: Mapping[str, np.dtype] | None = None
    ) -> None:
        self.constants, self.dtypes = constants, dtypes or {}
        for op in ops:
            with np.errstate(all="ignore"):
                low, high = ANY if op.domain else self._of(op)
            for name in op.outputs:
                least, most = self[name]
                self[name] = float(np.fmax(low, least)), float(np.fmin(high, most))

    def __missing__(self, name: str) -> Range:
        array, dtype = self.constants.get(name), self.dtypes.get(name)
        if array is not None and array.size and array.dtype.kind in "biufV":
            return float(array.min()), float(array.max())
        if dtype is not None and np.dtype(dtype).kind in "iu" and np.dtype(dtype).itemsize <= 2:
            return float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
        return (0, 1) if dtype == np.bool_ else ANY

    def _of(self, op: Op) -> Range:
        kind = operator(op.type).kind
        if op.type in _FIXED or kind is Kind.WEIGHTS or not op.inputs:
            return _FIXED.get(op.type, ANY)
        x, *others = (self[name] for name in op.inputs)
        given = [self[name] if name else None for name in (*op.inputs[1:], "", "")]
        if op.type in _RISING:
            return _RISING[op.type](x[0]), _RISING[op.type](x[1])
        if op.type == "Clip":
            low, high = (given[0] or (-math.inf,) * 2), (given[1] or (math.inf,) * 2)
            return min(max(x[0], low[0]), high[0]), min(max(x[1], low[1]), high[1])
        if op.type in ("Min", "Max"):
            return tuple((np.min if op.type == "Min" else np.max)([x, *others], 0))
        if op.type in ("Add", "Sum"):
            return tuple(np.sum([x, *others], 0))
        if op.type == "Sub":
            return x[0] - others[0][1], x[1] - others[0][0]
        if op.type == "DequantizeLinear":
            zero = given[1] or (0, 0)
            return _product((x[0] - zero[1], x[1] - zero[0]), others[0])
        if op.type == "Abs":
            return max(x[0], -x[1], 0), max(-x[0], x[1])
        squares = op.type == "Pow" and others[0] == (2, 2)
        if squares or (op.type == "Mul" and op.inputs[0] == op.inputs[1]):
            return 0, _product(x, x)[1]
        if op.type in ("Mul", "Neg"):
            return _product(x, others[0] if others else (-1, -1))
        if op.type == "Div" and others[0][0] > 0:
            return _product(x, (1 / others[0][1], 1 / others[0][0]))
        if op.type in ("Concat", "Where", "Pad"):
            parts = {"Concat": [x, *others], "Where": others, "Pad": [x, given[1] or (0, 0)]}
            return functools.reduce(_union, parts[op.type])
        if op.type == "ReduceSum":
            return _product(x, (1, math.inf))
        if op.type == "Resize" and op.attrs.get("mode") == "cubic":
            return ANY
        if kind in (Kind.MOVE, Kind.MIX, Kind.MAX):
            return _union(x, (0, 0)) if op.attrs.get("count_include_pad") else x
        return ANY


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0 for x in a for y in b]
    return min(corners), max(corners)


def _union(a: Range, b: Range) -> Range:
    return min(a[0], b[0]), max(a[1], b[1])
