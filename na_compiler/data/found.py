"""What a reader finds in DATA, whatever its format."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from na_compiler.data.arrays import Rows


@dataclass
class Labels:
    origin: str
    """The file, and the column or array, to blame in a message."""
    values: Rows
    """Numbers or words, as they are stored."""
    folders: list[str] | None = None
    """If the values are the names of class folders: all of those, the empty ones too."""
    by_position: bool = False
    """Whether they came apart from the samples, and only their order says which is whose."""
    column: str = ""
    names: Sequence[str] | None = None
    """If the values are numbers: what the file calls each class."""


@dataclass
class Found:
    rows: dict[str, Rows]
    """By input name."""
    labels: Callable[[], Labels] | None = None
    """Reads them, which not every command needs."""
    names: Sequence[str] | None = None
    """Each sample's file name or id."""
    are_files: bool = False
    is_table: bool = False
    files: tuple[Sequence[str], Sequence[int]] | None = None
    """If a file may hold several samples: each file's name, and how many it holds."""
    lengths: np.ndarray | None = None
    """Of texts, in tokens, if a batch need only be as long as its longest."""
    choices: list[str] = field(default_factory=list)
    """What was taken, wherever there was a choice."""
    remedy: str = "save samples of that shape"


def by_number(name: str) -> list[Any]:
    """A key that sorts 2.png before 10.png."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def ordered(names: Iterable[str], order: str | None) -> list[str]:
    return sorted(names, key=by_number if order == "number" else str)
