"""Input that changes: samples of shape [T, ...], fed a frame at each step."""

from __future__ import annotations

import numpy as np

from na_compiler.errors import DataError
from na_compiler.graphs.oplist import Arrays
from na_compiler.runtime.protocol import Run, Wrapper
from na_compiler.spiking.network import Network

_MOST_EVENTS = 15
"""The most events in one element of a frame that still counts as spikes."""


def frame(sequences: Arrays, t: int) -> Arrays:
    return {name: np.ascontiguousarray(x[:, t]) for name, x in sequences.items()}


def fullest_frame(sequences: Arrays) -> Arrays:
    filled = [np.count_nonzero(x) for x in next(iter(sequences.values()))[:16].swapaxes(0, 1)]
    return frame(sequences, int(np.argmax(filled[: frame_count(sequences)])))


def frame_count(sequences: Arrays) -> int:
    return min(x.shape[1] for x in sequences.values())


def check_frames(network: Network, sequences: Arrays, steps: int) -> None:
    network.coding.allow("--sequence")
    if steps > frame_count(sequences):
        raise DataError(
            f"the samples have {frame_count(sequences)} frames, too few for T = {steps}; lower -T"
        )


def as_given(network: Network, sequences: Arrays) -> Arrays:
    """The input of each step. For graded neurons, which follow their input, it is the mean frame so
    far."""
    if not network.averages_frames:
        return sequences
    return {
        name: (x.cumsum(1, np.float32) / np.ones_like(x, np.float32).cumsum(1)).astype(x.dtype)
        for name, x in sequences.items()
    }


def are_spikes(sequences: Arrays) -> bool:
    """True if the frames hold spikes, or small counts of events among mostly zeros."""
    return all(
        (x == np.rint(x)).all()
        and (np.abs(x).max() <= 1 or (np.abs(x).max() <= _MOST_EVENTS and (x == 0).mean() > 0.5))
        for x in sequences.values()
    )


class Sequenced(Wrapper):
    """A run that is fed the next frame at each step. `run` has been started on the first frame."""

    def __init__(self, run: Run, sequences: Arrays) -> None:
        super().__init__(run)
        self.sequences = sequences

    def advance(self, steps: int, last: bool = False) -> Arrays:
        for left in reversed(range(steps)):
            if self.steps:
                self.feed(frame(self.sequences, self.steps))
            means = self.run.advance(1, last and not left)
            self.steps += 1
        return means

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        self.sequences = feeds
        super().keep(rows, frame(feeds, self.steps - 1))
