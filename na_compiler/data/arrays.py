"""Arrays in .npy, .npz and IDX files, read a few rows at a time."""

from __future__ import annotations

import gzip
import math
import mmap
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from numpy.lib import format as npy

from na_compiler import limits
from na_compiler.errors import DataError
from na_compiler.files import reading

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


class Rows(Protocol):
    """Samples along a first axis, indexed by a slice or an array of positions."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> np.ndarray: ...


class StoredArray:
    """An array that starts at the current position of a stream, which may be compressed."""

    def __init__(
        self,
        label: str,
        stream: IO[bytes],
        shape: tuple[int, ...],
        dtype: np.dtype,
        fortran: bool = False,
    ) -> None:
        weakref.finalize(self, stream.close)
        self.label, self.shape, self.dtype = label, shape or (1,), dtype
        self._stream, self._offset, self._fortran = stream, stream.tell(), fortran
        self._row = math.prod(shape[1:]) * dtype.itemsize
        self._mapped: np.ndarray | None = None

    def check_size(self, stored: int, compressed: bool) -> StoredArray:
        """Refuse an array that is pickled, truncated or too large, judging by its header alone."""
        size = self.shape[0] * self._row
        if self.dtype.hasobject:
            raise DataError(
                f"{self.label}: holds pickled objects, which are never loaded; "
                "save one numeric array, as with np.stack"
            )
        if not compressed and self._offset + size > stored:
            raise DataError(f"{self.label}: is cut short; save or copy it again")
        if size > max(limits.FREE_ARCHIVE_BYTES, stored * limits.MAX_ARCHIVE_RATIO):
            raise DataError(
                f"{self.label}: would expand {size // max(stored, 1)} times, past the limit of "
                f"{limits.MAX_ARCHIVE_RATIO}; save it uncompressed"
            )
        if self._row > limits.MAX_SAMPLE_BYTES:
            raise DataError(
                f"{self.label}: one sample is past the limit of "
                f"{limits.MAX_SAMPLE_BYTES >> 30} GiB; put the samples along the first axis"
            )
        return self

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        with reading(self.label):
            if self._fortran or not isinstance(index, slice):
                rows = np.array(self._map()[index])
                if hasattr(mmap, "MADV_DONTNEED"):  # Else every row that was read stays in memory.
                    self._map().base.madvise(mmap.MADV_DONTNEED)  # type: ignore[union-attr]
                return rows
            start, stop, _ = index.indices(self.shape[0])
            stop = max(start, stop)
            self._stream.seek(self._offset + start * self._row)
            raw = self._stream.read((stop - start) * self._row)
            return np.frombuffer(raw, self.dtype).reshape(stop - start, *self.shape[1:])

    def _map(self) -> np.ndarray:
        """Memory-map the array. A compressed one is first unpacked into a temporary file."""
        if self._mapped is None:
            order: Any = "F" if self._fortran else "C"
            if not isinstance(self._stream, (zipfile.ZipExtFile, gzip.GzipFile)):
                self._mapped = np.memmap(
                    self._stream, self.dtype, "r", self._offset, self.shape, order
                )
                return self._mapped
            with tempfile.TemporaryFile() as spool:
                self._stream.seek(self._offset)
                shutil.copyfileobj(self._stream, spool)
                spool.flush()
                self._mapped = np.memmap(spool, self.dtype, "r", 0, self.shape, order)
        return self._mapped


class Fetched:
    """Rows that are fetched on demand, a slice at a time, by a function."""

    def __init__(
        self, label: str, shape: tuple[int, ...], fetch: Callable[[slice], np.ndarray]
    ) -> None:
        if math.prod(shape[1:]) > limits.MAX_SAMPLE_BYTES:
            raise DataError(
                f"{label}: one sample is past the limit; put samples along the first axis"
            )
        self.label, self.shape, self._fetch = label, shape, fetch

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        with reading(self.label):
            if isinstance(index, slice):
                return np.asarray(self._fetch(slice(*index.indices(self.shape[0])[:2])))
            stretches = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
            return np.concatenate([self._fetch(slice(s[0], s[-1] + 1)) for s in stretches])


class Spool:
    """Collects rows in a temporary file, so that memory does not grow with them."""

    def __init__(self, label: str) -> None:
        self.label, self.count, self._file = label, 0, tempfile.TemporaryFile()  # noqa: SIM115
        self._first: np.ndarray | None = None

    def add(self, rows: np.ndarray) -> None:
        self._first = rows[:0].copy() if self._first is None else self._first
        if rows.shape[1:] != self._first.shape[1:]:
            raise DataError(
                f"{self.label}: sample {self.count} has the shape {list(rows.shape[1:])}, unlike "
                "the first; bring all samples to one size"
            )
        self._file.write(np.asarray(rows, self._first.dtype).tobytes())
        self.count += len(rows)

    def rows(self) -> StoredArray:
        if self._first is None:
            raise DataError(f"{self.label}: holds no samples; give at least one")
        self._file.seek(0)
        shape = (self.count, *self._first.shape[1:])
        return StoredArray(self.label, self._file, shape, self._first.dtype)


def open_array(path: Path) -> StoredArray | None:
    """The .npy or IDX array in `path`, gzipped or not; None if it is neither."""
    with reading(str(path)):
        with path.open("rb") as file:
            compressed = file.read(2) == b"\x1f\x8b"
        stream: Any = gzip.open(path) if compressed else path.open("rb")  # noqa: SIM115
        magic = stream.read(4)
        stream.seek(0)
        if magic == b"\x93NUM":
            array = _npy(str(path), stream)
        elif len(magic) == 4 and magic[:2] == b"\0\0" and magic[2] in _IDX_TYPES and magic[3]:
            shape = struct.unpack(f">4x{magic[3]}I", stream.read(4 + 4 * magic[3]))
            array = StoredArray(str(path), stream, shape, np.dtype(_IDX_TYPES[magic[2]]))
        else:
            stream.close()
            return None
        return array.check_size(path.stat().st_size, compressed)


def open_archive(path: Path) -> dict[str, Callable[[], StoredArray]]:
    """The arrays of an .npz by name. Each is opened only when called for."""

    def open_member(member: zipfile.ZipInfo) -> StoredArray:
        label = f"{path}, array '{member.filename[:-4]}'"
        with reading(label), zipfile.ZipFile(path) as archive:
            array = _npy(label, archive.open(member))
            return array.check_size(member.compress_size, bool(member.compress_type))

    with reading(str(path)), zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
    if not members:
        raise DataError(f"{path}: is a zip archive without NumPy arrays; unpack it")
    return {member.filename[:-4]: partial(open_member, member) for member in members}


def _npy(label: str, stream: IO[bytes]) -> StoredArray:
    major, _ = npy.read_magic(stream)
    header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    return StoredArray(label, stream, shape, dtype, fortran)
