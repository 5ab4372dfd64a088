"""`-T auto`: the smallest T at which the network is close enough to its source."""

from __future__ import annotations

from collections.abc import Callable

from na_compiler.evaluation.comparison import Fidelity
from na_compiler.evaluation.tasks import interval

_ONE_SIDED_95 = 1.644854
_FAR = 0.2
"""A user who allows this distance or more also takes a network that counts as far."""
FEW_SAMPLES = 200
"""With fewer samples than this, the statistical margin takes up most of the default 5%."""
MEMORISED = 2
"""How many times as often the network disagrees with its source on new samples as on the source's
training samples, of which the source is more confident. On a ResNet-20 the ratio is 2 to 3."""


def differing_shares(fidelity: Fidelity) -> list[float]:
    """For each output with classes, the share of samples that get another than the source's."""
    return [figures["differs"] for figures in fidelity.outputs.values() if "differs" in figures]


def upper_bound(fidelity: Fidelity, caution: float) -> float:
    """An upper confidence bound on the network's distance from its source, for new samples."""
    shares = differing_shares(fidelity)
    bounds = (interval(x * fidelity.samples, fidelity.samples, _ONE_SIDED_95)[1] for x in shares)
    return max(fidelity.distance, caution * max(bounds, default=0))


def can_show(samples: int, within: float) -> bool:
    """True if this many samples are enough to show a disagreement below `within`, at best."""
    return interval(0, samples, _ONE_SIDED_95)[1] <= within


def is_hopeless(so_far: Fidelity, within: float) -> bool:
    """True if the first samples already rule this T out, so that the others need not run."""
    shares = differing_shares(so_far)
    return any(interval(x * so_far.samples, so_far.samples, 3)[0] > within for x in shares)


def may_be_close(fidelity: Fidelity, within: float) -> bool:
    """True unless the samples show that the network is further from its source than `within`."""
    count = fidelity.samples
    return all(
        figures.get("error", 1) <= within
        or (
            "differs" in figures
            and interval(figures["differs"] * count, count, _ONE_SIDED_95)[0] <= within
        )
        for figures in fidelity.outputs.values()
    ) and not (fidelity.is_far and within < _FAR)


def smallest_steps(
    fidelity_at: Callable[[int], Fidelity],
    within: float,
    most: int,
    caution: float = 1,
    coarse: float = 0,
    is_accurate: Callable[[int], bool] = lambda _: False,
    least: int = 1,
    gives_up: Callable[[int], bool] = lambda _: False,
) -> tuple[int, bool]:
    """Double T from `least` until it is enough, and bisect. Also says whether any was.

    If none is, the search ends once two doublings have gained little, and gives the best T.
    `caution` multiplies a share of other classes, if there are samples enough for that. The
    bisection ends at a `coarse` share of T. A T that `is_accurate` is enough whatever its fidelity.
    After a T that is not enough, `gives_up` may end the search.
    """
    tried: dict[int, Fidelity] = {}

    def enough(steps: int) -> bool:
        tried[steps] = fidelity = fidelity_at(steps)
        factors = (k for k in (caution, 1) if can_show(fidelity.samples, within / k))
        distance = upper_bound(fidelity, next(factors, 0))
        return is_accurate(steps) or (
            distance <= within and not (fidelity.is_far and within < _FAR)
        )

    low, high = least - 1, least
    while not enough(high):
        stalled = high >= max(32, 4 * least) and tried[high].error > 0.9 * tried[high // 4].error
        if stalled or high >= most or gives_up(high):
            return min(tried, key=lambda steps: (tried[steps].distance, steps)), False
        low, high = high, min(2 * high, most)
    while high - low > max(1, coarse * 2 ** (high - 1).bit_length()):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high, True
