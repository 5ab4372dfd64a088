"""An integer first layer, with its max-pool, as a term of the neurons that it feeds.

Its current then never goes through memory. A float first layer stays in ONNX Runtime, because
another order of additions would round differently, and could change an integer network's spikes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Layout, Node, is_integer
from na_compiler.circuits.parts import Opaque, Part, Population, Sum
from na_compiler.graphs.windows import Window
from na_compiler.runtime.engines.event.terms import FirstLayer, Term
from na_compiler.runtime.protocol import rate_ops
from na_compiler.spiking.network import statics_of

_MAX_INPUTS = 160
"""The largest fan-in. The kernel's code grows with it."""


def with_first_layer(part: Population, circuit: Circuit) -> tuple[Population, Term] | None:
    """The population with the first layer's bias, and that layer's term. None if there is none."""
    network, makers = circuit.network, {t: each for each in circuit.once for t in each.outputs}
    others = [op for op in network.step if op != part.op]
    current = part.op.inputs[0]
    if part.inputs != [current] or not _is_affine(part) or (_gains(part) != 1).any():
        return None
    if current in statics_of(network, others, network.tail, rate_ops(network)[0], outputs=True):
        return None
    gains, bias, maker, pool = _gains(part), part.bias, makers.get(current), None
    if isinstance(maker, Sum) and _is_affine(maker):
        gains, bias, maker = _gains(maker), bias + maker.bias, makers.get(maker.inputs[0])
    if isinstance(maker, Opaque) and maker.max_pool and maker.max_pool.keeps_channels:
        pool, maker = maker.max_pool.window, makers.get(maker.max_pool.source.tensor)
    if not isinstance(maker, Sum) or not _is_convolution(maker) or (pool and not _tiles(pool)):
        return None
    (p,), bias = maker.projections, bias + gains * maker.bias
    largest = _largest(maker, makers) * np.abs(gains).max() + np.abs(bias).max()
    if not (is_integer(bias) and is_integer(gains) and largest < 2**24):
        return None
    # The input is handed over as it lies, since padding its few channels would cost more.
    flat = Node(p.source.name, p.source.tensor, Layout((math.prod(p.source.shape), 1, 1)), True)
    first = FirstLayer(p.source.layout.strides, pool, gains)
    return replace(part, bias=bias), Term(flat, p.ungrouped(), p.window, first=first)


def _is_affine(x: Sum) -> bool:
    """True if it only scales and shifts each channel of one source."""
    p = x.projections[0] if len(x.projections) == 1 else None
    same = p and p.has_kernel and p.is_depthwise and p.keeps_channels and p.keeps_pixels
    return bool(same) and x.is_linear and x.bias.shape[1:] == (1, 1)


def _gains(x: Sum) -> np.ndarray:
    return x.projections[0].weight[:, 0]


def _is_convolution(x: Sum) -> bool:
    if len(x.projections) != 1 or x.projections[0].layer is None or not x.has_kernels:
        return False
    (p,) = x.projections
    small = p.source.shape[0] * math.prod(p.window.kernel) <= _MAX_INPUTS
    return small and x.is_linear and x.bias.shape[1:] == (1, 1)


def _tiles(pool: Window) -> bool:
    """True if the windows neither overlap nor reach past the map."""
    apart = all(k <= s for k, s in zip(pool.kernel, pool.strides, strict=True))
    return apart and pool.dilations == (1, 1) and not any(pool.before + pool.trailing)


def _largest(x: Part | None, makers: dict[str, Part]) -> float:
    """A bound on the magnitude of a map of integers. It is infinite for any other map."""
    if not isinstance(x, Sum):
        return math.inf
    if x.rounds and x.limits:
        return max(map(abs, x.limits))
    if not (
        x.has_kernels and is_integer(x.bias) and all(is_integer(p.weight) for p in x.projections)
    ):
        return math.inf
    gains = (max(float(np.abs(p.weight).sum((1, 2, 3)).max()), 1) for p in x.projections)
    sizes = (_largest(makers.get(tensor), makers) for tensor in x.inputs)
    return float(np.abs(x.bias).max()) + sum(g * s for g, s in zip(gains, sizes, strict=True))
