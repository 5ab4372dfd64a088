"""The integrate-and-fire neuron: it fires at 1, and the spike is taken off its membrane."""

from __future__ import annotations

from na_compiler.spiking.neurons.neuron import DOMAIN, Function, Neuron

_TEXT = """(current, membrane) => (spike, next_membrane) {
    threshold = Constant <value = float {1}> ()
    charged = Add (membrane, current)
    fired = GreaterOrEqual (charged, threshold)
    spike = Cast <to = 1> (fired)
    next_membrane = Sub (charged, spike)
}"""


class PlainIF(Neuron):
    function = Function("IF", DOMAIN, _TEXT, Neuron.firing.step)
