"""W neurons(x) + b  ->  total(W threshold spikes),  which starts at W rest + b   (--coding graded)
neurons(a) neurons(b)  ->  total(da B(now) + A(before) db)

What feeds neurons runs at every step. The tail computes the outputs from the latest totals.
Afterwards the network holds the three parts, and its outputs have the source's names.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import Arrays, Op, compact, free_inputs, needed
from na_compiler.graphs.windows import spatial
from na_compiler.operators.entry import along
from na_compiler.operators.execute import evaluate
from na_compiler.passes.analysis.affine import is_layer, scale_input
from na_compiler.passes.analysis.graph import (
    Compilation,
    example_shape,
    is_neurons,
    producer,
    to_op,
    value,
)
from na_compiler.passes.analysis.sites import is_padded
from na_compiler.passes.analysis.states import SplitByTime, assemble, describe_layer
from na_compiler.spiking.neurons.graded import Graded
from na_compiler.spiking.neurons.neuron import Function, is_our_function
from na_compiler.spiking.neurons.totals import RUNNING_TOTAL


def add_totals(c: Compilation) -> SplitByTime:
    writer, layers = _Writer(c), [describe_layer(c, node) for node in c.neurons()]
    for node in list(c.graph.nodes):
        writer.write(node)
    graph = c.snapshot()
    stepped: set[str] = set()
    for op in writer.ops:
        if is_our_function(op) or stepped.intersection(op.inputs):
            stepped.update(filter(None, op.outputs))
    once = [op for op in writer.ops if stepped.isdisjoint(op.outputs)]
    later = [op for op in writer.ops if not stepped.isdisjoint(op.outputs)]
    totals = {op.output for op in later if op.type == RUNNING_TOTAL.name}
    tail = needed(later, graph.outputs, totals)
    read = [name for name in dict.fromkeys([*free_inputs(tail), *graph.outputs]) if name in totals]
    network = assemble(c, once, later, tail, read, graph.constants | writer.constants)
    network.layers, network.state_shapes = layers, writer.shapes
    batch = c.graph.inputs[0].shape[:1]
    network.batched = all(
        shape[:1] == batch and type(shape[0]) is type(batch[0]) for shape in writer.shapes.values()
    )
    return SplitByTime(c, network)


class _Writer:
    def __init__(self, c: Compilation) -> None:
        self.c = c
        self.ops: list[Op] = []
        self.constants: Arrays = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        """The shape of each tensor of state."""
        self.neurons: dict[str, Op] = {}
        self.absorbed: set[str] = set()
        self.readers = {id(t): len(t.outputs) for node in c.graph.nodes for t in node.inputs[1:2]}

    def write(self, node: gs.Node) -> None:
        operands = [i for i, tensor in enumerate(node.inputs) if tensor.name in self.neurons]
        if is_neurons(node):
            site, y = node.attrs["layer"], node.outputs[0]
            given = {
                "sent": compact(site.rest),
                "threshold": site.step,
                "largest": self.c.options.largest_spike,
            }
            x = node.inputs[0].name
            self.neurons[y.name] = self._stateful(Graded.function, node.name, x, y, given)
        elif len(operands) == 2:
            self._product(node)
        elif operands:
            self._layer(node, operands[0])
        elif node.name not in self.absorbed:
            self.ops.append(to_op(node))

    def _stateful(
        self, function: Function, name: str, x: str, y: gs.Tensor, given: dict[str, np.ndarray]
    ) -> Op:
        """Add an op that has state. The first of `given` is its initial state."""
        inputs, state = [x], self.c.names(f"{name}/{next(iter(given))}")
        for i, (key, array) in enumerate(given.items()):
            inputs.append(self.c.names(f"{name}/{key}" if i else f"{state}/start"))
            self.constants[inputs[-1]] = np.asarray(array, np.float32)
        self.shapes[state] = tuple(y.shape)
        self.ops.append(Op(function.name, inputs, [y.name, state], {}, name, function.domain))
        return self.ops[-1]

    def _add(self, op: Op, name: str) -> str:
        name = self.c.names(name)
        self.ops.append(replace(op, outputs=[self.c.names(f"{name}:0")], name=name))
        return self.ops[-1].output

    def _change(self, spikes: str) -> str:
        neuron = self.neurons[spikes]
        return self._add(Op("Mul", [spikes, neuron.inputs[2]], []), f"{neuron.name}/change")

    def _total(self, node: gs.Node, change: str, start: np.ndarray) -> None:
        y = node.outputs[0]
        while (reader := self.c.only_reader(y)) and reader.op == "Add":
            if (bias := value(reader, 1)) is None or reader.outputs[0].shape != y.shape:
                break
            self.absorbed.add(reader.name)
            y, start = reader.outputs[0], start + bias
        self._stateful(RUNNING_TOTAL, self.c.names(f"{node.name}/total"), change, y, {"sum": start})

    def _product(self, node: gs.Node) -> None:
        op = to_op(node)
        a, b = (self.neurons[name] for name in op.inputs[:2])
        da, db = self._change(a.output), self._change(b.output)
        before = self._add(Op("Sub", [a.outputs[1], da], []), f"{op.name}/before")
        terms = [
            self._add(replace(op, inputs=pair), f"{op.name}/{side}")
            for side, pair in (("left", [da, b.outputs[1]]), ("right", [before, db]))
        ]
        self._total(node, self._add(Op("Add", terms, []), f"{op.name}/change"), _bias(node))

    def _layer(self, node: gs.Node, index: int) -> None:
        site = producer(node.inputs[index]).attrs["layer"]  # type: ignore[union-attr]
        start = _bias(node) + _at_rest(node, site.rest, self.c.opset)
        # Weights that several layers share stay one tensor, so the spikes are scaled instead.
        alone = is_layer(node) and self.readers[id(node.inputs[1])] == 1
        folded = alone and scale_input(self.c, node, site.step)
        op = to_op(node)
        inputs = list(op.inputs if op.type == "Einsum" else op.inputs[:2])
        inputs[index] = inputs[index] if folded else self._change(inputs[index])
        self.ops.append(replace(op, inputs=inputs, outputs=[self.c.names(f"{op.name}/change")]))
        self._total(node, self.ops[-1].output, start)


def _bias(node: gs.Node) -> np.ndarray:
    bias = None if node.op == "Einsum" else value(node, 2)
    if bias is None:
        return np.zeros((), np.float32)
    if node.op == "Gemm":
        return bias * np.float32(node.attrs.pop("beta", 1))
    return along(bias, 1, len(node.outputs[0].shape))


def _at_rest(node: gs.Node, rest: np.ndarray, opset: int) -> np.ndarray:
    """The layer's response to its input's resting value. With padding, that differs from place to
    place."""
    if not rest.any():
        return np.zeros((), np.float32)
    x, op = node.inputs[0], replace(to_op(node), inputs=["x", "weight"])
    shape = (1, *example_shape(x)[1:]) if op.type.startswith("Conv") else rest.shape
    (y,) = evaluate(op, [np.broadcast_to(rest, shape), value(node, 1)], opset)
    if op.type == "Conv" and not is_padded(node):
        return spatial(y, [slice(1)] * (y.ndim - 2))
    return y
