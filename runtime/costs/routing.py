"""The messages that carry spikes between the cores of a chip.

Each layer fills cores of its own, channel after channel. A spike is sent once to each core that
holds any of its targets. The counts come from the layers' shapes, so that they are quick at any
size.
"""

from __future__ import annotations

import math

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.connectivity import layers_between
from na_compiler.circuits.parts import Population
from na_compiler.graphs.oplist import Op
from na_compiler.operators.probe import Probe


def messages(circuit: Circuit, neurons_per_core: int) -> list[float]:
    """For each population, the cores to which one of its spikes goes."""
    driven, _ = layers_between(circuit.parts)
    return [
        sum(_cores_reached(op, circuit.probe, neurons_per_core) for op in driven[population])
        + _shortcuts(circuit, population, driven[population])
        for population in circuit.populations
    ]


def _cores_reached(layer: Op, probe: Probe, neurons_per_core: int) -> int:
    """A spike reaches a few neighbouring pixels in each channel of its group."""
    shape = probe.shapes[layer.output]
    channels = shape[1] if "Conv" in layer.type else shape[-1]
    pixels, reached = probe.size(layer.output) / channels, channels // layer.attrs.get("group", 1)
    return math.ceil(reached * min(pixels / neurons_per_core, 1))


def _shortcuts(circuit: Circuit, population: Population, layers: list[Op]) -> int:
    """The populations that read this one other than through a layer of weights."""
    readers = sum(population in circuit.feeders[each] for each in circuit.populations)
    return max(readers - len(layers), 0) if circuit.is_wired else 0
