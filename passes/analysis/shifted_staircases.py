"""Quantizers whose edges do not lie halfway between their levels, and what each does at an edge.

Rounding down is such a quantizer: floor(x / s) is round((x - s / 2) / s), with ties going up.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from na_compiler.passes.analysis.regions import Curve, Region
from na_compiler.passes.analysis.staircases import (
    SCALES,
    Ramp,
    Staircase,
    is_candidate,
    recognise,
    verified,
)
from na_compiler.spiking.neurons.ties import TIE_RULES, at_tie

_MOST_PARTS = 16
"""The most parts of a region that one quantizer may span."""


def recognise_all(region: Region, opset: int, swaps: bool) -> list[Staircase | Ramp]:
    """What `recognise` finds, and shifted quantizers in the rest of the region, first to last.

    A ReLU before a quantizer with an offset, as in LSQ+, becomes a part of that quantizer. The ReLU
    stays in the list, since other nodes may read it too.
    """
    place = {cut.name: i for i, cut in enumerate(region.cuts)}

    def ends(shape: Staircase | Ramp) -> tuple[int, int]:
        return place[shape.region.cuts[0].name], place[shape.region.cuts[-1].name]

    found = list(recognise(region, opset, swaps))
    for i, (ramp, stairs) in enumerate(itertools.pairwise(list(found)), 1):
        (first, middle), (start, last) = ends(ramp), ends(stairs)
        if isinstance(ramp, Ramp) and isinstance(stairs, Staircase) and middle < start:
            both = _shifted(region.between(first, last), opset)
            found[i] = both if both and both.low >= 0 and both.is_bounded else stairs
    taken = [end for shape in found if isinstance(shape, Staircase) for end in ends(shape)]
    edges = [0, *taken, len(region.parts)]
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        while shifted := _best_within(region.between(first, last), opset):
            found, last = [*found, shifted], ends(shifted)[0]
    return sorted(found, key=lambda shape: ends(shape)[1])


def _best_within(gap: Region, opset: int) -> Staircase | None:
    """The widest quantizer that starts at level 0, or else the widest of any kind."""
    found: list[Staircase] = []
    for last in range(len(gap.parts), 0, -1) if gap.rounds() else ():
        spans = (gap.between(first, last) for first in range(max(last - _MOST_PARTS, 0), last))
        tries = (_shifted(span, opset) for span in spans if span.rounds() and is_candidate(span))
        found += filter(None, [next(filter(None, tries), None)])
        if found and found[-1].low == 0:
            return found[-1]
    return found[0] if found else None


def _shifted(span: Region, opset: int) -> Staircase | None:
    """Recognise a shifted quantizer from its first two edges above 0."""
    curve = Curve(span, opset)
    with np.errstate(all="ignore"):
        zero = np.zeros((1, *curve.shape), np.float32)
        if (first := _next_edge(curve, zero)) is None:
            return None
        rise, second = curve(first) - curve(zero), _next_edge(curve, first)
        step = rise if second is None else second - first
        # Bisection is a little off, which a fine staircase would multiply by its levels.
        step = rise * _snapped(step / rise, 2.0 ** np.rint(np.log2(step / rise)))
        shift = first / step - np.rint(curve(zero) / rise) - 0.5
        shift = step * _snapped(shift, np.rint(shift * 2**10) / 2**10)
        return verified(span, curve, step[0], rise[0], shift[0])


def _snapped(measured: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    close = np.abs(measured - nearest) <= 2e-5 * np.maximum(np.abs(nearest), 1e-2)
    return np.where(close, nearest, measured).astype(np.float32)


def _next_edge(curve: Curve, start: np.ndarray) -> np.ndarray | None:
    """The least input above `start` at which the output is higher."""
    level = curve(start)
    risen = curve(start + curve.column(SCALES)) > level
    if not risen.any(0).all():
        return None
    low, high = start, (start + SCALES[risen.argmax(0)]).astype(np.float32)
    for _ in range(26):
        middle = (low + high) / 2
        up = curve(middle) > level
        low, high = np.where(up, low, middle), np.where(up, middle, high)
    return high


def narrowed(stairs: Staircase, opset: int, peak: float = np.inf) -> Staircase:
    """The quantizer without the levels that an input from 0 to `peak` cannot reach."""
    curve = Curve(stairs.region, opset)
    most = np.minimum(peak, (stairs.step * stairs.high + stairs.shift).max())
    least, top = np.rint(curve(curve.column(np.array([0, most]))) / (stairs.step * stairs.gain))
    return replace(stairs, low=int(least.min()), high=max(int(top.max()), int(least.min()) + 1))


def tie_rule(stairs: Staircase, opset: int) -> float:
    """The entry of `TIE_RULES` that the quantizer follows at most of its edges, counting levels
    from 0."""
    curve = Curve(stairs.region, opset)
    below = curve.column(np.unique(np.linspace(0, stairs.high - stairs.low - 1, 63).round()))
    # Only a step with few bits has edges that float32 holds, and measuring may have blurred it.
    mantissa, exponent = np.frexp(stairs.step)
    step = np.ldexp(np.rint(mantissa * 2**18) / 2**18, exponent)
    found = curve((below + stairs.low + 0.5) * step + stairs.shift) / (step * stairs.gain)
    levels = np.rint(found) - stairs.low
    return max(TIE_RULES.values(), key=lambda tie: (at_tie(below, below + 1, tie) == levels).sum())
