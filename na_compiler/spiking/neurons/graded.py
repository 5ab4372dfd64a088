"""The graded neuron. It sends its residual, the input less all sent so far, as a power of two."""

from __future__ import annotations

import numpy as np

from na_compiler.spiking.codings import GRADED
from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function, Neuron
from na_compiler.spiking.spike_types import SpikeType

FIRES_AT = 0.6
"""The residual, in thresholds, from which it fires. Above a half, it cannot oscillate once settled.
"""
SPLITTER = 2**23 + 1
"""With big = x * SPLITTER, big - (big - x) is the power of two nearest to x (Veltkamp's split)."""

_TEXT = f"""(x, sent, threshold, largest) => (spike, next_sent) {{
    one = Constant <value = float {{1}}> ()
    minus_one = Constant <value = float {{-1}}> ()
    fires_at = Constant <value = float {{{FIRES_AT}}}> ()
    splitter = Constant <value = float {{{SPLITTER}}}> ()
    gap = Sub (x, sent)
    owed = Div (gap, threshold)
    amount = Abs (owed)
    capped = Clip (amount, one, largest)
    big = Mul (capped, splitter)
    excess = Sub (big, capped)
    size = Sub (big, excess)
    fires = GreaterOrEqual (amount, fires_at)
    gate = Cast <to = 1> (fires)
    doubled = Add (owed, owed)
    sign = Clip (doubled, minus_one, one)
    direction = Mul (gate, sign)
    spike = Mul (direction, size)
    change = Mul (spike, threshold)
    next_sent = Add (sent, change)
}}"""


def nearest_spike(residual: Array, largest: Array | float) -> Array:
    amount = np.abs(residual, dtype=np.float32)
    capped = np.clip(amount, 1, np.float32(largest))
    big = capped * np.float32(SPLITTER)
    return np.copysign(big - (big - capped), residual, dtype=np.float32) * (amount >= FIRES_AT)


def graded(x: Array, sent: Array, threshold: Array, largest: Array) -> tuple[Array, Array]:
    spike = nearest_spike((x - sent) / threshold, largest)
    return spike, sent + spike * threshold


class Graded(Neuron):
    function = Function("Graded", DOMAIN, _TEXT, graded)
    coding = GRADED

    def spike_type(self, inputs: list[Array], steps: int) -> SpikeType:
        return SpikeType(-int(inputs[3].max()), int(inputs[3].max()), "change")

    def spike_counts(self, output: Array, inputs: list[Array], steps: int) -> Array:
        return (output != 0).astype(np.float32)

    def response(self, current: Array, inputs: list[Array], steps: int) -> tuple[Array, bool, bool]:
        x = np.abs(self.membrane([current, *inputs[1:]], inputs[1]))
        return x, (x > inputs[3] * steps).mean() > 0.2, x.max() < FIRES_AT

    def ideal(self) -> str:
        return "gap = Sub (x, sent) spike = Div (gap, threshold) next_sent = Identity (x)"

    def threshold(self, inputs: list[Array]) -> Array:
        return inputs[2]

    def membrane(self, inputs: list[Array], state: Array) -> Array:
        """The residual in thresholds: the input less all that was sent."""
        return (inputs[0] - state) / self.threshold(inputs)


_INTEGER_TEXT = f"""(x, sent, threshold, largest) => (spike, next_sent) {{
    zero = Constant <value = float {{0}}> ()
    fires_at = Constant <value = float {{{FIRES_AT}}}> ()
    gap = Sub (x, sent)
    owed = Div (gap, threshold)
    amount = Abs (owed)
    fires = GreaterOrEqual (amount, fires_at)
    whole = Round (owed)
    spike = Where (fires, whole, zero)
    change = Mul (spike, threshold)
    next_sent = Add (sent, change)
}}"""


def _integer_change(x: Array, sent: Array, threshold: Array, largest: Array) -> tuple[Array, Array]:
    residual = (x - sent) / threshold
    spike = np.rint(residual) * (np.abs(residual) >= FIRES_AT)
    return spike, sent + spike * threshold


INTEGER_CHANGE = Function("WholeChange", DOMAIN, _INTEGER_TEXT, _integer_change)
"""The neuron for a stream's input pixels. Its spike is any integer, so its synapses must multiply.
"""
