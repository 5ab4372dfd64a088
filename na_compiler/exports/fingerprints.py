"""Fingerprints of tensors: a few numbers that any real change moves further than rounding does.

For each block of rows they are sums of all its values with fixed, irregular factors. So values that
change places or signs show too. They are compared with a tolerance, because the last bits of a
weight vary by CPU, and no rounding of the numbers to text could hide that every time.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

_BLOCKS, _SUMS, _TOLERANCE = 16, 3, 1e-5
_SMALL = 2**10
"""The fewest values in a block."""


def summary(array: np.ndarray) -> str:
    shape = "x".join(map(str, array.shape))
    if array.size <= 4 or array.dtype.kind not in "fiub":
        listed = (f"{x:.7g}" if array.dtype.kind == "f" else str(x) for x in array.flat)
        return " ".join([f"{array.dtype}[{shape}]", *listed])
    return f"{array.dtype}[{shape}] of size {_typical(array):.7g}"


def fingerprint(array: np.ndarray) -> list[str]:
    """A line for each block: its rows, their norm, and the sums."""
    if array.size <= 4 or array.dtype.kind not in "fiub":
        return []
    array = array.reshape([size for size in array.shape if size > 1])
    # A power of two, so that a change in some rows leaves the others' numbers alone.
    unit = 2.0 ** round(math.log2(_typical(array) or 1) + 2.13)
    rows, lines = array.reshape(len(array), -1), []
    count = max(1, min(_BLOCKS, len(rows), array.size // _SMALL))
    across, down = _factors(rows.shape[1], 1), _factors(len(rows), 2)
    for first, end in itertools.pairwise(len(rows) * i // count for i in range(count + 1)):
        # Compressed, so that a mask of -1e30 does not drown the values beside it.
        block = np.arcsinh(
            np.nan_to_num(rows[first:end]).astype(np.float64).clip(-1e39, 1e39) / unit
        )
        sums = ((block @ across) * down[first:end]).sum(0)
        numbers = " ".join(f"{x:.8g}" for x in (np.linalg.norm(block), *sums))
        lines.append(f"{first} to {end - 1}: {numbers}")
    return lines


def changed_rows(before: str, now: str) -> str:
    """Where two fingerprints differ, in words. Empty if they do not."""
    old, new = ([line.split(": ") for line in text.splitlines()] for text in (before, now))
    if len(old) != len(new):
        return "all rows"
    changed = []
    for (rows, ours), (_, theirs) in zip(old, new, strict=True):
        a, b = (np.array(text.split(), float) for text in (ours, theirs))
        changed += [rows] if np.abs(a - b).max() > _TOLERANCE * max(a[0], b[0]) else []
    if changed and len(changed) == len(old):
        return "all rows" if len(old) > 1 else "some rows"
    return f"rows {changed[0]}{' and others' if len(changed) > 1 else ''}" if changed else ""


def same_number(a: str, b: str) -> bool:
    """True if two words are equal, or are numbers that differ only by rounding."""
    try:
        integer = all(word.lstrip("-").isdecimal() for word in (a, b))
        return a == b or (not integer and math.isclose(float(a), float(b), rel_tol=_TOLERANCE))
    except ValueError:
        return False


def _typical(array: np.ndarray) -> float:
    sizes = np.abs(array.reshape(-1)[:: 1 + array.size // 2**16].astype(np.float64))
    sizes = sizes[(sizes > 0) & (sizes < 1e30)]
    return float(np.mean(sizes**0.5) ** 2) if len(sizes) else 0


def _factors(count: int, seed: int) -> np.ndarray:
    """Pseudo-random factors [count, sums] from 0.5 to 1.5 in size, the same with every NumPy."""
    x = (np.arange(count * _SUMS, dtype=np.uint64) + (seed << 40)) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        x = (x ^ (x >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    share = (x >> np.uint64(40)).reshape(count, _SUMS) / 2.0**23 - 1
    return share + np.copysign(0.5, share)
