"""The account of what was read from DATA, what was passed over, and what was assumed.

`SampleFinder.find` opens one around every reader. A reader only says which files it read and why it
skips a row. All other files are reported from here.
"""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from na_compiler.data import splits
from na_compiler.data.found import Found
from na_compiler.errors import warn

_HIDDEN = ("__MACOSX", "__pycache__", "@eaDir")
_NOTES = re.compile(
    r"[A-Z_]+|.*\.(?i:txt|md|rst|json|ya?ml|toml|xml|html|pdf|log|py|sh|db|ini|lock|names|crc)"
)
TABLES = (".parquet", ".jsonl", ".tsv", ".csv")
_Row = TypeVar("_Row")


@dataclass
class Account:
    skipped: Counter[str] = field(default_factory=Counter)
    """The rows of the last pass over a table that are no samples, by reason."""
    assumed: dict[str, None] = field(default_factory=dict)

    def close(self, found: Found, row: str = "row") -> None:
        """Add the rows that were passed over, and the guesses, to what `found` says was taken."""
        skipped = (f"passed over {_some(n, row)} ({why})" for why, n in self.skipped.items() if n)
        found.choices = list(dict.fromkeys([*found.choices, *skipped, *self.assumed]))


_OPEN: ContextVar[Account | None] = ContextVar("account", default=None)


@contextmanager
def accounting() -> Iterator[Account]:
    token = _OPEN.set(account := Account())
    try:
        yield account
    finally:
        _OPEN.reset(token)


def counted(rows: Iterable[tuple[int, _Row]]) -> Iterator[tuple[int, _Row]]:
    """A table's numbered rows without the empty ones. Every pass over them starts a new count."""
    account = _OPEN.get() or Account()
    account.skipped = Counter()
    for line, row in rows:
        if row:
            yield line, row
        else:
            account.skipped["empty"] += 1


def skip_rows(reason: str, count: int = 1) -> None:
    (_OPEN.get() or Account()).skipped[reason] += count


def assume(where: object, guess: str) -> None:
    """Warn of a guess that may be wrong, and put it in the line that says what was taken."""
    if guess not in (assumed := (_OPEN.get() or Account()).assumed):
        assumed[guess] = None
        warn(f"{where}: {guess}")


def is_hidden(name: str) -> bool:
    return name[0] == "." or name in _HIDDEN


def of_files(
    folder: Path, files: Sequence[Path], read: Sequence[Path], *given: object
) -> list[str]:
    """Say why each of a folder's `files` was not `read`, and warn of those that may be samples.

    `given` are the files of labels and classes, if there are any.
    """
    taken, left = set(read), defaultdict[str, list[Path]](list)
    taken |= {folder / os.path.relpath(x, folder) for x in given if isinstance(x, (str, Path))}
    own = {splits.kind_of(path.relative_to(folder)) for path in read}
    are_tables = any(path.suffix.lower() in TABLES for path in read)
    for path in (path for path in files if path not in taken):
        split, suffix = splits.kind_of(path.relative_to(folder)), path.suffix.lower()
        if is_hidden(path.name):
            reason = "hidden"
        elif suffix == ".gz" and path.with_suffix("") in taken:
            reason = "a packed copy"
        elif split and split not in own and any(own):
            reason = f"the {split} split"
        else:  # A table beside images or sounds holds their labels. Beside tables, it is samples.
            is_notes = _NOTES.fullmatch(path.name) or (suffix in TABLES and not are_tables)
            reason = "notes, or labels for --labels" if is_notes else ""
        left[reason].append(path.relative_to(folder))
    said = [f"read {read[0].relative_to(folder) if len(read) == 1 else _some(len(read), 'file')}"]
    for reason, paths in left.items():
        example = f"such as {paths[0]}" if len(paths) > 1 else paths[0]
        what = f"passed over {_some(len(paths), 'file')}, {example}"
        if reason:
            said.append(f"{what} ({reason})")
        else:
            unlike = read[0].relative_to(folder) if read else "the samples"
            assume(folder, f"{what} (not of a set with {unlike}; to read it, give it alone)")
    return said


def _some(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' if count != 1 else ''}"
