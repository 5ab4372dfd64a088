"""Accuracy and cost over a data set."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from na_compiler.closeness.points import stand_ins, with_outputs
from na_compiler.data import Data, DataLike, Dataset
from na_compiler.errors import DataError, ModelError, OptionError
from na_compiler.evaluation.ann import Ann
from na_compiler.evaluation.comparison import Comparison
from na_compiler.evaluation.doubts import review
from na_compiler.evaluation.runner import ANN, Part, Runner, Settings
from na_compiler.evaluation.shards import shards
from na_compiler.evaluation.tasks import NEXT_TOKEN, Sums, Task, interval
from na_compiler.files import guarding_inputs
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.graphs.oplist import Arrays, length
from na_compiler.runtime.cost import ADD_PJ, INT8_MAC_PJ, MAC_PJ, Cost, latency

SOURCE = "source"


@guarding_inputs()
def evaluate(
    model: ModelLike,
    data: DataLike,
    timesteps: int | Sequence[int] = (),
    *,
    ann: ModelLike | None = None,
    engine: str = "auto",
    threads: int | None = None,
    device: str = "cpu",
    early_exit: float | None = None,
    scheduler: str | None = None,
    add_pj: float = ADD_PJ,
    mac_pj: float = MAC_PJ,
    progress: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    """What `na-compile eval --json` prints, for a spiking model or an ANN.

    With `ann`, the outputs are also compared with that model's, which needs no labels. `reading`
    takes the fields of `Data`, such as `labels`.
    """
    steps = np.atleast_1d(timesteps).tolist()
    settings = Settings(steps, engine, threads, device, early_exit, scheduler, count_spikes=True)
    runner = Runner(read_model(model), settings)
    dataset = runner.open(Data.of(data, **reading))
    return measure(runner, dataset, ann, add_pj, mac_pj, progress)


class Tally:
    """The sums over a data set for each T, and for the source model under "source"."""

    def __init__(self, runner: Runner, dataset: Dataset, ann: ModelLike | ModelFile | None) -> None:
        self.runner, self.dataset = runner, dataset
        self.reference = runner.model
        if ann is not None:
            more, count = stand_ins(source := read_model(ann)), len(runner.outputs)
            self.reference = with_outputs(source, more if runner.expose(more) else [], count)
        self.source = None if ann is None else Ann(self.reference, runner.settings.threads)
        self.comparisons: dict[int | str, Comparison] = {}
        if self.source and [p.name for p in self.source.inputs] != [p.name for p in runner.inputs]:
            raise ModelError("--ann has other inputs than the spiking model; give its source")
        self.task: Task | None = None
        self.sums: dict[int | str, Sums] = defaultdict(Sums)
        self.guesses: dict[int | str, list[np.ndarray]] = defaultdict(list)
        self.done = 0

    @property
    def labelled(self) -> bool:
        return self.dataset.truth is not None or (
            self.task is not None and self.task.kind == NEXT_TOKEN
        )

    def add(self, feeds: Arrays, parts: dict[int | str, Part]) -> None:
        results = {key: part.outputs for key, part in parts.items()}
        if self.source:
            results[SOURCE] = self.source.run(self.runner.still(feeds))
        wanted, cut = list(results.values())[-1], slice(self.done, self.done + length(feeds))
        task = self.task or Task.of(self.reference, np.atleast_1d(wanted[0]), self.dataset)
        self.task = task
        for key, outputs in results.items():
            output = np.atleast_1d(outputs[0])
            if key != SOURCE and (self.source or not self.labelled):
                if key not in self.comparisons:
                    self.comparisons[key] = Comparison(self.reference, task)
                self.comparisons[key].add(outputs, wanted, feeds)
            if self.labelled:
                self.sums[key].add(task.score(output, feeds, self.dataset, cut))
            if task.labels is not None and (guesses := task.guesses(output)) is not None:
                self.guesses[key].append(guesses)
        for key, part in parts.items():
            self.sums[key].add(
                {"steps": part.steps.sum(), "spikes": part.events[0], "adds": part.events[1]}
            )
            spikes_in = part.input_events
            self.sums[key].add({"analog": spikes_in is None, "input": spikes_in or 0})
        self.done = cut.stop

    def cost(self, key: int | str, add_pj: float, mac_pj: float) -> Cost:
        sums, costs = self.sums[key], self.runner.costs(self.dataset.read(slice(1)))
        spikes, adds, steps, given = (
            sums[k] / self.done for k in ("spikes", "adds", "steps", "input")
        )
        frames = self.runner.settings.sequence
        return costs.cost(
            spikes, adds, steps, add_pj, mac_pj, frames, None if sums["analog"] else given
        )

    def review(self) -> None:
        """By the model that fits the labels best, so that a small T raises no doubt."""
        if self.task and self.guesses:
            best = max(self.guesses, key=lambda key: self.sums[key]["right"])
            review(self.task, self.dataset, np.concatenate(self.guesses[best]), slice(None))


def measure(
    runner: Runner,
    dataset: Dataset,
    ann: ModelLike | None,
    add_pj: float,
    mac_pj: float,
    progress: bool,
) -> dict[str, Any]:
    if min(add_pj, mac_pj) < 0:
        raise OptionError("an energy must be 0 or more")
    tally = Tally(runner, dataset, ann)
    for feeds, parts in shards(runner, dataset, progress):
        tally.add(feeds, parts)
        if not tally.labelled and ann is None:
            raise DataError(
                f"{dataset.label}: has no labels; give them with --labels FILE, or compare with "
                "the source model, by --ann MODEL.onnx"
            )
    tally.review()
    result = _scores(tally)
    if runner.network is None:
        return result
    sums, done = {str(k): s for k, s in tally.sums.items() if k != SOURCE}, tally.done
    if runner.settings.early_exit is not None:
        result["mean_timesteps"] = {key: s["steps"] / done for key, s in sums.items()}
    costs = runner.costs(dataset.read(slice(1)))
    return result | {
        "engine": runner.simulator.engine,
        "coding": "graded" if runner.network.neuron.on_totals else "rate",
        "latency": {key: latency(runner.network, int(key)) for key in sums},
        "cost": {str(t): _listed(tally.cost(t, add_pj, mac_pj)) for t in runner.timesteps},
        "ann_cost": {"multiply_accumulates": costs.ann, "energy_pj": costs.ann * mac_pj},
        "int8_ann_cost": {"mac_pj": INT8_MAC_PJ, "energy_pj": costs.ann * INT8_MAC_PJ},
        "energy_constants": {"add_pj": add_pj, "mac_pj": mac_pj},
    }


def _listed(cost: Cost) -> dict[str, float]:
    return {key: value for key, value in asdict(cost).items() if value or key != "float_operations"}


def _scores(tally: Tally) -> dict[str, Any]:
    assert tally.task is not None
    task, result = tally.task, defaultdict[str, Any](dict, accuracy={}, top5={})
    for steps, s in tally.sums.items():
        key = str(steps) if steps != SOURCE else ANN if tally.runner.network else SOURCE
        if s["count"]:
            result["accuracy"][key] = s["right"] / s["count"]
            result["interval"][key] = interval(s["right"], s["count"])
        if "top5" in s:
            result["top5"][key] = s["top5"] / s["count"]
        if task.kind == NEXT_TOKEN and s["count"]:
            result["perplexity"][key] = math.exp(min(s["surprise"] / s["count"], 700))
        if s["values"]:
            result["error"][key] = {
                "rmse": math.sqrt(s["squares"] / s["values"]),
                "mae": s["gaps"] / s["values"],
                "relative": math.sqrt(s["squares"] / max(s["targets"], 1e-300)),
            }
        if tally.source and steps != SOURCE:
            fidelity = tally.comparisons[steps].result()
            figures = {"agreement": fidelity.same_class, "relative_error": fidelity.relative_error}
            figures_by_name = {"outputs": fidelity.outputs, "worst_output": fidelity.worst_output}
            for name, figure in (figures | figures_by_name).items():
                if figure is not None:
                    result[name][key] = figure
    if task.labels is not None and task.labels.names:
        result["classes"] = {name: i for i, name in sorted(task.labels.names.items())}
    return {"samples": tally.done, "task": task.kind, **result}
