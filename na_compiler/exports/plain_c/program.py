"""What the exported C does, as data. Map and Term mirror the structs in kernels/base.c."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from na_compiler.circuits.maps import Shape
from na_compiler.graphs.windows import Window
from na_compiler.runtime.activity import Activity

BLOCK = 16
"""A kernel may write whole blocks of so many outputs, and adds 0 to those past the last."""
Cost = np.ndarray
"""Two figures: for a core with DSP instructions, such as a Cortex-M4, and for a Cortex-M0+."""


def cost(with_dsp: float, without: float) -> Cost:
    return np.array([with_dsp, without], np.float64)


@dataclass(frozen=True, eq=False)
class Map:
    """A stored tensor: [height, width, steps, channels], unless it is the caller's input."""

    name: str
    shape: Shape
    steps: int
    value_bytes: int
    """0 for spikes, which are bits."""
    largest: int
    """The largest magnitude of a value."""
    activity: Activity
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


class Group(NamedTuple):
    """Some outputs of a layer, the inputs that they read, and [outputs, inputs, height, width]."""

    inputs: range
    outputs: range
    weight: np.ndarray


class Kernel:
    """One way to compute a term: what it takes, how it packs weights, its memory, cost and C."""

    function: str
    """The name of its C function, which a file in kernels/ defines."""
    code: Cost
    """About how many bytes of code each use takes."""
    shared_code = cost(0, 0)
    """The same for the code that all uses share."""
    keeps_memory = False
    """True if no other term may use its working memory between two calls."""

    def matches(self, term: Term) -> bool:
        return True

    def can_set(self, term: Term) -> bool:
        """True if it can set a sum, which then need not be cleared first."""
        return False

    def pack(self, term: Term) -> list[np.ndarray]:
        """The weights as the C function reads them, for each group."""
        return []

    def numbers(self, term: Term) -> dict[str, int]:
        """Its own fields of the C struct."""
        return {}

    def work(self, term: Term, sets: bool) -> int:
        """The words of memory that it needs while it runs."""
        return 0

    def cycles(self, term: Term, sets: bool) -> Cost:
        """For one pixel, through all steps."""
        raise NotImplementedError

    def code_bytes(self, term: Term) -> Cost:
        return self.code

    def calls(self, name: str, term: Term) -> list[str]:
        """The statements that compute the term of this name at the pixel `p`."""
        return [f"{self.function}(&{name}, p);"]


@dataclass(frozen=True, eq=False)
class Term:
    kernel: Kernel
    source: Map | Sum
    window: Window
    outputs: int
    steps: int
    """The steps of the sum that it adds to."""
    groups: tuple[Group, ...] = ()
    weight_bits: int = 8
    """The bits in which a group's weight may be stored, which are 4 or 8."""
    taps: np.ndarray | None = None
    """For a depthwise layer, its weights as [outputs, height, width]."""
    gains: np.ndarray | None = None
    picks: np.ndarray | None = None
    is_turned: bool = False
    """True if its window and taps take the maps' rows as columns."""

    @property
    def taps_inside(self) -> float:
        """How many taps of a window lie inside the source, as a mean over the pixels."""
        return float(self.window.divisor(False).mean())

    @property
    def pairs(self) -> int:
        return -(-self.steps // 2)


@dataclass(frozen=True, eq=False)
class Sum:
    """Its terms, times `gain`, plus `bias`, times `factor` and rounded, and then clipped."""

    name: str
    shape: Shape
    steps: int
    terms: list[Term]
    reach: float = 0
    """No value is larger than this in magnitude, before the factor."""
    gain: np.ndarray | None = None
    """As all constants here, it broadcasts to the map."""
    bias: np.ndarray | None = None
    factor: np.ndarray | None = None
    limits: tuple[float, float] | None = None

    @property
    def starts_at_bias(self) -> bool:
        """True if the bias comes first, as it does where kernels add to a pair of steps."""
        return self.steps > 1 and self.gain is None and self.bias is not None

    @property
    def is_finished_after(self) -> bool:
        """True if anything is left to do once the terms are added up."""
        after = self.gain, None if self.starts_at_bias else self.bias, self.factor, self.limits
        return any(each is not None for each in after)

    def is_set_by(self, term: Term) -> bool:
        return term is self.terms[0] and term.kernel.can_set(term) and not self.starts_at_bias

    def with_unstored(self) -> Iterator[Sum]:
        """The unstored sums that it reads, the deepest first, and then itself."""
        for term in self.terms:
            yield from term.source.with_unstored() if isinstance(term.source, Sum) else ()
        yield self


@dataclass(frozen=True, eq=False)
class Neurons:
    """Neurons that charge and fire at each step."""

    kind: str
    start: np.ndarray
    threshold: np.ndarray
    highest: int
    most: int = 1
    floor: float | None = None

    @property
    def bursts(self) -> bool:
        """True if their spikes are stored as counts, and not as bits."""
        return self.most > 1 or self.floor is not None


@dataclass(frozen=True, eq=False)
class Levels:
    """Neurons with a phase code, whose level is (sum * gain + start) / threshold."""

    gain: np.ndarray | None
    start: np.ndarray
    threshold: np.ndarray
    top: int
    ties: int
    """Bit k % 2 is set if a charge of exactly level k gets the level below."""
    shift: int | None
    """If a product with `inverse` and this shift is exactly that division, the shift."""

    @property
    def inverse(self) -> np.ndarray:
        return -(-(2 ** (32 + (self.shift or 0))) // self.threshold)


@dataclass(frozen=True, eq=False)
class Readout:
    """Where a sum's total over the steps goes among the cells of the outputs."""

    first: int
    strides: tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class Layer:
    """A sum, computed at every pixel, and what becomes of it."""

    sum: Sum
    result: Map | Readout
    neurons: Neurons | Levels | None = None

    @property
    def terms(self) -> list[tuple[Sum, Term]]:
        return [(x, term) for x in self.sum.with_unstored() for term in x.terms]

    @property
    def sources(self) -> list[Map]:
        return list(dict.fromkeys(t.source for _, t in self.terms if isinstance(t.source, Map)))

    @property
    def size(self) -> int:
        return math.prod(self.sum.shape)


@dataclass
class Program:
    weight_bits: int
    """The bits in which a weight is stored, which are 4 or 8."""
    layers: list[Layer] = field(default_factory=list)
    silent_channels: int = 0
    """How many channels of neurons were left out, since they never fire or nothing reads them."""
