"""Fit the network's constants to its T, without labels. The graph keeps its nodes.

First layer after layer, with the spikes that the tuned layers before it really send:

- A layer that was trained with its quantizer gets start potentials that give each channel the
  source's mean rate, but only if the descent will be short: a long one ends better without.
- A calibrated layer has its incoming weights refitted so that the mean current is the source's,
  and then its thresholds, starts and gains so that the rates are the source's activations.
- The readout's weights are refitted.

Then all layers together, by gradient descent. Of the untuned network and these two
stages, the one that is closest to the source on samples that were not fitted is kept.
"""

from __future__ import annotations

import copy
import time
from collections import deque
from typing import Any

import numpy as np
import onnx_graphsurgeon as gs
from tqdm import tqdm

from na_compiler.errors import DataError, warn
from na_compiler.graphs.oplist import length
from na_compiler.passes.analysis.graph import Compilation, is_neurons, upstream
from na_compiler.passes.fitting.descend import affordable_epochs, descend
from na_compiler.passes.fitting.fit_neurons import NeuronFit
from na_compiler.passes.fitting.fit_weights import fit_weights
from na_compiler.passes.fitting.fit_window import describe_window
from na_compiler.passes.fitting.grid import keep_on_grid
from na_compiler.passes.fitting.scores import Loss, scored_tensors
from na_compiler.passes.fitting.sweep import SpikeTrains, Sweep, draw_chunks
from na_compiler.spiking.network import step_weights

_SAMPLES = 1000
_HELD_OUT = 8
"""One chunk of samples in this many is held out."""
_ENOUGH_EPOCHS = 3
_WINDOW_HANDICAP = 1.5
"""The factor on a readout window's error when it is compared with tuning. That error is noise from
reading few steps, which hardly shows on the source's training samples but decides close cases among
new ones."""


def tune(c: Compilation) -> None:
    if c.request.tuning is None:
        return
    steps = c.options.nominal_timesteps
    chunks = draw_chunks(c, c.request.tuning, _SAMPLES, steps)
    if len(chunks) < 2:
        raise DataError("--tune has too few samples to hold some out; give a few hundred")
    held = chunks[1::_HELD_OUT]
    fitted = [chunk for i, chunk in enumerate(chunks) if i % _HELD_OUT != 1]
    sweep = Sweep(c, true_pools=True)
    sweep.kept.update(names := scored_tensors(c))
    quiet = None if c.request.progress else True

    def held_out_logits() -> list[np.ndarray]:
        deque(sweep.walk(held, as_source=False), 0)
        return _joined(sweep.spiking, names, range(len(held)), sweep.weights)

    def refits(node: gs.Node) -> bool:
        """True if the layer is refitted by regression. One that was trained for this neuron
        is not."""
        return bool(node.attrs["layer"].calibrated or sweep.neuron.firing.reset_to_zero)

    for node in c.graph.nodes:
        keep_on_grid(c, node)
    candidates = [(held_out_logits(), _constants_of(c))]
    window = c.skipped
    # Fitted to a window's few steps, the layers learn its noise. Tuning gets more out of all steps.
    c.skipped, sweep.weights = 0, step_weights(steps, 0)
    calibrated = upstream(c.graph.nodes, lambda n: is_neurons(n) and refits(n))
    refitted = {
        n.name
        for n in sweep.timing.step
        if n.outputs[0].name in calibrated or n.name not in sweep.feeds_neurons
    }
    epochs = affordable_epochs(sweep, fitted)
    for node in tqdm(
        sweep.walk(fitted + held), "tuning layers", len(c.graph.nodes), False, disable=quiet
    ):
        if time.monotonic() > c.request.deadline:
            continue
        if is_neurons(node):
            if refits(node):
                NeuronFit(sweep, node, len(fitted)).minimise_error()
            elif epochs < _ENOUGH_EPOCHS:
                NeuronFit(sweep, node, len(fitted)).match_rates()
        elif node.name in refitted:
            fit_weights(sweep, node, len(fitted))
        keep_on_grid(c, node)
    unseen = range(len(fitted), len(chunks))
    wanted = _joined(sweep.source, names, unseen, sweep.weights)
    candidates.append((_joined(sweep.spiking, names, unseen, sweep.weights), _constants_of(c)))
    everything = _joined(sweep.source, names, range(len(chunks)), sweep.weights)
    losses = dict(zip(names, map(Loss, everything), strict=True))
    if epochs and time.monotonic() < c.request.deadline:
        descend(sweep, fitted, losses, epochs)
        sweep.kept = set(names)
        candidates.append((held_out_logits(), _constants_of(c)))

    errors = [
        sum(loss(a, b)[0] for loss, a, b in zip(losses.values(), logits, wanted, strict=True))
        for logits, _ in candidates
    ]
    ranked = [errors[0] * (_WINDOW_HANDICAP if window else 1), *errors[1:]]
    best = int(np.argmin(np.nan_to_num(ranked, nan=np.inf)))
    for node, (inputs, attrs) in zip(c.graph.nodes, candidates[best][1], strict=True):
        node.inputs, node.attrs = inputs, attrs
    if not best:
        c.skipped = window
        warn("tuning gained nothing on held-out samples, so the untuned network is kept")
        return
    if window:
        c.changes.remove(describe_window(window))
    count = sum(length(chunk) for chunk in chunks)
    # The loss is in a unit of its own, so the only error that is printed is the fidelity's.
    c.changes.append(f"tuned for T = {steps} on {count} samples")


def _constants_of(c: Compilation) -> list[tuple[list[gs.Tensor], dict[str, Any]]]:
    """All that tuning changes: which constants each node reads, and each layer's parameters."""
    return [
        (list(node.inputs), {k: copy.copy(v) for k, v in node.attrs.items()})
        for node in c.graph.nodes
    ]


def _joined(
    values: dict[str, SpikeTrains], names: list[str], chunks: range, weights: np.ndarray
) -> list[np.ndarray]:
    return [
        np.concatenate([np.atleast_1d(values[name].mean(i, weights)) for i in chunks])
        for name in names
    ]
