"""Named arrays in HDF5 and safetensors files, and CIFAR's binary batches."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from na_compiler.data.arrays import Fetched, Rows
from na_compiler.data.splits import split_in
from na_compiler.errors import DataError, require
from na_compiler.files import note_input, reading

Openers = dict[str, Callable[[], Rows]]
_PIXELS = 3 * 32 * 32


def open_hdf5(path: Path, reverses: bool = False) -> Openers:
    """The arrays of an HDF5 file by name, with train/x as x_train. MATLAB `reverses` the axes."""
    h5py = require("h5py", "data", f"reading the HDF5 file {path}")
    with reading(str(path)):
        (file := h5py.File(path, "r")).visit((names := list[str]()).append)
        found = {n: file[n] for n in names if n[0] != "#" and isinstance(file[n], h5py.Dataset)}
        found = {name: array for name, array in found.items() if array.ndim}
    if any(name.endswith(("block0_values", "/table")) for name in found):
        raise DataError(
            f"{path}: is pandas' own kind of HDF5; convert it with "
            f'pandas.read_hdf("{path.name}").to_parquet("data.parquet")'
        )
    leaves = [name.rpartition("/")[2] for name in found]

    def rows(name: str) -> Rows:
        array = found[name]
        if array.is_virtual or array.external:
            raise DataError(f"{path}: '{name}' is stored in other files; save it in this one")
        view = array.asstr() if h5py.check_string_dtype(array.dtype) else array
        label = f"{path}, array '{name}'"
        if reverses:
            return Fetched(label, array.shape[::-1], lambda cut: view[..., cut].T)
        return Fetched(label, array.shape, view.__getitem__)

    def key(name: str, leaf: str) -> str:
        if split := split_in(name.removesuffix(leaf)):
            alike = sum(n.endswith(f"/{leaf}") and split_in(n) == split for n in found)
            return f"{leaf}_{split}" if alike < 2 else name
        return leaf if leaves.count(leaf) == 1 else "_".join(name.split("/")[::-1])

    return {key(n, leaf): functools.partial(rows, n) for n, leaf in zip(found, leaves, strict=True)}


def is_safetensors(magic: bytes) -> bool:
    return magic[8:10] == b'{"' and magic[4:8] == bytes(4)


def open_safetensors(path: Path) -> Openers:
    """The file is opened anew for each read, so that no rows stay mapped."""
    library = require("safetensors", "data", f"reading the safetensors file {path}")
    with reading(str(path), library.SafetensorError), library.safe_open(path, "numpy") as file:
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in list(file.keys())}

    def read(name: str, cut: slice) -> np.ndarray:
        with library.safe_open(path, "numpy") as file:
            if (kind := file.get_slice(name).get_dtype()).startswith(("F4", "F6", "F8")):
                raise DataError(f"{path}: '{name}' has the type {kind}; save it as float32")
            return file.get_slice(name)[cut]

    def rows(name: str) -> Rows:
        return Fetched(f"{path}, array '{name}'", shapes[name], functools.partial(read, name))

    return {name: functools.partial(rows, name) for name in shapes if shapes[name]}


def cifar_batches(path: Path, training: bool) -> list[Path]:
    """The CIFAR batch files at `path`: the file itself, or a folder's files of the wanted split."""
    if path.is_dir():
        splits = (["data_batch_*.bin", "train.bin"], ["test_batch.bin", "test.bin"])
        groups = [sorted(path.glob(ten)) or [*path.glob(hundred)] for ten, hundred in splits]
        return groups[not training] or groups[training]
    return [path] if path.suffix.lower() == ".bin" else []


def open_cifar(paths: list[Path]) -> Openers:
    """A record is a label, or CIFAR-100's coarse and fine one, and three planes of pixels."""
    parts = []
    for path in map(note_input, paths):
        size = path.stat().st_size
        width = next((n for n in (_PIXELS + 1, _PIXELS + 2) if size and not size % n), 0)
        if not width:
            raise DataError(
                f"{path}: is cut short, or is not one of CIFAR's binary batches; "
                "copy it again, or save the data as .npz"
            )
        parts.append(np.memmap(path, np.uint8, "r").reshape(-1, width)[:, -_PIXELS - 1 :])
    starts = np.cumsum([0, *map(len, parts)]).tolist()

    def pixels(cut: slice) -> np.ndarray:
        cuts = (slice(max(cut.start - at, 0), max(cut.stop - at, 0)) for at in starts)
        pieces = [part[rows, 1:] for part, rows in zip(parts, cuts, strict=False)]
        return np.concatenate(pieces).reshape(-1, 3, 32, 32)

    images = Fetched(str(paths[0]), (starts[-1], 3, 32, 32), pixels)
    return {"images": lambda: images, "labels": lambda: np.concatenate([x[:, 0] for x in parts])}
