"""What a neuron does, as a description that back ends and training read."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from na_compiler.errors import ModelError

_WORDS = {"largest_spike": "bursts"}


@dataclass(frozen=True)
class Firing:
    """Each field is a trait. The defaults are those of the paper's neuron."""

    start: float = 0.5
    """The membrane before the first step, in thresholds, unless it is fitted."""
    reset_to_zero: bool = False
    """True if a spike empties the membrane. If not, it takes a threshold off."""
    fires_only_above: bool = False
    floor: float | None = None
    """The least charge that the membrane holds, in thresholds."""
    largest_spike: int = 1
    negative_spikes: bool = False
    """True if it counts its spikes, and takes one back when its membrane is below 0."""
    trial_runs: bool = False
    """True if its start depends on the sample."""

    def lacking(self, *implemented: str) -> list[str]:
        """In words, the traits that it has beyond those that a back end implements."""
        unusual = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return [
            _WORDS.get(name, name.replace("_", " ")) for name in unusual if name not in implemented
        ]

    def require(self, who: str, *implemented: str) -> None:
        if lacking := self.lacking(*implemented):
            raise ModelError(
                f"{who} does not implement the neuron's {' and '.join(lacking)}; "
                "compile with the default neuron"
            )

    def fire(
        self, charged: np.ndarray, *count: np.ndarray, threshold: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """The spike, the next membrane and any next count. The threshold is 1 unless given."""
        unit = np.float32(1) if threshold is None else threshold
        if self.floor is not None:
            charged = np.maximum(charged, self.floor * unit)
        fired = charged > unit if self.fires_only_above else charged >= unit
        if self.largest_spike > 1:
            spike = np.clip(np.floor(charged / unit), 0, self.largest_spike)
        else:
            spike = fired.astype(np.float32)
        if self.negative_spikes:
            spike = spike - ((charged < 0) & (count[0] > 0))
        spent = (
            charged * fired if self.reset_to_zero else spike if threshold is None else spike * unit
        )
        return spike, charged - spent, *(each + spike for each in count)

    def step(
        self, current: np.ndarray, membrane: np.ndarray, *count: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return self.fire(membrane + current, *count)

    def integer_step(
        self, current: np.ndarray, membrane: np.ndarray, *others: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        *count, threshold, lowest, highest = others
        return self.fire(np.clip(membrane + current, lowest, highest), *count, threshold=threshold)


STANDARD = ("start", "reset_to_zero", "fires_only_above")
"""The traits of the neuron that NIR defines, which most back ends implement too."""
BURSTS = ("largest_spike", "floor")
"""The traits that the neuron of sinabs and Speck has beyond those."""
