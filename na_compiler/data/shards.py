"""Folders that hold a data set's splits as files: the hub's shards, tables, and MNIST's IDX."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from pathlib import Path

from na_compiler.data import splits
from na_compiler.data.arrays import Rows, open_array
from na_compiler.data.containers import Openers
from na_compiler.errors import DataError, warn
from na_compiler.files import note_input

_SHARD = re.compile(r"-\d{5}-of-(\d{5}).*")
_TABLES = (".parquet", ".jsonl", ".tsv", ".csv")
_IDX = re.compile(r"(.*?)(train|t10k|test)[-_](images|labels)[-._]idx\d[-._]\w+(\.gz)?")


def idx_arrays(folder: Path, files: Sequence[Path]) -> Openers:
    matches = [(match, path) for path in files if (match := _IDX.fullmatch(path.name.lower()))]
    if len(sets := sorted({match[1] for match, _ in matches})) > 1:
        raise DataError(
            f"{folder}: holds several data sets ({', '.join(sets[:3])}); "
            "give one's file of images, and its labels with --labels"
        )

    def rows(path: Path) -> Rows:
        if (array := open_array(note_input(path))) is None:
            raise DataError(f"{path}: is not an IDX file; copy it again")
        return array

    return {f"{m[3]}_{m[2]}": functools.partial(rows, path) for m, path in matches[::-1]}


def tables_by_split(folder: Path, files: Sequence[Path]) -> dict[str, list[Path]]:
    """A folder's tables by split, of the first file type found. Several files are shards of one
    table."""
    tables = next(filter(None, ([p for p in files if p.suffix.lower() == s] for s in _TABLES)), [])
    found: dict[str, list[Path]] = {}
    for path in tables:
        stem, place = _SHARD.sub("", path.stem), path.parent.relative_to(folder)
        named = _SHARD.search(path.stem) or splits.split_in(stem)
        name = (
            re.sub(r"[-_.]\d+$", "", stem)
            if named
            else place.name * bool(splits.split_in(place.name))
        )
        found.setdefault(name, []).append(path)
    return found


def check_shards(folder: Path, shards: Sequence[Path]) -> None:
    homes = sorted({path.parent.relative_to(folder) for path in shards})
    if len(homes) > 1 and not any("=" in home.name for home in homes):
        raise DataError(f"{folder}: holds several data sets; give one, such as {folder / homes[0]}")
    if len(shards) > 1 and shards[0].suffix.lower() != ".parquet":
        raise DataError(f"{folder}: holds several tables; give one, such as {shards[0]}")
    if (match := _SHARD.search(shards[0].stem)) and int(match[1]) != len(shards):
        warn(f"{folder}: has {len(shards)} of the split's {int(match[1])} shards")


def are_shards(files: Sequence[Path]) -> bool:
    return any(path.suffix == ".parquet" and _SHARD.search(path.stem) for path in files)
