"""All of a network's outputs against its source's, and whether that is close or far."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from na_compiler.errors import DataError
from na_compiler.evaluation.tasks import BINARY, CLASSES, VALUES, Task, unmasked
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays
from na_compiler.metrics.output_error import BROKEN, ClassAgreement, OutputError
from na_compiler.metrics.points import rounded_outputs, uneven_outputs

_FAR_CLASSES, _FAR_SCORES, _FAR_VALUES = 0.2, 0.6, 0.25
"""A network counts as far from its source above these: a share of other classes, an error in
scores, and an error in other values."""


@dataclass(frozen=True)
class Fidelity:
    samples: int
    same_class: float | None
    """The share of samples that get the source's class from the first output, if that has classes.
    """
    relative_error: float | None
    """The first output's error relative to its norm, or None if that output is only a class."""
    outputs: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """For each output by name: its `error`, the share of classes that are the `same`, and the share
    that `differs`, each where it applies. Files of earlier releases have none of these."""
    worst_output: str | None = None

    @property
    def distance(self) -> float:
        """The number that `-T auto` compares with `--within`."""
        return max((o.get("differs", o.get("error", 0)) for o in self.outputs.values()), default=0)

    @property
    def error(self) -> float:
        return max((o.get("error", o.get("differs", 0)) for o in self.outputs.values()), default=0)

    @property
    def is_far(self) -> bool:
        return any(_severity(figures) > 1 for figures in self.outputs.values())

    def __str__(self) -> str:
        samples = f"{self.samples} held-out sample{'s' if self.samples > 1 else ''}"
        if self.worst_output is None:
            known = {
                "the same class for {:.1%}": self.same_class,
                "relative error {:.3g}": self.relative_error,
            }
            parts = [text.format(x) for text, x in known.items() if x is not None]
            return f"{', '.join(parts) or 'no output could be compared'}, on {samples}"
        worst = self.outputs[self.worst_output]
        parts = [f"the same class for {worst['same']:.1%}"] if "differs" in worst else []
        if "error" not in worst:
            rare = worst["differs"] > 1.001 - worst["same"]
            parts += (
                [f"but only for {1 - worst['differs']:.1%} apart from the usual one"]
                if rare
                else []
            )
        elif worst["error"] == BROKEN:
            parts.append("NaN or infinity where the source has numbers")
        else:
            parts.append(f"an error of {worst['error']:.3g} of the spread")
        which = "the worst output" if len(self.outputs) > 1 else "output"
        return f"{', '.join(parts)}, in {which} '{self.worst_output}', on {samples}"


def _severity(figures: Mapping[str, float]) -> float:
    """How far an output is from the source's. Above 1, the network counts as far."""
    allowed = _FAR_SCORES if "differs" in figures else _FAR_VALUES
    return max(figures.get("differs", 0) / _FAR_CLASSES, figures.get("error", 0) / allowed)


class Comparison:
    """Accumulates a network's fidelity to its source, batch by batch. `task` is the first
    output's."""

    def __init__(self, source: ModelFile, task: Task) -> None:
        self.task, self.samples = task, 0
        self.names = [info.name for info in source.proto.graph.output]
        self.uneven, self.rounded = uneven_outputs(source), rounded_outputs(source)
        self.gaps: dict[str, OutputError] = {}
        self.matches: dict[str, ClassAgreement] = {}

    def add(self, ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray], feeds: Arrays) -> None:
        self.samples += len(next(iter(feeds.values())))
        for i, (name, got, wanted) in enumerate(zip(self.names, ours, theirs, strict=False)):
            if name in self.uneven:
                continue
            got, wanted = np.atleast_1d(got), np.atleast_1d(wanted)
            if got.shape != wanted.shape:
                raise DataError(
                    f"output '{name}' has the shape {list(got.shape[1:])} in one model and "
                    f"{list(wanted.shape[1:])} in the other; give the model that this one was "
                    "compiled from"
                )
            kind = wanted.dtype.kind
            if kind == "f" or (kind in "iu" and wanted.itemsize == 1 and name in self.rounded):
                self.gaps.setdefault(name, OutputError()).add(got, wanted, unmasked(feeds, wanted))
                task = self.task if not i else _task_of_further(wanted)
                got, wanted = task.guesses(got), task.guesses(wanted)  # type: ignore[assignment]
            if wanted is not None:
                self.matches.setdefault(name, ClassAgreement()).add(
                    got, wanted, unmasked(feeds, wanted)
                )

    def result(self) -> Fidelity:
        outputs = {name: figures for name in self.names if (figures := self._figures(name))}
        first = self.names[0]
        return Fidelity(
            self.samples,
            self.matches[first].share if first in self.matches else None,
            self.gaps[first].against_size() if first in self.gaps else None,
            outputs,
            max(outputs, key=lambda name: _severity(outputs[name]), default=None),
        )

    def _figures(self, name: str) -> dict[str, Any]:
        gaps, matches = self.gaps.get(name), self.matches.get(name)
        figures = {} if gaps is None else {"error": gaps.error()}
        if matches is not None:
            figures["same"] = matches.share
            one_scale = gaps is None or self.task.kind == BINARY or gaps.parts().count == 1
            if gaps is None or (matches.varies and one_scale):
                figures["differs"] = matches.error()
        return figures


def _task_of_further(output: np.ndarray) -> Task:
    """Guess the task of an output after the first, which has no labels. Probabilities are
    classes."""
    rows = output.ndim == 2 and output.shape[1] > 1 and output.min(initial=0) >= 0
    shares = rows and np.allclose(output.sum(1), 1, atol=1e-2)
    return Task(CLASSES, size=output.shape[1]) if shares else Task(VALUES)
