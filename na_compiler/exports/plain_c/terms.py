"""A projection as terms of the C kernels, for the channels that are kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from na_compiler.circuits.projections import Projection
from na_compiler.exports.plain_c.packing import fit, pack_dense, pack_depthwise, pack_rows
from na_compiler.exports.plain_c.program import Map, Sum, Term
from na_compiler.graphs.windows import Window


def one_to_one(source: Map | Sum, gains: np.ndarray, picks: np.ndarray) -> Term:
    """Output c is `gains[c]` times the source's channel `picks[c]`, or 0 where that is -1."""
    window, inputs = Window.of({}, source.shape[1:], (1, 1)), range(source.shape[0])
    given = None if np.array_equal(picks, inputs) else np.maximum(picks, 0)
    return Term(
        "SCALE_CHANNELS",
        source,
        window,
        inputs,
        range(len(picks)),
        None,
        gains * (picks >= 0),
        given,
    )


def channel_terms(
    p: Projection, source: Map | Sum, numbers: np.ndarray, live: np.ndarray, bits: int
) -> list[Term]:
    """For wiring or a depthwise layer. `numbers` renumbers the source's channels."""
    weight = p.weight[live, 0].astype(np.int64)
    if p.picks.ndim > 1:
        channel, pixel = np.divmod(p.picks[live], math.prod(p.source.shape[1:]))
        picks = np.where(
            (channel < 0) | (numbers[channel] < 0), -1, pixel * source.shape[0] + numbers[channel]
        )
        # The kernel takes the source's size, and the output's width, from the window.
        window = replace(p.window, size=source.shape[1:], kernel=p.window.out)
        channels = range(source.shape[0]), range(len(live))
        return [
            Term(
                "PICK_ELEMENTS",
                source,
                window,
                *channels,
                None,
                weight[:, 0, 0],
                np.moveaxis(picks, 0, -1),
            )
        ]
    picks = np.where(p.picks < 0, -1, numbers[p.picks]).repeat(len(p.weight) // p.groups)[live]
    term = replace(one_to_one(source, weight[:, 0, 0], picks), window=p.window)
    if p.layer is None or (weight == weight[:, :1, :1]).all():
        return [term] if picks.max() >= 0 else []
    weight = weight * (picks >= 0)[:, None, None]
    return _narrow(
        p,
        source,
        weight,
        bits,
        lambda w: [replace(term, weights=pack_depthwise(w, bits), gains=None)],
    )


def layer_terms(
    p: Projection, source: Map, kept: np.ndarray, live: np.ndarray, bits: int, is_small: bool
) -> list[Term]:
    """For a layer of weights, of which each group gets a term. `kept` are the source's channels."""
    full = p.ungrouped()[live][:, kept].astype(np.int64)
    zero = np.zeros(len(kept), np.int64) if source.zero is None else source.zero
    if source.input_strides and is_small and p.groups == 1 and fit(full, 16) and fit(zero, 15):
        channels = range(len(kept)), range(len(live))
        return [
            Term(
                "MULTIPLY_DENSE", replace(source, zero=zero), p.window, *channels, pack_dense(full)
            )
        ]
    in_bytes = source.value_bytes == 1 and source.strides[3] == 1 and source.zero is None
    methods = (
        ["ADD_ROWS"] if source.value_bytes == 0 or (in_bytes and not source.input_strides) else []
    )
    methods += ["ADD_WIDE_ROWS"] if source.signed or not methods else []
    groups = live // (len(p.weight) // p.groups)

    def by_group(weight: np.ndarray) -> list[Term]:
        terms = []
        for group in np.unique(groups):
            outputs = np.flatnonzero(groups == group)
            if len(inputs := np.flatnonzero(weight[outputs].any((0, 2, 3)))):
                spans = range(inputs[0], inputs[-1] + 1), range(outputs[0], outputs[-1] + 1)
                rows = pack_rows(weight[outputs][:, spans[0]], bits)
                terms += [Term(method, source, p.window, *spans, rows) for method in methods]
        return terms

    return _narrow(p, source, full, bits, by_group)


def _narrow(
    p: Projection,
    source: Map | Sum,
    weight: np.ndarray,
    bits: int,
    terms_for: Callable[[np.ndarray], list[Term]],
) -> list[Term]:
    """The terms for weights of any size, from `terms_for`, which takes only those that fit `bits`.

    Wider weights are a layer's own times a gain for each channel. The layer becomes an unstored
    sum, which is then scaled. If no gain divides them, they are split into digits.
    """
    if fit(weight, bits):
        return terms_for(weight)
    rows = weight.reshape(len(weight), -1)
    gains = np.maximum(np.gcd.reduce(rows, 1), 1)
    # The lowest code has no positive twin, so a channel may fit only with a negative gain.
    gains = np.where(rows.max(1) // gains >= 2 ** (bits - 1), -gains, gains)
    rest, terms = (rows // gains[:, None]).reshape(weight.shape), []
    name, (height, width) = p.layer.name if p.layer else "", p.window.out
    while rest.any():
        digit = (rest + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
        shape, bias = (len(weight), height, width), np.zeros((1, 1, 1))
        layer = Sum(name, shape, source.steps, terms_for(digit), bias)
        terms.append(one_to_one(layer, gains, np.arange(len(weight))))
        rest, gains = (rest - digit) // 2**bits, gains * 2**bits
    return terms
