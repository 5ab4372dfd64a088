"""The table of exports. `na-compile export` finds one by its flag, or by the output's ending."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from na_compiler.exports.library import export_library
from na_compiler.exports.nir import export_nir
from na_compiler.exports.plain_c import export_c
from na_compiler.files import PathLike


class Export(NamedTuple):
    write: Callable[..., dict[str, Any]]
    """Takes the model, the output's path and the options. Its result lists the `files`, and may
    have a `summary`."""
    usage: str
    ending: str
    options: tuple[str, ...] = ()
    flag: str | None = None
    """An option that it cannot do without, and that chooses it whatever the ending."""


EXPORTS = [
    Export(export_nir, "-o SNN.nir", ".nir", ("reader", "input_shape")),
    Export(export_c, "-o NAME.c", ".c", ("input_shape",)),
    Export(
        export_library,
        "-o FAST.onnx --library LIB.so",
        ".onnx",
        ("library", "target", "cpu", "input_shape"),
        "library",
    ),
]
"""The first is also the one for an ending that none of them has."""


def find_export(path: PathLike, options: Mapping[str, Any]) -> Export | None:
    """None if the options do not go with the export that they, or the path, ask for."""
    flagged = (each for each in EXPORTS if each.flag in options)
    named = (each for each in EXPORTS if each.ending == Path(path).suffix.lower())
    found = next(flagged, None) or next(named, EXPORTS[0])
    return found if {found.flag} - {None} <= set(options) <= set(found.options) else None
