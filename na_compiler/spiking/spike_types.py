"""The type of a population's spikes. Storage, ranges, costs and kernels follow from it."""

from __future__ import annotations

from typing import Literal, NamedTuple


class SpikeType(NamedTuple):
    lowest: int
    largest: int
    """The range of one spike."""
    code: Literal["rate", "phase", "change"] = "rate"
    """How spikes stand for a number: by their mean, as its bits, or by their sum."""
    levels: int = 0
    """If the file holds one number in place of all T spikes, the largest such number."""

    @property
    def signed(self) -> bool:
        return self.lowest < 0

    @property
    def places(self) -> tuple[int, ...]:
        """What each bit is worth, if a step's spike is stored as bits."""
        if self.signed:
            return 1, -1
        return tuple(1 << i for i in range(1 if self.levels else self.largest.bit_length()))
