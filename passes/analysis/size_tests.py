"""Decisions that a model makes from the size of its input, which two trial sizes cannot settle."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError, warn
from na_compiler.passes.analysis.graph import Compilation, listed
from na_compiler.passes.analysis.propagate import Trial

_TESTS = "Greater GreaterOrEqual Less LessOrEqual Equal Min Max Clip Mod".split()


def check_size_tests(c: Compilation, trials: list[Trial]) -> None:
    """Check tests on the input's size before folding, which takes what both trials agree on as
    constant."""
    for name, condition in c.decided.items():
        if _varies(trials, condition):
            raise ModelError(
                f"'{name}' (If) is control flow that depends on the input's size; "
                "fix that size in the export, or with --input-shape"
            )
    if assumed := list(_assumed(c, trials)):
        warn(
            f"{listed(assumed)} tests a size that the input leaves free. It gave one answer for "
            "both sizes that were tried, and that is compiled in; if you use other sizes, check "
            "them with `na-compile eval --ann`, or compile for each with --input-shape"
        )


def _assumed(c: Compilation, trials: list[Trial]) -> Iterator[gs.Node]:
    for node in (node for node in c.graph.nodes if node.op in _TESTS):
        result = _values(trials, node.outputs[0].name)
        sizes = [t for t in node.inputs if t.name and _varies(trials, t.name)]
        limits = [
            _constant(trials, t) for t in node.inputs if t.name and not any(t is s for s in sizes)
        ]
        # Exporters test sizes against -1, 0 and 1 only to spell broadcasts and squeezes.
        real = any(limit is not None and (limit > 1).any() for limit in limits)
        if result and np.array_equal(result[0], result[-1]) and sizes and real:
            yield node


def _values(trials: list[Trial], name: str) -> list[np.ndarray]:
    found = [trial[name].value for trial in trials if name in trial]
    known = [array for array in found if array is not None]
    return known if len(known) == len(trials) else []


def _varies(trials: list[Trial], name: str) -> bool:
    return bool(found := _values(trials, name)) and not np.array_equal(found[0], found[-1])


def _constant(trials: list[Trial], tensor: gs.Tensor) -> np.ndarray | None:
    if isinstance(tensor, gs.Constant):
        return np.asarray(tensor.values)
    return next(iter(_values(trials, tensor.name)), None)
