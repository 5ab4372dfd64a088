"""The two edits of `find_neurons`: a region becomes a layer of neurons, or it is taken out."""

from __future__ import annotations

import itertools

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import Op
from na_compiler.passes.analysis.graph import (
    NEURONS,
    Activation,
    Compilation,
    producer,
)
from na_compiler.passes.analysis.regions import Region, RegionFinder
from na_compiler.passes.analysis.shifted_staircases import tie_rule
from na_compiler.passes.analysis.spike_values import has_ties
from na_compiler.passes.analysis.staircases import Ramp, Staircase


class Marker:
    def __init__(self, c: Compilation) -> None:
        self.c, self.finder = c, RegionFinder(c)
        self.meets_ties = False
        """True if the input of some layer lies on its quantizer's edges, whatever the weights."""
        self._replaced: set[str] = set()
        self._marked: dict[str, list[tuple[Activation, gs.Tensor]]] = {}
        """For each input tensor, the layers of neurons that read it, each with its output."""

    def is_live(self, region: Region) -> bool:
        """True if the region is still in the graph, unchanged."""
        exit_ = region.cuts[-1]
        return bool(exit_.inputs[0].inputs) and exit_.name not in self._replaced

    def mark(self, shape: Staircase | Ramp) -> Activation:
        """x -> region -> y   becomes   x -> subtract the shift -> neurons -> add the base -> y"""
        c, region = self.c, shape.region
        entry, exit_ = region.cuts[0], region.cuts[-1]
        last, layer = exit_.inputs[0], _activation(c, shape)
        self._replaced.add(exit_.name)
        self.meets_ties |= isinstance(shape, Staircase) and has_ties(shape)
        for other, output in self._marked.setdefault(entry.name, []):
            # As when each reader of a QuantizeLinear has its own DequantizeLinear.
            if _same(other, layer):
                _become(last, "Identity", output)
                return other
        self._marked[entry.name].append((layer, exit_))
        self.finder.order[layer.name] = self.finder.order[last.name]
        if layer.shift.any():
            name = f"{layer.name}/shift"
            entry = c.add("Add", [entry, c.constant(-layer.shift, f"{name}/by")], entry, name)
        if layer.base.any():
            spikes = c.add(NEURONS, [entry], entry, layer.name)
            _become(last, "Add", spikes, c.constant(layer.base, f"{layer.name}/base"))
            last.name, last = c.names(f"{layer.name}/base/add"), producer(spikes)
        else:
            _become(last, NEURONS, entry)
        last.name, last.attrs["layer"] = layer.name, layer
        return layer

    def bypass(self, region: Region) -> None:
        """Remove a region that changes nothing."""
        self._replaced.add(region.cuts[-1].name)
        _become(producer(region.cuts[-1]), "Identity", region.cuts[0])

    def unround(self, stairs: Staircase) -> None:
        """Replace a quantizer by the straight line through its levels, in the reference
        graph too."""
        c, (x, *_, y) = self.c, stairs.region.cuts
        reference, ops, name = c.reference.graph, [], y.inputs[0].name
        gain = stairs.gain if not np.allclose(stairs.gain, 1, atol=2e-3) else np.ones(())
        for op, operand, neutral in (("Add", -stairs.shift, 0), ("Mul", gain, 1)):
            if (operand != neutral).any():
                constant, before = c.constant(operand, f"{name}/{op}/by"), x
                x = c.add(op, [x, constant], x, f"{name}/{op}")
                reference.constants[constant.name] = constant.values
                ops.append(Op(op, [before.name, constant.name], [x.name], name=x.inputs[0].name))
        place = next(i for i, op in enumerate(reference.ops) if y.name in op.outputs)
        reference.ops[place : place + 1] = [*ops, Op("Identity", [x.name], [y.name], name=name)]
        self._replaced.add(y.name)
        _become(producer(y), "Identity", x)


def _activation(c: Compilation, shape: Staircase | Ramp) -> Activation:
    region = shape.region
    layer = Activation(_layer_name(c, region), region.cuts[0].name, region.cuts[-1].name)
    layer.start = np.full((), c.options.neuron.firing.start, np.float32)
    layer.burst = c.options.max_spikes
    if isinstance(shape, Ramp):
        layer.ceiling = shape.ceiling
        return layer
    layer.levels, layer.step, layer.gain = shape.high - shape.low, shape.step, shape.gain
    layer.ceiling, lowest = layer.threshold, shape.step * np.float32(shape.low)
    layer.shift, layer.base = shape.shift + lowest, lowest * shape.gain
    if not c.options.neuron.state:
        layer.tie = tie_rule(shape, c.opset)
    return layer


def _same(a: Activation, b: Activation) -> bool:
    fields = ("levels", "step", "gain", "ceiling", "shift", "base", "tie")
    return all(np.array_equal(getattr(a, key), getattr(b, key)) for key in fields)


def _become(node: gs.Node, op: str, *inputs: gs.Tensor) -> None:
    node.op, node.attrs, node.inputs = op, {}, list(inputs)


def _layer_name(c: Compilation, region: Region) -> str:
    """The scope that the region's nodes share, as in /block1/act/Round; else its module or node."""
    nodes = region.nodes
    scope = "/".join(
        parts[0]
        for parts in itertools.takewhile(
            lambda parts: len(set(parts)) == 1,
            zip(*(node.name.split("/")[:-1] for node in nodes), strict=False),
        )
    ).strip("/")
    if scope and len(nodes) > 1:
        return c.names(scope)
    module = c.modules.get(nodes[-1].name) if nodes[-1].name.startswith("node_") else None
    return c.names(module) if module else str(nodes[-1].name)
