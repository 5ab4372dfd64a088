"""What training minimises, and what it reports of the validation samples, for each task."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from na_compiler.data import Dataset
from na_compiler.evaluation.tasks import NEXT_TOKEN, TOKENS, Task, interval
from na_compiler.metrics.output_error import OutputError

_TEMPERATURE = 4.0
_BETTER_THAN_CHANCE = 0.15
"""The share of the way from chance to perfect from which a model counts as trained."""


class Classify:
    """One class for each sample."""

    augments = True
    """True if a label still holds when its image is shifted or mirrored."""
    smooths = True
    hidden_weight = 120.0
    """The weight of the hidden loss beside this loss."""
    labels: np.ndarray | None = None
    _on_device: Tensor | None = None

    def __init__(self, labels: np.ndarray | None) -> None:
        self.labels, self.labelled = labels, labels is not None

    def truth(self, batch: Any, inputs: list[Tensor]) -> Tensor:
        """`batch` has the samples' positions, as an array or as a tensor on the device."""
        if self._on_device is None or self._on_device.device != inputs[0].device:
            self._on_device = torch.tensor(self.labels, device=inputs[0].device)
        return self._on_device[batch]

    def rows(self, output: Tensor) -> Tensor:
        """The output as a row of scores for each label."""
        return output

    def loss(self, output: Tensor, truth: Tensor, smoothing: float = 0.0) -> Tensor:
        return F.cross_entropy(self.rows(output), truth, label_smoothing=smoothing)

    def distance(self, output: Tensor, taught: Tensor) -> Tensor:
        ours, theirs = ((self.rows(x) / _TEMPERATURE).log_softmax(1) for x in (output, taught))
        return _TEMPERATURE**2 * F.kl_div(ours, theirs, reduction="batchmean", log_target=True)

    def as_truth(self, taught: Tensor) -> Tensor:
        return self.rows(taught).argmax(1)

    def sums(self, output: Tensor, truth: Tensor) -> tuple[float, float]:
        """The numerator and the denominator of the validation score, for one batch."""
        return float((self.as_truth(output) == truth).sum()), float((truth >= 0).sum())

    def score(self, above: float, below: float) -> float:
        return above / max(below, 1)

    def beats_guessing(self, output: Tensor, truth: Tensor) -> bool:
        """True if each class, on average, is found clearly more often than by chance."""
        guesses, classes = self.as_truth(output), truth[truth >= 0].unique()
        found = [float((guesses[truth == label] == label).float().mean()) for label in classes]
        chance = 1 / self.rows(output).shape[1]
        return bool(found) and np.mean(found).item() > chance + (1 - chance) * _BETTER_THAN_CHANCE

    def describe(self, above: float, below: float, where: str) -> str:
        low, high = interval(above, max(below, 1))
        what = "validation top-1" if self.labelled else "agreement with the float model"
        spread = f"(95%: {100 * low:.1f} to {100 * high:.1f})"
        return f"{what} {self.score(above, below):.2%}{where} {spread}"


class ClassifyPositions(Classify):
    """One class for each token or pixel. A language model's is the next token."""

    augments = False

    def __init__(self, data: Dataset, task: Task) -> None:
        self.data, self.task = data, task
        self.labelled = data.truth is not None or task.kind == NEXT_TOKEN

    def truth(self, batch: np.ndarray, inputs: list[Tensor]) -> Tensor:
        labels = self.task.position_labels(self.data.read(batch), self.data, batch)
        return torch.from_numpy(np.where(labels < 0, -100, labels).reshape(-1)).to(inputs[0].device)

    def rows(self, output: Tensor) -> Tensor:
        return output.movedim(self.task.axis, -1).flatten(0, -2)


class SquaredError:
    """The error of `metrics/` as a loss. Each part's spread is taken from some `examples`."""

    def __init__(self, examples: np.ndarray) -> None:
        self.weights = OutputError().add(examples, examples).weights()

    def __call__(self, output: Tensor, wanted: Tensor) -> Tensor:
        weights = torch.from_numpy(self.weights.of(wanted.cpu().numpy())).to(output.device)
        return (torch.where(weights > 0, output - wanted, 0).square() * weights).mean()


class Regress(Classify):
    """The objective for outputs that are numbers. Errors are in units of the outputs' spread."""

    augments = smooths = False
    hidden_weight = 0.75

    def __init__(self, data: Dataset, outputs: np.ndarray, takes_labels: bool) -> None:
        self.data, self.labelled = data, data.truth is not None and takes_labels
        targets = data.evenly(256).targets(slice(None)) if self.labelled else outputs
        self.error = SquaredError(
            targets.reshape(-1, *outputs.shape[1:]) if self.labelled else outputs
        )

    def truth(self, batch: np.ndarray, inputs: list[Tensor]) -> Tensor:
        return torch.tensor(self.data.targets(batch), dtype=torch.float32, device=inputs[0].device)

    def loss(self, output: Tensor, truth: Tensor, smoothing: float = 0.0) -> Tensor:
        return self.error(output, truth.reshape(output.shape))

    def distance(self, output: Tensor, taught: Tensor) -> Tensor:
        return self.loss(output, taught)

    def as_truth(self, taught: Tensor) -> Tensor:
        return taught

    def sums(self, output: Tensor, truth: Tensor) -> tuple[float, float]:
        return float((output - truth.reshape(output.shape)).square().sum()), output.numel()

    def score(self, above: float, below: float) -> float:
        return (above / max(below, 1)) ** 0.5

    def beats_guessing(self, output: Tensor, truth: Tensor) -> bool:
        """True if the loss is clearly below 1, which is the loss of always answering with
        the mean."""
        return float(self.loss(output, truth)) < 1

    def describe(self, above: float, below: float, where: str) -> str:
        what = "validation RMS error" if self.labelled else "RMS error against the float model"
        return f"{what} {self.score(above, below):.4g}{where}"


def objective_for(task: Task, data: Dataset, outputs: np.ndarray) -> Classify:
    if task.kind in (TOKENS, NEXT_TOKEN):
        return ClassifyPositions(data, task)
    if task.guesses(outputs) is None:
        return Regress(data, outputs, task.takes_labels)
    return Classify(None if task.labels is None else task.labels.indices)
