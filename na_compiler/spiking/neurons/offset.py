"""A plain neuron whose starting potential is shifted after a trial run (after Hao et al., 2023)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from na_compiler.spiking.codings import OFFSET
from na_compiler.spiking.neurons.firing import Firing
from na_compiler.spiking.neurons.neuron import HELPER_DOMAIN, Array, Function, Neuron
from na_compiler.spiking.neurons.plain import PlainIF

NEVER = 1e30
"""Stands for "at no step so far" in the offset correction's lowest and highest potentials."""


EPSILON = 1e-4


_TRIAL = """(current, membrane, lowest, highest)
        => (next_membrane, next_lowest, next_highest) {
    threshold = Constant <value = float {1}> ()
    charged = Add (membrane, current)
    fired = GreaterOrEqual (charged, threshold)
    spike = Cast <to = 1> (fired)
    next_membrane = Sub (charged, spike)
    lower = Min (lowest, next_membrane)
    higher = Max (highest, next_membrane)
    next_lowest = Where (fired, lower, lowest)
    next_highest = Where (fired, highest, higher)
}"""
_SHIFT = f"""(start, membrane, lowest, highest) => (shifted) {{
    zero = Constant <value = float {{0}}> ()
    threshold = Constant <value = float {{1}}> ()
    epsilon = Constant <value = float {{{EPSILON}}}> ()
    never = Constant <value = float {{{NEVER}}}> ()
    below = Less (membrane, zero)
    has_fired = Less (lowest, never)
    too_many = And (below, has_fired)
    excess = Add (lowest, epsilon)
    cut = Max (threshold, excess)
    down = Where (too_many, cut, zero)
    too_few = GreaterOrEqual (membrane, threshold)
    gap = Sub (threshold, highest)
    has_rested = Less (gap, never)
    lack = Add (gap, epsilon)
    known_lack = Where (has_rested, lack, zero)
    lift = Max (threshold, known_lack)
    up = Where (too_few, lift, zero)
    shift = Sub (up, down)
    shifted = Add (start, shift)
}}"""


def offset_trial(
    current: Array, membrane: Array, lowest: Array, highest: Array
) -> tuple[Array, ...]:
    spike, membrane = PlainIF.firing.step(current, membrane)
    lowest = np.where(spike, np.minimum(lowest, membrane), lowest)
    return membrane, lowest, np.where(spike, highest, np.maximum(highest, membrane))


def offset_shift(start: Array, membrane: Array, lowest: Array, highest: Array) -> tuple[Array]:
    down = np.where((membrane < 0) & (lowest < NEVER), np.maximum(1, lowest + EPSILON), 0)
    lack = np.where(highest > -NEVER, 1 - highest + EPSILON, 0)
    return (start + (np.where(membrane >= 1, np.maximum(1, lack), 0) - down),)


TRIAL = Function("OffsetTrial", HELPER_DOMAIN, _TRIAL, offset_trial)
SHIFT = Function("OffsetShift", HELPER_DOMAIN, _SHIFT, offset_shift)


@dataclass(frozen=True)
class OffsetIF(Neuron):
    rho: int | None = None

    function = PlainIF.function
    coding, firing = OFFSET, Firing(trial_runs=True)

    def trial_steps(self, levels: int) -> int:
        return self.rho or levels

    def fire(self, currents: Array, start: Array, steps: int, levels: int) -> Iterator[Array]:
        trial: tuple[Array, ...] = start, np.array(NEVER, np.float32), np.array(-NEVER, np.float32)
        for t in range(self.trial_steps(levels)):
            trial = offset_trial(currents[t % len(currents)], *trial)
        return super().fire(currents, offset_shift(start, *trial)[0], steps, levels)
