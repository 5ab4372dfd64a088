"""Layers of weights that skip nothing. See dense.c."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from na_compiler.exports.plain_c.kernels.packing import in_blocks, words
from na_compiler.exports.plain_c.kernels.rows import ADDING
from na_compiler.exports.plain_c.program import Cost, Group, Kernel, Map, Term, cost

_BLOCK, _CHUNK = 8, 1536


class MultiplyDensely(Kernel):
    function, code, shared_code = "multiply_densely", cost(130, 200), cost(400, 190)

    def matches(self, term: Term) -> bool:
        source = cast(Map, term.source)
        return source.value_bytes > 0 and source.largest < 2**15

    def can_set(self, term: Term) -> bool:
        return term.groups[0].outputs == range(term.outputs)

    def pack(self, term: Term) -> list[np.ndarray]:
        packed = []
        for group in term.groups:
            rows = in_blocks(group.weight, _BLOCK).reshape(-1, group.weight[0].size, _BLOCK // 2, 2)
            rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % 4), (0, 0), (0, 0)])
            halves = (256 * rows[..., 1] + rows[..., 0] + 128) % 2**16
            pairs = halves.reshape(len(rows), -1, 2, _BLOCK // 2).swapaxes(2, 3)
            chunks = np.split(pairs, range(_CHUNK // 2, pairs.shape[1], _CHUNK // 2), 1)
            packed.append(np.concatenate([words(chunk, 16) for chunk in chunks]))
        return packed

    def numbers(self, term: Term) -> dict[str, int]:
        size = max(map(_size, term.groups))
        return {"chunk": min(size, _CHUNK), "is_chunked": size > _CHUNK}

    def work(self, term: Term, sets: bool) -> int:
        numbers = self.numbers(term)
        sums = max(len(group.outputs) for group in term.groups) + _BLOCK - 1
        return numbers["chunk"] // 2 + (sums if numbers["is_chunked"] or not sets else 0)

    def cycles(self, term: Term, sets: bool) -> Cost:
        w, total = term.window, cost(0, 0)
        inside = 0 if self.numbers(term)["is_chunked"] else (w.divisor(False) == _taps(term)).mean()
        for group in term.groups:
            size, blocks = _size(group), -(-len(group.outputs) // _BLOCK)
            total += inside * cost(5, 9) * size + cost(65, 110)
            total += (1 - inside) * (cost(10, 16) * size + cost(8, 14) * _taps(term))
            total += blocks * (cost(10.3, 46) * size + cost(36, 170))
            total += 0 if sets else _BLOCK * blocks * ADDING
        return term.steps * total

    def code_bytes(self, term: Term) -> Cost:
        unrolled = min(term.window.kernel[1], 4) * min(len(term.groups[0].inputs), 4)
        is_padded = term.taps_inside < _taps(term)
        return self.code + cost(12, 12) * unrolled + (cost(150, 180) if is_padded else 0)


class MultiplyPlainly(Kernel):
    function, code = "multiply_plainly", cost(130, 160)

    def pack(self, term: Term) -> list[np.ndarray]:
        return [group.weight.transpose(2, 3, 1, 0).astype(np.int8).ravel() for group in term.groups]

    def cycles(self, term: Term, sets: bool) -> Cost:
        share = min(cast(Map, term.source).activity.entries, term.steps)
        return term.taps_inside * sum(
            len(group.inputs)
            * (term.steps * cost(14, 22) + share * cost(10, 13) * len(group.outputs))
            for group in term.groups
        ) + cost(10, 20)


def _taps(term: Term) -> int:
    return math.prod(term.window.kernel)


def _size(group: Group) -> int:
    """The inputs of a window, with the zeros that make them a multiple of 4."""
    return -(-group.weight[0].size // 4) * 4
