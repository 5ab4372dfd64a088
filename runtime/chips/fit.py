"""The verdict on whether a circuit fits a chip."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.parts import Opaque
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.runtime.chips import limits
from na_compiler.runtime.chips.chip import Chip
from na_compiler.runtime.chips.placement import place
from na_compiler.runtime.chips.wiring import ChipLayer, chip_layers, name_in_source
from na_compiler.runtime.costs.model import CostModel, latency, multiply_accumulates
from na_compiler.spiking.neurons.neuron import is_our_function


def verdict(circuit: Circuit, chip: Chip) -> dict[str, Any]:
    """The entry `chip` of `inspect --json`."""
    network = circuit.network
    # All between a graded network's neurons is opaque, so its layers cannot be placed.
    layers = chip_layers(circuit, chip) if circuit.is_wired else []
    placed = place(layers, chip, 32 if network.weight_bits else max(chip.synapses.weight_bits))
    broken: dict[str, dict[str, None]] = defaultdict(dict)
    for fault in limits.of_coding(network, chip):
        broken[fault]["Every layer"] = None
    for part in circuit.parts if layers else ():
        if isinstance(part, Opaque) and not all(map(is_our_function, part.ops)):
            broken[_no_synapses(part)][f"'{name_in_source(part.name)}'"] = None
    for layer, where in zip(layers, placed, strict=True):
        faults = [where.fault] if where.fault else []
        if not layer.is_relay:
            faults += limits.of_neurons(layer, network, chip)
            faults += limits.of_synapses(layer, network, chip)
        if chip.convolution and not layer.is_relay:
            faults += limits.of_convolution(layer, circuit, chip.convolution, bool(chip.nir_reader))
        for fault in faults:
            broken[fault][f"'{layer.name}'"] = None
    reasons = [f"{', '.join(names)}: {fault}." for fault, names in broken.items()]
    cores = sum(where.cores for where in placed)
    if (chips := math.ceil(cores / chip.cores.count)) > 1:
        layer, where = max(zip(layers, placed, strict=True), key=lambda pair: pair[1].cores)
        largest = (
            f" The largest layer, '{layer.name}', takes {where.cores}." if where.cores > 1 else ""
        )
        remedy = "fewer layers" if chip.convolution else "fewer channels or a smaller input"
        reasons.append(
            f"The network takes {cores:,} cores and a chip has {chip.cores.count}, so it needs "
            f"{chips} chips; for one, give the model {remedy}.{largest}"
        )
    return {
        "name": chip.name,
        "description": chip.description,
        "fits": not reasons,
        "cores": cores,
        "cores_per_chip": chip.cores.count,
        "chips": chips,
        "latency": latency(network, network.timesteps) + circuit.depth,
        "host_share": _host_share(circuit, layers),
        "layers": [
            {
                "name": layer.name,
                "start_step": layer.start,
                "neurons": math.prod(layer.part.shape),
                "cores": where.cores,
                "neurons_per_core": where.neurons_per_core,
                "weight_bytes_per_core": where.weight_bytes,
            }
            for layer, where in zip(layers, placed, strict=True)
        ],
        "reasons": reasons,
        "unchecked": chip.unchecked,
    }


def _host_share(circuit: Circuit, layers: list[ChipLayer]) -> float:
    """The share of the source's multiply-accumulates that no synapse on the chip stands for."""
    paths = (path for layer in layers for path in layer.paths)
    on_chip = {p.layer for path in paths for p in path.projections if p.layer}
    ours, every = (
        multiply_accumulates(ops, circuit.probe) for ops in ([*on_chip], CostModel(circuit).ann_ops)
    )
    return 1 - ours / max(every, 1)


def _no_synapses(part: Opaque) -> str:
    op = next(op for op in part.ops if not is_our_function(op))
    remedy = "use 2-D convolutions and pools instead"
    if operator(op.type).kind is Kind.MAX:
        remedy = "compile with --maxpool avg, and win the accuracy back with `na-compile train`"
    return f"this {op.type} cannot be written as synapses; {remedy}"
