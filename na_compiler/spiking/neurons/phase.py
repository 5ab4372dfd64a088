"""A neuron that charges for T steps and then fires the bits of its charge, the highest first.

Its spikes are those of a quantizer with up to 2^T - 1 levels, so the file computes on their totals.
"""

from __future__ import annotations

import numpy as np

from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function, Neuron

MOST_STEPS = 16
MOST_LEVELS = 2**MOST_STEPS - 1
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


def levels_in(steps: int, levels: int = 0) -> int:
    """The levels that a layer uses in T steps. If `levels` is 0, it uses all that the steps can
    carry."""
    return min(levels or MOST_LEVELS, 2 ** min(int(steps), MOST_STEPS) - 1)


def _phase(current: Array, membrane: Array, levels: Array, timesteps: Array) -> tuple[Array]:
    top = np.float32(levels_in(int(timesteps), int(levels)))
    return (np.clip(np.floor(membrane + current * top), 0, top) / top,)


def _integer(
    current: Array, membrane: Array, threshold: Array, levels: Array, _: Array
) -> tuple[Array]:
    return (np.clip(np.floor((membrane + current) / threshold), 0, levels),)


class Phase(Neuron):
    function = Function("PhaseIF", DOMAIN, _TEXT, _phase)
    title, coding, alternative_flag = "phase coding", "phase", "--coding rate"
    single_pass = waits = True
    windows = 2
    format_version = 3

    def latency(self, levels: int, timesteps: int) -> int:
        return timesteps

    def parameters(
        self, levels: int, threshold: Array | None, bits: int | None
    ) -> dict[str, Array | float | None]:
        return {"levels": levels or MOST_LEVELS}

    def _codes(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return np.rint(output * levels_in(steps, int(inputs[2]))).astype(np.uint16)

    def spike_counts(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return np.bitwise_count(self._codes(output, inputs, steps)).astype(np.float32)

    def firing(self, output: Array, inputs: list[Array], steps: int) -> tuple[Array, Array]:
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

    def parameters(
        self, levels: int, threshold: Array | None, bits: int | None
    ) -> dict[str, Array | float | None]:
        return {"threshold": threshold, "levels": levels}

    def _codes(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return output.astype(np.uint16)
