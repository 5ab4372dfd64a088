"""A neuron that takes a spike back when its membrane falls below 0 (Li, Ma and Furber, 2022)."""

from __future__ import annotations

from na_compiler.spiking.neurons.firing import Firing
from na_compiler.spiking.neurons.neuron import DOMAIN, Function, Neuron

_TEXT = """(current, membrane, count) => (spike, next_membrane, next_count) {
    zero = Constant <value = float {0}> ()
    threshold = Constant <value = float {1}> ()
    charged = Add (membrane, current)
    fired = GreaterOrEqual (charged, threshold)
    below = Less (charged, zero)
    has_fired = Greater (count, zero)
    retracted = And (below, has_fired)
    up = Cast <to = 1> (fired)
    down = Cast <to = 1> (retracted)
    spike = Sub (up, down)
    next_membrane = Sub (charged, spike)
    next_count = Add (count, spike)
}"""


class NegativeIF(Neuron):
    firing = Firing(negative_spikes=True)
    function = Function("NegativeIF", DOMAIN, _TEXT, firing.step)
    headroom = 1.3  # Its rounding errors cancel in the next layer's sums, and clipping does not.
