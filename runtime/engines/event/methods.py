"""How to compute a term, and its weights in the layout of that method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from na_compiler.circuits.maps import is_integer
from na_compiler.runtime.engines.event.terms import LANES, Term, padded, placed
from na_compiler.runtime.engines.kernels.specs import (
    SKEW,
    Bits,
    Floats,
    Image,
    Synapses,
    word_vectors,
)

_CACHE_BYTES = 2**20
"""The most bytes for one block's weights, so that their busy rows stay in a core's L2 cache."""
_MAX_LOOKUPS = 160
_PREFETCH_PIXELS = 16
_PAIRED_CHANNELS = 96
"""With fewer output channels, three short lists cost more than the additions that they save."""
_INTEGER_INDEX_BITS = {16: 8, 32: 6}
"""The index bits of a table of 16-bit integers, by the number of input channels."""
_SHORT = 2**15 - 1
_FEWEST_ROWS = 16
"""If 16-bit lanes can take fewer rows than this before they overflow, floats are as fast."""
_WIDEST, _ANY = 384, 2**20
"""The widest block whose bits lie within a MARGIN, and the width for a term that takes any."""


def method(
    term: Term, source: Bits | None, pixels: int, bound: int | None, registers: int
) -> tuple[Synapses, int]:
    """The method, and the widest block of output channels that suits it.

    `bound` is the largest value of the source, if that and the weights are integers. `registers`
    are the bytes in all the CPU's vector registers.
    """
    window, size = term.window, term.source.shape
    geometry = window.kernel, window.strides, window.dilations, window.before
    if first := term.first:
        pool = (first.pool.kernel, first.pool.strides) if first.pool else ((1, 1), (1, 1))
        image = Image(term.weight.shape[1], window.size[0], window.size[1], first.strides, *pool)
        return Synapses("dense", image, *geometry), min(registers * 3 // 4 // 4, _WIDEST // 2)
    if source is None or (term.held != "bits" and term.shift is not None):
        floats = Floats(*size[1:], padded(size[0]), term.held)
        return Synapses("channel", floats, *geometry, shift=term.shift or 0), _ANY
    if term.shift is not None:
        spec = Synapses("peak" if term.max_pool else "channel", source, *geometry, shift=term.shift)
        return spec, LANES if term.max_pool else _ANY
    spec = Synapses("list", source, *geometry)
    inputs, weight = math.prod(window.kernel) * source.channels, term.weight
    bound = bound if bound and is_integer(weight) else 0
    # Sizes may have either sign, and then any weight can add to a sum.
    ways = [np.abs(weight)] if spec.valued else [np.maximum(s * weight, 0) for s in (1, -1)]
    fits = 0 < bound * max(way.sum((1, 2, 3)).max() for way in ways) <= _SHORT
    # A table does the work of several spikes in one addition, and without a branch, but it is
    # larger than the weights. It wins while its rows are read often enough to stay in cache.
    # More index bits mean fewer additions and larger tables; these widths were measured best.
    bits, width = 6 if source.bits == LANES else 5, 2 if fits else 4
    bits = _INTEGER_INDEX_BITS.get(source.bits, bits) if fits else bits
    lookups = -(-inputs // bits)
    small = source.bits <= 2 * LANES * sum(p > 0 for p in source.places) and lookups <= _MAX_LOOKUPS
    if small and source.planes == 1 and not source.valued and pixels * 4 >= 1 << bits:
        block = max(_CACHE_BYTES // width // (lookups << bits), 32)
        return replace(spec, method="table", index_bits=bits, weight_bits=8 * width), min(block, 64)
    largest = max(int(np.abs(weight).max()), 1)
    most = _SHORT // (largest * (bound if spec.valued else 1)) if bound else 0
    if fits or most >= _FEWEST_ROWS:
        packs = padded(len(weight)) % (2 * LANES) == 0
        nibbles = fits and not spec.valued and largest <= 8 and weight.max() < 8
        bits = 4 if packs and nibbles else 8 if packs and largest < 128 else 16
        spec = replace(spec, weight_bits=bits, most=0 if fits else most)
    # Floats are never paired: their rounding would depend on how the steps are cut into calls.
    pairs = bool(bound) and not spec.valued and len(weight) >= _PAIRED_CHANNELS
    spec = replace(spec, pairs=pairs, prefetch=pixels >= _PREFETCH_PIXELS)
    # A block's sums stay in three quarters of the registers, and its weights in the cache.
    in_registers = registers * 3 // 4 // {32: 4, 16: 2, 8: 2, 4: 1}[spec.weight_bits]
    return spec, max(min(_CACHE_BYTES * 8 // spec.weight_bits // inputs, in_registers, _WIDEST), 32)


def block_of(channels: int, specs: Sequence[Synapses], widest: Sequence[int]) -> int:
    """The widest block that divides the padded channels, and that suits all of a layer's terms."""
    unit = LANES * (1 + any(spec.weight_bits < 16 for spec in specs))
    most = min(*widest, channels if min(widest) < _ANY else 4 * LANES)
    return next(n for n in range(max(most // unit, 1) * unit, 0, -unit) if channels % n == 0)


def laid_out(weight: np.ndarray, spec: Synapses, block: int) -> np.ndarray:
    if spec.method in ("channel", "peak"):
        return np.moveaxis(weight, 0, -1).astype(np.float32)
    # [block, kh, kw, input, output within the block]
    rows = weight.reshape(-1, block, *weight.shape[1:]).transpose(0, 3, 4, 2, 1)
    if spec.method == "table":
        width, run = spec.index_bits, spec.span * weight.shape[1]
        runs = placed(rows.reshape(-1, run, block), run + -run % width, axis=1)
        patterns = (np.arange(2**width + SKEW)[:, None] >> np.arange(width)) & 1
        rows = patterns.astype(np.float32) @ runs.reshape(-1, width, block)
    if spec.weight_bits >= 16:
        return rows.astype(np.float32 if spec.weight_bits == 32 else np.int16, copy=False)
    # A vector of n words holds n channels in its lowest fields, the next n above them, and so on.
    bits, words, rows = spec.weight_bits, [], rows.astype(np.int16)
    for size in word_vectors(block, bits):
        fields, rows = np.split(rows, [size * 16 // bits], -1)
        fields = fields.reshape(*fields.shape[:-1], -1, size)
        excess = np.array([[128], [0]] if bits == 8 else 8, np.int16)
        shifts = np.arange(0, 16, bits, dtype=np.int16)[:, None]
        words.append(np.bitwise_or.reduce(fields + excess << shifts, -2))
    return np.concatenate(words, -1)
