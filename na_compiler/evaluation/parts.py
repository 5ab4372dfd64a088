"""What a model gave for a shard of samples. The runner makes these, and the tally adds them up."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from na_compiler.runtime.costs.model import Cost

ANN, SOURCE = "ann", "source"
"""Keys that stand where a T would: for a model that does not spike, and for the source model."""


@dataclass
class Part:
    """The results of one shard at one T."""

    outputs: list[np.ndarray]
    steps: float = 0
    cost: Cost = field(default_factory=Cost)
    """The steps and the cost, each summed over the shard's samples."""
    frames: list[Cost] = field(default_factory=list)
    """In a stream, each frame's cost."""
    counts: list[np.ndarray] | None = None
    """Each neuron's spikes, at the T that `Settings.counts_at` names."""
    neurobench: Counter[str] = field(default_factory=Counter)


Parts = dict[int | str, Part]
