"""A folder of images or sounds, whose subfolders are the classes."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from na_compiler.data.found import Labels, ordered
from na_compiler.errors import DataError
from na_compiler.files import note_input


def list_files(
    folder: Path, wanted: Callable[[Path], bool], order: str | None
) -> tuple[list[Path], Labels | None]:
    """The files in sorted order, with their folders' names as labels if they lie in folders."""
    entries = [folder / name for name in _visible(os.listdir(folder), order)]
    loose = [path for path in entries if path.is_file() and wanted(path)]
    classes = {p.name: list(filter(wanted, files_below(p, order))) for p in entries if p.is_dir()}
    if loose and any(classes.values()):
        raise DataError(
            f"{folder}: has samples both in class folders and beside them, as {loose[0].name}; "
            "move it into its class folder"
        )
    paths = [note_input(path) for group in (loose, *classes.values()) for path in group]
    if loose or not paths:
        return paths, None
    names = np.repeat(list(classes), [len(group) for group in classes.values()])
    return paths, Labels(str(folder), names, list(classes))


def _visible(names: list[str], order: str | None) -> list[str]:
    hidden = ("__MACOSX", "__pycache__", "@eaDir")
    return ordered((name for name in names if name[0] != "." and name not in hidden), order)


def files_below(folder: Path, order: str | None) -> list[Path]:
    found = []
    for root, folders, files in os.walk(folder):
        folders[:] = _visible(folders, order)
        found += [Path(root, name) for name in _visible(files, order)]
    return found
