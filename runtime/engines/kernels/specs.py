"""All that a kernel's code depends on, and the names of its arguments.

Layers with equal specs share one compiled kernel. Every kernel takes two addresses: a table of its
`buffers`, as (address, size) pairs in that order, and a frame of 64-bit numbers named by `frame`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from na_compiler.spiking.neurons.neuron import Neuron

Pair = tuple[int, ...]
_T = TypeVar("_T")
MARGIN = 64
"""The spare bytes around a bit map, since bits are read a word at a time."""
SKEW = 3
"""Spare rows after each table. Without them the busiest rows of all tables share a cache set."""
FRESH, KEEP = 1, 2
"""Flags of a call: the state starts from its initial values; it is stored for a later call."""
FRAME = ("fault", "samples", "states", "steps", "first", "last", "flags")
"""The numbers that a kernel for binary spikes takes. `states` points to each sample's state, and
the call runs steps first..last of `steps`. Every frame starts with `fault`, which a failed bounds
check sets."""


BYTE_ROWS = 17
"""So many rows of 4-bit weights can be summed in bytes."""


def word_vectors(block: int, bits: int) -> list[int]:
    """The vectors in which a row of integer weights is read, each as its number of 16-bit words."""
    full, rest = divmod(block * bits // 16, 32)
    return [32] * full + [size for size in (16, 8) if rest & size]


class Spec:
    frame: ClassVar[tuple[str, ...]] = FRAME

    @property
    def buffers(self) -> tuple[str, ...]:
        return ()

    def table(self, given: Mapping[str, _T]) -> list[_T]:
        return [given[name] for name in self.buffers]


@dataclass(frozen=True)
class Bits:
    """A layer's spikes at one step: [height, width, bits], with a border of zeros.

    Negative spikes, and each bit of a burst's size, are a further set of channels.
    """

    height: int
    width: int
    bits: int
    top: int
    left: int
    planes: int = 1
    """A pool's counts are several sets of channels, of which the k-th fires for a count above k."""
    valued: bool = False
    """True if the bits only mark where a float map is not 0, so that each spike has a size."""
    places: tuple[int, ...] = (1,)
    """What a bit is worth in each set of channels."""

    @property
    def channels(self) -> int:
        return self.bits // self.planes

    @property
    def pixels(self) -> int:
        return self.height * self.width


@dataclass(frozen=True)
class Floats:
    """A float map [height, width, channels], kept for each `step`, each `sample`, or `once`."""

    height: int
    width: int
    channels: int
    per: str = "step"


@dataclass(frozen=True)
class Image:
    """The input of a first layer, as floats in each sample's state."""

    channels: int
    height: int
    width: int
    strides: tuple[int, ...]
    """How far apart its channels, rows and pixels lie."""
    pool: Pair
    pool_stride: Pair
    """The window and the stride of the max-pool that follows the layer."""


@dataclass(frozen=True)
class Synapses:
    """How a convolution is computed.

    `table`: a few input bits index a table of weight rows that are already summed.
    `list`: each spike adds its row of weights.
    `dense`: every input of a first layer is multiplied, once for all steps.
    `channel`: each output channel reads one input channel, `shift` below it.
    `peak`: the same with a max-pool of running totals, which gives how much the largest has grown.
    """

    method: str
    source: Bits | Floats | Image
    kernel: Pair
    stride: Pair
    dilation: Pair
    pad: Pair
    index_bits: int = 0
    shift: int = 0
    weight_bits: int = 32
    """32 for floats; or 16, 8 or 4 for integers, which are summed in 16-bit lanes."""
    most: int = 0
    """How many rows those lanes can take before they must be emptied, or 0 if they can take all."""
    pairs: bool = False
    """True if the steps are taken two at a time, and a spike of both is added once."""
    prefetch: bool = False
    """True if a sample is likely to read most rows of the weights."""

    @property
    def valued(self) -> bool:
        return isinstance(self.source, Bits) and self.source.valued

    @property
    def span(self) -> int:
        """The taps of a kernel row that are neighbours, so that their bits form one run."""
        return self.kernel[1] if self.dilation[1] == 1 else 1

    @property
    def buffers(self) -> tuple[str, ...]:
        if self.method == "list":
            return ("weights", "positions", "starts", *(["values"] if self.valued else []))
        more = {"peak": ["totals"], "dense": ["gains"]}.get(self.method, [])
        return ("weights", "source", *more)


