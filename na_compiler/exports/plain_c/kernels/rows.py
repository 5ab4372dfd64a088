"""Layers of weights that list the inputs which fire, and add only their rows. See rows.c."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from na_compiler.exports.plain_c.kernels.packing import in_blocks, words
from na_compiler.exports.plain_c.program import BLOCK, Cost, Group, Kernel, Map, Term, cost

_LIST_WORDS = 768
_MOST_ROWS = 2**24 // BLOCK
"""An entry has 24 bits for its row's offset."""
_ROW, _SPIKE_ROW, _NIBBLES = cost(22.5, 66), cost(18.5, 54), cost(4, 8)
"""Cycles to add one row in one block, and what weights of 4 bits add to that."""
_BLOCK, _RUN, _CALL = cost(62, 190), cost(74, 130), cost(62, 95)
ADDING = cost(5.5, 12)
"""Cycles to add one output's sum to another."""


class _Rows(Kernel):
    shared_code = cost(1150, 520)
    batch: int
    """The most inputs that are listed between two checks of a list's length."""

    def matches(self, term: Term) -> bool:
        source = cast(Map, term.source)
        rows = math.prod(term.window.kernel) * source.shape[0]
        return source.value_bytes == 1 and source.zero is None and rows < _MOST_ROWS

    def pack(self, term: Term) -> list[np.ndarray]:
        packed = []
        for group in term.groups:
            rows = self._ordered(in_blocks(group.weight, BLOCK)) + _excess(term)
            if (
                term.weight_bits == 4
            ):  # A word's low nibbles are four outputs, and the high the next.
                rows = rows.reshape(-1, 2, 4).swapaxes(1, 2)
            packed.append(words(rows, term.weight_bits))
        return packed

    def _ordered(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def _lists(self, term: Term) -> tuple[int, int]:
        """The words of all lists, and the most that one batch takes."""
        batch = _words(term, min(self.batch, _inputs(term)))
        whole = _words(term, math.prod(term.window.kernel) * _inputs(term))
        return 3 * min(_LIST_WORDS // 3, whole + batch + 1), batch + 1

    def numbers(self, term: Term) -> dict[str, int]:
        names = "excess", "most", "list_words", "batch_words"
        return dict(zip(names, (_excess(term), _most(term), *self._lists(term)), strict=True))

    def work(self, term: Term, sets: bool) -> int:
        return self._lists(term)[0] + BLOCK * max(map(_blocks, term.groups))

    def _summing(self, term: Term, group: Group, lists: float, cuts: float = 0.5) -> Cost:
        """The cycles to sum a window's rows, which come in so many lists."""
        entries, total = _activity(term, group)
        mean = total / max(entries, 1e-9)
        runs = max(total / max(_most(term) - mean / 2, mean, 1) + cuts * lists, lists)
        row = _ROW if cast(Map, term.source).value_bytes else _SPIKE_ROW
        row = row + _NIBBLES if term.weight_bits == 4 else row
        return lists * _CALL + _blocks(group) * (
            entries * row + lists * _BLOCK + (runs - lists) * _RUN
        )

    def _listing(self, term: Term, group: Group) -> Cost:
        inputs = term.taps_inside * len(group.inputs)
        each = cost(5.1, 8.5) * inputs + cost(2.6, 7) * _activity(term, group)[0]
        return each + cost(14, 30) * term.taps_inside


class AddLevels(_Rows):
    function, code, batch = "add_levels", cost(260, 340), 128

    def matches(self, term: Term) -> bool:
        return super().matches(term) and term.steps == 1

    def can_set(self, term: Term) -> bool:
        return term.groups[0].outputs == range(term.outputs)

    def _lists(self, term: Term) -> tuple[int, int]:
        whole = _words(term, math.prod(term.window.kernel) * _inputs(term)) + 1
        return (whole, 0) if whole <= _LIST_WORDS else (_LIST_WORDS, _words(term, self.batch) + 1)

    def work(self, term: Term, sets: bool) -> int:
        size, batch = self._lists(term)
        return super().work(term, sets) if batch or not sets else size

    def cycles(self, term: Term, sets: bool) -> Cost:
        total, (size, batch) = cost(0, 0), self._lists(term)
        for group in term.groups:
            lists = 1 + (_activity(term, group)[0] // (size - batch) if batch else 0)
            total += self._listing(term, group) + self._summing(term, group, lists)
            total += (lists - sets) * BLOCK * _blocks(group) * ADDING
        return total


class SlideWindow(AddLevels):
    function, code, keeps_memory = "slide_window", cost(480, 620), True

    def matches(self, term: Term) -> bool:
        if not super().matches(term) or len(term.groups) > 1:
            return False
        w = term.window
        overlaps = w.dilations[1] == 1 and w.strides[1] < w.kernel[1] and w.out[1] > 1
        rows = (w.out[1] * w.strides[1] + w.kernel[1]) * w.kernel[0] * _inputs(term)
        return overlaps and w.kernel[1] * self._lists(term)[1] < _LIST_WORDS and rows < _MOST_ROWS

    def _ordered(self, rows: np.ndarray) -> np.ndarray:
        return rows.swapaxes(1, 2)

    def _lists(self, term: Term) -> tuple[int, int]:
        w = term.window
        column = _words(term, w.kernel[0] * _inputs(term))
        return min(_LIST_WORDS, (w.out[1] * w.strides[1] + w.kernel[1]) * column + 1), column

    def work(self, term: Term, sets: bool) -> int:
        sums = 0 if sets else BLOCK * _blocks(term.groups[0])
        return self._lists(term)[0] + sums + 5 + 2 * term.window.kernel[1]

    def cycles(self, term: Term, sets: bool) -> Cost:
        (group,), (size, batch), w = term.groups, self._lists(term), term.window
        columns, stride, window = w.kernel[1], w.strides[1], _activity(term, group)[0]
        slides = max(size - stride * batch - window, 0) / max(window * stride / columns, 1)
        share = stride / columns + (1 - stride / columns) / min(slides + 1.5, w.out[1])
        total = share * self._listing(term, group) + self._summing(term, group, 1, 1)
        return total + cost(75, 120) + (0 if sets else BLOCK * _blocks(group) * ADDING)


class AddCounts(_Rows):
    function, code, batch = "add_counts", cost(750, 900), 32

    def matches(self, term: Term) -> bool:
        return super().matches(term) and term.steps > 1

    def cycles(self, term: Term, sets: bool) -> Cost:
        total = cost(0, 0)
        for group in term.groups:
            entries = _activity(term, group)[0]
            lists = min(3 * term.pairs, entries) + entries / 400
            total += self._listing(term, group) + self._summing(term, group, lists)
            total += lists * (4 / 3 * len(group.outputs) * ADDING + cost(75, 110))
        return total

    def _listing(self, term: Term, group: Group) -> Cost:
        each = cost(17, 26) * len(group.inputs) + cost(40, 60)
        return term.pairs * term.taps_inside * each + cost(9, 15) * _activity(term, group)[0]


class AddSpikes(AddCounts):
    function, code = "add_spikes", cost(520, 680)

    def matches(self, term: Term) -> bool:
        source = cast(Map, term.source)
        rows = math.prod(term.window.kernel) * source.shape[0]
        return source.value_bytes == 0 and rows < _MOST_ROWS

    def _listing(self, term: Term, group: Group) -> Cost:
        signs = 1 + cast(Map, term.source).signed
        each = cost(30, 50) * -(-len(group.inputs) // 32) + cost(12, 20)
        spikes = _activity(term, group)[0]
        return signs * term.pairs * term.taps_inside * each + cost(9, 18) * spikes

    def code_bytes(self, term: Term) -> Cost:
        return self.code * (1 + cast(Map, term.source).signed)

    def calls(self, name: str, term: Term) -> list[str]:
        signs = (1, -1) if cast(Map, term.source).signed else (1,)
        return [f"{self.function}(&{name}, p, {sign});" for sign in signs]


def _excess(term: Term) -> int:
    return -min(0, *(int(group.weight.min()) for group in term.groups))


def _most(term: Term) -> int:
    """The most that levels may add up to, so that their products with weights fit 16 bits."""
    return 65535 // max(_excess(term) + max(0, *(int(g.weight.max()) for g in term.groups)), 1)


def _inputs(term: Term) -> int:
    return max(len(group.inputs) for group in term.groups)


def _blocks(group: Group) -> int:
    return -(-len(group.outputs) // BLOCK)


def _words(term: Term, inputs: int) -> int:
    """The most words that so many inputs take in a list, with its cuts."""
    source = cast(Map, term.source)
    cuts = -(-inputs // (_most(term) // max(source.largest, 1))) if source.value_bytes else 0
    return inputs + cuts


def _activity(term: Term, group: Group) -> tuple[float, float]:
    """The entries that a window lists through all steps, and the total of their levels."""
    source = cast(Map, term.source)
    inputs = term.taps_inside * len(group.inputs) * (term.pairs if source.steps == 1 else 1)
    return inputs * source.activity.entries, inputs * source.activity.total
