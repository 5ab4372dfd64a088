"""Terms in which each output reads one channel or one element. See channels.c."""

from __future__ import annotations

import math

import numpy as np

from na_compiler.exports.plain_c.program import Cost, Kernel, Map, Term, cost


class ScaleChannels(Kernel):
    function, code = "scale_channels", cost(130, 160)

    def pack(self, term: Term) -> list[np.ndarray]:
        return [] if term.taps is None else [term.taps.astype(np.int8).ravel()]

    def cycles(self, term: Term, sets: bool) -> Cost:
        source, scales = term.source, term.taps is not None or term.gains is not None
        each = cost(6, 10) + (cost(2, 5) if scales else 0)
        if isinstance(source, Map) and source.value_bytes == 0:
            if not source.signed and term.picks is None:
                spikes = term.outputs * source.activity.spikes * (each + cost(7, 15))
                return term.taps_inside * (spikes + term.steps * (term.outputs / 4 + cost(20, 30)))
            each += cost(9, 16)
        each += 0 if term.picks is None else cost(2, 5)
        return term.taps_inside * term.steps * (term.outputs * each + cost(10, 16))


class PickElements(Kernel):
    function, code = "pick_elements", cost(170, 240)

    def numbers(self, term: Term) -> dict[str, int]:
        assert term.picks is not None
        return {"pitch": term.picks.shape[1]}

    def cycles(self, term: Term, sets: bool) -> Cost:
        return term.steps * term.outputs * cost(32, 130)


class TakeMaximum(Kernel):
    function, code = "take_maximum", cost(170, 200)

    def can_set(self, term: Term) -> bool:
        return True

    def cycles(self, term: Term, sets: bool) -> Cost:
        return term.outputs * (cost(5, 7) + term.taps_inside * cost(7.5, 12)) + cost(50, 80)


class FollowMaximum(TakeMaximum):
    function, code, keeps_memory = "follow_maximum", cost(330, 400), True

    def work(self, term: Term, sets: bool) -> int:
        return (1 + math.prod(term.window.kernel)) * term.outputs

    def cycles(self, term: Term, sets: bool) -> Cost:
        return term.steps * term.outputs * (cost(18, 26) + term.taps_inside * cost(21, 33))


SCALE_CHANNELS, PICK_ELEMENTS = ScaleChannels(), PickElements()
TAKE_MAXIMUM, FOLLOW_MAXIMUM = TakeMaximum(), FollowMaximum()
