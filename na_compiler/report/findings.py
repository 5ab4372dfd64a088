"""The measurements that a report shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data import Data
from na_compiler.errors import DataError, warn
from na_compiler.evaluation.chance import is_worse
from na_compiler.evaluation.parts import SOURCE
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.evaluation.scoring import measure, source_runner
from na_compiler.evaluation.shards import shards
from na_compiler.evaluation.tally import Tally
from na_compiler.evaluation.tasks import BINARY, CLASSES, VALUES, interval
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, fixed_batch, padded_batches
from na_compiler.inspection import summary
from na_compiler.passes.stages.binary.pool_first import POOLED_FIRST
from na_compiler.report.layer_errors import layer_errors
from na_compiler.runtime.costs.hardware import Hardware, int8_mac_pj
from na_compiler.runtime.costs.model import Cost, latency
from na_compiler.runtime.tiles import added
from na_compiler.spiking.codings import Coding
from na_compiler.spiking.reader import read_network

_COMPARED, _COMPARED_NEURONS = 32, 2**26
"""The most samples, and the most neurons over all samples, on which layers are compared with the
ANN."""
_SHOWN_LAYERS, _SHOWN_NEURONS, _TRACED, _SHOWN_STEPS = 4, 48, 4, 64


@dataclass
class Point:
    timesteps: int
    latency: int
    score: float
    interval: list[float] | None
    """The 95% confidence interval, if the score is a share of samples."""
    cost: Cost


@dataclass
class LayerFindings:
    name: str
    neurons: int
    levels: int
    rate: float
    dead: float
    saturated: float
    error: float | None


@dataclass
class Trace:
    layer: int
    spikes: np.ndarray
    membranes: np.ndarray
    """Both [steps, neurons]. The membranes are those before the neurons fire."""


@dataclass
class Findings:
    title: str
    data: str
    source: str | None
    coding: Coding
    graded: bool
    info: dict[str, Any]
    samples: int
    measure: str
    """What `Point.score` is."""
    labelled: bool
    points: list[Point]
    ann_score: float | None
    ann_interval: list[float] | None
    ann_energy: float
    sparse_energy: float
    """The energy of the ANN if it skips its zeros, with activations of their own width."""
    int8_energy: float | None
    """The energy of an 8-bit ANN, if the hardware profile prices floats."""
    enough: Point | None
    """The first point within one percentage point of the ANN or, without one, of the best."""
    level: Point | None
    """The first point whose gap to the ANN could be chance."""
    layers: list[LayerFindings]
    sample: int
    traces: list[Trace]
    hardware: Hardware
    stream: dict[str, Any] | None
    """The result of `eval --stream`, if that was asked for."""


class Measurements:
    def __init__(
        self, source: ModelFile, data: Data, ann: ModelFile | None, settings: Settings
    ) -> None:
        self.network = network = read_network(source)
        self.source, self.ann, self.info = source, ann, summary(source)
        self.runner = runner = Runner(source, replace(settings, timesteps=(), stream=False))
        self.streamer = Runner(source, settings) if settings.stream else None
        self.dataset = self.frames = (self.streamer or runner).open(data).labelled().of_one_length()
        if self.streamer:  # All other measurements start each sample from a fresh state.
            self.dataset, settings = self.frames.evenly(_COMPARED), replace(settings, timesteps=())
        (self.own,) = runner.timesteps
        """The compiled T, or the number of frames."""
        usual = list(filter(network.runs_at, network.coding.usual_steps))
        usual = [steps for steps in usual if steps <= self.own or not runner.settings.sequence]
        runner.timesteps = sorted({*map(int, settings.timesteps or usual), self.own})
        runner.settings = replace(runner.settings, count_spikes=True, counts_at=self.own)
        if runner.counts_events:
            runner.settings = replace(runner.settings, timesteps=runner.timesteps)
            self.dataset = self.frames = runner.suited(self.dataset)
        self.info["timesteps"] = self.own

    def run(self, sample: int, progress: bool) -> Findings:
        network, dataset, own = self.network, self.dataset, self.own
        if progress:
            self.frames.say_taken()
        if not 0 <= sample < len(dataset):
            raise DataError(
                f"{dataset.label}: has no sample {sample}; choose one below {len(dataset)}"
            )
        tally, costs = Tally(self.ann or self.source, dataset), self.runner.costs(self._one(0))
        errors = self._layer_errors(min(_COMPARED, 1 + _COMPARED_NEURONS // costs.probe.neurons))
        counts = None
        for feeds, parts in shards(
            self.runner, dataset, progress, source_runner(self.runner, self.ann)
        ):
            tally.add(feeds, parts)
            counts = added(counts, parts[own].counts)
        tally.check_labels()
        done, points, hardware = tally.done, [], self.runner.settings.hardware
        for steps in self.runner.timesteps:
            cost = tally.cost(steps)
            points.append(Point(steps, latency(network, steps), *_score(tally, steps), cost))
        ann_score, ann_interval = _score(tally, SOURCE) if self.ann else (None, None)
        target = max(point.score for point in points) if ann_score is None else ann_score
        layers = [
            LayerFindings(
                layer.name,
                count.size,
                layer.levels,
                float(count.mean()) / (done * own),
                float((count == 0).mean()),
                float((count >= 0.99 * done * own * network.neuron.firing.largest_spike).mean()),
                error,
            )
            for layer, count, error in zip(network.layers, counts or [], errors, strict=True)
        ]
        return Findings(
            Path(self.source.label).name,
            Path(dataset.label).name or dataset.label,
            Path(self.ann.label).name if self.ann else None,
            network.coding,
            network.spike_type(network.neurons[0]).code == "change",
            self.info,
            done,
            _measure(tally, "the ANN" if self.ann else f"T = {points[-1].timesteps}"),
            tally.labelled,
            points,
            ann_score,
            ann_interval if tally.labelled else None,
            cost.ann_energy_pj,
            self.runner.sparse_ann_cost(dataset, cost.ann_multiply_accumulates)["energy_pj"],
            None if hardware.integers else cost.ann_multiply_accumulates * int8_mac_pj(),
            next((point for point in points if point.score >= target - 0.01 - 1e-9), None),
            next((p for p in points if self.ann and _could_be_chance(tally, p, target)), None),
            layers,
            sample,
            self._traces(sample),
            hardware,
            measure(self.streamer, self.frames, self.ann, progress) if self.streamer else None,
        )

    def _one(self, sample: int) -> Arrays:
        return self.dataset.read(slice(sample, sample + 1))

    def _layer_errors(self, count: int) -> Sequence[float | None]:
        network = self.network
        if self.ann is None or self.runner.settings.sequence:
            return [None] * len(network.layers)
        if self.ann.sha256 != self.info["source_sha256"]:
            warn(
                f"{self.ann.label} is not the file that the model was compiled from, "
                "so layers are not compared"
            )
            return [None] * len(network.layers)
        samples = (
            next(padded_batches(self._one(i), 1, fixed_batch(network.inputs)))[0]
            for i in range(min(count, len(self.dataset)))
        )
        pools_first = any(change.endswith(POOLED_FIRST) for change in self.info["changes"])
        return layer_errors(network, self.runner.simulator, self.ann, samples, pools_first)

    def _traces(self, sample: int) -> list[Trace]:
        layers, steps = self.network.layers, min(self.own, _SHOWN_STEPS)
        recording, rng, traces = (
            self.runner.record(self._one(sample), steps),
            np.random.default_rng(0),
            [],
        )
        for index in sorted(
            set(np.linspace(0, len(layers) - 1, _SHOWN_LAYERS).round().astype(int).tolist())
        ):
            spikes, after = (
                x[layers[index].name][:, 0].reshape(steps, -1)
                for x in (recording.spikes, recording.membranes)
            )
            membranes = self.network.neuron.before_firing(after, spikes)
            shown = rng.permutation(spikes.shape[1])[:_SHOWN_NEURONS]
            shown = shown[np.argsort((spikes[:, shown] != 0).sum(0), kind="stable")]
            # The traces are of neurons that neither sleep nor fire at every step.
            traced = shown[
                np.argsort(np.abs((spikes[:, shown] != 0).mean(0) - 0.4), kind="stable")[:_TRACED]
            ]
            traces.append(Trace(index + 1, spikes[:, shown], membranes[:, traced]))
        return traces


def _score(tally: Tally, key: int | str) -> tuple[float, list[float] | None]:
    """The score against the labels if there are some, and otherwise against the reference model."""
    sums = tally.sums[key]
    if sums["count"]:
        return sums["right"] / sums["count"], interval(sums["right"], sums["count"])
    if sums["values"]:
        return max(1 - (sums["squares"] / max(sums["targets"], 1e-300)) ** 0.5, 0), None
    if key == SOURCE:
        return 1, None
    fidelity = tally.comparisons[key].result()
    if not _by_class(tally):
        return max(1 - fidelity.error, 0), None
    return 1 - fidelity.distance, interval((1 - fidelity.distance) * tally.done, tally.done)


def _could_be_chance(tally: Tally, point: Point, ann_score: float) -> bool:
    assert tally.task is not None
    if (labels := tally.task.labels) is None:
        return point.interval is not None and point.interval[1] >= ann_score - 0.01
    ours, theirs = (
        np.concatenate(tally.guesses[key]) == labels.indices for key in (point.timesteps, SOURCE)
    )
    return not is_worse(ours, theirs)


def _by_class(tally: Tally) -> bool:
    outputs = next(iter(tally.comparisons.values())).result().outputs
    return all("differs" in figures for figures in outputs.values())


def _measure(tally: Tally, reference: str) -> str:
    assert tally.task is not None
    if not tally.labelled:
        if _by_class(tally):
            return f"agreement with {reference}"
        return f"similarity (1 - the worst output's error) to {reference}"
    if tally.task.kind == VALUES:
        return "similarity (1 - relative error) to the targets"
    return {CLASSES: "top-1 accuracy", BINARY: "accuracy"}.get(tally.task.kind, "token accuracy")
