"""Which of a table's columns are the samples' values, their labels and their ids."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from na_compiler.data.arrays import Rows
from na_compiler.data.found import Found, Labels
from na_compiler.data.settings import Reading
from na_compiler.errors import DataError

LABEL_NAMES = ("label", "labels", "class", "target", "y")
_INDEX = re.compile(r"|unnamed: \d+(\.\d+)?|id|idx|index|level_\d|__index_level_\d+__")
_KEY = re.compile(r"(image|img|file|sample|audio|row)?[ _]?(id|name|path)|image|file|fname|.*_id")
TEXT_NAMES = re.compile(
    r"(text|sentence|question|sent)[ _]?[12ab]?|premise|hypothesis|content|review|tweet|comment"
    r"|comment_text|document|passage|context|query|body|message|utterance|title"
)


def plain(name: object) -> str:
    return str(name).lstrip("# ").lower()


def is_key(name: str) -> bool:
    """True if a column of this name says which sample a row is."""
    return any(pattern.fullmatch(plain(name)) for pattern in (_INDEX, _KEY))


def is_known(name: str) -> bool:
    return bool(
        name and (plain(name) in LABEL_NAMES or TEXT_NAMES.fullmatch(plain(name)) or is_key(name))
    )


def find_column(origin: str, header: Sequence[str], width: int, options: str | int) -> int:
    """A column by its name, or by its number from 0. -1 is the last."""
    for names, name in ((list(header), str(options)), (list(map(plain, header)), plain(options))):
        if isinstance(options, str) and name in names:
            return names.index(name)
    if re.fullmatch(r"-?[0-9]+", str(options)) and -width <= int(options) < width:
        return int(options) % width
    known = (
        ", ".join(header[:12]) + (", ..." if len(header) > 12 else "")
        if header
        else f"0 to {width - 1}"
    )
    raise DataError(f"{origin}: has no column '{options}'; its columns are {known}")


@dataclass
class Columns:
    origin: str
    header: Sequence[str]
    kept: list[int]
    label: int | None
    key: int | None
    chose: bool = False
    """True if any column was left out or taken for the labels by a guess."""

    @staticmethod
    def choose(
        origin: str,
        header: Sequence[str],
        width: int,
        words: Collection[int],
        options: Reading,
        index: Collection[str] = (),
        samples: Sequence[int] | None = None,
    ) -> Columns:
        """Decide which columns are values, labels and ids.

        `words` are the columns that hold no numbers, and `index` those that pandas added. `samples`
        are the columns of the samples, if their type already tells.
        """
        names = list(map(plain, header))
        leading = len(list(itertools.takewhile(_INDEX.fullmatch, names[: width - 1])))
        added = {name for name in header if name in index or name.startswith("__index_")}
        stored = [i for i, name in enumerate(header) if i < leading or name in added]
        # A column of numbers is taken for ids only where it could hardly be anything else.
        keys = [
            i
            for i, name in enumerate(names)
            if (i in stored or (is_key(name) and (i in words or options.columns or samples)))
            and i not in (samples or ())
        ]
        keys.sort(key=lambda i: not names[i] or names[i].startswith(("unnamed", "__")))
        key = keys[0] if keys and width > 1 else None
        label = next((names.index(name) for name in LABEL_NAMES if name in names), None)
        if label is not None and names[label] == "y" and "x" in names and len(names) > 2:
            label = None  # A coordinate.
        if options.label_column is not None and options.labels is None:
            label = find_column(origin, header, width, options.label_column)
        elif label is None and len(rest := set(words) - {key, *stored, *(samples or ())}) == 1:
            (label,) = rest
        key = None if key == label else key
        offered = range(width) if samples is None else samples
        kept = [i for i in offered if i not in (label, key, *stored)]
        if options.columns is not None:
            kept = [find_column(origin, header, width, name) for name in options.columns]
        if not kept:
            what = "rows of numbers" if samples is None else "text"
            raise DataError(f"{origin}: holds no {what}; check the file, or give --columns")
        told = options.columns is not None and (label is None or options.label_column is not None)
        return Columns(origin, header, kept, label, key, len(kept) < width and not told)

    @property
    def choices(self) -> list[str]:
        names = [f"'{self.header[i]}'" if i < len(self.header) else str(i) for i in self.kept]
        shown = ", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]}"
        found = [f"the column {shown}" if len(names) == 1 else f"the {len(names)} columns {shown}"]
        found += [] if self.label is None else [f"the labels in {self.name(self.label)}"]
        return found * self.chose

    def name(self, index: int) -> str:
        return f"column '{self.header[index]}'" if index < len(self.header) else f"column {index}"

    def labels(self, values: np.ndarray) -> Labels:
        assert self.label is not None
        column = self.header[self.label] if self.label < len(self.header) else ""
        return Labels(f"{self.origin}, {self.name(self.label)}", values, column=column)

    def table(self, values: Rows, labels: np.ndarray, ids: Sequence[str]) -> Found:
        """The values feed no input yet, so their name is empty."""
        reader = None if self.label is None else lambda: self.labels(labels)
        return Found({"": values}, reader, None if self.key is None else ids, choices=self.choices)
