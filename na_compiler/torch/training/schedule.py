"""How far a run has come: by counting steps, or by the clock if it must end at a given time."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from na_compiler.recipe import Recipe
from na_compiler.torch.training.cluster import Cluster

_WARM_UP = 0.02
_HIGH_LEVELS = 0.2
"""The shares of all steps in which the learning rate rises, and in which `start_levels` holds."""
_SPIKING_RATE = 0.5
"""The epochs on spikes have a schedule of their own. It starts at this share of the learning
rate. Only the plain recipe's linear one starts where a single line over all epochs would be."""
_FINER = 3
"""With events, the last third of the epochs has so many times the frames. On finer frames, more
spikes are sent before the events that would have cancelled them."""
_SHORT_RUN = 800
"""In the default recipe, a run with more steps gets a learning rate that is lower by the square
root of their ratio. At the full rate it would forget more of the pretrained weights than it gains.
"""


@dataclass(frozen=True)
class TimeLimit:
    """What `--minutes` asks for."""

    started: float
    """When the run started, on the clock of `time.monotonic`."""
    seconds: float
    fills: bool
    """True if to take as many epochs as fit. If not, the recipe's epochs are the most to take."""
    closing_seconds: float = 0
    closing_steps: float = 0
    """The work that follows the last step: a fixed time, and the time of so many steps."""


class Schedule:
    """A run has up to three stages: epochs that only clip, with quantizers, and on spikes.

    `position` counts the recipe's steps. Under a time limit it follows the clock, so a step of
    training may move it by more or less than 1.
    """

    def __init__(
        self, recipe: Recipe, steps: int, epochs_done: float, limit: TimeLimit | None
    ) -> None:
        """`steps` is the number of steps in one epoch."""
        self.recipe, self.steps, self.limit = recipe, steps, limit
        self.position = round(epochs_done * steps, 6)
        self.steps_taken = 0
        """The number of steps that were really taken, which a time limit makes differ from
        `position`."""
        self._clipping_end, self._quantized_end, self._end = (
            steps * epochs for epochs in (recipe.float_epochs, recipe.epochs, recipe.all_epochs)
        )
        self._coarse_end, self._dear_cost = (
            self._quantized_end,
            (3 * (recipe.timesteps or 1) + 1) / 4,
        )
        """Where the dearer steps begin, and the time of one in ordinary steps. On spikes, the
        teacher's quarter does not grow with T."""
        if recipe.events:
            self._coarse_end, self._dear_cost = steps * (recipe.epochs - recipe.epochs // 3), _FINER
        self._began, self._first_work, self._work_taken = time.monotonic(), self._work(), 0.0

    @property
    def finished(self) -> bool:
        return self.position >= self._end

    @property
    def clips(self) -> bool:
        return self.position < self._clipping_end

    @property
    def timesteps(self) -> int | None:
        """T while the run is on spikes."""
        if self.recipe.events and self.recipe.timesteps:
            return self.recipe.timesteps * (_FINER if self.position >= self._coarse_end else 1)
        return self.recipe.timesteps if self.position >= self._quantized_end else None

    @property
    def share(self) -> float:
        """How much of the whole run's work is done."""
        return self._work() / self._work(self._end)

    @property
    def quantized_share(self) -> float:
        """How many of the steps before those on spikes are done."""
        return self.position / self._quantized_end

    def levels(self, steps_ago: int = 0) -> int:
        early = self.position - steps_ago < int(_HIGH_LEVELS * self._quantized_end)
        return (early and self.recipe.start_levels) or self.recipe.levels

    def learning_rate(self) -> float:
        done, steps, peak = self.position, self._quantized_end, self.recipe.lr
        linear = self.recipe.schedule == "linear"
        if not self.recipe.plain:
            # Under a time limit, the run takes fewer or more steps than the recipe's.
            taken = steps * (self.steps_taken + 1) / (self.position + 1)
            peak *= min(1.0, math.sqrt(_SHORT_RUN / taken))
        if self.timesteps and not self.recipe.events:
            done, steps = done - steps, self._end - steps
            peak *= steps / self._end if linear and self.recipe.plain else _SPIKING_RATE
        warmth = min(1.0, (done + 1) / (_WARM_UP * steps))
        left = 1 - done / steps if linear else (1 + math.cos(math.pi * done / steps)) / 2
        return peak * warmth * left

    def epoch(self, cluster: Cluster) -> Iterator[int]:
        """The numbers of the next epoch's steps. It is cut short where its stage ends."""
        ends = (self._clipping_end, self._coarse_end, self._end)
        stage_end = min(end for end in ends if end > self.position)
        cost = self._dear_cost if self.position >= self._coarse_end else 1
        for step in range(self.steps):
            yield step
            self.steps_taken += 1
            self._work_taken += cost
            position = self.position + (not self.limit or not self.limit.fills)
            if self.limit:
                by_clock = self._by_clock(self.limit) if cluster.rank == 0 else 0
                position = max(position, cluster.total(by_clock)[0])
            self.position = min(position, stage_end)
            if self.position == stage_end:
                return

    def _work(self, position: float | None = None) -> float:
        """The time that the steps up to a position take, in ordinary steps."""
        position = self.position if position is None else position
        return position + max(position - self._coarse_end, 0) * (self._dear_cost - 1)

    def _by_clock(self, limit: TimeLimit) -> float:
        """The position that the clock calls for. A resumed run gets the share of time that its work
        left has."""
        spent, total = time.monotonic() - self._began, self._work(self._end)
        closing = limit.closing_seconds + limit.closing_steps * spent / self._work_taken
        end = limit.started + limit.seconds * (1 - self._first_work / total) - closing
        share = min(spent / max(end - self._began, 1e-9), 1)
        work = self._first_work + share * (total - self._first_work)
        on_spikes = max(work - self._coarse_end, 0)
        return self._end if share == 1 else work - on_spikes + on_spikes / self._dear_cost
