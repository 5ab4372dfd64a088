"""A neuron that integrates all T steps of its input before it fires."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from na_compiler.spiking.codings import EXACT
from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function, Neuron
from na_compiler.spiking.spike_types import SpikeType

_TEXT = """(mean_current, membrane, timesteps) => (rate) {
    zero = Constant <value = float {0}> ()
    steps = Cast <to = 1> (timesteps)
    total = Mul (mean_current, steps)
    charged = Add (membrane, total)
    whole = Floor (charged)
    count = Clip (whole, zero, steps)
    rate = Div (count, steps)
}"""


def exact(mean_current: Array, membrane: Array, timesteps: Array) -> tuple[Array]:
    steps = np.float32(timesteps)
    return (np.clip(np.floor(membrane + mean_current * steps), 0, steps) / steps,)


class ExactIF(Neuron):
    function = Function("ExactIF", DOMAIN, _TEXT, exact)
    coding = EXACT

    def spike_type(self, inputs: list[Array], steps: int) -> SpikeType:
        return SpikeType(0, 1, "rate", steps)

    def spike_counts(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return np.rint(output * steps)

    def spike_train(self, output: Array, inputs: list[Array], steps: int) -> tuple[Array, Array]:
        """The spikes and membranes at each step. A neuron fires at every step until its charge is
        spent."""
        spikes = np.stack([np.rint(output * steps) > t for t in range(steps)]).astype(np.float32)
        return spikes, inputs[0] * np.float32(steps) + inputs[1] - spikes.cumsum(0)

    def fire(self, currents: Array, start: Array, steps: int, levels: int) -> Iterator[Array]:
        """Yield the firing rate over all steps, as a single array."""
        yield exact(currents[0], start, np.array(steps))[0]
