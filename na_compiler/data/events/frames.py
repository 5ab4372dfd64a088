"""Cutting recordings into frames of counts. Each recording's own duration is cut evenly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from na_compiler import limits
from na_compiler.choices import FRAMES
from na_compiler.data.events.recordings import FIELDS, Recordings
from na_compiler.errors import DataError, LimitError
from na_compiler.graphs.oplist import Port

_POLARITIES = 2


def _starts(cuts: Sequence[int]) -> np.ndarray:
    """Where the frames start, as shares of the duration, if they are to serve each T in `cuts`."""
    return np.unique(np.concatenate([np.arange(steps) / steps for steps in cuts]))


def regrouped(frames: np.ndarray, steps: int, cuts: Sequence[int] = ()) -> np.ndarray:
    """Frames [samples, frames, ...] as `steps` frames with the same sum.

    They were cut for each T in `cuts`, or else are of one duration.
    """
    if frames.shape[1] == steps:
        return frames
    places = np.searchsorted(_starts([steps]), _starts(cuts or frames.shape[1:2]), "right") - 1
    joined = np.zeros((len(frames), steps, *frames.shape[2:]), frames.dtype)
    for i, place in enumerate(places):
        joined[:, place] += frames[:, i]
    return joined


@dataclass(frozen=True)
class Frames:
    """Rows [recordings, frames, ...] in the layout of a model's input, made when they are read."""

    recordings: Recordings
    port: Port
    cuts: tuple[int, ...] = (FRAMES,)

    def __post_init__(self) -> None:
        sizes = (self.port.shape or ())[1:]
        known = [size for size in sizes if isinstance(size, int)]
        if len(sizes) != 3 or len(known) < 3 or min(known[0], known[2]) > _POLARITIES:
            raise DataError(
                f"{self.recordings.origin}: holds events, which need an input of a fixed height "
                f"and width with one or two channels, and not {self.port}; fix its size with "
                "--input-shape, or make the frames yourself and give them with --events"
            )
        if 4 * math.prod(self.shape[1:]) > limits.MAX_SAMPLE_BYTES:
            raise LimitError(
                f"{self.recordings.origin}: {self.shape[1]} frames of a recording are past the "
                f"limit of {limits.MAX_SAMPLE_BYTES >> 20} MiB; lower -T"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = map(int, (self.port.shape or ())[1:])  # type: ignore[arg-type]
        return self.recordings.count, len(_starts(self.cuts)), *sizes

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        chosen = np.arange(self.recordings.count)[index]
        frames, starts = np.empty((len(chosen), *self.shape[1:]), np.float32), _starts(self.cuts)
        for counts, i in zip(frames, chosen.tolist(), strict=True):
            counts = counts if counts.shape[1] <= _POLARITIES else np.moveaxis(counts, -1, 1)
            counts[...] = self._counted(i, starts, counts.shape)
        return frames

    def _counted(self, index: int, starts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        events, names = self.recordings.events(index), self.recordings.found.names
        t, x, y, p = (np.asarray(events[name]) for name in FIELDS)
        if not len(t):
            return np.zeros(shape)
        who = f"{self.recordings.origin}: recording {names[index] if names else index}"
        if not all(c.dtype.kind in "biuf" and np.isfinite(c).all() for c in (t, x, y, p)):
            raise DataError(f"{who} has events that are no numbers; correct or remove it")
        _, channels, height, width = shape
        if min(x.min(), y.min()) < 0 or x.max() >= width or y.max() >= height:
            raise DataError(
                f"{who} has x from {x.min()} to {x.max()} and y from {y.min()} to {y.max()}, "
                f"outside the model's {width} x {height} pixels; crop or downsample it"
            )
        if p.min() < -1 or p.max() > 1:
            raise DataError(f"{who} has a polarity other than -1, 0 or 1; correct or remove it")
        elapsed = (t - t.min()).astype(np.float64)
        frame = np.searchsorted(starts, elapsed / (elapsed.max() or 1), "right") - 1
        place = (frame, (p > 0) * (channels - 1), y.astype(np.int64), x.astype(np.int64))
        counts = np.bincount(np.ravel_multi_index(place, shape), minlength=math.prod(shape))
        return counts.reshape(shape)
