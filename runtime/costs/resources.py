"""What each layer needs of a chip: neurons, synapses, memory, fan-in and fan-out."""

from __future__ import annotations

import math
from typing import Any

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.parts import Opaque, Part
from na_compiler.graphs.oplist import needed
from na_compiler.operators import work
from na_compiler.spiking.neurons.totals import RUNNING_TOTAL


def resources(circuit: Circuit) -> list[dict[str, Any]]:
    """An entry for each population, with the synapses into it, and one for the outputs.

    A layer of weights that several populations read is counted for the first.
    """
    network, probe = circuit.network, circuit.probe
    everything = [*circuit.once, *circuit.parts, *circuit.after]
    counted: set[str] = set()

    def entry(tensors: list[str], neurons: int, state_bits: int) -> dict[str, Any]:
        parts: list[Part] = needed(everything, tensors, counted)
        counted.update(name for part in parts for name in part.outputs)
        layers = {layer for part in parts for _, layer in part.links if layer}
        weights = sum(
            network.constants[t].size
            for op in layers
            for t in op.inputs[:2]
            if t in network.constants
        )
        ops = (op for part in parts if isinstance(part, Opaque) for op in part.ops)
        totals = sum(probe.size(op.output) for op in ops if op.type == RUNNING_TOTAL.name)
        products = sum(work.multiply_accumulates(op, probe.shapes) for op in layers)
        return {
            "neurons": neurons,
            "synapses": round(products) // probe.batch,
            "weight_bytes": math.ceil(weights * (network.weight_bits or 32) / 8),
            "state_bytes": neurons * state_bits // 8 + 4 * totals,
        }

    entries = []
    for each, layer in zip(circuit.populations, network.layers, strict=True):
        bits = (layer.membrane_bits or 32) * max(len(network.neuron.state), 1)
        fan_out = round(float(circuit.fan_outs[each.tensor].max()))
        sizes = entry([each.tensor], probe.size(each.tensor), bits)
        entries.append(sizes | {"fan_in": circuit.fan_in(each), "fan_out": fan_out})
    outputs = [port.name for port in network.outputs]
    fan_in = max(circuit.fan_ins.get(name, 1) for name in outputs)
    return [
        *entries,
        entry([*network.readouts.values(), *outputs], 0, 0) | {"fan_in": fan_in, "fan_out": 0},
    ]
