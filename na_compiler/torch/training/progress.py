"""What a run says while it trains: its choices, each epoch's score, and the time that is left."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator

from tqdm import tqdm

from na_compiler.torch.training.schedule import Schedule

_FIRST_ESTIMATE = 10
"""After this many seconds of the first epoch, a log without a progress bar gets an estimate."""


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self.loss = 0.0
        """The mean loss of the present epoch so far."""
        self._estimated, self._began = False, tuple[float, ...]()

    def say(self, line: str) -> None:
        if self.shown:
            print(line, file=sys.stderr, flush=True)

    def steps(self, schedule: Schedule, epoch: int, steps: Iterator[int]) -> Iterator[int]:
        """Pass an epoch's steps on, under a bar that spans the whole run."""
        title, began = _title(schedule, epoch), time.monotonic()
        self._began = self._began or (began, schedule.share)
        with tqdm(
            desc=title,
            total=1,
            initial=schedule.share,
            leave=False,
            disable=None if self.shown else True,
            bar_format="{l_bar}{bar}|{postfix}",
        ) as bar:
            for step in steps:
                if step and not bar.disable:
                    bar.set_postfix_str(
                        f"loss {self.loss:.3f}{self._left(schedule)}", refresh=False
                    )
                    bar.update(schedule.share - bar.n)
                elif not self._estimated and time.monotonic() - began > _FIRST_ESTIMATE:
                    self.say(
                        f"{title}: {schedule.share:.0%} of the run is done{self._left(schedule)}"
                    )
                    self._estimated = True
                yield step

    def end_epoch(self, schedule: Schedule, epoch: int, result: str) -> None:
        self.say(f"{_title(schedule, epoch)}: {result}{self._left(schedule)}")
        self._estimated = True

    def _left(self, schedule: Schedule) -> str:
        since, initial = self._began
        words = "" if schedule.finished else "; about {remaining} left"
        meter = schedule.share, 1, time.monotonic() - since
        return words and tqdm.format_meter(*meter, bar_format=words, initial=initial)


def _title(schedule: Schedule, epoch: int) -> str:
    return f"epoch {epoch + 1}" + (
        f"/{schedule.recipe.all_epochs}" if schedule.limit is None else ""
    )
