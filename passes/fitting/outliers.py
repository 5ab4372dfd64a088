"""Leaving out the odd sample that holds a glitch, which would stretch every range that is fitted.

A sample is judged by the largest current that it gives the first neurons. The model has put all of
its inputs into one unit there, so a glitch shows in a channel of small values too.
"""

from __future__ import annotations

import numpy as np

from na_compiler.data import Dataset
from na_compiler.errors import blaming_the_data
from na_compiler.graphs.oplist import Arrays, Port, free_inputs, length, needed
from na_compiler.operators.sessions import open_ops
from na_compiler.passes.analysis.graph import NEURONS, Compilation, downstream, is_neurons
from na_compiler.passes.fitting.segments import in_batches

_FEWEST_SAMPLES, _ONE_IN = 8, 50
"""Among at least so many samples, at most one in so many is left out, or a single one."""
_FAR = 2.5
"""An outlier's largest current is more than this many times that of all usual samples."""


def without_outliers(c: Compilation, samples: Dataset) -> Dataset:
    if len(samples) < _FEWEST_SAMPLES or not _may_glitch(samples):
        return samples
    peaks = _peaks(c, samples)
    usual = np.sort(peaks)[-1 - max(len(peaks) // _ONE_IN, 1)]
    far = peaks > _FAR * usual
    if not (usual > 0 and far.any()):
        return samples
    c.outliers.update(np.asarray(samples.positions(slice(None)))[far].tolist())
    return samples.subset(np.flatnonzero(~far))


def describe_outliers(c: Compilation) -> list[str]:
    if not c.outliers:
        return []
    more = f" and {len(c.outliers) - 1} more" if len(c.outliers) > 1 else ""
    return [f"left out sample {min(c.outliers)}{more} of DATA, as far larger than all others"]


def _may_glitch(samples: Dataset) -> bool:
    """False for tokens, and for the files of pictures, whose pixels are bounded."""
    first = samples.read(slice(1)).values()
    are_pictures = samples.found.are_files and all(x.ndim > 3 for x in first)
    return not are_pictures and any(x.dtype.kind == "f" or x.itemsize <= 2 for x in first)


def _peaks(c: Compilation, samples: Dataset) -> np.ndarray:
    """Each sample's largest current. It is 0 if no current has a row for each sample."""
    graph, spiking = c.snapshot(), downstream(c.graph.nodes, is_neurons)
    currents = (node.inputs[0].name for node in c.neurons())
    early = dict.fromkeys(name for name in currents if name not in spiking)
    names = [t for t in early if all(op.type != NEURONS for op in needed(graph.ops, [t]))]
    ops = needed(graph.ops, names)
    read = {*free_inputs(ops), *names}
    ports = [Port(port.name, port.dtype) for port in samples.ports if port.name in read]
    session = open_ops(ops, ports, names, graph.constants, c.opset, arena=False)

    def largest(feeds: Arrays) -> np.ndarray:
        with blaming_the_data():
            results = session.run(None, {port.name: feeds[port.name] for port in ports})
        count = length(feeds)
        rows = (np.abs(x).reshape(count, -1) for x in results if x.shape[:1] == (count,))
        return np.max([np.zeros(count), *(x.max(1, where=x < np.inf, initial=0) for x in rows)], 0)

    return np.concatenate(list(in_batches(c, samples, largest, "screening")))[: len(samples)]
