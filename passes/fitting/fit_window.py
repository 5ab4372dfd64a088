"""Choosing how many of the first steps the readout should leave out.

A deep network takes some steps to settle, and neurons that should be silent fire most in those.
"""

from __future__ import annotations

import numpy as np

from na_compiler.metrics.points import after_selection
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import is_neurons, kind
from na_compiler.passes.fitting.scores import Loss, scored_tensors
from na_compiler.passes.fitting.sweep import Sweep
from na_compiler.spiking.network import step_weights

_WORTH_IT = 0.9
"""A window must bring the error below this share of the plain mean's."""


def describe_window(skipped: int) -> str:
    return f"the readout all but leaves out the first {skipped} step(s)"


class WindowFit:
    """Chooses the readout's window. Create it before a walk of the sweep, and call `choose` after
    it."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        spiking = sweep.timing.spiking - after_selection(sweep.c.snapshot().ops)
        self.late = [
            node
            for node in sweep.c.graph.nodes
            if not is_neurons(node)
            and node.name not in sweep.feeds_neurons
            and node.outputs[0].name in spiking
        ]
        self.logits = [name for name in scored_tensors(sweep.c) if name in sweep.timing.spiking]
        made = {t.name for node in self.late for t in node.outputs}
        sweep.kept |= {t.name for node in self.late for t in node.inputs} - made | set(self.logits)

    def choose(self) -> int:
        sweep, steps = self.sweep, self.sweep.c.coding.passes(self.sweep.timesteps)
        if sweep.c.options.weight_bits or not sweep.neuron.firing.start:
            return 0  # These are for chips, whose readout is a plain count.
        # A pool of running totals after the last neurons is not linear in the steps.
        if any(kind(node) is Kind.MAX for node in self.late):
            return 0
        errors = {skipped: self._error(skipped) for skipped in {steps * i // 8 for i in range(8)}}
        best = min(sorted(errors), key=errors.__getitem__)
        return best if errors[best] < _WORTH_IT * errors[0] else 0

    def _error(self, skipped: int) -> float:
        sweep, total = self.sweep, 0.0
        sweep.weights = step_weights(sweep.timesteps, skipped)
        for node in self.late:
            sweep.run(node)
        for name in self.logits:
            ours, wanted = (
                np.concatenate(
                    [np.atleast_1d(x[name].mean(i, sweep.weights)) for i in range(sweep.count)]
                )
                for x in (sweep.spiking, sweep.source)
            )
            total += Loss(wanted)(ours, wanted)[0]
        return total