@dataclass(frozen=True)
class LayerKernel(Spec):
    height: int
    width: int
    channels: int
    """The output channels, padded to a multiple of `block`."""
    block: int
    """The output channels that are summed in registers at a time."""
    terms: tuple[Synapses, ...]
    spikes: Bits | None
    """The layout of its spikes, or None if the sum is stored as a float map and feeds no neurons.
    """
    neuron: Neuron | None = None
    totals: bool = False
    """True if to keep each neuron's net count, for the readout or for negative spikes."""
    counts: bool = False
    """True if to keep each neuron's count of spikes of either sign."""
    messages: bool = False
    """True if a burst counts as one there."""
    highest: int = 0
    """The value at which an integer membrane saturates, or with phase coding the top level."""
    rounds: bool = False
    limits: tuple[float, float] | None = None
    """Whether the sum is rounded, and to what it is then clipped."""
    weighed: tuple[bool, ...] | None = None
    """With phase coding, the terms whose steps are bit planes. Each step counts half as much as the
    one before. The other terms, and a sum that is stored, are at the first step alone."""
    tie: float | None = None
    """The rule for a charge between two levels, as in `TIE_RULES`, if the neurons have one."""

    @property
    def kept(self) -> tuple[str, ...]:
        """The maps in a sample's state. Their addresses are offsets into it."""
        return (
            (("membrane",) if self.neuron else ())
            + (("total",) if self.totals else ())
            + (("count",) if self.counts else ())
        )

    @property
    def buffers(self) -> tuple[str, ...]:
        inputs = (f"{name}{i}" for i, term in enumerate(self.terms) for name in term.buffers)
        return ("bias", "start", "thresholds", "output", *self.kept, *inputs)


@dataclass(frozen=True)
class MarkKernel(Spec):
    """Turns a float map into spikes: a bit where it is not 0, or else one in each of some
    planes."""

    source: Floats
    marks: Bits
    value_bits: int
    """The bits of the copy that gives each spike's size: 32 or 16, or 0 if there are planes."""

    @property
    def buffers(self) -> tuple[str, ...]:
        return ("source", "marks", *(["values"] if self.value_bits else []))


@dataclass(frozen=True)
class ListKernel(Spec):
    """Turns a bit map into lists of its spikes' positions, and where each pixel's positions start.

    With `pairs`, the steps of a call are taken two at a time, and each row has room for two lists.
    The first has the spikes of that step alone, and a pair's first row lists those of both
    too.
    """

    source: Bits
    pairs: bool
    buffers = ("source", "set_bits", "positions", "starts")


@dataclass(frozen=True)
class Driver(Spec):
    """Calls a run of kernels, so that Python and its lock stay out of the way.

    It is driver(calls, count, frame, progress, leader), where a call is (kernel, table). It counts
    its finished calls at `progress`, and starts none that the count at `leader` has not passed.
    That lets a second thread follow one layer behind, on the later steps.
    """


WORD = 64
"""The channels in one word of a mask of graded spikes."""
GATHERED = 64
"""The most taps that a pixel takes at once. Each has one word."""


@dataclass(frozen=True)
class FireKernel(Spec):
    """One step of a layer of graded neurons, of any size.

    As all graded kernels do, it skips the pixels of its input whose byte in `changed` is 0.
    """

    counts: bool
    integer: bool
    """True if a spike is any integer, and not a power of two."""
    buffers = ("input", "changed", "sent", "thresholds", "spikes", "masks", "counts")
    frame = ("fault", "pixels", "vectors", "channels", "words", "largest", "in_bytes")


@dataclass(frozen=True)
class PointwiseKernel(Spec):
    """Operators that take each element for itself. `layout` has each map's bytes for a pixel.

    Values are numbered: the maps, then the rows of `constants`, then the results of `program`.
    """

    maps: int
    constants: int
    program: tuple[tuple[str, tuple[int, ...]], ...]
    outputs: tuple[int, ...]
    frame = ("fault", "pixels", "vectors")

    @property
    def buffers(self) -> tuple[str, ...]:
        maps = (f"{name}{i}" for i in range(self.maps) for name in ("input", "changed"))
        return ("layout", "constants", "touched", *maps, *(f"output{i}" for i in self.outputs))


@dataclass(frozen=True)
class MaxPoolKernel(Spec):
    buffers = ("input", "changed", "sources", "output", "touched")
    frame = ("fault", "pixels", "taps", "vectors", "in_bytes", "padding")


@dataclass(frozen=True)
class SendKernel(Spec):
    """Adds each graded spike's row of weights to the totals of a layer of any size."""

    block: int
    """The output channels that are summed in registers at a time."""
    gathers: bool
    """True if a pixel takes all its taps at once, which suits weights that stay in cache."""
    packed: bool
    """True if two vectors of weights share one, as the upper 16 bits of their floats."""
    buffers = ("spikes", "masks", "weights", "sources", "totals", "touched")
    frame = (
        "fault",
        "pixels",
        "taps",
        "words",
        "in_bytes",
        "out_bytes",
        "tap_bytes",
        "first",
        "last",
    )
