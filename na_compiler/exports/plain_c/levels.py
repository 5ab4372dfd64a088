"""A phase code or a single burst, as a product, a shift and a saturation where that is exact."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from na_compiler.exports.plain_c.program import Levels, Sum
from na_compiler.spiking.neurons.ties import TIE_RULES

MOST_SUM = 2**30
"""Two values below this can still be added in 32 bits."""
_TIES_GO_DOWN = {"up": 0b00, "down": 0b11, "even": 0b10, "odd": 0b01}
_SHIFTS = range(20)


def as_levels(
    x: Sum, start: np.ndarray, threshold: np.ndarray, top: int, tie: float = TIE_RULES["up"]
) -> tuple[Sum, Levels]:
    """The neurons on the sum `x`, and what is left of that sum after they took over its end."""
    ties = next(_TIES_GO_DOWN[rule] for rule, value in TIE_RULES.items() if value == tie)
    start, threshold = start.astype(np.int64), threshold.astype(np.int64)
    if ties == _TIES_GO_DOWN["down"]:
        start, ties = start - 1, 0
    if x.limits:  # A clip means nothing if the levels saturate before it.
        low, high = (start + limit for limit in x.limits)
        saturates = (low < threshold).all() and (high > top * threshold).all()
        x = replace(x, limits=None) if saturates else x
    gain, reach = None, x.reach if x.limits is None else max(map(abs, x.limits))
    if x.factor is None and x.limits is None:
        gain, start = x.gain, start if x.bias is None else start + x.bias.astype(np.int64)
        x = replace(x, gain=None, bias=None, reach=x.reach if gain is None else 0)
    levels = Levels(gain, start, threshold, top, ties, None)
    if ties or reach >= MOST_SUM:
        return x, levels
    return x, next(filter(_is_exact, (replace(levels, shift=k) for k in _SHIFTS)), levels)


def _is_exact(levels: Levels) -> bool:
    """The inverse is a little too large. That must not lift any charge to the next level."""
    whole = 2 ** (32 + (levels.shift or 0))
    surplus = levels.inverse * levels.threshold - whole
    return bool(((levels.inverse < 2**31) & (surplus * levels.top < levels.inverse)).all())
