"""Hold the graph against the user's own file, run by ONNX Runtime. The graph is not changed.

Only the file's noise is silenced. The later checks start from the graph as it is here, so together
they lead from that file to the compiled one. Each tensor that both have is compared, and the file's
value is carried on, so that a rounding tie cannot grow into a false alarm.
"""

from __future__ import annotations

import math

import numpy as np
import onnx
import onnx.inliner

from na_compiler.errors import ModelError, brief, check_memory, warn
from na_compiler.graphs.evaluation_mode import RANDOM, all_nodes, without_noise
from na_compiler.graphs.oplist import Arrays, last_uses
from na_compiler.operators.sessions import open_model
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.checking import evaluate, expect, probes
from na_compiler.passes.analysis.graph import Compilation, Snapshot, example_shape
from na_compiler.passes.lowering.qonnx import is_qonnx

_MOST_VALUES = 2**27
"""The most values that are compared, over all tensors."""
_TIES = 0.02
"""The share of a rounded tensor that may land on the other side of an edge."""
_UNROUNDED = 100
"""The factor on the tolerance where dynamic quantization was removed."""


def check_source(c: Compilation) -> None:
    model = without_noise(c.source.proto)
    if any(map(is_qonnx, all_nodes(model))):
        c.unchecked = "ONNX Runtime has no QONNX operators"
        return
    if any(node.op in RANDOM for node in c.graph.nodes):
        return  # It is refused later.
    if model.functions:
        model = onnx.inliner.inline_local_functions(model, convert_version=True)
    graph = c.snapshot()
    points = _points(c, model, graph)
    declared = {info.name for info in model.graph.output}
    extra = dict.fromkeys(name for name in points.values() if name not in declared)
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in extra)
    wanted = list(dict.fromkeys([*points.values(), *(port.name for port in c.outputs)]))
    try:
        session = open_model(model, c.source.weights, arena=False, as_written=True)
    except ModelError as error:
        _leave_unchecked(c, str(error))
        return
    failures, ran = [], False
    for probe in probes(c):
        try:
            theirs = dict(zip(wanted, session.run(wanted, probe), strict=True))
        except Exception as error:  # ONNX Runtime's errors share no base class.
            check_memory(error)
            failures.append(brief(error))
            continue
        with np.errstate(all="ignore"):
            _compare(c, graph, probe, {t: theirs[name] for t, name in points.items()}, theirs)
        ran = True
    if not ran:
        _leave_unchecked(c, f"it fails on every probe ({failures[0]}); give samples as DATA")


def _leave_unchecked(c: Compilation, reason: str) -> None:
    c.unchecked = reason
    warn(f"the result is not held against the source file itself, since {reason}")


def _points(c: Compilation, model: onnx.ModelProto, graph: Snapshot) -> dict[str, str]:
    """The tensors to compare, and their names in the file."""
    made = {name for node in model.graph.node for name in node.output} - _integer_detour(c, model)
    tensors = {t.name: t for node in c.graph.nodes for t in (*node.inputs, *node.outputs)}
    sizes = {
        name: math.prod(example_shape(tensor))
        for name, tensor in tensors.items()
        if c.origins.get(name) in made and tensor.shape is not None and _is_plain(tensor.dtype)
    }
    every = 1 + sum(sizes.values()) // _MOST_VALUES
    rounded = {t for op in graph.ops if operator(op.type).rounds for t in (*op.inputs, *op.outputs)}
    chosen = (name for i, name in enumerate(sizes) if not i % every or name in rounded)
    return {name: c.origins[name] for name in chosen}


def _is_plain(dtype: np.dtype | None) -> bool:
    return dtype is not None and np.dtype(dtype).kind in "biuf" and np.dtype(dtype).isbuiltin == 1


def _integer_detour(c: Compilation, model: onnx.ModelProto) -> set[str]:
    """The tensors from each dynamic quantizer up to where its scale is multiplied back in."""
    found: set[str] = set()
    for node in model.graph.node if c.unrounded else ():
        reads = sum(name in found for name in node.input)
        ends = node.op_type == "MatMulIntegerToFloat" or (node.op_type == "Mul" and reads == 2)
        if node.op_type == "DynamicQuantizeLinear" or (reads and not ends):
            found.update(node.output)
    return found


def _compare(c: Compilation, graph: Snapshot, probe: Arrays, points: Arrays, file: Arrays) -> None:
    values, slack = graph.constants | probe, _UNROUNDED if c.unrounded else 1
    halves = any(array.dtype == np.float16 for array in (*points.values(), *probe.values()))
    slack = max(slack, 20 * halves)

    def carry_on(name: str, what: str, rounded: bool) -> None:
        ours, theirs = values[name], points[name]
        if ours.shape == theirs.shape and ours.dtype.kind in "iu" and ours.itemsize == 1:
            ours = np.where(np.abs(ours.astype(np.int16) - theirs) <= 1, theirs, ours)
        expect(ours, theirs, what, slack=slack, ties=_TIES * rounded)
        values[name] = theirs.astype(values[name].dtype)

    for name in graph.constants.keys() & points.keys():
        carry_on(name, f"the constant '{name}'", rounded=True)
    for op, spent in zip(graph.ops, last_uses(graph.ops), strict=True):
        results = evaluate(c, op, [values.get(name) for name in op.inputs])
        values.update(zip(op.outputs, results, strict=True))
        for name in points.keys() & op.outputs:
            carry_on(name, str(op), operator(op.type).rounds)
        for name in set(spent) - set(graph.outputs):
            del values[name]
    for port, name in zip(c.outputs, graph.outputs, strict=True):
        expect(values[name], file[port.name], f"output '{port.name}'", slack=slack)
