"""ReLU(x)  ->  neurons whose threshold is chosen, channel by channel, for the T asked for

The threshold is the one whose staircase is closest, in L2, to the source's activation.
Then, layer after layer and with the spikes that the earlier layers really send, the start potential
is set so that the mean firing rate is the source's. 8-bit quantizers are treated as ReLUs too.
Last, the readout's window is chosen. Weights do not change. Afterwards every layer has a threshold.
"""

from __future__ import annotations

import math

import onnx_graphsurgeon as gs
from tqdm import tqdm

from na_compiler.errors import warn
from na_compiler.graphs.oplist import length
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import (
    FINE_LEVELS,
    Compilation,
    example_shape,
    is_neurons,
    kind,
)
from na_compiler.passes.fitting.fit_neurons import NeuronFit
from na_compiler.passes.fitting.fit_window import WindowFit, describe_window
from na_compiler.passes.fitting.sweep import Sweep, draw_chunks

_SAMPLES = 256


def calibrate(c: Compilation) -> None:
    if c.request.calibration is None:
        return
    layers = [node.attrs["layer"] for node in c.neurons()]
    open_ = {layer.name: layer for layer in layers if not 0 < layer.levels < FINE_LEVELS}
    steps = c.options.nominal_timesteps
    chunks = draw_chunks(c, c.request.calibration, _SAMPLES, steps)
    if not open_:
        warn("--calibrate has nothing to do, since every activation has a quantizer; try --tune")
        return
    for layer in open_.values():
        levels = steps * layer.burst
        layer.step, layer.levels = layer.step * max(layer.levels, 1) / levels, levels
    window = WindowFit(sweep := Sweep(c))
    for node in tqdm(
        sweep.walk(chunks),
        "calibrating",
        len(c.graph.nodes),
        False,
        disable=None if c.request.progress else True,
    ):
        if is_neurons(node) and node.name in open_:
            fit = NeuronFit(sweep, node, len(chunks))
            fit.closest_thresholds(_headroom(sweep, node))
            fit.match_rates()
    count = sum(length(chunk) for chunk in chunks)
    c.changes.append(f"calibrated {len(open_)} layer(s) for T = {steps} on {count} samples")
    c.skipped = window.choose()
    if c.skipped:
        c.changes.append(describe_window(c.skipped))


def _headroom(sweep: Sweep, node: gs.Node) -> float:
    """The factor on a layer's thresholds: the neuron's headroom, and more before an averaged
    readout."""
    headroom, spikes = sweep.neuron.headroom, node.outputs[0]
    readers = [reader for reader in spikes.outputs if kind(reader) is not Kind.SHAPE]
    pools = [r for r in readers if kind(r) is Kind.MIX and r.name not in sweep.feeds_neurons]
    if headroom <= 1 or not pools or len(pools) < len(readers):
        return headroom
    means = max(math.prod(example_shape(pool.outputs[0])) for pool in pools)
    return max(headroom, float((math.prod(example_shape(spikes)) / means) ** 0.25))
