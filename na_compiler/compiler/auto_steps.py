"""`-T auto`: the smallest T at which the network is close enough to its source."""

from __future__ import annotations

from collections.abc import Callable

from na_compiler.evaluation.comparison import Fidelity


def smallest_steps(
    fidelity_at: Callable[[int], Fidelity], within: float, most: int
) -> tuple[int, bool]:
    """Double T until it is enough, and then bisect. Also says whether any T was enough.

    If none is, the search ends once two doublings have gained little, and gives the best T.
    """
    tried: dict[int, Fidelity] = {}

    def enough(steps: int) -> bool:
        tried[steps] = fidelity = fidelity_at(steps)
        return fidelity.distance <= within and not (fidelity.is_far and within < 0.2)

    high = 1
    while not enough(high):
        stalled = high >= 32 and tried[high].error > 0.9 * tried[high // 4].error
        if stalled or high >= most:
            return min(tried, key=lambda steps: (tried[steps].distance, steps)), False
        high *= 2
    low = high // 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high, True
