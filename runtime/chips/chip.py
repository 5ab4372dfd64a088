"""A chip's limits, from a TOML file. The files in specs/ explain each key."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from na_compiler.files import PathLike
from na_compiler.runtime.descriptions import Count, read_description

FORMAT_VERSION = 1
SPECS = Path(__file__).with_name("specs")
CHIPS = ("loihi", "speck")


@dataclass(frozen=True)
class Cores:
    count: Count
    neurons: list[Count]
    weight_bytes: list[Count]

    def __post_init__(self) -> None:
        for key in ("neurons", "weight_bytes"):
            if len(getattr(self, key)) not in (1, self.count):
                raise ValueError(f"'{key}' in [cores] must have one entry, or one for each core")

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """The neurons and the bytes of weights that each core holds."""
        neurons, weights = (x * (self.count // len(x)) for x in (self.neurons, self.weight_bytes))
        return list(zip(neurons, weights, strict=True))


@dataclass(frozen=True)
class Neurons:
    codings: list[Literal["rate", "phase"]]
    resets: list[Literal["subtract", "zero"]]
    negative_spikes: bool
    thresholds: Literal["neuron", "layer"]
    membrane_bits: Count
    input: Literal["current", "events"]
    bias: Literal["neuron", "channel", "none"]
    bias_bits: Count = 32


@dataclass(frozen=True)
class Synapses:
    weight_bits: list[Count]
    weight_exponent: bool
    delay: int


@dataclass(frozen=True)
class Convolution:
    """The limits of a core that holds one whole convolution, its neurons and a sum pool."""

    kernel: Count
    strides: list[Count]
    padding: int
    pools: list[Count]
    channels: Count
    map_size: Count
    destinations: Count
    powers_of_two: bool


@dataclass(frozen=True)
class Chip:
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
