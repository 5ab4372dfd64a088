"""Weights in the layouts that the kernels read, as arrays of 32-bit words."""

from __future__ import annotations

import numpy as np

from na_compiler.exports.plain_c.program import BLOCK, DENSE_BLOCK


def fit(weight: np.ndarray, bits: int) -> bool:
    return bool(-(2 ** (bits - 1)) <= weight.min() and weight.max() < 2 ** (bits - 1))


def pack_rows(weight: np.ndarray, bits: int) -> np.ndarray:
    """[outputs, inputs, height, width] as [block, tap, input, output within the block]."""
    rows = _in_blocks(weight, BLOCK)
    if bits == 4:  # The low halves of a word's bytes are four outputs, and the high ones the next.
        rows = rows.reshape(-1, 2, 4).swapaxes(1, 2)
    return _words(rows + 2 ** (bits - 1), bits)


def pack_depthwise(weight: np.ndarray, bits: int) -> np.ndarray:
    """[outputs, height, width] as [tap, output]."""
    return _words(np.moveaxis(weight, 0, -1) + 2 ** (bits - 1), bits)


def pack_dense(weight: np.ndarray) -> np.ndarray:
    """[outputs, inputs, height, width] as [block, pair of inputs, output within the block,
    pair]."""
    rows = _in_blocks(weight, DENSE_BLOCK).reshape(-1, weight[0].size, DENSE_BLOCK)
    rows = np.pad(rows, [(0, 0), (0, weight[0].size % 2), (0, 0)])
    return _words(rows.reshape(len(rows), -1, 2, DENSE_BLOCK).swapaxes(2, 3) % 2**16, 16)


def _in_blocks(weight: np.ndarray, block: int) -> np.ndarray:
    padded = np.pad(weight, [(0, -len(weight) % block), *[(0, 0)] * 3])
    return padded.reshape(-1, block, *weight.shape[1:]).transpose(0, 3, 4, 2, 1)


def _words(fields: np.ndarray, bits: int) -> np.ndarray:
    """The first field of each word takes its lowest bits, whatever the target's byte order."""
    flat = np.pad(fields.reshape(-1), (0, -fields.size % (32 // bits))).astype(np.uint32)
    shifts = np.arange(0, 32, bits, dtype=np.uint32)
    return np.bitwise_or.reduce(flat.reshape(-1, 32 // bits) << shifts, 1)
