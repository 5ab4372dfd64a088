"""The graph in ONNX Runtime, cut at each layer of neurons to see or change its input."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from na_compiler.data import Dataset
from na_compiler.errors import blaming_the_data
from na_compiler.graphs.oplist import Arrays, Op, Port, free_inputs, needed, padded_batches
from na_compiler.operators.sessions import open_ops
from na_compiler.operators.threads import Pool, usable_cores
from na_compiler.passes.analysis.graph import NEURONS, Compilation

_T = TypeVar("_T")


class Segments:
    """Segment i ends before layer i, and the last one gives `wanted`. Threads may share it."""

    def __init__(self, c: Compilation, wanted: Sequence[str]) -> None:
        graph = c.snapshot()
        self.layers = [op for op in graph.ops if op.type == NEURONS]
        ops = needed(graph.ops, [*wanted, *(op.output for op in self.layers)])
        dtypes = {t.name: t.dtype for node in c.graph.nodes for t in (*node.inputs, *node.outputs)}
        parts: list[list[Op]] = [[]]
        for op in ops:
            parts.append([]) if op.type == NEURONS else parts[-1].append(op)
        self._parts: list[tuple[Any, list[str], list[str], set[str]]] = []
        live = set(wanted)
        for part, layer in zip(parts[::-1], [None, *self.layers[::-1]], strict=True):
            live = live if layer is None else (live - {layer.output}) | {layer.inputs[0]}
            made = [name for op in part for name in op.outputs if name in live]
            fed = [name for name in free_inputs(part) if name not in graph.constants]
            ports = [Port(name, dtypes[name]) for name in fed]
            session = made and open_ops(part, ports, made, graph.constants, c.opset, arena=False)
            self._parts.insert(0, (session, fed, made, live))
            live = (live - set(made)) | set(fed)

    def walk(self, values: Arrays, first: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each layer's number and input. `values` holds what is live, and at last `wanted`.

        A layer passes its input on, unless its output has been put into `values`.
        """
        for i in range(first, len(self._parts)):
            session, fed, made, live = self._parts[i]
            if session:
                with blaming_the_data():
                    results = session.run(None, {name: values[name] for name in fed})
                values.update(zip(made, results, strict=True))
            for name in set(values) - live:
                del values[name]
            if i < len(self.layers):
                yield i, values[self.layers[i].inputs[0]]
                values.setdefault(self.layers[i].output, values[self.layers[i].inputs[0]])


def batch_size(c: Compilation, samples: Dataset) -> int:
    """A batch size at which the activations stay small."""
    values = sum(x.size for x in samples.of_one_length().read(slice(1)).values())
    example = sum(math.prod(tensor.shape) for tensor in c.graph.inputs)
    neurons = sum(math.prod(node.outputs[0].shape) for node in c.neurons()) * values / example
    return c.batch or int(np.clip(2**22 // neurons, 1, 256))


def in_batches(
    c: Compilation, samples: Dataset, work: Callable[[Arrays], _T], label: str
) -> Iterator[_T]:
    """The results of `work` for each batch of the samples, from several threads."""
    size = c.batch or min(batch_size(c, samples), -(-len(samples) // 4))
    starts = range(0, len(samples), size)
    batches = (
        next(padded_batches(samples.read(slice(i, i + size)), size, c.batch))[0] for i in starts
    )
    results = Pool(c.request.threads or usable_cores()).map(work, batches)
    quiet = None if c.request.progress else True
    return iter(tqdm(results, label, len(starts), leave=False, disable=quiet))
