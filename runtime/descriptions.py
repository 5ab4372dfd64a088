"""Reads the TOML files that describe hardware into dataclasses, whose fields say what is valid."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Collection
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from na_compiler.errors import Error, OptionError, brief
from na_compiler.files import PathLike, note_input

Count = Annotated[int, 1]
"""A whole number from 1. Any other number may be 0."""
_T = TypeVar("_T")


def read_description(
    kind: type[_T], given: PathLike, folder: Path, names: Collection[str], what: str, newest: int
) -> _T:
    """Read the file `given`, or the one in `folder` if it is one of the built-in `names`.

    `what` names the kind of file in errors, and `newest` is the last format version that is known.
    A dataclass may refuse its values by raising a ValueError.
    """
    path = folder / f"{given}.toml" if given in names else note_input(Path(given))
    if not path.suffix and not path.exists():
        raise OptionError(f"{what} '{given}' is unknown; use {', '.join(names)} or a .toml file")
    try:
        stored = tomllib.loads(path.read_text("utf-8-sig"))
        if _value(Count, stored.pop("format_version", 1), "'format_version'") > newest:
            raise Error(f"{given}: has a newer format than this release reads; upgrade na-compile")
        return _table(kind, stored | {"name": Path(given).name}, "")
    except (OSError, ValueError) as error:
        raise Error(
            f"{given}: is no {what} ({brief(error)}); start from a copy of one in {folder}"
        ) from error


def _table(kind: Any, given: dict[str, Any], where: str) -> Any:
    known = {field.metadata.get("key", field.name): field for field in fields(kind)}
    hints, values = get_type_hints(kind, include_extras=True), {}
    for key in sorted(given.keys() - known):
        title = f"[{key}]" if isinstance(given[key], dict) else f"'{key}'"
        raise ValueError(f"{title}{where} is unknown")
    for key, field in known.items():
        hint = hints[field.name]
        hint = get_args(hint)[0] if isinstance(hint, UnionType) else hint
        title = f"[{key}]" if is_dataclass(hint) else f"'{key}'{where}"
        if key in given:
            values[field.name] = _value(hint, given[key], title)
        elif field.default is MISSING and field.default_factory is MISSING:
            raise ValueError(f"{title} is missing")
    return kind(**values)


def _value(hint: Any, given: Any, title: str) -> Any:
    if is_dataclass(hint):
        if not isinstance(given, dict):
            raise ValueError(f"{title} must be one table, under a heading with single brackets")
        return _table(hint, given, f" in {title}")
    if not _is_a(hint, given):
        raise ValueError(f"{title} must be {_in_words(hint)}")
    return given


def _is_a(hint: Any, given: Any, least: int = 0) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is list:
        return (
            isinstance(given, list) and given != [] and all(_is_a(arguments[0], x) for x in given)
        )
    if origin is Annotated:
        return _is_a(arguments[0], given, arguments[1])
    if origin is Literal:
        return given in arguments
    if hint in (int, float):
        return type(given) in (int, hint) and least <= given < math.inf
    return isinstance(given, hint)


def _in_words(hint: Any, least: int = 0) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is list:
        return f"a list in which each entry is {_in_words(arguments[0])}"
    if origin is Annotated:
        return _in_words(*arguments)
    if origin is Literal:
        return " or ".join(f'"{choice}"' for choice in arguments)
    numbers = {int: f"a whole number from {least}", float: f"a number from {least}"}
    return {**numbers, bool: "true or false", str: "text"}[hint]
