"""Samples that are decoded on demand, from files that can only be read from their start."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from na_compiler.data.arrays import Rows, Spool
from na_compiler.files import needing_space

_MOST_PASSES = 4
"""Once seeking has cost this many passes over the data, the samples go to a temporary file."""


@dataclass
class EncodedFiles:
    """Files, or row groups of files. `read_items` yields one's encoded samples, each with a
    name."""

    counts: Sequence[int]
    read_items: Callable[[int], Iterator[tuple[str, Any]]]

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return (item for i in range(len(self.counts)) for item in self.read_items(i))


class DecodedRows:
    def __init__(
        self, label: str, pieces: EncodedFiles, decode: Callable[[str, Any], np.ndarray]
    ) -> None:
        self.label, self._pieces, self._decode = label, pieces, decode
        self._starts = np.cumsum([0, *pieces.counts])
        self._playing: Iterator[tuple[str, Any]] = iter(())
        self._next = self._end = self._skipped = 0
        self._spooled: Rows | None = None
        self._lock = threading.Lock()
        self.shape = (int(self._starts[-1]), *self._one(0).shape)

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        with self._lock, needing_space():
            if self._spooled is None and self._skipped > _MOST_PASSES * self.shape[0]:
                spool = Spool(self.label)
                for item in self._pieces:
                    spool.add(self._decode(*item)[None].astype(np.float32))
                self._spooled = spool.rows()
            if self._spooled is not None:
                return self._spooled[index]
            wanted = range(self.shape[0])[index] if isinstance(index, slice) else index.tolist()
            found = {i: self._one(i) for i in sorted(set(wanted))}
            return np.stack([found[i] for i in wanted])

    def _one(self, position: int) -> np.ndarray:
        if not self._next <= position < self._end:
            piece = int(np.searchsorted(self._starts, position, "right")) - 1
            self._playing = self._pieces.read_items(piece)
            self._next, self._end = self._starts[piece : piece + 2]
        self._skipped += position - self._next
        try:
            for _ in range(position + 1 - self._next):
                item = next(self._playing)
        except BaseException:
            self._end = 0
            raise
        self._next = position + 1
        return self._decode(*item)
