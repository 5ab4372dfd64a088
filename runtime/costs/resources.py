"""What each layer needs of a chip: neurons, synapses, memory, fan-in and fan-out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from na_compiler.graphs.oplist import Op
from na_compiler.operators import work
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.runtime.costs.model import CostModel
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.neuron import DOMAIN
from na_compiler.spiking.neurons.totals import RUNNING_TOTAL


def resources(network: Network, costs: CostModel) -> list[dict[str, Any]]:
    """An entry for each layer of neurons, with the synapses into it, and one for the outputs.

    A layer of weights that several layers read is counted for the first.
    """
    probe, makers = costs.probe, {name: op for op in network.ops for name in op.outputs}
    makers |= {mean: Op("Identity", [x], [mean]) for mean, x in network.readouts.items()}
    counted: set[Op] = set()
    fan_ins: dict[str, int] = {}

    def fan_in(name: str, found: list[Op]) -> int:
        op = makers.get(name)
        if op is None or op.domain == DOMAIN:
            return int(name not in network.constants)
        if name not in fan_ins:
            known, inputs = operator(op.type), [t for t in op.inputs if t]
            parts = [fan_in(t, found) for t in inputs] if known.kind is not Kind.SHAPE else []
            fan_ins[name] = sum(parts) if known.kind is Kind.SUM else max(parts, default=0)
            if op not in counted and (work.is_product(op) or op.type == RUNNING_TOTAL.name):
                counted.add(op)
                found.append(op)
            if work.is_product(op):
                fan_ins[name] = _depth(op, costs)
        return fan_ins[name]

    def entry(inputs: list[str], neurons: int, state_bits: int) -> dict[str, Any]:
        found: list[Op] = []
        widest = max(fan_in(name, found) for name in inputs)
        layers = [op for op in found if work.is_product(op)]
        weights = sum(
            network.constants[t].size
            for op in layers
            for t in op.inputs[:2]
            if t in network.constants
        )
        totals = sum(probe.size(op.output) for op in found if op.type == RUNNING_TOTAL.name)
        return {
            "neurons": neurons,
            "synapses": round(sum(work.multiply_accumulates(op, probe.shapes) for op in layers))
            // probe.batch,
            "weight_bytes": math.ceil(weights * (network.weight_bits or 32) / 8),
            "state_bytes": neurons * state_bits // 8 + 4 * totals,
            "fan_in": widest,
        }

    entries = []
    for op, layer, fan_outs in zip(network.neurons, network.layers, costs.fan_outs, strict=True):
        bits = (layer.membrane_bits or 32) * (1 + len(network.neuron.counters))
        entries.append(entry([op.inputs[0]], probe.size(op.output), bits))
        entries[-1]["fan_out"] = round(float(np.max(fan_outs)))
    return [*entries, entry([port.name for port in network.outputs], 0, 0) | {"fan_out": 0}]


def _depth(op: Op, costs: CostModel) -> int:
    """The most products in one of its sums."""
    shapes = costs.probe.shapes
    if op.type == "Conv":
        return math.prod(shapes[op.inputs[1]][1:])
    return math.ceil(work.multiply_accumulates(op, shapes) / max(math.prod(shapes[op.output]), 1))
