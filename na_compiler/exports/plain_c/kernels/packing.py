"""Weights as 32-bit words."""

from __future__ import annotations

import numpy as np


def fit(values: np.ndarray, bits: int) -> bool:
    return bool(-(2 ** (bits - 1)) <= values.min() and values.max() < 2 ** (bits - 1))


def in_blocks(weight: np.ndarray, block: int) -> np.ndarray:
    """[outputs, inputs, height, width] as [block, height, width, inputs, outputs of the block]."""
    padded = np.pad(weight, [(0, -len(weight) % block), *[(0, 0)] * 3])
    return padded.reshape(-1, block, *weight.shape[1:]).transpose(0, 3, 4, 2, 1)


def words(fields: np.ndarray, bits: int) -> np.ndarray:
    """The first field of each word takes its lowest bits, whatever the target's byte order."""
    shifts = np.arange(0, 32, bits, dtype=np.uint32)
    return np.bitwise_or.reduce(fields.astype(np.uint32).reshape(-1, 32 // bits) << shifts, 1)
