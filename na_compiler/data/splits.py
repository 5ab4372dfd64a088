"""Which split of a data set to take: the training one to fit on, and the test one otherwise."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import PurePath

_KINDS = {
    "train": "train training data_batch",
    "validation": "validation valid val dev eval",
    "test": "test testing t10k",
}
WORDS = {word: kind for kind, words in _KINDS.items() for word in words.split()}
_WORD = "|".join(sorted(WORDS, key=len, reverse=True))


def split_in(name: str) -> str:
    """The last word in `name` that names a split, or nothing."""
    return "".join(re.findall(rf"(?<![a-z])({_WORD})(?![a-z])", name.lower())[-1:])


def kind_of(path: PurePath) -> str:
    """The split that a file's name or its folders name: train, validation, test or nothing."""
    return WORDS.get(split_in(path.as_posix()), "")


def without_split(name: str) -> tuple[str, str]:
    """x_test and test_x both give (test, x)."""
    if found := re.fullmatch(rf"(?P<rest>.+)[_.-](?P<split>{_WORD})", name, re.I) or re.fullmatch(
        rf"(?P<split>{_WORD})[_.-](?P<rest>.+)", name, re.I
    ):
        return found["split"].lower(), found["rest"]
    return "", name


def in_order(splits: Iterable[str], training: bool) -> list[str]:
    """The splits sorted by preference. An empty name stands for samples that belong to no split."""
    order = ["train", "", "validation", "test"] if training else ["", "test", "validation", "train"]

    def rank(name: str) -> tuple[int, str]:
        kind = WORDS.get(split_in(name), "other" if name else "")
        return order.index(kind) if kind in order else len(order), name

    return sorted(set(splits), key=rank)
