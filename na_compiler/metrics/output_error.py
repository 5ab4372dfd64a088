"""The error of one output against the source's, relative to how much that output varies.

An output is split into parts that have their own scale, and the worst part counts. A part's spread
is how much its elements vary between samples. So a constant offset counts for nothing, and a large
coordinate cannot hide the error in a small score. An error of 1 is no better than always answering
with the mean. Only sums are kept, so the number of samples is not limited.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from na_compiler.metrics.parts import Parts, find_parts, scatter

BROKEN = 1e6
"""The error of an output that is NaN or infinite where the source's is a number."""
_HUGE, _LOW, _FAR_BELOW = 1e30, -500, 20
"""Values larger than _HUGE are never compared. A value below _LOW counts as a mask if only some
samples have it, and it is _FAR_BELOW times further out than the other values at its place."""
_ROUNDING = 2.0**-22
_CLASSES = 10
"""In a row with at least this many entries, an offset that all share can hide the error in their
differences, so both are measured."""
_LONG, _EVERY = 2**14, 13
"""An axis longer than _LONG, such as a vocabulary, is sampled at every _EVERY-th entry."""
_NEARLY_ALL = 0.9


class OutputError:
    """Accumulates the error of a numeric output, batch by batch."""

    def __init__(self) -> None:
        self.broken = False
        self._sums: dict[str, np.ndarray] = {}
        """Separate sums for the ordinary values, the very low ones and the rows' means."""
        self._largest: Counter[int] = Counter()
        self._whole_rows = True

    def add(
        self, ours: np.ndarray, theirs: np.ndarray, real: np.ndarray | bool = True
    ) -> OutputError:
        """Add a batch. `real` broadcasts to it, and is False where an element is padding."""
        if theirs.ndim < 2:
            ours, theirs = ours.reshape(-1, 1), theirs.reshape(-1, 1)
        if not theirs.size:
            return self
        if theirs.size == len(theirs) * max(theirs.shape[1:]):
            self._largest.update(theirs.reshape(len(theirs), -1).argmax(1).tolist())
        real = np.broadcast_to(real, theirs.shape)
        ours, theirs, real = (_thinned(x) for x in (ours, theirs, real))
        ours, theirs = ours.astype(np.float64), theirs.astype(np.float64)
        finite, numbers = np.abs(theirs) < _HUGE, np.abs(ours) < _HUGE
        self.broken |= bool((real & finite & ~numbers).any())
        theirs = np.where(finite, theirs, 0)
        gaps = np.where(finite & numbers, ours, theirs) - theirs
        gaps[np.abs(gaps) <= _ROUNDING * np.abs(theirs)] = 0
        low = theirs < _LOW
        self._add("high", theirs, gaps, real & finite & ~low)
        if low.any():
            self._add("low", theirs, gaps, real & low)
        self._whole_rows &= bool(finite.all()) and theirs.shape[-1] == self._sums["high"].shape[-1]
        if theirs.shape[-1] >= _CLASSES:
            mean, gap = (x.mean(-1, keepdims=True) for x in (theirs, gaps))
            self._add("rows", mean, gap, np.asarray(real.all(-1, keepdims=True)))
        return self

    def _add(self, key: str, values: np.ndarray, gaps: np.ndarray, chosen: np.ndarray) -> None:
        """Accumulate each element's count, sum, sum of squares, zeros and squared error."""
        values, gaps = values * chosen, gaps * chosen
        terms = (chosen, values, values**2, chosen & (values == 0), gaps**2)
        self._sums[key] = _added(self._sums.get(key), np.array([x.sum(0) for x in terms]))

    def parts(self) -> Parts:
        if not self._sums:
            return Parts()
        masked = self._has_mask()
        return find_parts(*self._kept(masked)[:4], masked)  # type: ignore[call-arg]

    def _has_mask(self) -> bool:
        if "low" not in self._sums:
            return False
        high, low = (self._sums[key] for key in ("high", "low"))
        high, low = _added(0 * low, high), _added(0 * high, low)
        both = (high[0] > 0) & (low[0] > 0)
        if not both.any():
            return False
        size = (high[2][both].sum() / high[0][both].sum()) ** 0.5
        return bool(low[1][both].sum() / low[0][both].sum() < -_FAR_BELOW * size)

    def _kept(self, masked: bool) -> np.ndarray:
        return _added(None if masked else self._sums.get("low"), self._sums["high"])

    def totals(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        """For each part: its squared error and squared spread, with and without the rows' means."""
        if not self._sums:
            return np.zeros(2 * parts.count), np.ones(2 * parts.count)
        sums = self._kept(parts.masked)
        gaps, spreads = parts.totals(sums[4]), parts.totals(scatter(*sums[:3]))
        # Without two samples that differ, the values' own size is all there is to go by.
        sizes = parts.totals(sums[2])
        spreads = np.where(spreads > 0, spreads, np.where(sizes > 0, sizes, 1))
        rest = gaps, spreads
        across = parts.count == 1 or parts.axis < sums.ndim - 2
        if "rows" in self._sums and "low" not in self._sums and self._whole_rows and across:
            rows = self._sums["rows"]
            shared = (sums.shape[-1] * parts.totals(x) for x in (rows[4], scatter(*rows[:3])))
            left = [np.maximum(x - part, 0) for x, part in zip(rest, shared, strict=True)]
            rest = tuple(np.where(left[1] > 1e-6 * spreads, left, rest))
        return np.concatenate([gaps, rest[0]]), np.concatenate([spreads, rest[1]])

    def error(self, parts: Parts | None = None) -> float:
        gaps, spreads = self.totals(parts or self.parts())
        return BROKEN if self.broken else min(float((gaps / spreads).max() ** 0.5), BROKEN)

    def against_size(self) -> float:
        """The plain relative error: the norm of the differences over the norm of the unmasked
        values."""
        if self.broken or not self._sums:
            return BROKEN * self.broken
        sums = self._kept(self._has_mask())
        return min(float(sums[4].sum() / max(sums[2].sum(), 1e-300)) ** 0.5, BROKEN)

    @property
    def has_classes(self) -> bool:
        """True if the output is a row of scores on one scale, whose largest entry varies by
        sample."""
        return varies(self._largest) and self.parts().count == 1

    def weights(self) -> Weights:
        parts = self.parts()
        counts = self._kept(parts.masked)[0]
        return Weights(parts, counts.sum() / parts.count / self.totals(parts)[1][: parts.count])


class Weights:
    """Weights that turn the error into a loss: the weighted mean squared difference equals it."""

    def __init__(self, parts: Parts, by_part: np.ndarray) -> None:
        self.parts, self.by_part = parts, by_part

    def of(self, theirs: np.ndarray) -> np.ndarray:
        """The weight of each element of the source's output. It is 0 where there is a mask."""
        shape, axis = (*theirs.shape, 1)[: max(theirs.ndim, 2)], self.parts.axis + 1
        entries = np.arange(shape[axis]) // (
            _EVERY if axis == len(shape) - 1 and _is_long(shape) else 1
        )
        weights = self.by_part[self.parts.along(shape[axis])[entries]].astype(np.float32)
        counted = (np.abs(theirs) < _HUGE) & (theirs >= (_LOW if self.parts.masked else -_HUGE))
        weights = weights.reshape(-1, *[1] * (len(shape) - 1 - axis))
        return (weights * counted.reshape(shape)).reshape(theirs.shape)


