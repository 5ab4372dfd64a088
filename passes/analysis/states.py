"""The states of a model while it is compiled. Each pass takes the state that has all it needs.

CompileInput -> Compilation -> SplitByTime -> WithExpectedOutputs -> Emitted
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import onnx
import onnx_graphsurgeon as gs

from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, Op, name_outputs, needed
from na_compiler.passes.analysis.graph import Compilation, FreeSize, Request
from na_compiler.passes.analysis.sites import Site
from na_compiler.spiking.network import Layer, Network
from na_compiler.spiking.neurons.neuron import is_our_function


@dataclass
class CompileInput:
    source: ModelFile
    request: Request


@dataclass
class SplitByTime:
    """A model that is split into what runs once, what runs at every step, and the tail."""

    compilation: Compilation
    network: Network


@dataclass
class WithExpectedOutputs(SplitByTime):
    probe: Arrays
    wanted: list[np.ndarray]
    """The outputs that the compiled file must give for the probe, with ideal neurons."""


@dataclass
class Emitted(WithExpectedOutputs):
    model: onnx.ModelProto


def request_of(state: CompileInput | Compilation | SplitByTime) -> Request:
    return (state.compilation if isinstance(state, SplitByTime) else state).request


def assemble(
    c: Compilation,
    once: list[Op],
    step: list[Op],
    tail: list[Op],
    read: list[str],
    constants: Arrays,
) -> Network:
    """Build the network from its three parts. The tail reads the step's tensors `read`."""
    stepped = {name for op in step for name in op.outputs if name}
    twice = dict.fromkeys([*(name for op in tail for name in op.outputs), *read])
    each_step = {name: c.names(f"{name}/step") for name in twice if name in stepped}
    step = [op.renamed(each_step) for op in step]
    means = [Op("Mean", [each_step[name]], [name]) for name in read if name in stepped]
    step = needed(
        step, [*(m.inputs[0] for m in means), *(op.output for op in filter(is_our_function, step))]
    )
    outputs = [tensor.name for tensor in c.graph.outputs]
    ops = iter(name_outputs([*once, *step, *means, *tail], outputs, c.outputs, c.names))
    once, step, means = ([next(ops) for _ in part] for part in (once, step, means))
    return Network(
        c.inputs,
        c.outputs,
        constants,
        c.opset,
        once,
        step,
        list(ops),
        readouts={mean.output: mean.inputs[0] for mean in means},
        layers=[],
        neuron=c.options.neuron,
        timesteps=c.options.nominal_timesteps,
        skipped=c.skipped,
        weight_bits=c.options.weight_bits,
        input_codes=c.input_codes,
    )


def describe_layer(c: Compilation, node: gs.Node) -> Layer:
    layer = node.attrs["layer"]
    shape = [None if isinstance(size, FreeSize) else size for size in node.outputs[0].shape[1:]]
    unit = layer.threshold if isinstance(layer, Site) else layer.unit
    threshold = [float(f"{x:.7g}") for x in np.ravel(0 if unit is None else unit)]
    shown = threshold if len(threshold) > 1 else threshold[0]
    if isinstance(layer, Site):
        return Layer(node.name, c.options.largest_spike, shown, shape, None, layer.membrane_bits)
    worth = np.round((layer.unit * layer.gain).astype(np.float64), 7).tolist()
    return Layer(node.name, layer.levels, shown, shape, worth, layer.membrane_bits)
