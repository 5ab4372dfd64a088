"""Make the graph, as it is now, what the next self-check compares with. The graph is not changed.

Tuning moves the constants on purpose, so the source is checked before it, and the folding after it
is checked against the tuned graph.
"""

from __future__ import annotations

import numpy as np

from na_compiler.passes.analysis.graph import Compilation, Reference


def take_reference(c: Compilation) -> None:
    for node in c.neurons():
        layer = node.attrs["layer"]
        layer.entry, layer.exit = node.inputs[0].name, node.outputs[0].name
        layer.shift = layer.base = np.zeros((), np.float32)
        layer.ceiling, layer.pool = layer.threshold, None
    c.reference = Reference(c.snapshot())
