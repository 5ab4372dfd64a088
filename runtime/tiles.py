"""Cutting samples into tiles, taking one tile to its outputs, and joining the results."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from na_compiler.graphs.oplist import Arrays, fixed_batch, joined, length, padded_batches
from na_compiler.operators import execute
from na_compiler.runtime.protocol import Job, Run
from na_compiler.spiking.network import Network

_STRETCH = 32
"""The most steps between two checks of whether the job was cancelled."""


@dataclass
class Result:
    """What some samples gave at one T."""

    outputs: list[np.ndarray]
    steps: np.ndarray
    """How many timesteps each sample ran: T, or fewer with early exit."""
    counts: list[np.ndarray] | None = None
    """For each layer, each neuron's spikes, summed over time and samples."""


def cut(feeds: Arrays, size: int, threads: int, fixed: int | None) -> list[tuple[Arrays, int]]:
    """Slices of at most `size` samples, cut so that all threads finish together."""
    total = length(feeds)
    rounds = -(-total // (size * threads))
    return list(padded_batches(feeds, -(-total // (rounds * threads)), fixed))


def tail(network: Network, run: Run, means: Arrays, wanted: list[str]) -> list[np.ndarray]:
    return execute.run(network.tail, network.constants | run.statics | means, wanted, network.opset)


def run_to(network: Network, run: Run, stop: int, last: bool, count: int, job: Job) -> Result:
    """Advance a tile to step `stop`. Its first `count` samples are real."""
    while network.coding.passes(stop) - run.steps > _STRETCH:
        run.advance(_STRETCH)
        job.check()
    means = run.advance(stop - run.steps, last)
    counts = run.counts(np.arange(count)) if job.count else None
    fixed = fixed_batch(network.inputs)
    outputs = tail(network, run, means, [port.name for port in network.outputs])
    outputs = [y[:count] if fixed and y.shape[:1] == (fixed,) else y for y in outputs]
    return Result(outputs, np.full(count, stop), counts)


def added(a: list[np.ndarray] | None, b: list[np.ndarray] | None) -> list[np.ndarray] | None:
    if a is None or b is None:
        return a or b
    return [np.add(x, y, dtype=np.float64) for x, y in zip(a, b, strict=True)]


def merge(parts: Iterator[list[Result]]) -> list[Result]:
    """The results of consecutive tiles, joined for each T. Counts are added up as they come."""
    kept: list[list[Result]] = []
    counts: dict[int, list[np.ndarray] | None] = {}
    for results in parts:
        for i, result in enumerate(results):
            counts[i], result.counts = added(counts.get(i), result.counts), None
        kept.append(results)
    merged = []
    for i, at_one_t in enumerate(zip(*kept, strict=True)):
        outputs = zip(*(result.outputs for result in at_one_t), strict=True)
        steps = np.concatenate([result.steps for result in at_one_t])
        merged.append(Result(list(map(joined, outputs)), steps, counts[i]))
    return merged
