"""Digests of a run's model and data, by which `--resume` notices that either has changed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import nn

from na_compiler.data import Dataset

_READING = ("divide", "mean", "std", "resize", "crop", "shuffle", "label_offset")
"""The data options that an error can name. A change to any other shows in the digests."""
_MOST_VALUES, _MOST_FILES = 2**28, 2048
"""A data set with more values or files than these is hashed on evenly spaced samples."""


def digest(arrays: Iterable[np.ndarray]) -> str:
    found = hashlib.sha256()
    for array in arrays:
        plain = np.ascontiguousarray(array)
        found.update(repr(plain.tolist()).encode() if plain.dtype.hasobject else plain.tobytes())
    return found.hexdigest()[:16]


def of_module(module: nn.Module | None) -> str | None:
    if module is None:
        return None
    tensors = (t for t in module.state_dict().values() if isinstance(t, torch.Tensor))
    return digest(t.cpu().contiguous().reshape(-1).view(torch.uint8).numpy() for t in tensors)


def of_data(data: Dataset, labels: np.ndarray | None) -> dict[str, Any]:
    """The entries of a run that describe its data. `labels` are its classes, if it has any."""
    count = _MOST_FILES if data.found.are_files else _MOST_VALUES // max(data.values_per_sample, 1)
    some = data.evenly(max(count, 16))
    targets: Iterable[np.ndarray] = [] if labels is None else [labels]
    if labels is None and data.truth is not None:
        targets = (some.targets(slice(i, i + 256)) for i in range(0, len(some), 256))
    return {
        **{name: np.asarray(getattr(data.data, name)).tolist() for name in _READING},
        "samples": len(data),
        "inputs": digest(x for batch in some.batches(256) for x in batch.values()),
        "targets": digest(targets),
    }
