"""network  ->  once;  Steps(...), and loops for what has no kernel;  readouts;  tail

Each part is a function that holds a plain loop, and that the library replaces. Tensors cross its
boundary as the kernels keep them: [rows, height, width, channels filled up to whole vectors].
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import helper

from na_compiler.exports.library.parts import CONSTANT, OPERATOR, End, Part, reads
from na_compiler.graphs.modelfile import TIME_LOOP, store_weights, subgraphs
from na_compiler.graphs.oplist import (
    Arrays,
    Names,
    Op,
    Port,
    batched_inputs,
    free_inputs,
    make_model,
    needed,
)
from na_compiler.graphs.unroll import prefixed
from na_compiler.operators.probe import Probe
from na_compiler.runtime.engines.event.plan import Dense
from na_compiler.runtime.engines.event.program import Program
from na_compiler.runtime.engines.event.terms import padded
from na_compiler.runtime.protocol import rate_ops
from na_compiler.spiking.network import (
    ONCE,
    SKIPPED_STEP_WEIGHT,
    STEP,
    TAIL,
    TIMESTEPS,
    carried,
    statics_of,
)
from na_compiler.spiking.neurons import functions_for

_FLOAT, _TENSOR = onnx.TensorProto.FLOAT, onnx.AttributeProto.TENSOR
_FROM = "from_attribute"
"""Marks a Constant that takes its value from an attribute of the function."""


class _Graph:
    """Builds a list of ops. `stepped` names the tensors that hold all steps, as [T, ...]."""

    def __init__(self, program: Program, probe: Probe, names: Names) -> None:
        self.program, self.network, self.names = program, program.network, names
        self.shapes, self.dtypes = probe.shapes, probe.dtypes
        self.ops: list[Op] = []
        self.stepped: dict[str, str] = {}
        self.steps = TIMESTEPS
        self.probe = probe

    def add(self, kind: str, *inputs: Any, **attrs: Any) -> str:
        """Add an op. An input that is not a name becomes a constant of floats or of 64-bit
        integers."""
        given = [x if isinstance(x, str) else self.add("Constant", value=_array(x)) for x in inputs]
        name = self.names(f"fast/{kind}")
        self.ops.append(Op(kind, given, [name], attrs, name))
        return name

    def for_kernels(self, x: str, end: End) -> str:
        size, axes = self.program.nodes[end.tensor].layout
        if end.kind == "step" or self.shapes[end.tensor][1:] != tuple(size[i] for i in axes):
            x = self.add("Reshape", x, [-1, *(size[i] for i in axes)])
        x = self.add("Transpose", x, perm=[0, *(1 + axes.index(i) for i in (1, 2, 0))])
        spare = padded(size[0]) - size[0]
        return self.add("Pad", x, [0] * 7 + [spare]) if spare else x

    def from_kernels(self, x: str, end: End) -> str:
        (channels, height, width), axes = self.program.nodes[end.tensor].layout
        x, shape = (
            self.add("Reshape", x, [-1, height, width, padded(channels)]),
            self.shapes[end.tensor],
        )
        x = self.add("Slice", x, [0], [channels], [3])
        x = self.add("Transpose", x, perm=[0, *((3, 1, 2)[i] for i in axes)])
        if end.kind != "step":
            return self.add("Reshape", x, [-1, *shape[1:]])
        steps = self.add("Reshape", self.steps, [1])
        return self.add("Reshape", x, self.add("Concat", steps, [-1, *shape[1:]], axis=0))

    def loop(self, ops: Sequence[Op], ends: Sequence[End], name: str) -> list[str]:
        """Run `ops` at every step, and give `ends`."""
        body, names = _Graph(self.program, self.probe, self.names), self.names
        index, going = names("fast/index"), names("fast/going")
        state = carried(ops)
        renames = {old: names(f"{new}/before") for old, new in state.items()}
        before = list(renames.values())
        for x in filter(self.stepped.__contains__, free_inputs(ops)):
            renames[x] = body.add("Gather", self.stepped[x], index, axis=0)
        body.ops += [op.renamed(renames) for op in prefixed(STEP, ops)]
        starts, after = list(state), list(state.values())
        totals = [end for end in ends if end.kind == "total"]
        for end in totals:
            spikes = end.tensor
            if self.network.skipped:
                early = body.add("Less", index, self.network.skipped)
                spikes = body.add("Mul", spikes, body.add("Where", early, SKIPPED_STEP_WEIGHT, 1.0))
            starts.append(self.add("Identity", 0.0))
            before.append(names("fast/total"))
            after.append(body.add("Add", before[-1], spikes))
        each = [end for end in ends if end.kind == "step"]
        scanned = [Port(body.add("Identity", e.tensor), self.dtypes[e.tensor]) for e in each]
        single, flag = np.dtype(np.float32), np.dtype(np.bool_)
        inputs = [
            Port(index, np.dtype(np.int64), ()),
            Port(going, flag, ()),
            *(Port(t, single) for t in before),
        ]
        outputs = [
            Port(body.add("Identity", going), flag, ()),
            *(Port(t, single) for t in after),
            *scanned,
        ]
        graph = helper.make_graph(
            [op.to_proto() for op in body.ops],
            "timestep",
            [p.to_proto() for p in inputs],
            [p.to_proto() for p in outputs],
        )
        results = [names("fast/result") for _ in outputs[1:]]
        self.ops.append(Op("Loop", [self.steps, "", *starts], results, {"body": graph}, name))
        found = dict(zip([*totals, *each], results[len(state) :], strict=True))
        return [found[end] for end in ends]


def _array(given: Any) -> np.ndarray:
    array = np.asarray(given)
    return array.astype(np.float32 if array.dtype.kind == "f" else np.int64)


def fast_model(
    program: Program, probe: Probe, parts: Sequence[Part], inputs: Sequence[Port], identity: int
) -> tuple[onnx.ModelProto, list[list[np.ndarray]]]:
    """The exported model, and each part's constants. The library checks those against its own copy.

    A network without inputs of its own takes a frame of `inputs` at each step.
    """
    network, names = program.network, Names([*probe.shapes, *(port.name for port in inputs)])
    graph, constants = _Graph(program, probe, names), dict(network.constants)
    statics = statics_of(network, network.step, network.tail, outputs=True)
    statics = [program.plan.first_layers.get(name, name) for name in statics]
    graph.ops += prefixed(ONCE, needed(network.once, statics))
    if not network.inputs:
        for port in inputs:
            order = [1, 0, *range(2, len(port.shape or ()))]
            graph.stepped[port.name] = graph.add("Transpose", port.name, perm=order)
        graph.steps = graph.add("Gather", graph.add("Shape", inputs[0].name), 1)
    elif inputs[-1].name != TIMESTEPS:
        constants[TIMESTEPS] = np.array(network.timesteps, np.int64)
    batch = graph.add("Shape", batched_inputs(inputs)[0].name, end=1)
    sizes = graph.add("Concat", graph.add("Reshape", graph.steps, [1]), batch, axis=0)
    starts = {op.output: op.inputs[1] for op in network.neurons}
    read = {name for stage in program.stages for name in reads(stage)}
    functions, totals, waiting = [], dict[str, str](), iter(parts)
    held: list[list[np.ndarray]] = []

    def given(end: End) -> str:
        if end.kind != "membrane":
            return graph.stepped.get(end.tensor, end.tensor)
        shape = graph.add("Concat", batch, probe.shapes[end.tensor][1:], axis=0)
        return graph.add("Expand", starts[end.tensor], shape)

    for stage in program.stages:
        if isinstance(stage, Dense):
            ends = [End("step", t) for op in stage.ops for t in op.outputs if t in read]
            results = graph.loop(stage.ops, ends, names("fast/dense"))
        else:
            part = next(waiting)
            function, own = _function(_Graph(program, probe, names), part, starts)
            functions.append(function)
            held.append(list(own.values()))
            fed = [graph.for_kernels(given(end), end) for end in part.inputs]
            ends, made = part.outputs, [names(f"{part.name}/output") for _ in part.outputs]
            attrs = {"network": identity, **own}
            graph.ops.append(Op(OPERATOR, [sizes, *fed], made, attrs, part.name, part.domain))
            results = [graph.from_kernels(*pair) for pair in zip(made, ends, strict=True)]
        for end, result in zip(ends, results, strict=True):
            (graph.stepped if end.kind == "step" else totals)[end.tensor] = result
    _read_out(graph, totals)
    ops = [*graph.ops, *prefixed(TAIL, network.tail)]
    dense = [op for stage in program.stages if isinstance(stage, Dense) for op in stage.ops]
    used = {*free_inputs(ops), *free_inputs(dense), *(port.name for port in network.outputs)}
    functions = [*functions_for(network.ops, network.opset), *functions]
    model = make_model(ops, inputs, network.outputs, {}, network.opset, functions, "fast")
    store_weights(model, {name: x for name, x in constants.items() if name in used})
    return model, held


def _function(
    graph: _Graph, part: Part, starts: Mapping[str, str]
) -> tuple[onnx.FunctionProto, Arrays]:
    """The part in plain ONNX, and its constants by the name of the attribute that holds each.

    As attributes of the calling node they reach both this function and the library.
    """
    network, names = graph.network, graph.names
    inputs = [names(f"{part.name}/input") for _ in range(len(part.inputs) + 1)]
    graph.steps, renames = graph.add("Gather", inputs[0], 0), dict[str, str]()
    for end, x in zip(part.inputs, inputs[1:], strict=True):
        name = starts[end.tensor] if end.kind == "membrane" else end.tensor
        (graph.stepped if end.kind == "step" else renames)[name] = graph.from_kernels(x, end)
    known = [end.tensor for end in part.inputs if end.kind != "membrane"]
    ops = needed(network.step, [end.tensor for end in part.outputs], known)
    currents = [t for t in free_inputs(ops) if t in graph.program.plan.first_layers]
    first = needed(network.once, currents, known)
    outside, own, inside = {*carried(ops), *free_inputs(first)}, dict[str, np.ndarray](), list[Op]()
    read = free_inputs([*first, *ops])
    for name in (t for t in read if t in network.constants and t not in renames):
        renames[name], key = names(f"{part.name}/{name}"), f"{CONSTANT}{len(own)}"
        own[key] = network.constants[name]
        # In the loop's own graph, ONNX Runtime can give a Conv its fast layout.
        (graph.ops if name in outside else inside).append(
            Op("Constant", [], [renames[name]], {_FROM: key}, renames[name])
        )
    graph.ops += [op.renamed(renames) for op in prefixed(ONCE, first)]
    if not network.neuron.state:  # The ops then take T as a number, and run once.
        renames[TIMESTEPS], graph.steps = graph.steps, graph.add("Identity", 1)
    results = graph.loop([*inside, *(op.renamed(renames) for op in ops)], part.outputs, TIME_LOOP)
    outputs = [graph.for_kernels(*pair) for pair in zip(results, part.outputs, strict=True)]
    opsets = [("", network.opset), *((d, 1) for d in sorted({op.domain for op in ops} - {""}))]
    nodes, imports = [op.to_proto() for op in graph.ops], [helper.make_opsetid(*o) for o in opsets]
    for node in (*nodes, *(node for body in subgraphs(nodes) for node in body.node)):
        for attribute in (a for a in node.attribute if a.name == _FROM):
            key = attribute.s.decode()
            attribute.CopyFrom(onnx.AttributeProto(name="value", type=_TENSOR, ref_attr_name=key))
    attributes = ["network", *own]
    function = helper.make_function(
        part.domain, OPERATOR, inputs, outputs, nodes, imports, attributes
    )
    return function, own


def _read_out(graph: _Graph, totals: Mapping[str, str]) -> None:
    """The readouts' means from the spike counts, as the event engine computes them."""
    network, ops = graph.network, rate_ops(graph.network)[0]
    steps = graph.add("Cast", graph.steps, to=_FLOAT)

    def readouts(kind: str, by: str | float) -> list[str]:
        renames = {name: graph.add(kind, total, by) for name, total in totals.items()}
        renames |= {t: graph.names(f"{t}/mean") for op in ops for t in op.outputs if t}
        graph.ops += [replace(op.renamed(renames), name=graph.names(op.name)) for op in ops]
        return [renames[name] for name in network.readouts.values()]

    if not network.neuron.state:
        means = readouts("Mul", 1.0)
    elif network.weight_bits:  # Integers up to the last division.
        others = graph.add("Sub", steps, 1.0)
        pairs = zip(readouts("Mul", 1.0), readouts("Mul", 0.0), strict=True)
        sums = [graph.add("Add", total, graph.add("Mul", idle, others)) for total, idle in pairs]
        means = [graph.add("Div", total, steps) for total in sums]
    else:
        dropped = graph.add(
            "Mul", graph.add("Min", steps, float(network.skipped)), 1 - SKIPPED_STEP_WEIGHT
        )
        means = readouts("Div", graph.add("Sub", steps, dropped))
    for name, mean in zip(network.readouts, means, strict=True):
        graph.ops.append(Op("Identity", [mean], [name], name=graph.names("fast/readout")))
