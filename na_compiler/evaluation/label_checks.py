"""Checks a model's answers against the labels, to notice labels or samples that were misread."""

from __future__ import annotations

import numpy as np

from na_compiler.data import Dataset
from na_compiler.data.labels.classes import LIST_THEM
from na_compiler.errors import DataError, warn
from na_compiler.evaluation.tasks import Task, interval


def check_labels(
    task: Task,
    dataset: Dataset,
    guesses: np.ndarray,
    index: slice | np.ndarray,
    for_training: bool = False,
) -> None:
    """Warn or refuse if the accuracy suggests misread data.

    `guesses` are the model's classes for the samples at `index`. A model that is about to be
    trained may be meant for other classes, so a low accuracy is then no error.
    """
    if task.labels is None or dataset.truth is None:
        return
    labels, origin = task.labels.indices[index], dataset.truth.origin
    accuracy = float((guesses == labels).mean())
    # The class that the model most often gives to the samples of each label.
    usual = {label: _mode(guesses[labels == label]) for label in np.unique(labels)}
    matched = float((guesses == np.vectorize(usual.get)(labels)).mean())
    reordered = len(set(usual.values())) > 0.8 * len(usual) and matched > accuracy + 0.2
    if task.labels.by_number is not None:
        other = float((guesses == task.labels.by_number[index]).mean())
        (_refuse if other > accuracy + 0.2 * for_training else warn)(
            f"{origin}: its {'files' if dataset.truth.by_position else 'classes'} are sorted as "
            f"text, so 10 comes before 2; top-1 is {accuracy:.1%} that way, and {other:.1%} in "
            "the order of their numbers. Choose with --order text|number, or --classes FILE"
        )
    lower = (guesses == labels - 1).mean() if task.labels.indices.min() >= 1 else 0
    if dataset.data.label_offset is None and interval(lower * len(labels), len(labels))[0] > max(
        0.3, 2 * accuracy
    ):
        _refuse(f"{origin}: the labels seem to count from 1; add --label-offset 1, or else 0")
    if task.labels.guessed:
        what = "folders" if dataset.truth.folders else "labels"
        count = len(task.labels.names)
        mismatch = f"{origin}: has {count} class {what}, but the model has {task.size} classes"
        if (reordered or accuracy < 0.5 * matched) and not for_training:
            raise DataError(f"{mismatch}, and numbering them in order does not fit; {LIST_THEM}")
        warn(f"{mismatch}; they are taken to be its first ones. If they are not, {LIST_THEM}")
    chance = 1 / (task.size or max(labels.max(), guesses.max(), 1) + 1)
    if (
        interval(accuracy * len(labels), len(labels))[0] <= 1.5 * chance
        and accuracy < (1 + chance) / 2
    ):
        whose = "the float model's " if for_training else ""
        warn(f"{whose}top-1 is {accuracy:.1%}, near chance; {_likely(dataset, reordered)}")


def _mode(values: np.ndarray) -> int:
    kinds, counts = np.unique(values, return_counts=True)
    return int(kinds[counts.argmax()])


def _refuse(message: str) -> None:
    raise DataError(message)


def _likely(dataset: Dataset, reordered: bool) -> str:
    values = [x for x in dataset.spread(16).values() if x.size]
    low, high = (f([f(x) for x in values]) for f in (np.min, np.max))
    causes = [
        f"the samples, which span {low:g} to {high:g}, may be on another scale than the model's "
        "(--divide, --mean, --std)",
        "the classes may be in another order (--classes FILE) or count from 1 (--label-offset 1)",
    ]
    causes = causes[:: -1 if reordered else 1]
    if rate := dataset.found.sample_rate:
        causes.insert(0, f"the model may want another rate than {rate} Hz (--sample-rate)")
    if dataset.found.is_table:
        causes.insert(0, "the columns may be in another order than the model's (--columns A,B,C)")
    return ", or ".join(causes)
