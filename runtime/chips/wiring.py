"""A circuit as a chip holds it: layers of neurons, with synapses straight from one to the next.

A chip has no sums without state. So a pool, for example, becomes a part of the next synapses.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node
from na_compiler.circuits.parts import Population, Sum
from na_compiler.circuits.projections import Projection
from na_compiler.runtime.chips.chip import Chip


class Path(NamedTuple):
    """One way into a layer: the projections, in the order in which spikes pass them."""

    projections: tuple[Projection, ...]

    @property
    def source(self) -> Node:
        return self.projections[0].source

    @property
    def sums(self) -> list[Sum]:
        """The sums between its projections."""
        return [p.source for p in self.projections[1:] if isinstance(p.source, Sum)]

    @property
    def fan_in(self) -> int:
        """The most synapses that it gives one neuron."""
        taps = math.prod(p.weight[0].size for p in self.projections)
        return min(taps, math.prod(self.source.shape))


@dataclass(frozen=True, eq=False)
class ChipLayer:
    """A population, a readout that only adds up, or relay neurons that delay a population."""

    name: str
    part: Sum
    start: int
    """The step at which it starts."""
    paths: list[Path]
    is_relay: bool = False

    @property
    def is_readout(self) -> bool:
        return not isinstance(self.part, Population)

    def weight_bits(self, path: Path) -> int:
        """The bits, with the sign, of the widest weight on a path."""
        *earlier, weight = (
            p.weight if p.gain is None else p.weight * np.abs(p.gain).max()
            for p in path.projections
        )
        rows = np.rint(weight).astype(np.int64).reshape(len(weight), -1)
        if self.is_readout:  # The host can apply a factor that a channel's weights have in common.
            rows //= np.gcd.reduce(rows, 1)[:, None].clip(1)
        factor = math.prod(math.ceil(np.abs(x).max()) for x in earlier)
        return max(int(rows.max()) * factor, -int(rows.min()) * factor - 1).bit_length() + 1


def chip_layers(circuit: Circuit, chip: Chip) -> list[ChipLayer]:
    on_chip, layers = chip.neurons.input == "events", []
    for part in circuit.populations:
        paths = list(_paths(part, on_chip))
        layers.append(ChipLayer(part.name, part, circuit.start_step(part), paths))
        gap = 1 + chip.synapses.delay
        for i in range(1, circuit.longest_wait(part) // gap + 1):
            relayed = [Path((Projection.one_to_one(part),))]
            start = circuit.start_step(part) + i * gap
            layers.append(ChipLayer(f"{part.name} (relay {i})", part, start, relayed, True))
    readouts = [x for x in circuit.readouts if isinstance(x, Sum) and x.kind == "sum"]
    for i, readout in enumerate(readouts, 1):
        name = "(readout)" if len(readouts) == 1 else f"(readout {i})"
        paths = list(_paths(readout, False))
        if chip.convolution is None or any(p.layer for path in paths for p in path.projections):
            layers.append(ChipLayer(name, readout, circuit.start_step(readout), paths))
    return layers


def name_in_source(name: str) -> str:
    """An operator's name without the ending that its integer form has."""
    return name.removesuffix("/whole")


def _paths(part: Sum, with_input: bool, later: tuple[Projection, ...] = ()) -> Iterator[Path]:
    """The paths from populations into a part and, `with_input`, those from the first layer."""
    for projection in part.projections:
        source, projections = projection.source, (projection, *later)
        if source.static and not with_input:
            continue
        at_input = source.static and any(p.layer for p in projections)
        if isinstance(source, Sum) and source.kind == "sum" and not at_input:
            yield from _paths(source, with_input, projections)
        else:
            yield Path(projections)
