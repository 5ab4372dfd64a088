"""The single-pass neurons for a fixed-point model, whose sums often lie exactly between two levels.

Such a charge goes where the source's quantizer takes it. Folding the thresholds blurs a tie by a
few bits of float32, so a charge that is within a small slack of one counts as one.
"""

from __future__ import annotations

import numpy as np

from na_compiler.spiking.codings import PHASE
from na_compiler.spiking.neurons.exact import ExactIF
from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function
from na_compiler.spiking.neurons.phase import IntegerPhase, Phase

TIE_RULES = {"up": 0.25, "down": -0.25, "even": 0.0, "odd": 1.0}
"""The neuron's input `tie` for each rule."""
_SLACK, _LEAST_SLACK, _MOST_SLACK = 2**-20, 2**-17, 2**-11
"""The slack within which a charge counts as a tie: _SLACK for each level, within the two bounds."""

_CHOOSE = """
    half = Constant <value = float {0.5}> ()
    both = Add (lower, upper)
    middle = Mul (both, half)
    leaning = Add (middle, tie)
    nearest = Round (leaning)
    parity = Round (tie)
    level = Sub (nearest, parity)"""
_CHARGE = f"""
    zero = Constant <value = float {{0}}> ()
    share = Constant <value = float {{{_SLACK}}}> ()
    least = Constant <value = float {{{_LEAST_SLACK}}}> ()
    most = Constant <value = float {{{_MOST_SLACK}}}> ()
    wanted = Mul (top, share)
    slack = Clip (wanted, least, most)
    total = Mul (current, top)
    charged = Add (membrane, total)
    less = Sub (charged, slack)
    more = Add (charged, slack)
    lower = Floor (less)
    upper = Floor (more){_CHOOSE}
    code = Clip (level, zero, top)
    rate = Div (code, top)"""
_EXACT = f"""(current, membrane, tie, timesteps) => (rate) {{
    top = Cast <to = 1> (timesteps){_CHARGE}
}}"""
_PHASE = f"""(current, membrane, levels, tie, timesteps) => (rate) {{
    one = Constant <value = float {{1}}> ()
    two = Constant <value = float {{2}}> ()
    steps = Cast <to = 1> (timesteps)
    power = Pow (two, steps)
    codes = Round (power)
    largest = Sub (codes, one)
    top = Min (levels, largest){_CHARGE}
}}"""
_INTEGER = f"""(current, membrane, threshold, levels, tie, timesteps) => (code) {{
    zero = Constant <value = float {{0}}> ()
    one = Constant <value = float {{1}}> ()
    charged = Add (membrane, current)
    less = Sub (charged, one)
    fewer = Div (less, threshold)
    units = Div (charged, threshold)
    lower = Floor (fewer)
    upper = Floor (units){_CHOOSE}
    code = Clip (level, zero, levels)
}}"""


def at_tie(lower: Array, upper: Array, tie: Array | float) -> Array:
    """The one of two neighbouring levels that the rule takes. If they are the same, that one."""
    return np.rint((lower + upper) / 2 + tie) - np.rint(np.float32(tie))


def _exact(current: Array, membrane: Array, tie: Array, timesteps: Array) -> tuple[Array]:
    top = np.float32(timesteps)
    charged, slack = membrane + current * top, np.clip(top * _SLACK, _LEAST_SLACK, _MOST_SLACK)
    level = at_tie(np.floor(charged - slack), np.floor(charged + slack), tie)
    return (np.clip(level, 0, top) / top,)


def _phase(
    current: Array, membrane: Array, levels: Array, tie: Array, timesteps: Array
) -> tuple[Array]:
    return _exact(current, membrane, tie, np.array(PHASE.levels(int(timesteps), int(levels))))


def _integer(
    current: Array, membrane: Array, threshold: Array, levels: Array, tie: Array, _: Array
) -> tuple[Array]:
    lower, upper = (np.floor((membrane + current - less) / threshold) for less in (1, 0))
    return (np.clip(at_tie(lower, upper, tie), 0, levels),)


class FixedPointExactIF(ExactIF):
    function = Function("FixedPointExactIF", DOMAIN, _EXACT, _exact)


class FixedPointPhase(Phase):
    function = Function("FixedPointPhaseIF", DOMAIN, _PHASE, _phase)


class FixedPointIntegerPhase(IntegerPhase):
    """The integer phase neuron with a rule for ties. Its threshold is even, so half of it is an
    integer."""

    function = Function("FixedPointIntegerPhaseIF", DOMAIN, _INTEGER, _integer)
