"""Names such as conv2 for the layers that the source only numbers, as nn.Sequential does.

The file's nodes, tensors and ports keep the source's numbers. Its metadata has the names, and the
reader puts them in.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeVar

from na_compiler.graphs.oplist import Names, Op

_KINDS = {"Conv": "conv", "ConvTranspose": "conv", "Gemm": "dense", "MatMul": "dense"}
_V = TypeVar("_V")


def meaningful_names(ops: Sequence[Op], layers: Sequence[str]) -> dict[str, str]:
    """For each layer whose name is a bare number: the kind of weights that feed it, and a count."""
    fed: dict[str, str] = {}
    taken, counts, found = Names(op.name for op in ops), Counter[str](), {}
    for op in ops:
        kind = _KINDS.get(op.type) or next((fed[t] for t in op.inputs if t in fed), None)
        fed |= dict.fromkeys(op.outputs, kind) if kind else {}
        if op.name in layers and op.name not in found and re.fullmatch(r"[\d._/]+", op.name):
            counts[kind := kind or "layer"] += 1
            found[op.name] = taken(f"{kind}{counts[kind]}")
    return found


class ByLayer(dict[str, _V]):
    """Values by the name of a layer. The source's number for a layer finds its value too."""

    def __init__(self, values: Mapping[str, _V], renamed: Mapping[str, str]) -> None:
        super().__init__(values)
        self._renamed = renamed

    def __missing__(self, key: str) -> _V:
        return self[self._renamed[key]]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self._renamed

    def get(self, key: str, default: _V | None = None) -> _V | None:  # type: ignore[override]
        return self[key] if key in self else default  # noqa: SIM401
