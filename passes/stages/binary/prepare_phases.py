"""MaxPool(neurons(x))  ->  neurons(MaxPool(x)),  and the T that is exact        (--coding phase)

A phase neuron has its whole charge before it fires, so a max-pool can act on the membranes. Only
the winners then fire.
"""

from __future__ import annotations

from dataclasses import replace

import onnx_graphsurgeon as gs

from na_compiler.errors import warn
from na_compiler.passes.analysis.affine import per_channel
from na_compiler.passes.analysis.graph import Compilation, listed, to_op
from na_compiler.spiking.neurons.phase import MOST_STEPS, levels_in

USUAL_STEPS = 6
"""The default T where activations have no quantizer that would decide it."""


def pool_membranes(c: Compilation) -> None:
    for node in c.neurons() if c.options.maxpool == "max" else ():
        (x,), layer, pool = node.inputs, node.attrs["layer"], c.only_reader(node.outputs[0])
        if pool is None or pool.op != "MaxPool" or len(pool.outputs) > 1 or (layer.gain <= 0).any():
            continue
        if all(per_channel(k, x, 1) is not None for k in (layer.step, layer.gain, layer.ceiling)):
            layer.pool, y = to_op(pool), pool.outputs[0]
            pooled = gs.Variable(c.names(f"{pool.name}/membranes"), y.dtype, y.shape)
            pool.inputs[0], pool.outputs = x, [pooled]
            node.inputs[0], node.outputs = pooled, [y]
            c.changes.append(f"max-pool '{pool.name}': acts on the charged membranes")
    c.tidy()


def choose_steps(c: Compilation) -> None:
    levels = {node.name: node.attrs["layer"].levels for node in c.neurons()}
    exact = min(max(int(p).bit_length() or USUAL_STEPS for p in levels.values()), MOST_STEPS)
    if not c.request.chose_steps:
        c.request = replace(c.request, options=replace(c.options, timesteps=exact))
    steps = c.options.nominal_timesteps
    cut = [node for node in c.neurons() if levels[node.name] > levels_in(steps)]
    if cut and c.request.calibration is None:
        warn(
            f"T = {steps} carries only {levels_in(steps)} of the levels of {listed(cut)}; "
            f"use -T {exact}, or fit their ranges with --calibrate DATA"
        )
