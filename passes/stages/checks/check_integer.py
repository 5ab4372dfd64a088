"""Hold the integer graph against the float one. The graph is not changed.

Both get the same random spikes from every layer, so each current must be the float one times its
threshold, up to the rounding of the weights. With few bits that rounding hides too much to check.
"""

from __future__ import annotations

import numpy as np

from na_compiler.graphs.oplist import Arrays, needed
from na_compiler.passes.analysis.checking import differs, probes, run_ops
from na_compiler.passes.analysis.graph import NEURONS, Compilation, Snapshot, example_shape

_LEAST_BITS = 6
_SLACK, _RANGE = 0.2, 4
"""The largest root mean square error, and the range of the currents that are compared, in
thresholds."""


def check_integer(c: Compilation) -> None:
    if (c.options.weight_bits or 0) < _LEAST_BITS:
        return
    given, rng = next(probes(c)), np.random.default_rng(0)
    batch = len(next(iter(given.values())))
    if any(given[t.name].shape[1:] != example_shape(t)[1:] for t in c.graph.inputs):
        given = {t.name: np.zeros((batch, *example_shape(t)[1:]), t.dtype) for t in c.graph.inputs}
    for y in (node.outputs[0] for node in c.neurons()):
        rows = example_shape(y)[0] * batch // example_shape(c.graph.inputs[0])[0]
        given[y.name] = (rng.random((rows, *example_shape(y)[1:])) < 0.2).astype(np.float32)
    tops = {node.outputs[0].name: node.attrs["layer"].top for node in c.neurons()}
    ours = _currents(
        c, c.snapshot(), given | {name: given[name] * top for name, top in tops.items()}
    )
    theirs = _currents(c, c.reference.graph, given)
    for node in c.neurons():
        layer = node.attrs["layer"]
        x, wanted = ours[node.name] / (layer.integer_threshold * layer.top), theirs[node.name]
        gap = np.sqrt(np.mean(np.square(x.clip(-_RANGE, _RANGE) - wanted.clip(-_RANGE, _RANGE))))
        if not gap <= _SLACK * max(1, np.sqrt(np.mean(np.square(wanted)))):
            raise differs(f"the integer layer '{node.name}'", float(gap))


def _currents(c: Compilation, graph: Snapshot, given: Arrays) -> Arrays:
    names = {op.name: op.inputs[0] for op in graph.ops if op.type == NEURONS}
    ops = needed(graph.ops, names.values(), given)
    return dict(
        zip(names, run_ops(c, ops, graph.constants | given, list(names.values())), strict=True)
    )
