"""A current as a sum of terms, each a simple linear map of one layer's spikes or of a float map.

All maps are seen as [channels, height, width]; a 1-D one has a height of 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

Pair = tuple[int, int]
Shape = tuple[int, int, int]
LANES = 16


def map_shape(shape: Sequence[int]) -> Shape:
    """Of a tensor whose first axis is the batch."""
    spatial = shape[2:]
    return (shape[1] if len(shape) > 1 else 1), math.prod(spatial[:-1]), math.prod(spatial[-1:])


def padded(channels: int) -> int:
    return -(-channels // LANES) * LANES


def is_whole(array: np.ndarray) -> bool:
    return bool((array == np.rint(array)).all())


@dataclass(frozen=True)
class Term:
    """A convolution. Output (y, x) reads from (y, x) * stride - pad on."""

    source: str
    size: Shape
    """The source's."""
    held: str
    """The source is `bits`, or a float map for each `step`, each `sample`, or `once`."""
    weight: np.ndarray
    """[out, in, kh, kw]; or, if `shift` is set, [out, kh, kw]."""
    shift: int | None = None
    """If set, output channel k reads input channel k - shift alone."""
    stride: Pair = (1, 1)
    dilation: Pair = (1, 1)
    pad: Pair = (0, 0)
    peaks: bool = False
    """Whether it is no sum over the window, but the growth of the largest running total there."""
    values: np.ndarray | None = None
    """Of a source that is a constant."""

    @property
    def kernel(self) -> Pair:
        return self.weight.shape[-2], self.weight.shape[-1]


@dataclass(frozen=True)
class Sum:
    shape: Shape
    terms: tuple[Term, ...]
    bias: np.ndarray
    flat: bool = False
    """Whether the tensor is this map flattened to a vector."""
    rounds: bool = False
    limits: tuple[float, float] | None = None
    """Whether the sum is rounded, and to what it is then clipped."""

    @staticmethod
    def of(source: str, shape: Shape, held: str) -> Sum:
        ones = np.ones(shape[0], np.float32)
        return Sum(shape, (Term(source, shape, held, ones[:, None, None], 0),), 0 * ones)

    @staticmethod
    def of_constant(name: str, values: np.ndarray, shape: Sequence[int]) -> Sum:
        """Broadcast to one sample of `shape`."""
        found, full = (
            Sum.of(name, map_shape(shape), "once"),
            np.broadcast_to(values, (1, *shape[1:])),
        )
        return replace(found, terms=(replace(found.terms[0], values=full.reshape(found.shape)),))

    @property
    def is_linear(self) -> bool:
        return not (self.rounds or self.limits or any(term.peaks for term in self.terms))

    @property
    def keeps_channels(self) -> bool:
        """Whether each term keeps its channels apart, and there is no bias."""
        return all(term.shift is not None for term in self.terms) and not self.bias.any()

    @property
    def keeps_pixels(self) -> bool:
        """Whether, besides, each output reads only the pixel in its own place."""
        return self.keeps_channels and all(
            (t.kernel, t.pad, t.size[1:]) == ((1, 1), (0, 0), self.shape[1:]) for t in self.terms
        )

    @property
    def is_bare(self) -> bool:
        """Whether it is its one source, unchanged."""
        term, *others = self.terms
        same = (term.shift, term.size) == (0, self.shape) and bool((term.weight == 1).all())
        return same and not others and self.keeps_pixels and self.is_linear

    @property
    def is_cheap(self) -> bool:
        """Whether computing it again for a second reader costs less than storing it."""
        taps = sum(math.inf if t.shift is None else math.prod(t.kernel) for t in self.terms)
        return taps <= 3 and self.is_linear

    @property
    def bound(self) -> int | None:
        """Its largest size, if it only counts spikes."""
        counts = all(t.held == "bits" and is_whole(t.weight) for t in self.terms)
        if not (counts and self.keeps_channels and not self.limits):
            return None
        return int(sum(t.peaks or np.abs(t.weight).sum((1, 2)).max() for t in self.terms))

    def scaled(self, gain: np.ndarray) -> Sum:
        terms = (
            replace(t, weight=t.weight * gain.reshape(-1, *[1] * (t.weight.ndim - 1)))
            for t in self.terms
        )
        return replace(self, terms=tuple(terms), bias=self.bias * gain)

    def moved(self, start: int, channels: int) -> Sum | None:
        """A map of `channels` in which this one begins at `start`, which may be negative."""
        if not self.keeps_channels:
            return None
        terms = []
        for term in self.terms:
            weight = placed(term.weight, start, channels)
            shift = (term.shift or 0) + start
            if term.held != "bits" and shift % LANES:
                return None
            terms += [replace(term, weight=weight, shift=shift)] * bool(weight.any())
        shape = (channels, *self.shape[1:])
        return Sum(shape, tuple(terms), np.zeros(channels, np.float32)) if terms else None


def placed(array: np.ndarray, start: int, size: int, axis: int = 0) -> np.ndarray:
    """`array` from `start` on, cut to `size` along `axis` or filled up with zeros."""
    if (start, size) == (0, array.shape[axis]):
        return array
    index = np.arange(size) - start
    inside = (index >= 0) & (index < array.shape[axis])
    shape = [-1 if i == axis else 1 for i in range(array.ndim)]
    return np.take(array, index, axis, mode="clip") * inside.reshape(shape)


def total(sums: list[Sum]) -> Sum:
    bias = np.sum([s.bias for s in sums], 0)
    return Sum(sums[0].shape, tuple(term for s in sums for term in s.terms), bias)
