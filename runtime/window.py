"""A run whose readouts nearly ignore the first steps, computed from any engine's plain means."""

from __future__ import annotations

import numpy as np

from na_compiler.graphs.oplist import Arrays
from na_compiler.runtime.protocol import Run, Wrapper
from na_compiler.spiking.network import SKIPPED_STEP_WEIGHT


class Windowed(Wrapper):
    def __init__(self, run: Run, skipped: int) -> None:
        super().__init__(run)
        self.skipped = skipped
        self.early: Arrays = {}
        """The means over the skipped steps."""

    def advance(self, steps: int, last: bool = False) -> Arrays:
        stop, skipped = self.steps + steps, self.skipped
        if self.steps < skipped <= stop:
            self.early = self.run.advance(skipped - self.steps, last and stop == skipped)
        means = self.early if stop == skipped else self.run.advance(stop - self.run.steps, last)
        self.steps = stop
        if stop <= skipped:
            return means
        dropped = np.float32(skipped * (1 - SKIPPED_STEP_WEIGHT))
        return {
            k: (x * stop - self.early[k] * dropped) / (stop - dropped) for k, x in means.items()
        }

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        super().keep(rows, feeds)
        self.early = {name: x[rows] for name, x in self.early.items()}
