"""What a reader finds in DATA, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from natsort import natsorted

from na_compiler.data.arrays import Rows


@dataclass
class Labels:
    origin: str
    """The file, and the column or array, that an error message should name."""
    values: Rows
    """The labels as they are stored, which are numbers or words."""
    folders: list[str] | None = None
    """If the values are the names of class folders: all of those, the empty ones too."""
    by_position: bool = False
    """True if the labels came from another file, and only their order ties them to the samples."""
    column: str = ""
    names: Sequence[str] | None = None
    """If the values are numbers: what the file calls each class."""


@dataclass
class Found:
    rows: dict[str, Rows]
    """The samples, by the name of the input that they feed."""
    labels: Callable[[], Labels] | None = None
    """A function that reads the labels. They are read lazily, since not every command needs them.
    """
    names: Sequence[str] | None = None
    """Each sample's file name or id."""
    are_files: bool = False
    is_media: bool = False
    is_text: bool = False
    is_table: bool = False
    files: tuple[Sequence[str], Sequence[int]] | None = None
    """If a file may hold several samples: each file's name, and how many it holds."""
    lengths: np.ndarray | None = None
    """Each text's length in tokens, if a batch may be cut to its longest text."""
    pads_left: bool = False
    read: Sequence[Path] = ()
    """If DATA is a folder: the files that were read. All others are reported as passed over."""
    split: str = ""
    sample_rate: int | None = None
    unlabelled: np.ndarray | None = None
    """True for each sample that the file marks as having no label."""
    choices: list[str] = field(default_factory=list)
    """Phrases that tell the user what was taken, what was passed over and what was assumed."""


def ordered(names: Iterable[str], order: str | None) -> list[str]:
    return natsorted(names) if order == "number" else sorted(names)
