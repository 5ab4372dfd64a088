"""Finding recordings in DATA. One recording is the columns t, x, y and p of its events."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data.account import is_hidden, of_files
from na_compiler.data.arrays import Fetched
from na_compiler.data.found import Found, Labels
from na_compiler.data.media.folders import files_below, folder_labels
from na_compiler.data.settings import Reading
from na_compiler.data.stores.formats import format_of, named_arrays
from na_compiler.data.stores.objects import ORIGIN, as_array
from na_compiler.errors import DataError, require
from na_compiler.files import note_input, reading

FIELDS = ("t", "x", "y", "p")
_CAMERA = (".aedat", ".aedat4", ".es", ".evt")
_ALSO_TEXT = (".dat", ".raw")
"""Prophesee's files have these endings, which other files have too."""
_ARRAYS = (".npy", ".npz", ".h5", ".hdf5")
_LOOKED_AT = 32


@dataclass
class Recordings:
    origin: str
    count: int
    events: Callable[[int], Any]
    """Gives a recording's columns by name."""
    found: Found
    """Their labels and names. It has no rows yet."""


def holds_events(source: Any) -> bool:
    if not isinstance(source, (str, os.PathLike)):
        return _are_columns(source) or _are_columns(_first_recording(source))
    if (path := Path(source)).is_dir():
        files = (x for x in files_below(path, None) if not is_hidden(x.name))
        return any(map(_is_recording, itertools.islice(files, _LOOKED_AT)))
    return path.is_file() and _is_recording(path)


def find_recordings(options: Reading) -> Recordings:
    """For a source that `holds_events`."""
    source = options.source
    if not isinstance(source, (str, os.PathLike)):
        return _of_object(source)
    if not (path := Path(source)).is_dir():
        return _of_columns(str(path), _columns(path))
    files = list(files_below(path, options.order))
    paths = [x for x in files if not is_hidden(x.name) and _is_recording(x)]
    labels, names = folder_labels(path, paths), [x.relative_to(path).as_posix() for x in paths]
    found = Found({}, None if labels is None else lambda: labels, names, are_files=True, read=paths)
    found.choices += of_files(path, files, paths, options.labels, options.classes)

    def events(index: int) -> Any:
        inner = _of_columns(str(paths[index]), _columns(paths[index]))
        if inner.count > 1:
            raise DataError(f"{inner.origin}: holds {inner.count} recordings; give that file alone")
        return inner.events(0)

    return Recordings(str(path), len(paths), events, found)


def _has_fields(x: Any) -> bool:
    names = x if isinstance(x, Mapping) else getattr(getattr(x, "dtype", None), "names", None)
    return all(name in (names or ()) for name in FIELDS)


def _are_columns(x: Any) -> bool:
    """False for samples `x` and labels `y` that only happen to lie beside a `t` and a `p`."""
    return _has_fields(x) and np.ndim(x["x"]) == 1


def _first_recording(source: Any) -> Any:
    """What would be the first recording in a list, a data set, or a pair with labels."""
    for _ in range(2):
        is_numeric = hasattr(source, "dtype") and source.dtype != object
        is_table = hasattr(source, "columns") or hasattr(source, "column_names")
        is_row = hasattr(source, "__getitem__") and hasattr(source, "__len__")
        if is_numeric or is_table or isinstance(source, (str, Mapping)) or not is_row:
            break
        with reading(ORIGIN):
            source = source[0] if len(source) else None
    return source


def _is_camera_file(path: Path) -> bool:
    if path.suffix.lower() not in _ALSO_TEXT:
        return path.suffix.lower() in _CAMERA
    with reading(str(path)), path.open("rb") as file:
        start = file.read(2**12)
    return start.startswith(b"% ") and b"\0" in start


def _is_recording(path: Path) -> bool:
    if path.suffix.lower() == ".npy":
        with reading(str(path)), path.open("rb") as file:
            header = file.read(2**9).partition(b"\n")[0]
        return all(f"'{name}'".encode() in header for name in FIELDS)
    if path.suffix.lower() in _ARRAYS:
        arrays = named_arrays(path, format_of(path)) or {}
        return _has_fields(arrays) and len(arrays["x"]().shape) == 1
    return _is_camera_file(path)


def _columns(path: Path) -> Any:
    if _is_camera_file(note_input(path)):
        faery = require("faery", "cameras", f"reading the camera's file {path}")
        with reading(str(path)):
            return faery.events_stream_from_file(path).to_array()
    if (arrays := named_arrays(path, format_of(path))) is None:
        with reading(str(path)):
            return np.load(path, mmap_mode="r", allow_pickle=False)
    wanted = (*FIELDS, "counts", "labels", "label")
    return {name: arrays[name]() for name in wanted if name in arrays}


def _of_columns(origin: str, columns: Any) -> Recordings:
    """All events lie in one set of columns. `counts` says how many each recording has."""
    others = columns if isinstance(columns, Mapping) else {}
    shapes = {tuple(columns[name].shape) for name in FIELDS}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
        raise DataError(f"{origin}: t, x, y and p differ in length; save one of each for an event")
    counts = np.asarray(others["counts"][:]) if "counts" in others else np.array(shape)
    if counts.dtype.kind not in "iu" or counts.min(initial=0) < 0 or counts.sum() != shape[0]:
        raise DataError(
            f"{origin}: `counts` does not add up to its {shape[0]:,} events; "
            "save the number of events of each recording"
        )
    ends, found = np.cumsum([0, *counts.reshape(-1).tolist()]), Found({})
    if (labels := others.get("labels", others.get("label"))) is not None:
        found.labels = lambda: Labels(origin, labels)

    def events(index: int) -> Any:
        part = np.arange(ends[index], ends[index + 1])  # A slice would unpack all before it again.
        return {name: columns[name][part] if len(part) else [] for name in FIELDS}

    return Recordings(origin, len(ends) - 1, events, found)


def _of_object(source: Any) -> Recordings:
    if _has_fields(source):
        columns = (
            {k: as_array(x) for k, x in source.items()} if hasattr(source, "items") else source
        )
        return _of_columns(ORIGIN, columns)
    found = Found({})
    if isinstance(source, tuple) and len(source) == 2 and not _has_fields(source[1]):
        source, labels = source
        source = [source] if _has_fields(source) else source
        found.labels = lambda: Labels(ORIGIN, np.atleast_1d(as_array(labels)))
    if _has_fields(source[0]):
        return Recordings(ORIGIN, len(source), source.__getitem__, found)

    def targets(cut: slice) -> np.ndarray:
        return np.stack([as_array(source[i][1]) for i in range(cut.start, cut.stop)])

    shape = (len(source), *np.shape(source[0][1]))
    found.labels = lambda: Labels(ORIGIN, Fetched(ORIGIN, shape, targets))
    return Recordings(ORIGIN, len(source), lambda index: source[index][0], found)
