"""The part of a kernel that computes a first layer and its max-pool, for one block of one pixel.

Inputs and weights are integers held in floats, so the sums are exact in any order.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import I32, VECTOR_BYTES, Variable, splat
from na_compiler.runtime.engines.kernels.specs import Image, Synapses
from na_compiler.runtime.engines.kernels.synapses import Summing

_CHAINS = 8
"""So many independent sums keep a core's multipliers busy."""


def first_layer(layer: Summing, term: Synapses, image: Image) -> list[Any]:
    """The current without its bias, as a vector for each LANES channels of the block."""
    code, build, vectors = layer.code, layer.ir, layer.vectors
    source, weights = layer.of_sample("source0"), code.buffer("weights0")
    row_bytes = len(vectors) * VECTOR_BYTES
    base = layer.block * (math.prod(term.kernel) * image.channels * row_bytes)
    largest = [Variable(code, splat(-math.inf)) for _ in vectors]
    with code.loop(0, image.pool[0]) as down, code.loop(0, image.pool[1]) as right:
        top = (layer.y * image.pool_stride[0] + down) * term.stride[0] - term.pad[0]
        left = (layer.x * image.pool_stride[1] + right) * term.stride[1] - term.pad[1]
        copies = range(max(_CHAINS // len(vectors), 1))
        sums = [[Variable(code, splat(0)) for _ in vectors] for _ in copies]
        for tap, (i, j) in enumerate(itertools.product(*map(range, term.kernel))):
            y, x = top + i * term.dilation[0], left + j * term.dilation[1]
            with build.if_then(build.and_(y.within(0, image.height), x.within(0, image.width))):
                for channel in range(image.channels):
                    row = tap * image.channels + channel
                    at = y * image.strides[1] + x * image.strides[2] + channel * image.strides[0]
                    word = build.load(source.pointer(I32, at * 4))
                    value = code.broadcast(build.bitcast(word, ir.FloatType()))
                    for k, total in enumerate(sums[row % len(sums)]):
                        weight = weights.load(base + (row * row_bytes + k * VECTOR_BYTES))
                        total.set(code.call("fmuladd", value, weight, total.get()))
        for best, *parts in zip(largest, *sums, strict=True):
            total = functools.reduce(build.fadd, (part.get() for part in parts))
            best.set(build.select(build.fcmp_ordered(">", best.get(), total), best.get(), total))
    gains = (code.buffer("gains0").load(layer.channel + k * VECTOR_BYTES) for k in vectors)
    return [build.fmul(best.get(), gain) for best, gain in zip(largest, gains, strict=True)]
