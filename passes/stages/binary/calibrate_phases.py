"""ReLU(x)  ->  a quantizer with 2^T - 1 levels, and a step for each channel      (--coding phase)

Nothing is simulated. The samples stream through the source once, into histograms, which give each
channel the step of least squared error. Few samples understate a channel's range, so each borrows
from its layer's mean histogram, by as much as serves the outputs of a few samples best.
Afterwards every layer has a threshold.
"""

from __future__ import annotations

from collections import deque

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import Arrays
from na_compiler.metrics.output_error import OutputError
from na_compiler.operators.entry import along
from na_compiler.passes.analysis.graph import Compilation, FreeSize
from na_compiler.passes.analysis.grids import before_narrow_grids
from na_compiler.passes.fitting.fit_neurons import channel_axis_of
from na_compiler.passes.fitting.histograms import GRID, Histogram, bin_values
from na_compiler.passes.fitting.outliers import without_outliers
from na_compiler.passes.fitting.scores import scored_tensors
from na_compiler.passes.fitting.segments import Segments, in_batches

_BORROWED = (0.3, 0.1, 0.02, 0)
_TRIAL_SAMPLES = 24
_INTEGER_LEVELS = 255
"""The most levels in an integer network. More would leave the weights too few of a sum's bits."""


def calibrate_phases(c: Compilation) -> None:
    if c.request.calibration is None:
        return
    steps, nodes = c.options.nominal_timesteps, c.neurons()
    layers = [node.attrs["layer"] for node in nodes]
    top = c.coding.levels(steps, _INTEGER_LEVELS if c.options.weight_bits else 0)
    open_ = [i for i, layer in enumerate(layers) if not 0 < layer.levels <= top]
    if not open_:
        c.changes.append(f"nothing to calibrate, since T = {steps} carries every quantizer")
        return
    dataset = without_outliers(c, c.fitted(c.request.calibration))
    outputs, sharing = scored_tensors(c), before_narrow_grids(c)
    segments, histograms = Segments(c, outputs), dict[int, Histogram]()

    def run(feeds: Arrays, quantized: bool, counted: bool = False) -> list[np.ndarray]:
        values = dict(feeds)
        for i, x in segments.walk(values):
            exact = i not in open_ or quantized
            y = values[segments.layers[i].output] = (
                layers[i].quantize if exact else layers[i].expected
            )(x)
            if counted and i in open_:
                if i not in histograms:
                    histograms.setdefault(i, _histogram(nodes[i], y, nodes[i].name in sharing))
                histograms[i].add(y)
        return [values[name] for name in outputs]

    deque(in_batches(c, dataset, lambda feeds: run(feeds, False, True), "calibrating"), 0)
    trial = dataset.evenly(_TRIAL_SAMPLES)
    wanted = list(in_batches(c, trial, lambda feeds: run(feeds, False), "checking"))
    ratios = bin_values(16)[:, None] / GRID[:, None]
    squares = np.square(ratios - np.minimum(np.rint(ratios), top)).mean(2) * GRID**2

    def use(share: float) -> None:
        for i, histogram in histograms.items():
            counts = histogram.smoothed() + histogram.unseen() + share * histogram.counts.mean(0)
            layer, errors = layers[i], counts @ squares
            best = (GRID[errors.argmin(1)] * histogram.unit).astype(np.float32)
            step = (
                along(best, histogram.axis or 0, len(nodes[i].inputs[0].shape))
                if len(best) > 1
                else best[0]
            )
            layer.step = np.asarray(np.minimum(step / layer.gain, layer.ceiling / top))
            layer.levels, layer.calibrated = top, True

    def error(share: float) -> float:
        use(share)
        found = [OutputError() for _ in outputs]
        for ours, theirs in zip(
            in_batches(c, trial, lambda x: run(x, True), "checking"), wanted, strict=True
        ):
            for gaps, a, b in zip(found, ours, theirs, strict=True):
                gaps.add(a, b)
        return max((gaps.error() for gaps in found), default=0)

    use(min(_BORROWED, key=error))
    c.changes.append(f"calibrated {len(open_)} layer(s) for T = {steps} on {len(dataset)} samples")


def _histogram(node: gs.Node, first: np.ndarray, shared: bool) -> Histogram:
    x = node.inputs[0]
    axis = channel_axis_of(x)
    apart = not shared and axis > 0 and not isinstance(x.shape[axis], FreeSize)
    return Histogram(
        axis if apart else None, np.zeros(first.shape[axis] if apart else 1), float(first.max())
    )
