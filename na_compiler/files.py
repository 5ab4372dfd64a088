"""Atomic writing: a failure or an interrupt leaves the earlier file intact."""

from __future__ import annotations

import errno
import gzip
import os
import secrets
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from na_compiler import limits
from na_compiler.errors import DataError, Error, OptionError, brief

PathLike = str | os.PathLike[str]
_INPUTS: ContextVar[list[Path] | None] = ContextVar("inputs", default=None)
DAMAGE = (OSError, EOFError, ValueError, zlib.error, struct.error)
"""What any library may raise for a file that is cut short or damaged."""
LONGEST_LINE = 2**26
_ENDINGS = {
    "an ONNX model": ".onnx .pb",
    "a NIR graph": ".nir .h5 .hdf5 .hdf",
    "a shared library": ".so .dll .dylib .pyd",
    "arrays or a table": ".npz .csv .tsv",
    "a web page": ".html .htm",
    "source code": ".c .h .cc .cpp .hpp .py .js .v",
    "an object file": ".o .obj .a .lib .exe .elf .hex .wasm",
    "a model of another tool": ".tflite .pt .pth .keras .safetensors .ort .mlmodel .engine",
    "a file of another format": ".json .xml .yaml .yml .toml .pkl .parquet .xlsx .mat .pdf .png",
}


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """A context, for a command or a public function, in which no file that was read may be
    overwritten."""
    token = _INPUTS.set([] if (outer := _INPUTS.get()) is None else outer)
    try:
        yield
    finally:
        _INPUTS.reset(token)


def note_input(path: Path) -> Path:
    if (inputs := _INPUTS.get()) is not None:
        inputs.append(path)
    return path


@contextmanager
def needing_space() -> Iterator[None]:
    """A context in which samples may go to a temporary file, whose disk may be full."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise
        raise Error(
            f"{tempfile.gettempdir()}: has no room for a temporary copy of the samples "
            f"({error.strerror}); free some space, or set TMPDIR to another folder"
        ) from error


@contextmanager
def reading(label: str, *own: type[Exception]) -> Iterator[None]:
    """A context that blames a file for a library's errors, and for these of its `own`."""
    blamed: tuple[type[Exception], ...] = (*DAMAGE, *own, RuntimeError, zipfile.BadZipFile)
    try:
        with needing_space():
            yield
    except DataError:
        raise
    except blamed as error:
        raise DataError(
            f"{label}: is cut short or damaged ({brief(error)}); save or copy it again"
        ) from error


def text_lines(path: Path, encoding: str | None) -> Iterator[str]:
    allowed = max(limits.FREE_ARCHIVE_BYTES, path.stat().st_size * limits.MAX_ARCHIVE_RATIO)
    with path.open("rb") as file:
        opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with reading(str(path)), opener(path, "rt", encoding=encoding or "utf-8") as text:
        try:
            while line := text.readline(LONGEST_LINE):
                if (allowed := allowed - len(line)) < 0 or len(line) == LONGEST_LINE:
                    raise DataError(f"{path}: expands past the limit for a table; save it as .npy")
                if "\0" in line:
                    raise UnicodeError
                yield line.removeprefix("\ufeff")
        except UnicodeError as error:
            raise DataError(
                f"{path}: is no text in {encoding or 'UTF-8'}, and in no other format known here; "
                "name its encoding, such as --encoding cp1252 or --encoding utf-16"
            ) from error


def check_ending(path: PathLike, written: str) -> None:
    """Refuse a file name whose ending belongs to another format. Unknown endings are allowed."""
    ending = Path(path).suffix.lower()
    promised = [name for name, endings in _ENDINGS.items() if ending in endings.split()]
    if promised and written not in promised:
        raise OptionError(
            f"{path}: is named like {promised[0]}, but what is written here is {written}; "
            f"end the name with {_ENDINGS[written].split()[0]}"
        )


def check_writable(path: PathLike, *inputs: object) -> None:
    """Fail now, not after a long computation, if `path` cannot or must not be written.

    `inputs` are those that have not been read yet. Any that is not a path is ignored.
    """
    target = Path(path)
    if target.is_dir():
        raise Error(f"{path}: is a folder; give a file name")
    if not target.parent.is_dir():
        raise Error(f"{path}: the folder {target.parent} does not exist; create it first")
    paths = [Path(source) for source in inputs if isinstance(source, (str, os.PathLike))]
    for source in (*paths, *(_INPUTS.get() or ())) if target.is_file() else ():
        if source.exists() and target.samefile(source):
            raise Error(f"{path}: the output would overwrite an input; choose another name")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has succeeded."""
    check_writable(path)
    target = Path(path).resolve()
    # A device or a pipe, such as /dev/null, is written to and never renamed over.
    special = target.exists() and not target.is_file()
    scratch = target if special else target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        yield scratch
        if not special:
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
    except OSError as error:
        raise Error(
            f"{path}: cannot be written ({error.strerror or error}); "
            "free some space or choose another folder"
        ) from error
    finally:
        if not special:
            scratch.unlink(missing_ok=True)
