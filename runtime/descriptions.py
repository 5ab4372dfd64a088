"""Reads the TOML files that describe hardware into tables, whose fields say what is valid."""

from __future__ import annotations

import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

from msgspec import Meta, Struct, ValidationError, convert

from na_compiler.errors import Error, OptionError, brief
from na_compiler.files import PathLike, note_input

Count = Annotated[int, Meta(ge=1, le=2**40)]
Whole = Annotated[int, Meta(ge=0, le=2**40)]
Bits = Annotated[int, Meta(ge=1, le=1024)]
Amount = Annotated[float, Meta(ge=0, le=1e30)]
FromOne = Annotated[float, Meta(ge=1, le=1e30)]
_T = TypeVar("_T")
Several = Annotated[list[_T], Meta(min_length=1)]
_MOST_BYTES, _MOST_DOTS = 2**20, 2000
"""Parsing a dotted key takes time and memory by the square of its depth."""


class Table(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a TOML file. It may refuse its values by raising a ValueError."""


def read_table(
    given: PathLike, folder: Path, names: Collection[str], what: str, newest: int
) -> dict[str, Any]:
    """Read the file `given`, or the one in `folder` if it is one of the built-in `names`.

    `what` names the kind of file in errors, and `newest` is the last format version that is known.
    """
    path = folder / f"{given}.toml" if given in names else note_input(Path(given))
    if not path.suffix and not path.exists():
        raise OptionError(f"{what} '{given}' is unknown; use {', '.join(names)} or a .toml file")
    with _refusing(given, folder, what):
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(_MOST_BYTES)
        if len(text) == _MOST_BYTES or text.count(".") > _MOST_DOTS:
            raise ValueError("it is too long, or too deeply nested")
        stored = tomllib.loads(text)
        if convert(stored.pop("format_version", 1), Count) > newest:
            raise Error(f"{given}: has a newer format than this release reads; upgrade na-compile")
        return stored | {"name": Path(given).name}


def as_description(
    kind: type[_T], table: dict[str, Any], given: PathLike, folder: Path, what: str
) -> _T:
    with _refusing(given, folder, what):
        return convert(table, kind)


@contextmanager
def _refusing(given: PathLike, folder: Path, what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, ValidationError, RecursionError) as error:
        raise Error(
            f"{given}: is no {what} ({brief(error)}); start from a copy of one in {folder}"
        ) from error
