"""The files below a folder, and the classes that its subfolders stand for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from na_compiler.data.account import is_hidden
from na_compiler.data.found import Labels, ordered
from na_compiler.errors import DataError


def files_below(folder: Path, order: str | None, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Links are followed, unless they lead back up. A hidden folder counts as one file."""
    try:
        paths = [folder / name for name in ordered((p.name for p in folder.iterdir()), order)]
    except OSError as error:
        raise DataError(f"{folder}: cannot be read ({error.strerror}); check its rights") from error
    inner = {path: None for path in paths if path.is_dir() and not is_hidden(path.name)}
    yield from (path for path in paths if path not in inner)
    above = (*above, folder.resolve())
    for path in inner:
        yield from files_below(path, order, above) if path.resolve() not in above else ()


def folder_labels(folder: Path, paths: Sequence[Path]) -> Labels | None:
    """The names of the files' topmost folders, if they lie in folders."""
    loose = [path for path in paths if path.parent == folder]
    if 0 < len(loose) < len(paths):
        raise DataError(
            f"{folder}: has samples both in class folders and beside them, as {loose[0].name}; "
            "move it into its class folder"
        )
    classes = [p.name for p in folder.iterdir() if p.is_dir() and not is_hidden(p.name)]
    names = np.array([path.relative_to(folder).parts[0] for path in paths])
    return None if loose else Labels(str(folder), names, sorted(classes))
