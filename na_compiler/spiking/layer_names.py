"""Names such as conv2 for the layers that the source only numbers, as nn.Sequential does.

The file's nodes, tensors and ports keep the source's numbers. Its metadata has the names, and the
reader puts them in.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from na_compiler.graphs.oplist import Names, Op

_KINDS = {"Conv": "conv", "ConvTranspose": "conv", "Gemm": "dense", "MatMul": "dense"}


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
