"""How much an integer network's maps fire, which decides the cycles that its C code takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.ranges import read_channels
from na_compiler.graphs.oplist import Arrays
from na_compiler.runtime.engines.numpy_engine import NumpyRun
from na_compiler.spiking.network import Network


class Activity(NamedTuple):
    """Means over a map's elements, through all steps. The C code takes the steps in pairs."""

    entries: float
    """The values other than 0, where what both steps of a pair share counts once."""
    total: float
    """The sum of those values' magnitudes."""
    spikes: float
    """The values other than 0, at each step alone."""

    @staticmethod
    def busy(largest: int) -> Activity:
        """For a map that was not measured, such as the input."""
        return Activity(1, largest / 2, 1)

    def times(self, factor: float) -> Activity:
        return Activity(*(figure * factor for figure in self))


def measure_activity(
    circuit: Circuit, network: Network, batches: Sequence[Arrays]
) -> dict[str, list[float]]:
    """The fields of `Activity` for each map of the steps that a projection reads.

    `network` is the circuit's, or its part after the inputs in `batches`. Channels that nothing
    reads count as 0.
    """
    sources = (p.source for part in circuit.parts for p in part.projections)
    nodes = {node.tensor: node for node in sources if not node.static}
    read = read_channels(circuit.parts, circuit.readouts, {})
    watched = replace(network, readouts={name: name for name in nodes}, tail=[], outputs=[])
    passes, found = network.coding.passes(network.timesteps), {name: np.zeros(3) for name in nodes}

    def step(run: NumpyRun) -> Arrays:
        run.advance(network.timesteps // passes)
        return {
            name: np.abs(node.layout.to_maps(run.latest[name])) * read[name][:, None, None]
            for name, node in nodes.items()
        }

    for run in (NumpyRun(watched, feeds) for feeds in batches):
        for first in range(0, passes, 2):
            now, is_pair = step(run), first + 1 < passes
            for name, b in (step(run) if is_pair else now).items():
                a = now[name]
                entries = (np.minimum(a, b) > 0).mean() + (a != b).mean()
                spikes = (a > 0).mean() + ((b > 0).mean() if is_pair else 0)
                found[name] += entries, np.maximum(a, b).mean(), spikes
    return {name: (figures / len(batches)).round(4).tolist() for name, figures in found.items()}
