"""The geometry of a sliding window, shared by everything that convolves or pools."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Window:
    size: tuple[int, ...]
    """The input's spatial shape."""
    kernel: tuple[int, ...]
    strides: tuple[int, ...]
    dilations: tuple[int, ...]
    before: tuple[int, ...]
    after: tuple[int, ...]
    out: tuple[int, ...]

    @staticmethod
    def of(attrs: Mapping[str, Any], size: Sequence[int], kernel: Sequence[int]) -> Window:
        rank = len(size)
        strides = tuple(attrs.get("strides", [1] * rank))
        dilations = tuple(attrs.get("dilations", [1] * rank))
        pads = list(attrs.get("pads", [0] * 2 * rank))
        mode = attrs.get("auto_pad", "NOTSET")
        out = []
        for i, (n, k, s, d) in enumerate(zip(size, kernel, strides, dilations, strict=True)):
            reach = (k - 1) * d + 1
            if mode.startswith("SAME"):
                # With a stride past the kernel this is negative, and ONNX Runtime then crops.
                total = (-(-n // s) - 1) * s + reach - n
                pads[i] = int((total + (mode != "SAME_UPPER") + (total < 0)) / 2)
                pads[i + rank] = total - pads[i]
            room = n + pads[i] + pads[i + rank] - reach
            count = room // s + 1
            # Rounding up adds a window only if that window starts inside the input.
            if attrs.get("ceil_mode") and room % s and count * s < n + pads[i]:
                count += 1
            out.append(count)
        before, after = tuple(pads[:rank]), tuple(pads[rank:])
        return Window(tuple(size), tuple(kernel), strides, dilations, before, after, tuple(out))

    @property
    def overhang(self) -> tuple[int, ...]:
        """How far the last window reaches past the input. It is negative if it ends inside."""
        axes = zip(
            self.size, self.kernel, self.strides, self.dilations, self.before, self.out, strict=True
        )
        return tuple((o - 1) * s + (k - 1) * d + 1 - n - b for n, k, s, d, b, o in axes)

    @property
    def trailing(self) -> tuple[int, ...]:
        """The padding after the input that the last window reaches into."""
        return tuple(max(each, 0) for each in self.overhang)

    def in_two_dimensions(self) -> Window:
        """A 1-D window becomes that of a map with one row. A 2-D one stays as it is."""
        row = astuple(Window.of({}, [1], [1]))
        return Window(*((a + b)[-2:] for a, b in zip(row, astuple(self), strict=True)))

    def transposed(self) -> Window:
        return Window(*(field[::-1] for field in astuple(self)))

    def taps(self, x: np.ndarray, fill: float = 0) -> list[np.ndarray]:
        """For each place in the kernel, the view of `x` that it meets: [N, C, *out]."""
        x = spatial(x, (slice(max(-before, 0), None) for before in self.before))
        pads = [(max(b, 0), t) for b, t in zip(self.before, self.trailing, strict=True)]
        if any(map(any, pads)):
            x = np.pad(x, [(0, 0), (0, 0), *pads], constant_values=fill)
        views = []
        for tap in np.ndindex(*self.kernel):
            axes = zip(tap, self.strides, self.dilations, self.out, strict=True)
            cuts = [slice(t * d, t * d + (o - 1) * s + 1, s) for t, s, d, o in axes]
            views.append(spatial(x, cuts))
        return views

    def divisor(self, count_padding: bool) -> np.ndarray:
        """How many elements an average pool divides by, at each place of its output."""
        counts = np.ones((), np.float32)
        for i, n in enumerate(self.size):
            places = np.arange(self.out[i])[:, None] * self.strides[i] - self.before[i]
            places = places + np.arange(self.kernel[i]) * self.dilations[i]
            low, high = (-self.before[i], n + self.after[i]) if count_padding else (0, n)
            inside = ((places >= low) & (places < high)).sum(1, dtype=np.float32)
            counts = np.multiply.outer(counts, inside)
        return counts


def spatial(x: np.ndarray, cuts: Iterable[slice]) -> np.ndarray:
    """A view of `x`, cut along the axes after its first two."""
    return x[(slice(None), slice(None), *cuts)]


def as_square(window: Window) -> Window:
    """A window with a square kernel and even padding, as NIR needs, that covers this one's taps.

    Zeros around the kernel make up for padding that it should not have. Where no such window
    has the same outputs, the one returned has more at the end of each axis.
    """

    def even(kernel: Iterable[int], pads: Iterable[int], dilations: Iterable[int]) -> Window:
        attrs = {"strides": window.strides, "dilations": [*dilations], "pads": [*pads] * 2}
        return Window.of(attrs, window.size, tuple(kernel))

    is_square = len(set(window.kernel)) == 1 and min(window.before) >= 0
    if (
        is_square
        and (same := even(window.kernel, window.before, window.dilations)).out == window.out
    ):
        return same
    reaches = [(k - 1) * d + 1 for k, d in zip(window.kernel, window.dilations, strict=True)]
    axes = list(zip(window.size, window.strides, window.before, window.out, reaches, strict=True))
    sizes = range(max(reaches), max(reaches) + 2 * max(window.size) + 8 * max(window.strides))
    for fits, size in itertools.product((operator.eq, operator.gt), sizes):
        pads = [
            next(
                (
                    p
                    for p in range(max(b, 0), size - r + b + 1)
                    if fits((n + 2 * p - size) // s + 1, o)
                ),
                -1,
            )
            for n, s, b, o, r in axes
        ]
        if min(pads) >= 0:
            return even([size] * len(axes), pads, [1] * len(axes))
    raise ValueError(f"no square kernel covers {window}")
