"""The neuron that NIR defines: it starts at 0, fires above its threshold, and is reset to 0."""

from __future__ import annotations

from typing import Any

import numpy as np

from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function, Lanes, Neuron

_TEXT = """(current, membrane) => (spike, next_membrane) {
    zero = Constant <value = float {0}> ()
    threshold = Constant <value = float {1}> ()
    charged = Add (membrane, current)
    fired = Greater (charged, threshold)
    spike = Cast <to = 1> (fired)
    next_membrane = Where (fired, zero, charged)
}"""


def fire_and_reset(current: Array, membrane: Array) -> tuple[Array, Array]:
    charged = membrane + current
    return (charged > 1).astype(np.float32), charged * (charged <= 1)


class ResetIF(Neuron):
    function = Function("ResetIF", DOMAIN, _TEXT, fire_and_reset)
    title = "the neuron that resets to zero"
    order_matters = in_nir = resets = True
    start = 0.0
    # A value that recurs, as of silence, is often the best threshold itself. Rounding would then
    # decide whether its neurons fire at every step or at every other.
    headroom = 0.999
    format_version = 2

    def masks(self, lanes: Lanes, charged: Any, threshold: Any, count: Any) -> list[Any]:
        return [lanes.test(charged, ">", threshold)]
