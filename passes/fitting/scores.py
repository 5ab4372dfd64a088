"""The tensors at which fitting holds the network against its source, and the loss there."""

from __future__ import annotations

import numpy as np

from na_compiler.metrics.output_error import OutputError
from na_compiler.metrics.points import after_selection, nearest_before
from na_compiler.operators.logits import find_logits
from na_compiler.passes.analysis.graph import Compilation

_TEMPERATURE = 2


def scored_tensors(c: Compilation) -> list[str]:
    """For each output, the tensor that has a gradient: its logits, or the floats that it is chosen
    from."""
    graph = c.snapshot()
    floats = {t.name for node in c.graph.nodes for t in node.outputs if t.dtype == np.float32}
    floats -= after_selection(graph.ops)
    logits = (find_logits(graph.ops, name, graph.constants) for name in graph.outputs)
    return nearest_before(graph.ops, logits, floats.__contains__)


class Loss:
    """The error against the source as a loss with a gradient. It is scaled by the source's
    outputs."""

    def __init__(self, wanted: np.ndarray) -> None:
        gaps = OutputError().add(wanted, wanted)
        self.weights, self.classes = gaps.weights(), wanted.ndim == 2 and gaps.has_classes

    def __call__(self, ours: np.ndarray, wanted: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient for each sample. Scores are compared mostly as
        probabilities."""
        weights = self.weights.of(wanted)
        ours, wanted = (np.where(weights > 0, x, np.float32(-1e30)) for x in (ours, wanted))
        gap = (ours - wanted) * weights / np.float32(wanted[0].size)
        squared = float((gap * (ours - wanted)).sum()) / (2 * len(wanted))
        if not self.classes:
            return squared, gap
        mine, theirs = (
            z / _TEMPERATURE - np.logaddexp.reduce(z / _TEMPERATURE, 1, keepdims=True)
            for z in (ours, wanted)
        )
        divergence = float((np.exp(theirs) * (theirs - mine)).sum()) * _TEMPERATURE / len(wanted)
        return divergence + squared / 4, np.exp(mine) - np.exp(theirs) + gap / 4
