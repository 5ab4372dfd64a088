"""What the exported C does, as data. Each class mirrors the struct of its name in kernels.c."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from na_compiler.circuits.maps import Shape
from na_compiler.graphs.windows import Window

BLOCK, DENSE_BLOCK, LIST_WORDS = 16, 8, 256
"""As in kernels.c."""


@dataclass(frozen=True, eq=False)
class Map:
    """A stored tensor: [height, width, steps, channels], unless it is the caller's input."""

    name: str
    shape: Shape
    steps: int
    value_bytes: int
    """0 for spikes, which are bits."""
    signed: bool = False
    """True for spikes that may be negative."""
    input_strides: tuple[int, int, int] | None = None
    """For the input: the strides of its channels, its rows and its pixels."""
    zero: np.ndarray | None = None

    @property
    def strides(self) -> tuple[int, int, int, int]:
        """The strides of its rows, pixels, steps and channels."""
        if self.input_strides:
            return *self.input_strides[1:], 0, self.input_strides[0]
        words = -(-self.shape[0] // 32)
        step = self.shape[0] if self.value_bytes else words * (1 + self.signed)
        pixel, channel = step * self.steps, 1 if self.value_bytes else words * self.signed
        return pixel * self.shape[2], pixel, step * (self.steps > 1), channel

    @property
    def size(self) -> int:
        """Its bytes in the arena."""
        return (
            0 if self.input_strides else self.shape[1] * self.strides[0] * (self.value_bytes or 4)
        )


@dataclass(frozen=True, eq=False)
class Term:
    method: str
    source: Map | Sum
    window: Window
    inputs: range
    outputs: range
    weights: np.ndarray | None = None
    """Packed into words."""
    gains: np.ndarray | None = None
    picks: np.ndarray | None = None

    @property
    def work(self) -> int:
        """The words of memory that it needs while it runs."""
        inputs, taps = len(self.inputs), math.prod(self.window.kernel)
        return {
            "ADD_ROWS": 3 * LIST_WORDS,
            "ADD_WIDE_ROWS": 3 * LIST_WORDS + inputs,
            "MULTIPLY_DENSE": (taps * inputs + 1) // 2,
            "FOLLOW_MAXIMUM": (2 + taps) * inputs,
        }.get(self.method, inputs * isinstance(self.source, Map))


@dataclass(frozen=True, eq=False)
class Sum:
    name: str
    shape: Shape
    steps: int
    terms: list[Term]
    bias: np.ndarray | None
    """As all constants here, it broadcasts to the map. A max-pool has none."""
    factor: np.ndarray | None = None
    """Floats, by which the sum is multiplied and then rounded."""
    limits: tuple[float, float] | None = None

    def with_unstored(self) -> Iterator[Sum]:
        """The unstored sums that it reads, the deepest first, and then itself."""
        for term in self.terms:
            yield from term.source.with_unstored() if isinstance(term.source, Sum) else ()
        yield self


@dataclass(frozen=True, eq=False)
class Neurons:
    kind: str
    start: np.ndarray
    threshold: np.ndarray
    highest: int
    tie_rule: int = 0


@dataclass(frozen=True, eq=False)
class Readout:
    """Where a sum's mean goes in the output, and what it is multiplied by and gets added."""

    first: int
    strides: tuple[int, int, int]
    scale: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True, eq=False)
class Layer:
    """A sum, computed at every pixel, and what becomes of it."""

    sum: Sum
    result: Map | Readout
    neurons: Neurons | None = None

    @property
    def sources(self) -> list[Map]:
        terms = (term for x in self.sum.with_unstored() for term in x.terms)
        return list(dict.fromkeys(t.source for t in terms if isinstance(t.source, Map)))


@dataclass
class Program:
    weight_bits: int
    """The bits in which a weight is stored, which are 4 or 8."""
    layers: list[Layer] = field(default_factory=list)
    silent_channels: int = 0
    """How many channels of neurons were left out because they can never fire."""
