"""Scores and costs, added up from shard to shard."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from na_compiler.data import Dataset
from na_compiler.evaluation.comparison import Comparison
from na_compiler.evaluation.label_checks import check_labels
from na_compiler.evaluation.parts import ANN, SOURCE, Part, Parts
from na_compiler.evaluation.tasks import NEXT_TOKEN, Sums, Task, interval
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, length
from na_compiler.metrics.output_error import OutputError
from na_compiler.runtime.costs.model import Cost

Key = int | str


class Tally:
    """The sums over a data set for each T, and for the source model under "source"."""

    def __init__(self, reference: ModelFile, dataset: Dataset) -> None:
        """`reference` is the source if there is one, and otherwise the model itself."""
        self.reference, self.dataset = reference, dataset
        self.comparisons: dict[Key, Comparison] = {}
        self.task: Task | None = None
        self.sums: dict[Key, Sums] = defaultdict(Sums)
        self.costs: dict[Key, Cost] = defaultdict(Cost)
        self.neurobench: dict[Key, Counter[str]] = defaultdict(Counter)
        self.frames: dict[Key, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        self.guesses: dict[Key, list[np.ndarray]] = defaultdict(list)
        self.done = 0

    @property
    def labelled(self) -> bool:
        if self.task is not None and self.dataset.truth is None:
            return self.task.kind == NEXT_TOKEN
        return self.dataset.truth is not None and (self.task is None or self.task.takes_labels)

    def add(self, feeds: Arrays, parts: Parts) -> None:
        wanted, cut = list(parts.values())[-1].outputs, slice(self.done, self.done + length(feeds))
        self.task = task = self.task or Task.of(
            self.reference, np.atleast_1d(wanted[0]), self.dataset
        )
        for key, part in parts.items():
            output = np.atleast_1d(part.outputs[0])
            if key != SOURCE and (SOURCE in parts or not self.labelled):
                if key not in self.comparisons:
                    self.comparisons[key] = Comparison(self.reference, task)
                self.comparisons[key].add(part.outputs, wanted, feeds)
            if self.labelled:
                self.sums[key].add(task.score(output, feeds, self.dataset, cut))
            if task.labels is not None and (guesses := task.guesses(output)) is not None:
                self.guesses[key].append(guesses)
            self.sums[key].add({"steps": part.steps})
            self.costs[key] += part.cost
            self.neurobench[key] += part.neurobench
            if part.frames:
                self._add_frames(self.frames[key], part, parts.get(SOURCE))
        self.done = cut.stop

    def _add_frames(self, frames: dict[str, list[float]], part: Part, source: Part | None) -> None:
        frames["energy_pj"] += [cost.energy_pj for cost in part.frames]
        frames["spikes"] += [cost.spikes for cost in part.frames]
        if (
            source
            and part.outputs[0].dtype.kind == "f"
            and part.outputs[0].shape == source.outputs[0].shape
        ):
            pairs = zip(part.outputs[0], source.outputs[0], strict=True)
            frames["relative_error"] += [
                OutputError().add(a[None], b[None]).against_size() for a, b in pairs
            ]

    def cost(self, key: Key) -> Cost:
        """The mean cost of one sample."""
        return self.costs[key] * (1 / self.done)

    def check_labels(self) -> None:
        """Check the labels against the most accurate model, so that a small T raises no false
        alarm."""
        if self.task and self.guesses:
            best = max(self.guesses, key=lambda key: self.sums[key]["right"])
            check_labels(self.task, self.dataset, np.concatenate(self.guesses[best]), slice(None))


def scores(tally: Tally) -> dict[str, Any]:
    assert tally.task is not None
    task, result = tally.task, defaultdict[str, Any](dict, accuracy={}, top5={})
    for steps, s in tally.sums.items():
        key = str(steps) if steps != SOURCE else SOURCE if ANN in tally.sums else ANN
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
        if SOURCE in tally.sums and steps != SOURCE:
            fidelity = tally.comparisons[steps].result()
            figures = {"outputs": fidelity.outputs, "worst_output": fidelity.worst_output}
            for name, figure in ({"agreement": fidelity.same_class} | figures).items():
                if figure is not None:
                    result[name][key] = figure
    if task.labels is not None and task.labels.names:
        result["classes"] = {name: i for i, name in sorted(task.labels.names.items())}
    return {"samples": tally.done, "task": task.kind, **result}
