"""Convolutions in the few shapes that `nir` takes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from na_compiler.circuits.projections import Projection
from na_compiler.graphs.windows import Window, spatial

_MAX_WEIGHTS = 2**27


class Unsupported(Exception):
    pass


def floats(array: Any, shape: tuple | None = None) -> np.ndarray:
    return np.array(
        array if shape is None else np.broadcast_to(array, shape), np.float32, order="C"
    )


def matrix(p: Projection) -> np.ndarray:
    """The weights of a projection into a vector, as [target, source]."""
    if p.has_kernel and p.window.kernel == p.window.size and not any(p.window.before):
        return floats(p.ungrouped()).reshape(len(p.weight), -1)
    weights, synapses = np.zeros((len(p.weight), np.prod(p.source.shape)), np.float32), p.synapses()
    np.add.at(weights, (synapses.target, synapses.source), synapses.weight)
    return weights


def square_weights(p: Projection, window: Window, square: Window) -> np.ndarray:
    """The weights of the same convolution with the kernel of `square`, and without groups, for
    which `nir` infers wrong shapes."""
    if len(p.weight) * p.weight.shape[1] * p.groups * math.prod(square.kernel) > _MAX_WEIGHTS:
        raise Unsupported
    weight = p.ungrouped().reshape(len(p.weight), -1, *window.kernel)
    if square.kernel == window.kernel and square.before == window.before:
        return weight
    padded = np.zeros((*weight.shape[:2], *square.kernel), np.float32)
    places = zip(square.before, window.before, window.kernel, window.dilations, strict=True)
    spatial(padded, (slice(p - b, p - b + (k - 1) * d + 1, d) for p, b, k, d in places))[...] = (
        weight
    )
    return padded
