"""A chip's limits, from a TOML file. The files in specs/ explain each key."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field

from na_compiler.files import PathLike
from na_compiler.runtime.descriptions import (
    Bits,
    Count,
    Several,
    Table,
    Whole,
    read_description,
)

FORMAT_VERSION = 1
SPECS = Path(__file__).with_name("specs")
CHIPS = ("loihi", "speck")


class Cores(Table, frozen=True):
    count: Annotated[int, Meta(ge=1, le=2**20)]
    neurons: Several[Count]
    weight_bytes: Several[Count]

    def __post_init__(self) -> None:
        for key in ("neurons", "weight_bytes"):
            if len(getattr(self, key)) not in (1, self.count):
                raise ValueError(f"'{key}' in [cores] must have one entry, or one for each core")

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """The neurons and the bytes of weights that each core holds."""
        neurons, weights = (x * (self.count // len(x)) for x in (self.neurons, self.weight_bytes))
        return list(zip(neurons, weights, strict=True))


class Neurons(Table, frozen=True):
    codings: Several[Literal["rate", "phase"]]
    resets: Several[Literal["subtract", "zero"]]
    negative_spikes: bool
    thresholds: Literal["neuron", "layer"]
    membrane_bits: Bits
    input: Literal["current", "events"]
    bias: Literal["neuron", "channel", "none"]
    bias_bits: Bits = 32


class Synapses(Table, frozen=True):
    weight_bits: Several[Bits]
    weight_exponent: bool
    delay: Whole


class Convolution(Table, frozen=True):
    """The limits of a core that holds one whole convolution, its neurons and a sum pool."""

    kernel: Count
    strides: Several[Count]
    padding: Whole
    pools: Several[Count]
    channels: Count
    map_size: Count
    destinations: Count
    powers_of_two: bool


class Chip(Table, frozen=True):
    name: str
    cores: Cores
    neurons: Neurons
    synapses: Synapses
    convolution: Convolution | None = None
    description: str = "a chip of your own"
    unchecked: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.convolution is None and len(self.cores.neurons + self.cores.weight_bytes) > 2:
            raise ValueError("the cores may differ in size only if there is a [convolution]")

    @staticmethod
    def of(given: PathLike) -> Chip:
        return read_description(Chip, given, SPECS, CHIPS, "chip", FORMAT_VERSION)
