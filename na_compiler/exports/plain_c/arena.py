"""Where each stored map, and each layer's working memory, lies in the caller's arena."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

from na_compiler.exports.plain_c.kernels.planes import PLANES
from na_compiler.exports.plain_c.program import BLOCK, Layer, Map, Neurons, Program, Readout

_WORD = 4


class _Buffer(NamedTuple):
    owner: Hashable
    size: int
    first: int
    last: int
    """The numbers of the layers that write it, and that read it last."""


class Arena:
    """Buffers whose lifetimes do not overlap share memory. All places are counted in words."""

    def __init__(self, program: Program, cells: int) -> None:
        """`cells` is the words for the readouts, if the caller's output cannot hold them."""
        self._within: dict[Layer, dict[Hashable, int]] = {}
        last_read = {m: i for i, layer in enumerate(program.layers) for m in layer.sources}
        buffers = []
        for i, layer in enumerate(program.layers):
            buffers.append(_Buffer(layer, self._lay_out(layer), i, i))
            if isinstance(stored := layer.result, Map):
                buffers.append(
                    _Buffer(stored, -(-stored.size // _WORD), i, last_read.get(stored, i))
                )
        first = next(i for i, x in enumerate(program.layers) if isinstance(x.result, Readout))
        buffers.append(_Buffer("cells", cells, first, len(program.layers)))
        self.places: dict[Hashable, int] = {}
        placed: list[_Buffer] = []
        for buffer in sorted(buffers, key=lambda each: -each.size):
            alive = [b for b in placed if b.first <= buffer.last and buffer.first <= b.last]
            place = 0
            for other in sorted(alive, key=lambda each: self.places[each.owner]):
                if place + buffer.size > self.places[other.owner]:
                    place = max(place, self.places[other.owner] + other.size)
            self.places[buffer.owner] = place
            placed.append(buffer)
        self.size = _WORD * max(self.places[b.owner] + b.size for b in buffers)
        """In bytes."""
        self.in_use = [
            _WORD * sum(b.size for b in buffers if b.first <= i <= b.last)
            for i in range(len(program.layers))
        ]
        """For each layer, the bytes that are in use while it runs."""

    def place(self, layer: Layer, key: Hashable) -> int:
        """The place of a piece of a layer's working memory. See `_lay_out` for the keys."""
        return self.places[layer] + self._within[layer][key]

    def _lay_out(self, layer: Layer) -> int:
        """Give places to each (sum, step of a pair), each term's work, and the layer's "state"."""
        sizes = {term: term.kernel.work(term, x.is_set_by(term)) for x, term in layer.terms}
        # Most terms keep nothing while another one runs, so they share their memory.
        places: dict[Hashable, int] = {term: 0 for term in sizes if not term.kernel.keeps_memory}
        size = max([0, *(words for term, words in sizes.items() if term in places)])
        for term in (term for term in sizes if term.kernel.keeps_memory):
            places[term], size = size, size + sizes[term]
        for x in () if any(term.kernel is PLANES for term in sizes) else layer.sum.with_unstored():
            words = x.shape[0] + BLOCK - 1
            places[x, 0], places[x, 1] = size, size + (words if x.steps > 1 else 0)
            size = places[x, 1] + words
        self._within[layer] = places | {"state": size}
        if isinstance(layer.neurons, Neurons):
            size += layer.sum.shape[0] * (2 if layer.neurons.kind == "TAKE_BACK" else 1)
        return size
