"""A chip's or a microcontroller's limits, from a TOML file. Those in specs/ explain each key."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from na_compiler.choices import MOST_SPIKES
from na_compiler.files import PathLike
from na_compiler.runtime.descriptions import (
    Bits,
    Count,
    Several,
    Table,
    Whole,
    as_description,
    read_table,
)

FORMAT_VERSION = 2
SPECS = Path(__file__).with_name("specs")
CHIPS = ("loihi", "speck", "cortex-m4", "cortex-m0plus")
_USEFUL_BURST = 8
"""With rate coding, longer bursts only cost operations."""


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
    max_spikes: Annotated[int, Meta(ge=1, le=MOST_SPIKES)] = 1
    floor: Annotated[int, Meta(ge=-8, le=0)] | None = None
    output: Literal["current", "spikes"] = "current"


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
    input_size: Count | None = None
    square_pools: bool = False


class Chip(Table, frozen=True):
    name: str
    cores: Cores
    neurons: Neurons
    synapses: Synapses
    convolution: Convolution | None = None
    description: str = "a chip of your own"
    nir_reader: str | None = None
    unchecked: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.convolution is None and len(self.cores.neurons + self.cores.weight_bytes) > 2:
            raise ValueError("the cores may differ in size only if there is a [convolution]")

    @property
    def needs(self) -> dict[str, Any]:
        """The options of `compile` that it asks for."""
        neurons, events = self.neurons, self.neurons.input == "events"
        more = {
            "max_spikes": min(neurons.max_spikes, MOST_SPIKES if events else _USEFUL_BURST),
            "floor": neurons.floor,
            "events": events,
            "biases": neurons.bias != "none",
            "firing_outputs": neurons.output == "spikes",
        }
        return more | {
            "coding": neurons.codings[0],
            "reset": neurons.resets[0],
            "maxpool": "avg",
            "weight_bits": min(max(self.synapses.weight_bits), 8),
            "thresholds": "layer" if neurons.thresholds == "layer" else "channel",
        }


class Microcontroller(Table, frozen=True):
    """A core that runs the C export."""

    name: str
    instructions: Literal["dsp", "plain", "helium"]
    flash: Count | None = None
    ram: Count | None = None
    description: str = "a microcontroller of your own"

    @property
    def needs(self) -> dict[str, Any]:
        return {"coding": "phase", "weight_bits": 8, "integer_input": True}


def read_chip(given: PathLike) -> Chip | Microcontroller:
    return chip_from(read_table(given, SPECS, CHIPS, "chip", FORMAT_VERSION), given)


def chip_from(table: dict[str, Any], given: PathLike) -> Chip | Microcontroller:
    """The chip that a file's table describes. A model that was trained for one records it."""
    if "instructions" in table:
        return as_description(Microcontroller, table, given, SPECS, "chip")
    return as_description(Chip, table, given, SPECS, "chip")
