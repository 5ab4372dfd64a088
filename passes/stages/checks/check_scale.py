"""Warn if DATA is not on the scale that the model was trained for. The graph is not changed.

Nothing else would show it, since the network is fitted to the source on that same data.
"""

from __future__ import annotations

import numpy as np

from na_compiler.errors import warn_of_wrong_scale
from na_compiler.graphs.oplist import Arrays, needed, padded_batches
from na_compiler.passes.analysis.checking import run_ops
from na_compiler.passes.analysis.graph import Compilation, downstream, has_weights


def check_scale(c: Compilation) -> None:
    if c.request.data is not None:
        warn_of_scale(c, c.samples(c.request.data).spread(8))


def warn_of_scale(c: Compilation, samples: Arrays) -> None:
    """Judge the data's scale by the first neurons' input: how much it varies, and how large
    it is."""
    feeds, count = next(padded_batches(samples, 8, c.batch))
    if count < 4 or any(
        x.dtype.kind != "f" or not np.ptp(x[:count], axis=0).any() for x in feeds.values()
    ):
        return
    graph, hidden = c.snapshot(), downstream(c.graph.nodes, has_weights)
    first = next((node for node in c.neurons() if node.inputs[0].name in hidden), c.neurons()[0])
    name = first.inputs[0].name
    ops = needed(graph.ops, [name])
    (current,) = run_ops(c, ops, graph.constants | feeds, [name])
    zeros = {key: np.zeros_like(x) for key, x in feeds.items()}
    (idle,) = run_ops(c, ops, graph.constants | zeros, [name])
    if not ops or current.shape[:1] != (len(next(iter(feeds.values()))),):
        return
    size, offset = (float(np.sqrt(np.mean(np.square(x)))) for x in (current, idle))
    if current[:count].std(0).mean() < 0.02 * min(size, offset):
        symptom = "hardly responds to"
    elif size > 20 and size > 40 * offset > 0:
        symptom = "is driven far beyond its biases by"
    else:
        return
    warn_of_wrong_scale(first.name, symptom, feeds.values())
