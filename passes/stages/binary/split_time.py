"""graph  ->  once;  for t in 1..T: step;  tail(mean of the readouts)

Each marked layer becomes a stateful neuron op, and each max-pool on spikes gets its running total.
Afterwards the network holds the three parts, and its outputs have the source's names.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import Arrays, Op, compact, free_inputs, needed
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import (
    Compilation,
    Reference,
    Snapshot,
    is_neurons,
    kind,
    to_op,
)
from na_compiler.passes.analysis.states import WithExpectedOutputs, assemble, describe_layer
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.stages.checks.check_emitted import with_ideal_neurons
from na_compiler.spiking.network import TIMESTEPS
from na_compiler.spiking.neurons.neuron import Function
from na_compiler.spiking.neurons.totals import CHANGE, RUNNING_TOTAL


def split_time(c: Compilation) -> WithExpectedOutputs:
    probe, wanted = with_ideal_neurons(c)
    # The source's weights are no longer needed, and the file is about to take their room.
    c.reference, c.source = Reference(Snapshot([], {}, [])), replace(c.source, weights={})
    timing, graph = Timing(c), c.snapshot()
    once, tail = [to_op(n) for n in timing.once], [to_op(n) for n in timing.tail]
    shapes: dict[str, tuple[int, ...]] = {}
    step = [op for node in timing.step for op in _with_state(c, node, graph.constants, shapes)]
    stepped = {name for op in step for name in op.outputs}

    # Shapes that the tail needs do not change with time, so the tail computes them itself.
    late = [name for name in (*free_inputs(tail), *graph.outputs) if name in stepped]
    tail = needed(step, set(late) - timing.spiking, timing.spiking) + tail
    read = dict.fromkeys(t for t in (*free_inputs(tail), *graph.outputs) if t in timing.spiking)
    read = {name: None for name in read if name in stepped}
    network = assemble(c, once, step, tail, list(read), graph.constants)
    known = {t.name: t.shape for node in timing.step for t in node.outputs}
    for name, readout in zip(read, network.readouts.values(), strict=False):
        shapes[readout] = tuple(known[name] or ())
    network.layers = [describe_layer(c, node) for node in c.neurons()]
    network.state_shapes = shapes
    return WithExpectedOutputs(c, network, probe, wanted)


def _with_state(
    c: Compilation, node: gs.Node, constants: Arrays, shapes: dict[str, tuple[int, ...]]
) -> list[Op]:
    op, neuron = to_op(node), c.options.neuron

    def stateful(
        function: Function,
        x: str,
        y: str,
        like: gs.Tensor,
        name: str,
        **initial: np.ndarray | float,
    ) -> Op:
        inputs, outputs = [x], [y]
        for key, start in initial.items():
            inputs.append(c.names(f"{name}/{key}/start"))
            outputs.append(c.names(f"{name}/{key}"))
            constants[inputs[-1]] = np.asarray(start, np.float32)
            shapes[outputs[-1]] = tuple(like.shape or ())
        return Op(function.name, inputs, outputs, name=name, domain=function.domain)

    x, y = node.inputs[0], node.outputs[0]
    if is_neurons(node):
        marked = node.attrs["layer"]
        start = (
            compact(np.rint(marked.start * marked.integer_threshold))
            if neuron.integer
            else marked.start
        )
        counters = (key.removeprefix("next_") for key in neuron.state[1:])
        state = {"membrane": start} | dict.fromkeys(counters, 0)
        layer = stateful(neuron.function, x.name, y.name, y, op.name, **state)
        given = neuron.parameters(marked)
        given |= {"tie": marked.tie} if "tie" in neuron.function.inputs else {}
        named = {c.names(f"{op.name}/{key}"): np.asarray(k, np.float32) for key, k in given.items()}
        constants.update(named)
        layer = replace(layer, inputs=[*layer.inputs, *named])
        if not neuron.state:
            return [replace(layer, inputs=[*layer.inputs, TIMESTEPS], outputs=[y.name])]
        return [layer]
    if kind(node) is not Kind.MAX or not neuron.state:
        return [op]
    totals, pooled = c.names(f"{op.name}/totals"), c.names(f"{op.name}/pooled")
    return [
        stateful(RUNNING_TOTAL, x.name, totals, x, c.names(f"{op.name}/in"), total=0),
        op.renamed({x.name: totals, y.name: pooled}),
        stateful(CHANGE, pooled, y.name, y, c.names(f"{op.name}/out"), previous=0),
    ]
