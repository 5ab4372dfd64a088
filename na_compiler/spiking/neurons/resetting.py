"""The neuron that NIR defines: it starts at 0, fires above its threshold, and is reset to 0."""

from __future__ import annotations

from na_compiler.spiking.neurons.firing import Firing
from na_compiler.spiking.neurons.neuron import DOMAIN, Function, Neuron

_TEXT = """(current, membrane) => (spike, next_membrane) {
    zero = Constant <value = float {0}> ()
    threshold = Constant <value = float {1}> ()
    charged = Add (membrane, current)
    fired = Greater (charged, threshold)
    spike = Cast <to = 1> (fired)
    next_membrane = Where (fired, zero, charged)
}"""


class ResetIF(Neuron):
    firing = Firing(start=0.0, reset_to_zero=True, fires_only_above=True)
    function = Function("ResetIF", DOMAIN, _TEXT, firing.step)
    # A value that recurs, as of silence, is often the best threshold itself. Rounding would then
    # decide whether its neurons fire at every step or at every other.
    headroom = 0.999
