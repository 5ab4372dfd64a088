"""A projection as terms, for the channels that are kept. Each gets the cheapest kernel for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from na_compiler.circuits.projections import Projection
from na_compiler.exports.plain_c.kernels.channels import PICK_ELEMENTS, SCALE_CHANNELS
from na_compiler.exports.plain_c.kernels.dense import MultiplyDensely, MultiplyPlainly
from na_compiler.exports.plain_c.kernels.packing import fit
from na_compiler.exports.plain_c.kernels.rows import AddCounts, AddLevels, AddSpikes, SlideWindow
from na_compiler.exports.plain_c.program import BLOCK, Group, Map, Sum, Term, cost
from na_compiler.graphs.windows import Window

_SKIPPING = (SlideWindow(), AddLevels(), AddCounts(), AddSpikes())
_IN_BYTES = (MultiplyDensely(), MultiplyPlainly())
"""These take a byte for each weight, however few bits it has."""
_CORES = {"dsp": cost(1, 0), "helium": cost(1, 0), "plain": cost(0, 1), None: cost(1, 1 / 4)}
"""What the cycles on each kind of core count. In a file for no chip, both count about alike."""


def cheapest(instructions: str | None, terms: Iterable[Term]) -> Term:
    weights = _CORES[instructions]
    return min(terms, key=lambda x: x.kernel.cycles(x, x.kernel.can_set(x)) @ weights)


def one_to_one(source: Map | Sum, gains: np.ndarray, picks: np.ndarray, steps: int) -> Term:
    """Output c is `gains[c]` times the source's channel `picks[c]`, or 0 where that is -1."""
    window, gains = Window.of({}, source.shape[1:], (1, 1)), gains * (picks >= 0)
    return Term(
        SCALE_CHANNELS,
        source,
        window,
        len(picks),
        steps,
        gains=None if (gains == 1).all() else gains,
        picks=None if np.array_equal(picks, range(source.shape[0])) else np.maximum(picks, 0),
    )


def channel_terms(
    p: Projection, source: Map | Sum, numbers: np.ndarray, live: np.ndarray, steps: int
) -> list[Term]:
    """For wiring or a depthwise layer. `numbers` renumbers the source's channels."""
    weight = p.weight[live, 0].astype(np.int64)
    if p.picks.ndim > 1:
        channel, pixel = np.divmod(p.picks[live], math.prod(p.source.shape[1:]))
        is_zero = (channel < 0) | (numbers[channel] < 0)
        picks = np.moveaxis(
            np.where(is_zero, -1, pixel * source.shape[0] + numbers[channel]), 0, -1
        )
        window, gains = Window.of({}, source.shape[1:], (1, 1)), weight[:, 0, 0]
        return [Term(PICK_ELEMENTS, source, window, len(live), steps, gains=gains, picks=picks)]
    picks = np.where(p.picks < 0, -1, numbers[p.picks]).repeat(len(p.weight) // p.groups)[live]
    term = replace(one_to_one(source, weight[:, 0, 0], picks, steps), window=p.window)
    if p.layer is None or (weight == weight[:, :1, :1]).all():
        return [term] if picks.max() >= 0 else []

    def with_taps(taps: np.ndarray, steps: int) -> list[Term]:
        return [replace(term, taps=taps, gains=None, steps=steps)]

    return _narrow(p, source, weight * (picks >= 0)[:, None, None], 8, steps, with_taps)


def layer_terms(
    p: Projection,
    source: Map,
    kept: np.ndarray,
    live: np.ndarray,
    steps: int,
    bits: int,
    is_small: bool,
    choose: Callable[[Iterable[Term]], Term],
) -> list[Term]:
    """For a layer of weights. `kept` are the source's channels.

    Weights of 4 `bits` stay packed if they can, unless the layer `is_small`.
    """
    belongs = live // (len(p.weight) // p.groups)

    def by_groups(weight: np.ndarray, steps: int) -> list[Term]:
        if not (groups := _groups(weight, belongs)):
            return []
        term = Term(_IN_BYTES[0], source, p.window, len(live), steps, groups, bits)
        kernels = [kernel for kernel in _SKIPPING if kernel.matches(term)]
        in_bytes = [
            k for k in _IN_BYTES if k.matches(term) and (bits == 8 or is_small or not kernels)
        ]
        return [choose(replace(term, kernel=kernel) for kernel in (*kernels, *in_bytes))]

    return _narrow(p, source, p.ungrouped()[live][:, kept].astype(np.int64), bits, steps, by_groups)


def _groups(weight: np.ndarray, belongs: np.ndarray) -> tuple[Group, ...]:
    """`belongs` is each output's group. Neighbouring groups are joined while they fit one block."""
    starts = [*np.flatnonzero(np.diff(belongs, prepend=-1)).tolist(), len(belongs)]
    cuts = [0]
    for start, end in pairwise(starts[1:]):
        cuts += [start] if end - cuts[-1] > BLOCK else []
    groups = []
    for first, end in zip(cuts, [*cuts[1:], len(belongs)], strict=True):
        if len(read := np.flatnonzero(weight[first:end].any((0, 2, 3)))):
            inputs = range(read[0], read[-1] + 1)
            groups.append(Group(inputs, range(first, end), weight[first:end, inputs]))
    return tuple(groups)


def _narrow(
    p: Projection,
    source: Map | Sum,
    weight: np.ndarray,
    bits: int,
    steps: int,
    terms_for: Callable[[np.ndarray, int], list[Term]],
) -> list[Term]:
    """The terms for weights of any size, from `terms_for`, which takes only those that fit `bits`.

    Wider weights are a layer's own times a gain for each channel. The layer becomes an unstored
    sum, which is then scaled. If no gain divides them, they are split into digits.
    """
    if fit(weight, bits):
        return terms_for(weight, steps)
    rows = weight.reshape(len(weight), -1)
    gains = np.maximum(np.gcd.reduce(rows, 1), 1)
    # The lowest code has no positive twin, so a channel may fit only with a negative gain.
    gains = np.where(rows.max(1) // gains >= 2 ** (bits - 1), -gains, gains)
    rest, terms = (rows // gains[:, None]).reshape(weight.shape), []
    name, (height, width) = p.layer.name if p.layer else "", p.window.out
    while rest.any():
        digit = (rest + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
        shape = len(weight), height, width
        layer = Sum(name, shape, source.steps, terms_for(digit, source.steps))
        terms.append(one_to_one(layer, gains, np.arange(len(weight)), steps))
        rest, gains = (rest - digit) // 2**bits, gains * 2**bits
    return terms
