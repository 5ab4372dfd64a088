"""What a model decides from the size of its input, which two trial sizes cannot settle.

Folding takes what both trials agree on as constant. A test such as `length > 100` may agree only by
chance, so it stays in the graph with all that follows from it. If `--input-shape` settles the size
and the model computes with it, the compiled file takes that size alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import Compilation, kind
from na_compiler.passes.analysis.propagate import Trial, at_other_sizes

_TESTS = (
    "Greater GreaterOrEqual Less LessOrEqual Equal Min Max Clip Mod Floor Ceil Round Relu Sign Div"
).split()


def keep_size_tests(c: Compilation, trials: list[Trial]) -> None:
    """Make the trials forget each value that follows from a test of a free size."""
    if c.options.input_shapes and _computes_with_given_sizes(c, trials):
        _fix_given_sizes(c)
    undecided = _following_tests(c, trials, for_branches=True)
    for name, condition in c.decided.items():
        if _varies(trials, condition) or condition in undecided:
            raise ModelError(
                f"'{name}' (If) is control flow that depends on the input's size; "
                "fix that size in the export, or with --input-shape"
            )
    for name in _following_tests(c, trials):
        for trial in trials:
            trial[name] = replace(trial[name], value=None)


def _computes_with_given_sizes(c: Compilation, trials: list[Trial]) -> bool:
    if not any(kind(node) is Kind.SHAPE for node in c.graph.nodes):
        return False
    if (other := at_other_sizes(c)) is None:
        return True
    pair = [trials[0], other]
    read = [t.name for n in c.graph.nodes if not _values(pair, n.outputs[0].name) for t in n.inputs]
    tested = _following_tests(c, pair)
    used = (*read, *c.decided.values(), *(tensor.name for tensor in c.graph.outputs))
    return any(name in tested or _varies(pair, name) for name in used)


def _fix_given_sizes(c: Compilation) -> None:
    for i, port in enumerate(c.inputs):
        if (sizes := (c.options.input_shapes or {}).get(port.name)) is None:
            continue
        shape = (*(port.shape or (None,))[:1], *map(int, sizes[1:]))
        if shape != port.shape:
            c.inputs[i] = replace(port, shape=shape)
            c.changes.append(
                f"input '{port.name}' takes only samples of the size {list(shape[1:])}, "
                "since the model computes with that size"
            )


def _following_tests(c: Compilation, trials: list[Trial], for_branches: bool = False) -> set[str]:
    """The known values that depend on a test which gave one answer for both sizes."""
    values, shapes = set[str](), set[str]()
    for node in c.graph.nodes:
        inputs, outputs = ({t.name for t in ts} - {""} for ts in (node.inputs, node.outputs))
        if inputs & shapes or (inputs & values and not operator(node.op).elementwise):
            shapes |= outputs
        reads = inputs & (shapes if kind(node) is Kind.SHAPE else values)
        if _values(trials, node.outputs[0].name) and (
            reads or _is_undecided(node, trials, for_branches)
        ):
            values |= outputs
    return values


def _is_undecided(node: gs.Node, trials: list[Trial], for_branches: bool) -> bool:
    if node.op not in _TESTS:
        return False
    first, *_, last = _values(trials, node.outputs[0].name) * 2
    operands = [t for t in node.inputs if t.name]
    sizes = [_values(trials, t.name) for t in operands if _varies(trials, t.name)]
    limits = [_constant(trials, t) for t in operands if not _varies(trials, t.name)]
    if first.shape != last.shape or not sizes or any(x[0].shape != x[-1].shape for x in sizes):
        return False
    if node.op == "Div" and _varies(trials, operands[1].name):
        return False  # A ratio of two sizes is no test.
    # Exporters compare a shape with -1 to spell a broadcast, and branch on 1 to spell a squeeze.
    spelt = (-1, 0, 1) if for_branches else (-1,)
    if node.op == "Equal" and limits and np.isin(limits[0], spelt).all():
        return False
    return any(((x[0] != x[-1]) & (first == last)).any() for x in sizes)


def _values(trials: list[Trial], name: str) -> list[np.ndarray]:
    found = [trial[name].value for trial in trials if name in trial]
    known = [array for array in found if array is not None]
    return known if len(known) == len(trials) else []


def _varies(trials: list[Trial], name: str) -> bool:
    return bool(found := _values(trials, name)) and not np.array_equal(found[0], found[-1])


def _constant(trials: list[Trial], tensor: gs.Tensor) -> np.ndarray:
    if isinstance(tensor, gs.Constant):
        return np.asarray(tensor.values)
    return _values(trials, tensor.name)[0]
