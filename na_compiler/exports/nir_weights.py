"""Convolutions in the few shapes that `nir` takes."""

from __future__ import annotations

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


def symmetric(p: Projection, window: Window) -> tuple[np.ndarray, tuple[int, ...], tuple[int, ...]]:
    """The weights, padding and dilation of the same convolution in a form that `nir` takes.

    It needs a square kernel and even padding, and it infers wrong shapes if there are groups.
    """
    if p.groups > 1 and p.weight.size * p.groups > _MAX_WEIGHTS:
        raise Unsupported
    weight = p.ungrouped().reshape(len(p.weight), -1, *window.kernel)
    even = Window.of(
        {"strides": window.strides, "dilations": window.dilations, "pads": window.before * 2},
        window.size,
        window.kernel,
    )
    if len(set(window.kernel)) == 1 and min(window.before) >= 0 and even.out == window.out:
        return weight, window.before, window.dilations
    reaches = [(k - 1) * d + 1 for k, d in zip(window.kernel, window.dilations, strict=True)]
    axes = list(zip(window.size, window.strides, window.before, window.out, reaches, strict=True))
    for size in range(max(reaches), max(reaches) + max(window.size) + 8):
        # Zeros around the kernel make up for the padding that it should not have.
        pads = [
            next(
                (p for p in range(max(b, 0), size - r + b + 1) if (n + 2 * p - size) // s + 1 == o),
                -1,
            )
            for n, s, b, o, r in axes
        ]
        if min(pads) >= 0 and weight.shape[0] * weight.shape[1] * size ** len(axes) <= _MAX_WEIGHTS:
            square = np.zeros((*weight.shape[:2], *[size] * len(axes)), np.float32)
            places = zip(pads, window.before, reaches, window.dilations, strict=True)
            spatial(square, (slice(p - b, p - b + r, d) for p, b, r, d in places))[...] = weight
            return square, tuple(pads), (1,) * len(axes)
    raise Unsupported
