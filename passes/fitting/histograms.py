"""How large each channel's activations are, as counts in bins a quarter of an octave wide.

Its size does not depend on the number of samples, and a single outlier still leaves its mark.
"""

from __future__ import annotations

import threading

import numpy as np

BINS, PER_OCTAVE = 128, 4
_HEADROOM = 6 * PER_OCTAVE
"""How many bins lie above the largest value of the first samples."""
_SHIFT = 21
"""The shift that leaves a float32's exponent and two bits of its mantissa, which number its bin."""
_BLOCK = 2**16
GRID = 2.0 ** (np.arange(PER_OCTAVE, BINS + PER_OCTAVE) / PER_OCTAVE)
"""The thresholds to choose from, in a histogram's units."""
_BORROWED = 0.05
"""How much of the typical channel's histogram each channel gets, for what the samples lack."""
_RARER = 0.3
"""How many unseen values each bin has, as a share of those in the bin below."""


def bin_values(count: int) -> np.ndarray:
    """[BINS, count] values, evenly spread over each bin, in units. The first bin stands for 0."""
    octave, quarter = np.divmod(np.arange(BINS)[:, None], PER_OCTAVE)
    values = 2.0**octave * (1 + (quarter + (np.arange(count) + 0.5) / count) / PER_OCTAVE)
    values[0] = 0
    return values


def by_channel(x: np.ndarray, axis: int | None) -> np.ndarray:
    """`x` as [before, channels, after]."""
    if axis is None:
        return x.reshape(1, 1, -1)
    return x.reshape(int(np.prod(x.shape[:axis])), x.shape[axis], -1)


class Histogram:
    def __init__(self, axis: int | None, rest: np.ndarray, peak: float) -> None:
        """A histogram of the distances from `rest`, which has one value for each channel."""
        self.axis, self.rest = axis, rest.astype(np.float32)
        top = int(np.float32(peak or 1).view(np.int32) >> _SHIFT) + _HEADROOM
        self._first = max(top - BINS, PER_OCTAVE) // PER_OCTAVE * PER_OCTAVE
        self.unit = float(np.int32(self._first << _SHIFT).view(np.float32))
        self.counts = np.zeros((len(rest), BINS), np.int64)
        self._lock = threading.Lock()

    def levels(self, thresholds: np.ndarray) -> int:
        """About how many thresholds the largest value was, in its own channel."""
        peaks = np.where(self.counts > 0, bin_values(1)[:, 0], 0).max(1) * self.unit
        return round(float((peaks / thresholds).max()))

    def smoothed(self) -> np.ndarray:
        at_least = np.median(self.counts[:, ::-1].cumsum(1), 0)
        return self.counts + _BORROWED * np.diff(at_least, prepend=0)[::-1]

    def unseen(self) -> np.ndarray:
        """Counts for values above each channel's largest. As many new samples would have about one.

        Beside many values they weigh nothing, and beside a few they keep a range from clipping.
        """
        peaks = np.where(self.counts > 0, np.arange(BINS), 0).max(1, keepdims=True)
        above = np.arange(BINS) - peaks
        return np.where((above > 0) & (peaks > 0), _RARER ** np.maximum(above - 1, 0), 0)

    def add(self, x: np.ndarray) -> None:
        x = by_channel(x, self.axis)
        offsets = np.arange(len(self.rest), dtype=np.int32)[:, None] * BINS - self._first
        rows = max(1, max(_BLOCK, 4 * self.counts.size) // x[0].size)
        for start in range(0, len(x), rows):
            part = x[start : start + rows] - self.rest[:, None]
            bins = np.abs(part, out=part).view(np.int32)
            bins >>= _SHIFT
            np.clip(bins, self._first, self._first + BINS - 1, out=bins)
            bins += offsets
            found = np.bincount(bins.reshape(-1), minlength=self.counts.size)
            with self._lock:
                self.counts += found.reshape(self.counts.shape)
