"""The binary neurons on integers, with a threshold for each channel.

A membrane saturates: a sum beyond `lowest` or `highest` becomes that bound. The numbers are held in
float32 tensors, in which integers below 2^24 add exactly in any order.
"""

from __future__ import annotations

from typing import Any

from na_compiler.spiking.neurons.burst import BurstIF
from na_compiler.spiking.neurons.negative import NegativeIF
from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function, Neuron
from na_compiler.spiking.neurons.phase import IntegerPhase, Phase
from na_compiler.spiking.neurons.plain import PlainIF
from na_compiler.spiking.neurons.resetting import ResetIF
from na_compiler.spiking.neurons.ties import FixedPointIntegerPhase, FixedPointPhase

EXACT = 2**24
_CHARGE = """
    sum = Add (membrane, current)
    charged = Clip (sum, lowest, highest)"""
_PLAIN = f"""(current, membrane, threshold, lowest, highest) => (spike, next_membrane) {{{_CHARGE}
    fired = GreaterOrEqual (charged, threshold)
    spike = Cast <to = 1> (fired)
    spent = Mul (spike, threshold)
    next_membrane = Sub (charged, spent)
}}"""
_RESET = f"""(current, membrane, threshold, lowest, highest) => (spike, next_membrane) {{{_CHARGE}
    zero = Constant <value = float {{0}}> ()
    fired = Greater (charged, threshold)
    spike = Cast <to = 1> (fired)
    next_membrane = Where (fired, zero, charged)
}}"""
_NEGATIVE = f"""(current, membrane, count, threshold, lowest, highest)
        => (spike, next_membrane, next_count) {{{_CHARGE}
    zero = Constant <value = float {{0}}> ()
    fired = GreaterOrEqual (charged, threshold)
    below = Less (charged, zero)
    has_fired = Greater (count, zero)
    retracted = And (below, has_fired)
    up = Cast <to = 1> (fired)
    down = Cast <to = 1> (retracted)
    spike = Sub (up, down)
    spent = Mul (spike, threshold)
    next_membrane = Sub (charged, spent)
    next_count = Add (count, spike)
}}"""


class _Integer(Neuron):
    integer = True

    def threshold(self, inputs: list[Array]) -> Array:
        return inputs[-3]

    def bounds(self, inputs: list[Array]) -> tuple[int, int]:
        return int(inputs[-2]), int(inputs[-1])

    def parameters(self, layer: Any) -> dict[str, Array | float]:
        half = 2 ** (layer.membrane_bits - 1)
        own = {"threshold": layer.integer_threshold, "lowest": -half, "highest": half - 1}
        return super().parameters(layer) | own


class IntegerIF(_Integer, PlainIF):
    function = Function("IntegerIF", DOMAIN, _PLAIN, PlainIF.firing.integer_step)


class IntegerResetIF(_Integer, ResetIF):
    function = Function("IntegerResetIF", DOMAIN, _RESET, ResetIF.firing.integer_step)


class IntegerNegativeIF(_Integer, NegativeIF):
    function = Function("IntegerNegativeIF", DOMAIN, _NEGATIVE, NegativeIF.firing.integer_step)


class IntegerBurstIF(_Integer, BurstIF):
    pass


INTEGER: dict[type[Neuron], type[Neuron]] = {
    Phase: IntegerPhase,
    FixedPointPhase: FixedPointIntegerPhase,
    PlainIF: IntegerIF,
    ResetIF: IntegerResetIF,
    NegativeIF: IntegerNegativeIF,
}
