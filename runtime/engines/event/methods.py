"""How to compute a term, and its weights in the layout of that method."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from na_compiler.circuits.maps import is_integer
from na_compiler.runtime.engines.event.terms import LANES, Term, padded, placed
from na_compiler.runtime.engines.kernels.specs import SKEW, Bits, Floats, Synapses

_CACHE_BYTES = 640 * 1024
"""The most bytes for one block's weights, so that their busy rows stay in a core's L2 cache."""
_MAX_LOOKUPS = 160
_INTEGER_INDEX_BITS = {16: 8, 32: 6}
"""The index bits of a table of 16-bit integers, by the number of input channels."""
_SHORT = 2**15 - 1
_FEWEST_ROWS = 16
"""If 16-bit lanes can take fewer rows than this before they overflow, floats are as fast."""
WIDEST = 128


def method(term: Term, source: Bits | None, pixels: int, bound: int | None) -> tuple[Synapses, int]:
    """The method, and the widest block of output channels that suits it.

    `bound` is the largest size of a spike, if spikes and weights are integers.
    """
    window, size = term.window, term.source.shape
    geometry = window.kernel, window.strides, window.dilations, window.before
    if source is None or (term.held != "bits" and term.shift is not None):
        floats = Floats(*size[1:], padded(size[0]), term.held)
        return Synapses("channel", floats, *geometry, shift=term.shift or 0), WIDEST
    if term.shift is not None:
        spec = Synapses("peak" if term.max_pool else "channel", source, *geometry, shift=term.shift)
        return spec, LANES if term.max_pool else WIDEST
    spec = Synapses("list", source, *geometry, valued=term.held != "bits")
    inputs, weight = math.prod(window.kernel) * source.bits, term.weight
    bound = bound if bound and is_integer(weight) else 0
    fits = (
        0 < bound * max(np.maximum(s * weight, 0).sum((1, 2, 3)).max() for s in (1, -1)) <= _SHORT
    )
    if fits and spec.valued:  # Sizes may have either sign.
        fits = bound * np.abs(weight).sum((1, 2, 3)).max() <= _SHORT
    # A table does the work of several spikes in one addition, and without a branch, but it is
    # larger than the weights. It wins while its rows are read often enough to stay in cache.
    # More index bits mean fewer additions and larger tables; these widths were measured best.
    bits, width = 6 if source.bits == LANES else 5, 2 if fits else 4
    bits = _INTEGER_INDEX_BITS.get(source.bits, bits) if fits else bits
    lookups = -(-inputs // bits)
    small = source.bits <= 2 * LANES and lookups <= _MAX_LOOKUPS
    if small and not spec.valued and pixels * 4 >= 1 << bits:
        block = max(_CACHE_BYTES // width // (lookups << bits), 32)
        return replace(spec, method="table", index_bits=bits, weight_bytes=width), min(block, 64)
    largest = int(np.abs(weight).max())
    most = _SHORT // max(largest * bound, 1) if bound else 0
    if fits or most >= _FEWEST_ROWS:
        paired = largest < 128 and padded(len(weight)) % (2 * LANES) == 0
        spec = replace(spec, weight_bytes=1 if paired else 2, most=0 if fits else most)
    block = max(_CACHE_BYTES // spec.weight_bytes // inputs, 32)
    return spec, min(block, WIDEST if spec.weight_bytes < 4 else 64)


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
    if spec.weight_bytes == 1:
        rows = rows[..., block // 2 :] * 256 + rows[..., : block // 2] + 128
    return rows.astype(np.float32 if spec.weight_bytes == 4 else np.int16, copy=False)
