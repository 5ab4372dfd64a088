"""Telling a file's format by its first bytes, and refusing those that are never read."""

from __future__ import annotations

import zipfile
from pathlib import Path

from na_compiler.data.arrays import open_archive
from na_compiler.data.stores import containers
from na_compiler.data.stores.containers import Openers
from na_compiler.errors import DataError
from na_compiler.files import note_input, reading

_HDF5, _MATLAB_HDF5 = b"\x89HDF", b"MATLAB 7.3"
_FROM_TORCH = (
    "which is never loaded, since it can run code; if you trust it, convert it with "
    'x, y = torch.load("{}"); numpy.savez("data.npz", x=x, y=y)'
)
_REFUSED = {
    b"version https://git-lfs": "is a Git LFS pointer, not the data; run `git lfs pull`",
    b"MATLAB": "is a MATLAB .mat file; convert it with "
    'm = scipy.io.loadmat("{}"); numpy.savez("data.npz", x=m["X"], y=m["y"])',
    b"\xd0\xcf\x11\xe0": "is an old Excel .xls file; save it as .xlsx or CSV",
    b"ARROW1": "is an Arrow file; convert it with "
    'pandas.read_feather("{}").to_parquet("data.parquet")',
    b"\x80\x02\x8a\nl\xfc": f"is a PyTorch .pt file, {_FROM_TORCH}",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "is a pickle, which is never loaded; save the data with numpy.savez",
    ),
}


def format_of(path: Path) -> str:
    """By its first bytes: npz, hdf5, safetensors, parquet, xlsx, json, or "" for the rest."""
    if path.is_dir():
        return ""
    try:
        with note_input(path).open("rb") as file:
            magic = file.read(2**12 + 4)
    except OSError as error:
        raise DataError(f"{path}: cannot be read ({error.strerror}); check the path") from error
    if not magic:
        raise DataError(f"{path}: the file is empty; save or copy the data again")
    # HDF5 may begin with a block of its writer's own, as MATLAB's does.
    if any(magic[at : at + 4] == _HDF5 for at in (0, 512, 1024, 2048, 4096)):
        return "matlab" if magic.startswith(_MATLAB_HDF5) else "hdf5"
    is_json = path.name.lower().removesuffix(".gz").endswith((".json", ".jsonl", ".ndjson"))
    if is_json and b"git-lfs" not in magic[:32]:
        return "json"
    if containers.is_safetensors(magic):
        return "safetensors"
    for start, cause in _REFUSED.items():
        if magic.startswith(start):
            raise DataError(f"{path}: {cause.format(path.name)}")
    if not magic.startswith(b"PK\x03\x04"):
        return {b"PAR1": "parquet", b"PK\x05\x06": "npz"}.get(magic[:4], "")
    with reading(str(path)), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(name.endswith("data.pkl") for name in members):
        raise DataError(f"{path}: is a PyTorch .pt file, {_FROM_TORCH.format(path.name)}")
    return "xlsx" if "xl/workbook.xml" in members else "npz"


def named_arrays(path: Path, kind: str) -> Openers | None:
    if kind == "npz":
        return dict(open_archive(path))
    if kind == "matlab":
        return containers.open_hdf5(path, reverses=True)
    opener = {"hdf5": containers.open_hdf5, "safetensors": containers.open_safetensors}.get(kind)
    return opener(path) if opener else None
