"""Projections: the synapses from one map into another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from na_compiler.circuits.maps import Node, Shape, narrowed, positions
from na_compiler.graphs.oplist import Op
from na_compiler.graphs.windows import Window
from na_compiler.operators.fan_out import sum_over_windows


class Kernel(NamedTuple):
    """A 2-D convolution as ONNX and PyTorch define it. A negative padding crops the source."""

    weight: np.ndarray
    """[target channels, source channels / groups, height, width]"""
    groups: int
    stride: tuple[int, ...]
    dilation: tuple[int, ...]
    padding: tuple[int, ...]
    """Top, left, bottom and right."""


class Synapses(NamedTuple):
    """An entry for each synapse. Its ends are flat indices into the two maps."""

    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Projection:
    """Picks channels or elements of its source, and then convolves what it picked."""

    source: Node
    picks: np.ndarray
    """The source's channel for each input channel of the convolution. Or, with three axes, the
    source's flat index for each input element. Where it is -1, that input is 0."""
    weight: np.ndarray
    """[target channels, picked channels / groups, height, width]"""
    window: Window
    layer: Op | None = None
    """The layer that the weights belong to. None for wiring: shortcuts, slices and pools."""
    gain: np.ndarray | None = None
    """A last factor that differs from place to place, as that of a padded average pool does."""

    @staticmethod
    def one_to_one(source: Node, picks: np.ndarray | None = None) -> Projection:
        """Each picked element goes to the target with a weight of 1. By default all are picked."""
        channels, *size = source.shape if picks is None else picks.shape
        picks = np.arange(channels) if picks is None else picks
        ones = np.ones((channels, 1, 1, 1), np.float32)
        return Projection(source, picks, ones, Window.of({}, size, (1, 1)))

    @property
    def groups(self) -> int:
        return len(self.picks) // self.weight.shape[1]

    @property
    def is_depthwise(self) -> bool:
        """True if each target channel reads one picked channel, which is its own."""
        return self.groups == len(self.weight) == len(self.picks)

    @property
    def has_kernel(self) -> bool:
        """True if it is a convolution, which means that all places share their weights."""
        return self.picks.ndim == 1 and self.gain is None

    @property
    def keeps_channels(self) -> bool:
        return np.array_equal(self.picks, np.arange(self.source.shape[0]))

    @property
    def keeps_pixels(self) -> bool:
        """True if each target pixel reads only the source pixel in the same place."""
        return self.only_pads and self.window.out == self.window.size

    @property
    def only_pads(self) -> bool:
        """True if its window keeps every source pixel, and at most puts zeros around them."""
        w = self.window
        inside = all(0 <= b <= o - n for b, o, n in zip(w.before, w.out, w.size, strict=True))
        return inside and w.kernel == w.strides == (1, 1)

    @property
    def kernel(self) -> Kernel | None:
        """The projection as a convolution of its whole source, or None if it is no convolution."""
        if not self.has_kernel:
            return None
        weight = self.weight if self.keeps_channels else self.ungrouped()
        groups, w = self.source.shape[0] // weight.shape[1], self.window
        return Kernel(narrowed(weight), groups, w.strides, w.dilations, w.before + w.overhang)

    def ungrouped(self) -> np.ndarray:
        """The weights for all of the source's channels, with zeros where there is no synapse."""
        if self.groups == 1 and self.keeps_channels:
            return self.weight
        outputs, inputs, *size = self.weight.shape
        full = np.zeros((outputs, self.source.shape[0] + 1, *size), np.float32)
        columns = self.picks.reshape(-1, inputs).repeat(outputs // self.groups, 0)
        np.add.at(full, (np.arange(outputs)[:, None], columns), self.weight)
        return full[:, :-1]

    def synapses(self) -> Synapses:
        """All synapses, also those whose weight happens to be 0."""
        (outputs, inputs), groups = self.weight.shape[:2], self.groups
        pixels, taps = math.prod(self.window.out), self.window.taps(self._picked()[None], -1)
        # The axes are group, target channel, picked channel, tap and target pixel.
        source = np.stack(taps, 2).reshape(groups, 1, inputs, len(taps), pixels)
        target = positions((groups, outputs // groups, 1, 1, pixels))
        weight = self.weight.reshape(groups, -1, inputs, len(taps), 1)
        if self.gain is not None:
            weight = weight * np.broadcast_to(self.gain, (outputs, *self.window.out)).flat[target]
        lists = np.broadcast_arrays(source, target, narrowed(weight))
        return Synapses(*(array[lists[0] >= 0] for array in lists))

    def summed_over_targets(self, amounts: np.ndarray | float) -> np.ndarray:
        """For each source element, the sum of `amounts` over the targets of its synapses."""
        full = np.broadcast_to(np.float64(1) * amounts, (len(self.weight), *self.window.out))
        by_group = full.reshape(1, self.groups, -1, *self.window.out).sum(2)
        picked = sum_over_windows(self.window, by_group).repeat(self.weight.shape[1], 1)
        size = math.prod(self.source.shape)
        sums = np.bincount(self._picked().ravel() + 1, picked.ravel(), size + 1)
        return sums[1:].reshape(self.source.shape)

    def _picked(self) -> np.ndarray:
        return self.picks if self.picks.ndim == 3 else _channels(self.source.shape, self.picks)

    def scaled(self, gain: np.ndarray) -> Projection:
        """The projection times a constant that broadcasts to its target."""
        if self.gain is not None or gain.shape[1:] != (1, 1):
            return replace(self, gain=gain if self.gain is None else gain * self.gain)
        return replace(self, weight=self.weight * gain[..., None])

    def selected(self, channels: np.ndarray, window: Window | None) -> Projection:
        """This wiring, followed by a choice of its channels and, with `window`, of its pixels."""
        picks = np.where(channels < 0, -1, self.picks[channels])
        weight = self.weight[channels] * (picks >= 0)[:, None, None, None]
        return replace(self, picks=picks, weight=weight, window=window or self.window)

    def convolved(self, weight: np.ndarray, window: Window, layer: Op | None) -> Projection:
        """This wiring, followed by a convolution. The wiring may pad, but not crop or pool."""
        picks, gains = self.picks, self.weight.reshape(-1, 1, weight.shape[1], 1, 1)
        if (gains != 1).any():
            weight = (weight.reshape(len(gains), -1, *weight.shape[1:]) * gains).reshape(
                weight.shape
            )
        if len(gains) == 1 and picks.ndim == 1 and picks.min() < 0:
            picks, weight = picks[picks >= 0], weight[:, picks >= 0]
        before = tuple(a + b for a, b in zip(window.before, self.window.before, strict=True))
        window = replace(window, size=self.window.size, before=before)
        return Projection(self.source, picks, weight, window, layer)


def _channels(shape: Shape, picks: np.ndarray) -> np.ndarray:
    """The flat indices of some channels of a map. A channel that is numbered -1 gets -1."""
    return np.where(picks[:, None, None] < 0, -1, positions(shape)[picks])


def as_selection(picks: np.ndarray, shape: Shape) -> tuple[np.ndarray, Window] | None:
    """The channels and the 1 x 1 window that pick the same elements of a map, if there are any.

    This recognises slices, zero padding, splits, shuffles and their like by what they do.
    """
    channels, *lines = (
        np.where(picks < 0, -1, place).max(tuple({0, 1, 2} - {axis}))
        for axis, place in enumerate(np.unravel_index(np.maximum(picks, 0), shape))
    )
    strides, before = [], []
    for line in lines:
        first, *later = np.flatnonzero(line >= 0).tolist() or [0]
        strides.append(max(int(line[later[0]] - line[first]), 1) if later else 1)
        before.append(first * strides[-1] - int(line[first]))
    window = Window.of({"strides": strides, "pads": before * 2}, shape[1:], (1, 1))
    window = replace(window, out=picks.shape[1:])
    pixels = window.taps(positions(shape[1:])[None, None], -1)[0][0]
    picked = channels[:, None, None]
    found = np.where((picked < 0) | (pixels < 0), -1, picked * math.prod(shape[1:]) + pixels)
    return (channels, window) if np.array_equal(found, picks) and channels.max() >= 0 else None
