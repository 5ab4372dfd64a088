"""Folders that hold a data set's splits as files: the hub's shards, tables, and MNIST's IDX."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from natsort import natsorted

from na_compiler.data import splits
from na_compiler.data.account import TABLES, assume
from na_compiler.data.arrays import Rows, open_array
from na_compiler.data.stores.containers import Openers
from na_compiler.errors import DataError
from na_compiler.files import note_input

_SHARD = re.compile(r"[-_.](\d+)[-_]of[-_](\d+).*")
_NUMBERING = r"([-_. ]*(part|shard|chunk)?[-_. ]*\d|\.).*"
_IDX = re.compile(r"(.*?)(train|t10k|test)[-_](images|labels)[-._]idx\d[-._]\w+(\.gz)?")


def idx_arrays(folder: Path, files: Sequence[Path], read: list[Path]) -> Openers:
    """The arrays of MNIST's files. Those that are opened are added to `read`."""
    matches = [(match, path) for path in files if (match := _IDX.fullmatch(path.name.lower()))]
    # An archive's file may lie in a folder of its own name, or beside that.
    homes = (p.parent.parent if _IDX.fullmatch(p.parent.name) else p.parent for _, p in matches)
    sets = {
        (home / match[1]).relative_to(folder)
        for (match, _), home in zip(matches, homes, strict=True)
    }
    _check_one_set(folder, sets, "its folder, or its images with its labels as --labels")

    def rows(path: Path) -> Rows:
        if (array := open_array(note_input(path))) is None:
            raise DataError(f"{path}: is not an IDX file; copy it again")
        read.extend(
            p for p in paths.values() if splits.split_in(p.name) == splits.split_in(path.name)
        )
        return array

    paths = {f"{match[3]}_{match[2]}": path for match, path in matches[::-1]}
    return {name: functools.partial(rows, path) for name, path in paths.items()}


def tables_by_split(folder: Path, files: Sequence[Path]) -> dict[str, list[Path]]:
    """A folder's tables by split, of the first file type found. Several files are shards of one
    table."""
    tables = next(filter(None, ([p for p in files if p.suffix.lower() == s] for s in TABLES)), [])
    found: dict[str, list[Path]] = {}
    for path in natsorted(tables, key=str):
        name, word = _SHARD.sub("", path.stem), splits.split_in(path.stem)
        if name == path.stem and word:  # What is numbered after the split's name is its shards.
            name = re.sub(f"(?i)({word}.*?){_NUMBERING}", r"\1", name)
        folders = [part for part in path.parent.relative_to(folder).parts if splits.split_in(part)]
        if not word and (folders or name == path.stem):
            name = "".join(folders[-1:])
        found.setdefault(name, []).append(path)
    return found


def check_shards(folder: Path, shards: Sequence[Path], others: Sequence[Path]) -> None:
    """`others` are all of the folder's tables. Those of the same split must share a home, apart
    from folders such as year=2024, which partition one table by a key."""
    kinds = {path: splits.kind_of(path.relative_to(folder)) for path in others}
    homes = (p.parent.relative_to(folder).parts for p in others if kinds[p] == kinds[shards[0]])
    _check_one_set(folder, {Path(*(x for x in home if "=" not in x)) for home in homes}, "one")
    if len(shards) > 1 and shards[0].suffix.lower() != ".parquet":
        raise DataError(f"{folder}: holds several tables; give one, such as {shards[0]}")
    named = [(int(m[1]), int(m[2])) for path in shards if (m := _SHARD.search(path.stem))]
    if any(not total == len(shards) == len(set(named)) for _, total in named):
        held = f"{len(dict(named))} of the split's {named[0][1]} shards"
        assume(folder, f"has {held}, in {len(shards)} files, and all are read")


def _check_one_set(folder: Path, homes: Collection[Path], remedy: str) -> None:
    if len(homes) > 1:
        names = ", ".join(sorted(map(str, homes))[:3])
        raise DataError(f"{folder}: holds several data sets ({names}); give {remedy}")


def are_shards(files: Sequence[Path]) -> bool:
    return any(path.suffix == ".parquet" and _SHARD.search(path.stem) for path in files)
