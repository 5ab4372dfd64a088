"""A neuron that charges for T steps and then fires the bits of its charge, the highest first.

Its spikes are those of a quantizer with up to 2^T - 1 levels, so the file computes on their totals.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from na_compiler.spiking.codings import MOST_LEVELS, MOST_STEPS, PHASE
from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function, Neuron
from na_compiler.spiking.spike_types import SpikeType

_TEXT = """(current, membrane, levels, timesteps) => (rate) {
    zero = Constant <value = float {0}> ()
    one = Constant <value = float {1}> ()
    two = Constant <value = float {2}> ()
    steps = Cast <to = 1> (timesteps)
    power = Pow (two, steps)
    codes = Round (power)
    largest = Sub (codes, one)
    top = Min (levels, largest)
    total = Mul (current, top)
    charged = Add (membrane, total)
    whole = Floor (charged)
    code = Clip (whole, zero, top)
    rate = Div (code, top)
}"""
_INTEGER = """(current, membrane, threshold, levels, timesteps) => (code) {
    zero = Constant <value = float {0}> ()
    charged = Add (membrane, current)
    units = Div (charged, threshold)
    whole = Floor (units)
    code = Clip (whole, zero, levels)
}"""


def _phase(current: Array, membrane: Array, levels: Array, timesteps: Array) -> tuple[Array]:
    top = np.float32(PHASE.levels(int(timesteps), int(levels)))
    return (np.clip(np.floor(membrane + current * top), 0, top) / top,)


def _integer(
    current: Array, membrane: Array, threshold: Array, levels: Array, _: Array
) -> tuple[Array]:
    return (np.clip(np.floor((membrane + current) / threshold), 0, levels),)


class Phase(Neuron):
    function = Function("PhaseIF", DOMAIN, _TEXT, _phase)
    coding = PHASE

    def spike_type(self, inputs: list[Array], steps: int) -> SpikeType:
        levels = inputs[self.function.inputs.index("levels")]
        return SpikeType(0, 1, "phase", PHASE.levels(steps, int(levels)))

    def parameters(self, layer: Any) -> dict[str, Array | float]:
        return {"levels": MOST_LEVELS if layer.calibrated else layer.levels}

    def _codes(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return np.rint(output * PHASE.levels(steps, int(inputs[2]))).astype(np.uint16)

    def spike_counts(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return np.bitwise_count(self._codes(output, inputs, steps)).astype(np.float32)

    def spike_train(self, output: Array, inputs: list[Array], steps: int) -> tuple[Array, Array]:
        """The spikes and membranes at each step. The threshold is 2^(T-1) units, and the rest
        doubles."""
        codes, places = self._codes(output, inputs, steps), np.arange(steps)[::-1]
        weights = (2.0 ** np.minimum(places, MOST_STEPS)).reshape(-1, *[1] * output.ndim)
        return (codes // weights % 2).astype(np.float32), (2 * (codes % weights) / weights).astype(
            np.float32
        )

    def before_firing(self, membrane: Array, spike: Array) -> Array:
        return membrane / 2 + spike


class IntegerPhase(Phase):
    """The phase neuron on integers. Its weights hold for one T, and `threshold` is one level's
    charge."""

    function = Function("IntegerPhaseIF", DOMAIN, _INTEGER, _integer)
    integer = True

    def threshold(self, inputs: list[Array]) -> Array:
        return inputs[2] * inputs[3]

    def parameters(self, layer: Any) -> dict[str, Array | float]:
        return {"threshold": layer.integer_threshold, "levels": layer.top}

    def _codes(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return output.astype(np.uint16)
