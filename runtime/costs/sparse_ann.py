"""The ANN that a network stands for, if it skips its zeros and has activations of their own width.

A spiking network gets both for free, so this is the baseline on the same footing. The activations
come from the compiled file itself: one step, with a quantizer in place of each layer of neurons.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.connectivity import layers_between
from na_compiler.circuits.parts import Sum
from na_compiler.graphs.oplist import Arrays, Op, needed
from na_compiler.operators import execute, work
from na_compiler.runtime.costs.model import CostModel
from na_compiler.spiking.network import TIMESTEPS, Network, threshold_of
from na_compiler.spiking.neurons.graded import INTEGER_CHANGE


def sparse_ann_cost(costs: CostModel, feeds: Arrays) -> tuple[float, float]:
    """The multiply-accumulates and the energy of that ANN, for one sample of `feeds`."""
    circuit, prices, probe = costs.circuit, costs.prices, costs.probe
    shares = _nonzero_shares(circuit.network, costs.spiking_layers, feeds, probe.shapes)
    widths, products, energy = _widths(circuit), 0.0, 0.0
    for op in costs.ann_ops:
        share = shares.get(op, 1)
        products += share * work.multiply_accumulates(op, probe.shapes) / probe.batch
        energy += prices.dense(op, *widths.get(op, (0, None)), share)
    return products, energy


def _widths(circuit: Circuit) -> dict[Op, tuple[int, int | None]]:
    """For each layer that binary spikes drive, the bits of its activations and of its sums."""
    network, found = circuit.network, dict[Op, tuple[int, int | None]]()
    driven, fed = layers_between(circuit.parts)
    layers = dict(zip(circuit.populations, network.layers, strict=True))
    sums = (part for part in circuit.parts if isinstance(part, Sum))
    read = ((p.layer, p.source) for part in sums for p in part.projections if p.layer)
    pooled = {op: circuit.fan_in(x) for op, x in read if isinstance(x, Sum) and x.kind == "sum"}
    for population, layer in layers.items() if circuit.is_wired else ():
        for op in driven[population]:
            levels = network.coding.levels(network.timesteps, layer.levels)
            levels *= pooled.get(op, 1)  # A pool's sum is wider.
            bits = max(levels.bit_length(), found.get(op, (0,))[0])
            found[op] = bits, max((layers[x].membrane_bits or 32 for x in fed[op]), default=None)
    return found


def _nonzero_shares(
    network: Network, layers: list[Op], feeds: Arrays, shapes: work.Shapes
) -> dict[Op, float]:
    """For each layer, the share of its products in which no activation is zero."""
    values = network.constants | feeds | {TIMESTEPS: np.array(network.timesteps)}
    operands = {
        (op, i): name
        for op in layers
        for i, name in enumerate(op.inputs[:2])
        if name not in network.constants
    }
    wanted = list(operands.values())
    ops = needed([*network.once, *_quantized_step(network, values)], wanted)
    shares = dict.fromkeys(layers, 1.0)
    for (op, i), x in zip(operands, execute.run(ops, values, wanted, network.opset), strict=True):
        shares[op] *= float(np.average(x != 0, weights=work.connections(op, i, shapes)))
    return shares


def _quantized_step(network: Network, values: Arrays) -> list[Op]:
    """The step's ops, with quantizers for neurons. Their constants are added to `values`."""
    code = network.spike_type(network.neurons[0]).code
    if code == "phase":  # It computes on quantized values already.
        return network.step
    if code == "change":  # This neuron sends all that it owes at once.
        whole = {op: replace(op, type=INTEGER_CHANGE.name) for op in network.neurons}
        return [whole.get(op, op) for op in network.step]
    layers, ops = dict(zip(network.neurons, network.layers, strict=True)), []
    for op in network.step:
        if op not in layers:  # A count of spikes is rounded, but a sum of rates must not be.
            ops.append(replace(op, type="Identity") if op.type == "Round" else op)
            continue
        x, levels = op.inputs[0], layers[op].levels
        burst = levels if network.coding.readout == "sum" else network.spike_type(op).largest
        for kind, *constants in (
            ("Mul", levels / burst / threshold_of(network, op)),
            ("Round",),
            ("Clip", 0, levels),
            ("Div", levels / burst),
        ):
            names = [f"{op.output}/{kind}/{i}" for i in range(len(constants))]
            values |= {n: np.asarray(k, np.float32) for n, k in zip(names, constants, strict=True)}
            ops.append(
                Op(kind, [x, *names], [x := op.output + (f"/{kind}" if kind != "Div" else "")])
            )
    return ops
