"""Finding the parts of an output that have a scale of their own, such as boxes beside scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_SPAN, _STEP = 16, 9
"""Two ratios of variances: the widest within one part, and the gap that always starts a new part.
"""
_SHORT = 16
_LONG, _MANY = 64, 512
"""A row longer than _LONG needs _MANY values for each entry, or its scales differ by chance."""
_FEWEST = 4
"""The fewest values from which an entry's spread can be estimated."""


@dataclass(frozen=True)
class Parts:
    axis: int = 0
    """The axis of one sample along which the parts lie."""
    labels: tuple[int, ...] = (0,)
    """The part of each entry along that axis. Entries past the end belong to the last part."""
    masked: bool = False
    """True if values far below zero are a mask."""

    @property
    def count(self) -> int:
        return max(self.labels) + 1

    def along(self, size: int) -> np.ndarray:
        return np.array(self.labels)[np.minimum(np.arange(size), len(self.labels) - 1)]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum for each part, of an array like one sample."""
        return np.bincount(
            self.along(values.shape[self.axis]), _by_entry(values, self.axis), self.count
        )


def find_parts(
    counts: np.ndarray, sums: np.ndarray, squares: np.ndarray, zeros: np.ndarray, masked: bool
) -> Parts:
    """Split an output into parts, along the axis where the scales of its entries differ most."""
    best, widest = Parts(masked=masked), 1.0
    means, spreads = sums / np.maximum(counts, 1), scatter(counts, sums, squares)
    for axis in range(counts.ndim):
        if means.min() >= 0 and np.allclose(means.sum(axis), 1, atol=1e-2):
            continue  # Probabilities that add up to 1 share one scale.
        n, total, square, zero, spread = (
            _by_entry(x, axis) for x in (counts, sums, squares, zeros, spreads)
        )
        variances = spread / np.maximum(n, 1)
        # An entry that is mostly 0 varies little because it is rare, not because it is fine.
        telling = (spread > 0) & (2 * zero <= n) & (n >= _FEWEST)
        span = _SPAN * (max(_MANY / max(n.max(), 1), 1) if len(n) > _LONG else 1)
        labels, ratio = _grouped(variances, telling, (total > 0) & (square <= total), span)
        if ratio > widest:
            best, widest = Parts(axis, tuple(labels.tolist()), masked), ratio
    return best


def scatter(counts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each element's sum of squared distances from its mean, ignoring float32 rounding."""
    found = squares - sums**2 / np.maximum(counts, 1)
    return np.where(found > 1e-13 * squares, found, 0)


def _by_entry(values: np.ndarray, axis: int) -> np.ndarray:
    return values.sum(tuple(i for i in range(values.ndim) if i != axis))


def _grouped(
    variances: np.ndarray, telling: np.ndarray, chances: np.ndarray, span: float
) -> tuple[np.ndarray, float]:
    """Each entry's part, and the ratio of the first part's scale to the last one's.

    `chances` are the entries that stay within 0 and 1. A long row of them is scores of classes,
    some of which the samples merely lack, so only a clear gap divides it.
    """
    labels, order = np.zeros(len(variances), int), np.argsort(-variances, kind="stable")
    part, top, previous = 0, order[0], order[0]
    for i in order:
        if telling[i]:
            scores = len(order) > _SHORT and chances[i] and chances[top]
            wide = not scores and variances[top] > span * variances[i]
            if wide or variances[previous] > _STEP * variances[i]:
                part, top = part + 1, i
            previous = i
        labels[i] = part
    return labels, float(variances[order[0]] / variances[top]) if part else 1.0
