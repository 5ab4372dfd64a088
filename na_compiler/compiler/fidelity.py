"""Measures the compiled file's fidelity to its source, and checks our engines against that file."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from na_compiler.circuits.graded import recomputed_products
from na_compiler.compiler.stock import StockSession
from na_compiler.data import Dataset
from na_compiler.data.events.frames import regrouped
from na_compiler.errors import DataError, warn
from na_compiler.evaluation.ann import Ann, in_batches
from na_compiler.evaluation.comparison import Comparison, Fidelity
from na_compiler.evaluation.tasks import Task
from na_compiler.graphs.modelfile import ModelFile, sharing_weights
from na_compiler.graphs.oplist import Arrays, fixed_batch, length
from na_compiler.metrics.output_error import OutputError
from na_compiler.operators.threads import usable_cores
from na_compiler.passes.analysis.states import Emitted
from na_compiler.runtime.simulator import Simulator
from na_compiler.spiking.options import SEQUENCE

_TRIAL_STEPS, _LOOKS, _MEMORISED = 2, 64, 0.99
_MOST_UNROLLED = 20_000
"""The most nodes of an unrolled file that is run. A longer one would take minutes to load."""
_TIE_ERROR = 0.3
"""The largest error, relative to the spread, that spikes flipped by ties can explain."""


def measure_fidelity(
    built: Emitted,
    source: ModelFile,
    samples: Dataset,
    gives_up: Callable[[Fidelity], bool] | None = None,
) -> Fidelity:
    """Run the compiled file and its source on `samples`, and compare their outputs.

    For a sequence, the source gets the mean frame, or the sum of events. `gives_up` is called now
    and then with the result so far, and can end the measurement early.
    """
    threads = built.compilation.request.threads
    ann, comparison = Ann(source, threads), None
    session = StockSession(_file(built), built.network.timesteps, threads or usable_cores())
    for ann_inputs, feeds in _both_ways(built, samples):
        wanted = ann.run(ann_inputs)
        comparison = comparison or Comparison(source, _task(source, wanted[0], samples))
        comparison.add(in_batches(session.run, feeds, fixed_batch(ann.inputs)), wanted, ann_inputs)
        if gives_up and not comparison.samples % _LOOKS and gives_up(comparison.result()):
            break
    assert comparison is not None
    return Fidelity(**_rounded(asdict(comparison.result())))


def _both_ways(built: Emitted, samples: Dataset) -> Iterator[tuple[Arrays, Arrays]]:
    """Batches of the source's inputs, each with the network's for its own T."""
    options, steps, done = built.compilation.options, built.network.timesteps, 0
    takes_frames = options.events or options.form == SEQUENCE
    for feeds in (samples.frames(steps) if takes_frames else samples).batches(16):
        still = samples.read(slice(done, done := done + length(feeds))) if takes_frames else feeds
        if options.events:  # Samples without frames are sums, which arrive at once.
            feeds = {
                name: regrouped(x if samples.data.sequence else x[:, None], steps)
                for name, x in feeds.items()
            }
        yield still, {name: x[:, :steps] for name, x in feeds.items()} if takes_frames else feeds


def _file(built: Emitted) -> ModelFile:
    return sharing_weights(built.model, built.network.constants)


def seems_memorised(source: ModelFile, samples: Dataset, threads: int | None) -> bool:
    """True if the source is right on nearly all samples, as it is on its own training data."""
    if not len(samples) or (samples := samples.labelled()).truth is None:
        return False
    ann = Ann(source, threads)
    task = _task(source, ann.run(samples.read(slice(16)))[0], samples)
    if task.labels is None:
        return False
    guesses = [task.guesses(ann.run(feeds)[0]) for feeds in samples.batches(64)]
    right = np.concatenate([each for each in guesses if each is not None]) == task.labels.indices
    return bool(right.mean() >= _MEMORISED)


def _task(source: ModelFile, output: np.ndarray, samples: Dataset) -> Task:
    try:
        return Task.of(source, output, samples)
    except DataError:  # Compiling needs no labels, so it does not mind bad ones.
        return Task.of(source, output, samples, labelled=False)


def _rounded(figures: Any) -> Any:
    if isinstance(figures, dict):
        return {key: _rounded(value) for key, value in figures.items()}
    return float(f"{figures:.4g}") if isinstance(figures, float) else figures


def smoke_test(built: Emitted) -> None:
    """Run the file for a few steps, and check that an engine that rewrites its products agrees."""
    file, options, network, probe = (
        _file(built),
        built.compilation.options,
        built.network,
        built.probe,
    )
    if options.form == "unrolled" and len(file.proto.graph.node) > _MOST_UNROLLED:
        return
    steps = (
        network.timesteps if options.form == "unrolled" else min(network.timesteps, _TRIAL_STEPS)
    )
    if not fixed_batch(network.inputs) and length(probe) == 1:
        probe = {name: np.concatenate([x, x]) if x.ndim else x for name, x in probe.items()}
    frames = {name: np.stack([x] * steps, 1) for name, x in probe.items() if x.ndim}
    outputs = StockSession(file, steps).run(frames if options.form == SEQUENCE else probe)
    if options.events or set(recomputed_products(network)) <= set(network.step):
        return

    def gaps(engine: str) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The probe need not be on the model's scale.
            return np.array(list(map(_gap, Simulator(file, engine, 1).run(probe, steps), outputs)))

    # In a deep network, ties alone can make two runs differ. NumPy rewrites nothing, so it shows by
    # how much.
    if (rebuilt := gaps("ort")).max() > _TIE_ERROR and (
        rebuilt - 4 * gaps("numpy")
    ).max() > _TIE_ERROR:
        warn(
            f"our engines give another '{network.outputs[rebuilt.argmax()].name}' than the file "
            "itself, which is right; use --engine numpy, and please report this with the model"
        )


def _gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    comparable = theirs.dtype.kind == "f" and ours.shape == theirs.shape
    return (
        OutputError().add(ours.reshape(-1, 1), theirs.reshape(-1, 1)).error() if comparable else 0
    )
