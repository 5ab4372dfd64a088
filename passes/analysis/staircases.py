"""Recognises quantizers (staircases) and ReLUs (ramps) by what a region does to probe values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError
from na_compiler.graphs.oplist import compact
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import describe, kind, value
from na_compiler.passes.analysis.regions import Curve, Region

_FAR = 2.0**17
"""A probe's size in steps: past the top of a 16-bit quantizer, yet exact for straight-through
forms."""
SCALES = 2.0 ** np.arange(-32, 32, 0.25)
_WITHIN_LEVEL = np.array([-0.49, -0.23, 0, 0.31, 0.49])
_MAX_CUTS = 32
_CHECKED_LEVELS = 1024
"""The levels that are checked on either side of 0, for a quantizer that has no bounds."""


@dataclass(eq=False)
class Staircase:
    """gain * step * round(clip((x - shift) / step, low, high))"""

    region: Region
    step: np.ndarray
    gain: np.ndarray
    low: int
    high: int
    shift: np.ndarray

    @property
    def is_bounded(self) -> bool:
        return max(-self.low, self.high) < _FAR * 0.75


@dataclass
class Ramp:
    """clip(x, 0, ceiling)"""

    region: Region
    ceiling: np.ndarray
    swapped: bool = False
    """True if the region is only something like that, such as a GELU."""


def recognise(region: Region, opset: int, swaps: bool = False) -> Iterator[Staircase | Ramp]:
    """The quantizers and ReLUs in `region`, first to last, each as wide as it can be.

    With `swaps`, whatever is like a ReLU counts as one.
    """
    measures = [*_MEASURES, *([_like_ramp] if swaps else [])]
    _check_steps(region)
    found: list[Staircase | Ramp] = []
    last = len(region.parts)
    while last > 0:
        spans = [
            (first, span)
            for first in range(max(last - _MAX_CUTS, 0), last)
            if is_candidate(span := region.between(first, last))
        ]
        tries = ((first, measure(span, opset)) for measure in measures for first, span in spans)
        first, shape = next(((i, s) for i, s in tries if s is not None), (last - 1, None))
        found += [shape] if shape else []
        last = first
    return reversed(found)


def is_candidate(span: Region) -> bool:
    floats = span.cuts[0].dtype == span.cuts[-1].dtype == np.float32
    return floats and any(kind(node) is Kind.OTHER for node in span.nodes)


def _quantizer(span: Region, opset: int) -> Staircase | None:
    """Recognise a quantizer whose output has its input's scale. Its first level is then its
    step."""
    if not span.rounds():
        return None
    curve = Curve(span, opset)
    x = curve.column(SCALES)
    y = curve(x)
    # Just past its first edge, a staircase is well above the diagonal.
    above = y > 1.2 * x
    if not above.any(0).all():
        return None
    step = curve(np.take_along_axis(y, above.argmax(0)[None], 0))[0]
    return verified(span, curve, step, step)


def _scaled_quantizer(span: Region, opset: int) -> Staircase | None:
    """Recognise a quantizer whose output has another scale, by bisecting for its first edge."""
    if not span.rounds():
        return None
    curve = Curve(span, opset)
    risen = curve(curve.column(SCALES)) > 0
    if risen[0].any() or not risen.any(0).all():
        return None
    high = SCALES[risen.argmax(0)][None]
    low = high / 2**0.25
    for _ in range(22):
        middle = (low + high) / 2
        up = curve(middle) > 0
        low, high = np.where(up, low, middle), np.where(up, middle, high)
    step = (2 * high).astype(np.float32)
    return verified(span, curve, step[0], curve(step)[0])


def verified(
    span: Region, curve: Curve, step: np.ndarray, rise: np.ndarray, shift: np.ndarray | None = None
) -> Staircase | None:
    """The quantizer, if the curve really is one. Only with a `shift` may it lack bounds or a level
    0."""
    if not (np.isfinite(rise * step) & (rise > 0) & (step > 0)).all():
        return None
    moved = np.zeros((), np.float32) if shift is None else shift

    def levels_at(positions: np.ndarray) -> np.ndarray:
        return curve(curve.column(positions) * step + moved) / rise

    ends = np.rint(levels_at(np.array([-_FAR, _FAR]))).reshape(2, -1)
    ends = np.where(np.abs(ends) < _FAR * 0.75, ends, np.sign(ends) * _FAR)
    if np.isnan(ends).any() or np.ptp(ends, axis=1).any() or ends[0, 0] >= ends[1, 0]:
        return None
    low, high = int(ends[0, 0]), int(ends[1, 0])
    stairs = Staircase(span, _least(step), _least(rise / step), low, high, _least(moved))
    if high <= 0 or (shift is None and not (low <= 0 and stairs.is_bounded)):
        return None
    first, last = (int(np.sign(n)) * _CHECKED_LEVELS if abs(n) == _FAR else n for n in (low, high))
    outside = 2.0 ** np.arange(0, 15, 0.5)
    outside = outside if stairs.is_bounded else np.rint(outside)
    levels = np.add.outer(np.arange(first - 2, last + 3), _WITHIN_LEVEL).ravel()
    probes = np.concatenate([levels, last + outside, first - outside])
    for some in np.array_split(probes, 1 + len(probes) * step.size // 2**22):
        expected = curve.column(np.clip(np.rint(some), low, high))
        slack = 1e-3 + 1e-6 * np.abs(curve.column(some))
        # Float32 cannot place a probe this close to an edge of a 16-bit staircase.
        some = np.rint(some) + (some - np.rint(some)) * (1 - np.minimum(np.abs(some) * 2e-6, 0.5))
        if not (np.abs(levels_at(some) - expected) <= slack).all():
            return None
    return stairs


def _ramp(span: Region, opset: int) -> Ramp | None:
    if span.rounds() and not any(node.op == "Where" for node in span.nodes):
        return None
    curve = Curve(span, opset)
    scales = 2.0 ** np.arange(-12, 16, 0.25)
    x = curve.column(np.concatenate([-scales, [0], scales]))
    y = curve(x)
    ceiling = np.where(y[-1] < x[-1] * 0.999, y[-1], np.float32(np.inf))
    if (
        not (ceiling > 0).all()
        or not (np.abs(y - np.clip(x, 0, ceiling)) <= 1e-6 * np.abs(x) + 1e-6).all()
    ):
        return None
    return Ramp(span, _least(ceiling))


def _like_ramp(span: Region, opset: int) -> Ramp | None:
    """Recognise LeakyReLU, SiLU, GELU, ELU and others that are about x far above 0, and small far
    below."""
    if span.rounds():
        return None
    curve = Curve(span, opset)
    x = curve.column(np.array([-64, 0, 64]))
    below, middle, above = curve(x)
    like = (np.abs(above / 64 - 1) < 0.1) & (np.abs(below) < 48) & (np.abs(middle) < 1)
    return Ramp(span, np.full((), np.inf, np.float32), swapped=True) if like.all() else None


_MEASURES = (_quantizer, _scaled_quantizer, _ramp)


def _least(array: np.ndarray) -> np.ndarray:
    array = compact(np.asarray(array, np.float32))
    return array.reshape(()) if array.size == 1 else array


def _check_steps(region: Region) -> None:
    """Refuse a step of zero or less: one that divides before the rounding and multiplies after."""
    divisors: list[np.ndarray] = []
    rounded = False
    for node in region.nodes:
        rounded |= operator(node.op).rounds
        factor = _factor(node)
        if factor is None or (np.isfinite(factor) & (factor > 0)).all():
            continue
        with np.errstate(all="ignore"):
            undone = any(
                (~(factor > 0) & ~(np.abs(factor / earlier - 1) > 1e-3)).any()
                for earlier in divisors
            )
            divisors += [] if rounded else [factor if node.op == "Div" else 1 / factor]
        if "uantizeLinear" in node.op or (rounded and undone):
            raise ModelError(
                f"the quantizer at {describe(node)} has a step of {factor.min():g}, but a step "
                "must be above zero; train it again with the step clamped, or a lower learning rate"
            )


def _factor(node: gs.Node) -> np.ndarray | None:
    if node.op not in ("Mul", "Div", "QuantizeLinear", "DequantizeLinear"):
        return None
    factor = value(node, 1)
    return value(node, 0) if factor is None and node.op == "Mul" else factor
