"""Stopping each sample at the first step at which its answer is confident."""

from __future__ import annotations

import numpy as np

from na_compiler.graphs.oplist import Arrays, fixed_batch, length
from na_compiler.operators.logits import find_logits
from na_compiler.runtime.protocol import Job, Run
from na_compiler.runtime.tiles import Result, added, tail
from na_compiler.spiking.network import Network


def until_confident(
    network: Network,
    run: Run,
    feeds: Arrays,
    count: int,
    stops: list[int],
    confidence: float,
    job: Job,
) -> list[Result]:
    """Step on, and drop each sample from the batch once its answer is confident."""
    fixed = fixed_batch(network.inputs)
    scores = find_logits(network.tail, network.outputs[0].name, network.constants)
    sample = np.arange(length(feeds))  # Of each row of the run.
    live = sample < count
    outputs: list[np.ndarray] = []
    steps = np.zeros(count, np.int64)
    spent: list[np.ndarray] | None = None
    results = []
    for t in range(1, stops[-1] + 1):
        if live.any():
            job.check()
            means = run.advance(1)
            *now, logits = tail(network, run, means, [*(p.name for p in network.outputs), scores])
            outputs = outputs or [np.empty((count, *y.shape[1:]), y.dtype) for y in now]
            for output, y in zip(outputs, now, strict=True):
                output[sample[live]] = y[live]
            steps[sample[live]] = t
            sure = live & (_confidence(logits) >= confidence)
            live &= ~sure
            if job.count and sure.any():
                spent = added(spent, run.counts(np.flatnonzero(sure)))
            if sure.any() and live.any() and not fixed:
                rows, sample, live = np.flatnonzero(live), sample[live], live[live]
                run.keep(rows, {name: x[sample] for name, x in feeds.items()})
        if t in stops:
            going = run.counts(np.flatnonzero(live)) if job.count and live.any() else None
            results.append(Result([y.copy() for y in outputs], steps.copy(), added(spent, going)))
    return results


def _confidence(logits: np.ndarray) -> np.ndarray:
    """The top softmax probability. A single logit z stands for the two classes (0, z)."""
    rows = logits.reshape(len(logits), -1).astype(np.float64)
    rows = np.pad(rows, [(0, 0), (1, 0)]) if rows.shape[1] == 1 else rows
    return 1 / np.exp(rows - rows.max(1, keepdims=True)).sum(1)
