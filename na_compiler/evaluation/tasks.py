"""What a model's first output means, and how to score it against labels."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from na_compiler.data import Dataset
from na_compiler.data.labels.classes import Classes, numbers
from na_compiler.errors import DataError, OptionError
from na_compiler.evaluation.ann import Ann
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, Op
from na_compiler.metrics.points import uneven_outputs
from na_compiler.operators.logits import find_logits
from na_compiler.runtime.simulator import Simulator
from na_compiler.spiking.network import is_compiled

CLASSES, BINARY, TOKENS, NEXT_TOKEN, VALUES = "classes", "binary", "tokens", "next token", "values"
_NOT_SCORES = re.compile("hidden|embed|feature|pooler|latent", re.IGNORECASE)
_TRIED, _LEAST_REBUILT, _FOLLOWS = 8, 16, 0.7
"""An autoencoder is told on so many samples, by an output of at least this size, and by this
correlation with its input."""


class Sums(dict[str, float]):
    """Sums over samples, which add up from shard to shard."""

    def __missing__(self, key: str) -> float:
        return 0

    def add(self, more: Mapping[str, Any]) -> None:
        for key, number in more.items():
            self[key] += float(number)


def ends_in_sigmoid(model: ModelFile) -> bool:
    graph = model.proto.graph
    ops = [Op(node.op_type, node.input, node.output) for node in graph.node]
    constants = {*model.weights, *(op.output for op in ops if op.type == "Constant")}
    logits = find_logits(ops, graph.output[0].name, constants)
    return any(op.type == "Sigmoid" and op.inputs[0] == logits for op in ops)


@dataclass
class Task:
    kind: str
    axis: int = -1
    """The output's axis of classes."""
    threshold: float = 0
    """The value above which a single score means class 1."""
    labels: Classes | None = None
    """The labels, if each sample has one class."""
    size: int | None = None
    """The number of classes, unless the output is a class already."""
    takes_labels: bool = True
    """False if the output is values, and the data's labels are no targets for those."""

    @staticmethod
    def of(model: ModelFile, output: np.ndarray, dataset: Dataset, labelled: bool = True) -> Task:
        """Work out the task from the output for some samples, and from the labels if there
        are any."""
        shape, truth = output.shape[1:], dataset.truth if labelled else None
        size, vector = math.prod(shape), sum(n > 1 for n in shape) <= 1
        given = None if truth is None else truth.values.shape[1:]
        if truth is not None and truth.values.shape[:1] == (1,) != (dataset.stored,):
            given = ()  # One row of labels.
        sample = None if truth is None else numbers(np.asarray(truth.values[: 2**16 // size + 2]))
        integer = sample is None or bool((sample == np.rint(sample)).all())
        named = dataset.data.task
        if named in ("probability", "logit") and size != 1:
            raise OptionError(
                f"--task {named} is for one score, and the model gives {size}; use --task classes"
            )
        if model.proto.graph.output[0].name in uneven_outputs(model):
            return Task(VALUES)
        if named == VALUES or (named is None and _rebuilds_input(output, dataset)):
            return Task(VALUES, takes_labels=given is not None and math.prod(given) == size)
        if output.dtype.kind in "iuOU" and output.itemsize > 1 and size == 1:
            task = Task(CLASSES)
        elif size == 1:
            squashed = ends_in_sigmoid(model)
            values = None if truth is None else numbers(np.asarray(truth.values[:]))
            two = truth is not None and (
                values is None
                or bool(truth.folders)
                or bool(np.isin(values - (dataset.data.label_offset or 0), (0, 1)).all())
            )
            if not (two or named or (squashed and integer)):
                return Task(VALUES)
            is_share = named != "logit" and (
                squashed or named == "probability" or _gives_shares(model, output, dataset)
            )
            task = Task(BINARY, threshold=0.5 if is_share else 0, size=2)
        elif given is None:
            if not named and _NOT_SCORES.search(model.proto.graph.output[0].name):
                return Task(VALUES)
            return Task(CLASSES, size=size) if vector else _unlabelled(output, dataset)
        elif math.prod(given) == size and not (vector and _one_hot(sample)):
            return Task(VALUES)
        elif vector:
            task = Task(CLASSES, size=size)
        else:
            return _by_position(shape, given, dataset)
        task.labels = None if truth is None else dataset.classes(task.size)
        return task

    def guesses(self, output: np.ndarray) -> np.ndarray | None:
        """The class of each sample or position, if the output has classes."""
        if self.kind == VALUES:
            return None
        if self.kind in (TOKENS, NEXT_TOKEN):
            return output.argmax(self.axis)
        rows = output.reshape(len(output), -1)
        if self.kind == BINARY:
            return (rows[:, 0] > self.threshold).astype(np.int64)
        return rows.argmax(1) if self.size else rows[:, 0]

    def score(self, output: np.ndarray, feeds: Arrays, dataset: Dataset, cut: slice) -> Sums:
        if self.kind == VALUES:
            return _errors(output, dataset.targets(cut).reshape(output.shape))
        if self.labels is not None:
            return self._hits(output, self.labels.indices[cut])
        scores = np.moveaxis(output, self.axis, -1)
        labels = self.position_labels(feeds, dataset, cut).reshape(scores.shape[:-1])
        sums = Sums()
        for one, its_labels in zip(scores, labels, strict=True):
            sums.add(_token_sums(one, its_labels))
        return sums

    def position_labels(
        self, feeds: Arrays, dataset: Dataset, index: slice | np.ndarray
    ) -> np.ndarray:
        """The right class at each position. It is negative where a position does not count."""
        labels = (
            _token_ids(feeds, self.size or 0) if dataset.truth is None else dataset.targets(index)
        )
        assert labels is not None and self.size is not None
        # 255 is the usual mark of a pixel without a class.
        counts = unmasked(feeds, labels) & ((labels != 255) | (self.size > 255))
        labels = np.where(counts, labels, -1).astype(np.int64)
        if labels.max() >= self.size:
            raise DataError(
                f"{dataset.label}: label {labels.max()} is out of range for a model with "
                f"{self.size} classes; number them from 0"
            )
        if self.kind == NEXT_TOKEN:
            following = np.pad(labels[:, 1:], [(0, 0), (0, 1)], constant_values=-1)
            return np.where(unmasked(feeds, labels), following, -1)
        return labels

    def _hits(self, output: np.ndarray, labels: np.ndarray) -> Sums:
        """Count the top-1 and top-5 hits. A tie goes to the lower class."""
        if self.kind == BINARY or not self.size:
            return Sums(count=len(labels), right=np.sum(self.guesses(output) == labels))
        scores = output.reshape(len(output), -1)
        true = np.take_along_axis(scores, labels[:, None], 1)
        tied = (scores == true) & (np.arange(scores.shape[1]) < labels[:, None])
        ahead = (~(scores <= true) | tied).sum(1)
        return Sums(count=len(labels), right=(ahead < 1).sum(), top5=(ahead < 5).sum())


def interval(right: float, count: float, deviations: float = 1.959964) -> list[float]:
    """Wilson's interval for a share, by default the 95% one."""
    z2, share = deviations**2, min(right / count, 1)
    middle = (share + z2 / (2 * count)) / (1 + z2 / count)
    half = math.sqrt(z2 * (share * (1 - share) / count + z2 / (4 * count**2))) / (1 + z2 / count)
    return [max(middle - half, 0.0), min(middle + half, 1.0)]


def _rebuilds_input(output: np.ndarray, dataset: Dataset) -> bool:
    """True if the first samples' outputs follow their inputs, element by element."""
    if output.ndim < 2 or output[0].size < _LEAST_REBUILT or output.dtype.kind not in "fiu":
        return False
    theirs = output[: min(_TRIED, len(dataset))].astype(np.float64)
    for given in dataset.still().read(slice(len(theirs))).values():
        if given.size == theirs.size:
            pair = [
                np.nan_to_num(x.reshape(len(x), -1).astype(np.float64)) for x in (given, theirs)
            ]
            for a, b in ([x - x.mean(axis, keepdims=True) for x in pair] for axis in (0, 1)):
                if (a * b).sum() > _FOLLOWS * np.linalg.norm(a) * np.linalg.norm(b):
                    return True
    return False


def _gives_shares(model: ModelFile, output: np.ndarray, dataset: Dataset) -> bool:
    """True if the one score is from 0 to 1 for all samples, in whatever order they come."""
    if len(dataset) < _TRIED or not (output.min() >= 0 and output.max() <= 1):
        return False
    run = Simulator(model).run if is_compiled(model) else Ann(model).run
    batches = (dataset if is_compiled(model) else dataset.still()).batches(256)
    return all(y.min() >= 0 and y.max() <= 1 for y in (run(feeds)[0] for feeds in batches))


def _one_hot(rows: np.ndarray | None) -> bool:
    if rows is None:
        return False
    rows = rows.reshape(len(rows), -1)
    return bool(rows.min() >= 0 and np.allclose(rows.sum(1), 1, atol=1e-2))


def _token_ids(feeds: Arrays, vocabulary: int) -> np.ndarray | None:
    """The input that holds tokens of a vocabulary of this size, if there is one."""
    for name, x in feeds.items():
        fits = x.dtype.kind in "iu" and x.ndim == 2 and x.max() < vocabulary
        if fits and not re.search("mask|type|position", name):
            return x
    return None


def unmasked(feeds: Arrays, like: np.ndarray) -> np.ndarray:
    """A mask that is False at padding tokens. It broadcasts to `like`, which has an entry for each
    token."""
    for name, x in feeds.items():
        if "mask" in name and x.ndim == 2 and x.shape == like.shape[:2] and x.min() >= 0:
            return (x != 0).reshape(*x.shape, *[1] * (like.ndim - 2))
    return np.ones((), bool)


def _unlabelled(output: np.ndarray, dataset: Dataset) -> Task:
    ids = _token_ids(dataset.read(slice(len(output))), output.shape[-1])
    if ids is None or ids.shape != output.shape[:-1]:
        return Task(VALUES)
    return Task(NEXT_TOKEN, size=output.shape[-1])


def _by_position(shape: tuple[int, ...], given: tuple[int, ...], dataset: Dataset) -> Task:
    """The task with a class for each token or pixel. Labels that repeat the input mean the next
    token."""
    assert dataset.truth is not None
    for axis, rest in ((-1, shape[:-1]), (1, shape[1:])):
        if [n for n in rest if n > 1] == [n for n in given if n > 1]:
            labels = dataset.targets(slice(8))
            repeats = any(
                x.shape == labels.shape
                and ((x == labels) | (labels < 0)).all()
                and "mask" not in name
                for name, x in dataset.read(slice(8)).items()
            )
            return Task(NEXT_TOKEN if repeats else TOKENS, axis, size=(0, *shape)[axis])
    raise DataError(
        f"{dataset.truth.origin}: has labels of shape {list(given)} for an output of shape "
        f"{list(shape)}; give a class for each position, or targets of the output's shape"
    )


def _token_sums(scores: np.ndarray, labels: np.ndarray) -> Sums:
    """The sums of one sample's tokens, for accuracy and perplexity."""
    scores, labels = scores[labels >= 0].astype(np.float32), labels[labels >= 0]
    if not len(labels):
        return Sums()
    if scores.min() >= 0 and np.allclose(scores.sum(1), 1, atol=1e-3):
        scores = np.log(np.maximum(scores, 1e-38))
    scores -= scores.max(1, keepdims=True)
    surprise = np.log(np.exp(scores).sum(1)) - scores[np.arange(len(labels)), labels]
    right = (scores.argmax(1) == labels).sum()
    return Sums(count=len(labels), right=right, surprise=surprise.sum(dtype=np.float64))


def _errors(output: np.ndarray, targets: np.ndarray) -> Sums:
    sums = Sums()
    for ours, theirs in zip(np.atleast_1d(output), np.atleast_1d(targets), strict=True):
        gaps = np.abs(np.subtract(ours, theirs, dtype=np.float64))
        squares = np.square(theirs, dtype=np.float64).sum()
        sums.add(
            Sums(values=gaps.size, gaps=gaps.sum(), squares=np.square(gaps).sum(), targets=squares)
        )
    return sums
