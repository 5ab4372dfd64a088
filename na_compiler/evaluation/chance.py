"""Whether a difference between two models' scores could be chance."""

from __future__ import annotations

import math

import numpy as np

_LEVEL = 0.05


def is_worse(right: np.ndarray, reference_right: np.ndarray) -> bool:
    """True if a model is right less often than the reference, beyond what chance explains.

    This is McNemar's exact test, two-sided. It looks at the samples that only one of them gets
    right.
    """
    lost, won = int((reference_right & ~right).sum()), int((right & ~reference_right).sum())
    tail = sum(math.comb(lost + won, k) for k in range(won + 1))
    return lost > won and 2 * tail / 2 ** (lost + won) < _LEVEL
