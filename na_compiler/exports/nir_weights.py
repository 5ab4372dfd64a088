"""Convolutions in the few shapes that `nir` takes."""

from __future__ import annotations

from typing import Any

import numpy as np

from na_compiler.graphs.windows import Window, spatial

MAX_WEIGHTS = 2**27


class Unsupported(Exception):
    pass


def floats(array: Any, shape: tuple | None = None) -> np.ndarray:
    return np.array(
        array if shape is None else np.broadcast_to(array, shape), np.float32, order="C"
    )


def symmetric(
    weight: np.ndarray, window: Window
) -> tuple[np.ndarray, tuple[int, ...], tuple[int, ...]]:
    """The same convolution with a square kernel and even padding, which is all that `nir` takes."""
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
        if min(pads) >= 0 and weight.shape[0] * weight.shape[1] * size ** len(axes) <= MAX_WEIGHTS:
            square = np.zeros((*weight.shape[:2], *[size] * len(axes)), np.float32)
            places = zip(pads, window.before, reaches, window.dilations, strict=True)
            spatial(square, (slice(p - b, p - b + r, d) for p, b, r, d in places))[...] = weight
            return square, tuple(pads), (1,) * len(axes)
    raise Unsupported
