"""Finds the most tokens that a model takes, from the size of its table of position embeddings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from na_compiler.graphs.oplist import Op

_SHORTEST = 8
_COUNTERS = {"Range": 0, "CumSum": 2}
"""The operators that number the positions, and how many rows each leaves unused. RoBERTa counts
from 2."""


def longest_sequence(ops: Sequence[Op], constants: Mapping[str, np.ndarray]) -> int | None:
    known = {
        op.output: np.asarray(op.attrs["value"])
        for op in ops
        if op.type == "Constant" and "value" in op.attrs
    }
    known |= constants
    sized: set[str] = set()
    counted: dict[str, int] = {}
    limits = []
    for op in ops:
        table = known.get(op.inputs[0]) if op.inputs else None
        if op.type == "Slice" and table is not None and sized.intersection(op.inputs[2:3]):
            axes = known.get(op.inputs[3], np.zeros(0, int)) if len(op.inputs) > 3 else [0]
            limits += [table.shape[axis] for axis in axes]
        elif op.type == "Gather" and table is not None and op.inputs[1] in counted:
            limits.append(table.shape[op.attrs.get("axis", 0)] - counted[op.inputs[1]])
        elif op.type in _COUNTERS:
            counted[op.output] = _COUNTERS[op.type]
        elif op.type in ("Unsqueeze", "Reshape", "Expand", "Cast", "Add", "Mul", "Identity"):
            counted.update((op.output, counted[name]) for name in op.inputs if name in counted)
        if op.type == "Shape" or sized.intersection(op.inputs):
            sized.update(op.outputs)
    return min((limit for limit in limits if limit >= _SHORTEST), default=None)
