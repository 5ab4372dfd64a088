"""Small Fashion-MNIST models and some of its images, made by examples/train_demo.py."""

from __future__ import annotations

from pathlib import Path

from na_compiler.errors import Error
from na_compiler.files import PathLike, replacing

MODEL = Path(__file__).with_name("fashion.onnx")
DATA = Path(__file__).with_name("fashion.npz")
_SAVED = {
    "float.onnx": Path(__file__).with_name("fashion-float.onnx"),
    "qat.onnx": MODEL,
    "train.npz": Path(__file__).with_name("fashion-train.npz"),
    "test.npz": DATA,
}


def save(folder: PathLike) -> list[Path]:
    """Copy the demo's files into `folder`. A different file of the same name is never replaced."""
    contents = {Path(folder, name): source.read_bytes() for name, source in _SAVED.items()}
    for path, content in contents.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != content):
            raise Error(f"{path}: exists already; remove it, or choose another folder")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    return list(contents)
