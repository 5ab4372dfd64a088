"""The binary neurons on integers, with a threshold for each channel.

A membrane saturates: a sum beyond `lowest` or `highest` becomes that bound. The numbers are held in
float32 tensors, in which integers below 2^24 add exactly in any order.
"""

from __future__ import annotations

import numpy as np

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


def _plain(current: Array, membrane: Array, threshold: Array, *bounds: Array) -> tuple[Array, ...]:
    charged = np.clip(membrane + current, *bounds)
    spike = (charged >= threshold).astype(np.float32)
    return spike, charged - spike * threshold


def _reset(current: Array, membrane: Array, threshold: Array, *bounds: Array) -> tuple[Array, ...]:
    charged = np.clip(membrane + current, *bounds)
    return (charged > threshold).astype(np.float32), charged * (charged <= threshold)


def _negative(
    current: Array, membrane: Array, count: Array, threshold: Array, *bounds: Array
) -> tuple[Array, ...]:
    charged = np.clip(membrane + current, *bounds)
    spike = (charged >= threshold).astype(np.float32) - ((charged < 0) & (count > 0))
    return spike, charged - spike * threshold, count + spike


class _Integer(Neuron):
    integer = True
    format_version = 2

    def threshold(self, inputs: list[Array]) -> Array:
        return inputs[-3]

    def parameters(
        self, levels: int, threshold: Array | None, bits: int | None
    ) -> dict[str, Array | float | None]:
        half = 2 ** ((bits or 24) - 1)
        return {"threshold": threshold, "lowest": -half, "highest": half - 1}


class IntegerIF(_Integer, PlainIF):
    function = Function("IntegerIF", DOMAIN, _PLAIN, _plain)


class IntegerResetIF(_Integer, ResetIF):
    function = Function("IntegerResetIF", DOMAIN, _RESET, _reset)


class IntegerNegativeIF(_Integer, NegativeIF):
    function = Function("IntegerNegativeIF", DOMAIN, _NEGATIVE, _negative)


INTEGER: dict[type[Neuron], type[Neuron]] = {
    Phase: IntegerPhase,
    FixedPointPhase: FixedPointIntegerPhase,
    PlainIF: IntegerIF,
    ResetIF: IntegerResetIF,
    NegativeIF: IntegerNegativeIF,
}
