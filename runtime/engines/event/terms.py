"""A sum's projections as terms, which are the convolutions that the kernels can compute."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from na_compiler.circuits.maps import Node
from na_compiler.circuits.parts import Population, Sum
from na_compiler.circuits.projections import Projection
from na_compiler.graphs.windows import Window

LANES = 16
_MAX_GROUPS = 8
"""The most groups of a convolution that has a kernel. It is computed as a dense one with zeros."""
_MAX_SHIFTS, _MAX_POOL_TAPS = 4, 64
"""The most terms for one projection, and the largest window of a pool. Code grows with both."""


def padded(channels: int) -> int:
    return -(-channels // LANES) * LANES


def placed(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """`array`, filled up with zeros to `size` along `axis`."""
    missing = [(0, size - n if i == axis else 0) for i, n in enumerate(array.shape)]
    return np.pad(array, missing) if size > array.shape[axis] else array


@dataclass(frozen=True)
class FirstLayer:
    """What a term has in addition if it is an integer first layer."""

    strides: tuple[int, ...]
    """How far apart the channels, rows and pixels lie in its source, which is flat."""
    pool: Window | None
    """The max-pool that follows the convolution."""
    gains: np.ndarray
    """Each channel's factor after that pool. A negative one cannot be folded into the weights."""


@dataclass(frozen=True)
class Term:
    source: Node
    weight: np.ndarray
    """[out, in, kh, kw]; or, if `shift` is set, [out, kh, kw]."""
    window: Window
    shift: int | None = None
    """If set, output channel k reads input channel k - shift alone."""
    max_pool: bool = False
    """True for a max-pool on spikes, which emits the increase of its window's largest count."""
    values: np.ndarray | None = None
    """The source's values, if it is a constant."""
    first: FirstLayer | None = None

    @property
    def is_listed(self) -> bool:
        """True if the kernel visits only those elements of a float source that are not 0."""
        return self.held == "step" and self.shift is None

    @property
    def held(self) -> str:
        """How the source is stored: as `bits`, or as floats for each `step`, each `sample`, or
        `once`."""
        if isinstance(self.source, Population):
            return "bits"
        return "once" if self.values is not None else "sample" if self.source.static else "step"


def terms_of(x: Sum) -> list[Term] | None:
    """The terms of a sum, or None if a projection has no kernel. A bias that varies by place is a
    term."""
    terms = []
    for projection in x.projections:
        if (found := _terms(projection)) is None:
            return None
        terms += found
    if x.bias.shape[1:] != (1, 1) or not terms:
        copy = Projection.one_to_one(Node(x.name, "", x.layout, True))
        values = np.broadcast_to(x.bias.astype(np.float32), x.shape)
        terms.append(Term(copy.source, copy.weight[:, 0], copy.window, 0, values=values))
    return terms


def _terms(p: Projection) -> list[Term] | None:
    if not p.has_kernel or (p.layer is None and math.prod(p.window.kernel) > _MAX_POOL_TAPS):
        return None
    if p.is_depthwise:
        shifts, used = np.arange(len(p.picks)) - p.picks, p.picks >= 0
        if len(distinct := np.unique(shifts[used]).tolist()) <= _MAX_SHIFTS:
            masks = ((used & (shifts == shift))[:, None, None] for shift in distinct)
            pairs = zip(masks, distinct, strict=True)
            return [Term(p.source, p.weight[:, 0] * mask, p.window, shift) for mask, shift in pairs]
    if p.groups > _MAX_GROUPS or p.source.static:
        return None
    return [Term(p.source, p.ungrouped(), p.window)]