class ClassAgreement:
    """Accumulates how often classes, or other outputs that are compared by equality, agree."""

    def __init__(self) -> None:
        self._seen: Counter[object] = Counter()
        self._same: Counter[object] = Counter()

    def add(self, ours: np.ndarray, theirs: np.ndarray, real: np.ndarray | bool = True) -> None:
        real = np.broadcast_to(real, theirs.shape)
        for counter, chosen in ((self._seen, real), (self._same, real & (ours == theirs))):
            values, counts = np.unique(theirs[chosen], return_counts=True)
            counter.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))

    @property
    def share(self) -> float:
        return self._same.total() / self._seen.total() if self._seen else 1.0

    @property
    def varies(self) -> bool:
        return varies(self._seen)

    def error(self) -> float:
        """The share of elements that differ. A value that nearly all elements have is left out."""
        wrong = self._seen.total() - self._same.total()
        easy = 0 if self.varies or not self._seen else self._same[self._seen.most_common(1)[0][0]]
        return wrong / max(self._seen.total() - easy, 1)


def varies(seen: Counter) -> bool:
    return bool(seen) and max(seen.values()) < _NEARLY_ALL * seen.total()


def _is_long(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] > _LONG


def _thinned(x: np.ndarray) -> np.ndarray:
    return x[..., ::_EVERY] if _is_long(x.shape) else x


def _added(earlier: np.ndarray | None, more: np.ndarray) -> np.ndarray:
    """The sum of two arrays. The shorter is padded with zeros, since lengths vary by batch."""
    if earlier is None:
        return more
    shape = np.maximum(earlier.shape, more.shape)
    a, b = (
        x if x.shape == tuple(shape) else np.pad(x, [(0, n) for n in shape - x.shape])
        for x in (earlier, more)
    )
    return a + b
