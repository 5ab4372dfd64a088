"""Finds the products of a graded network that spikes drive. docs/format.md shows their form."""

from __future__ import annotations

from dataclasses import replace

from na_compiler.graphs.oplist import Op, needed
from na_compiler.operators.work import is_product
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.totals import RUNNING_TOTAL


def on_spikes(network: Network) -> list[Op]:
    """The ops that may be synapses. The others of a graded network act on running totals."""
    return list(spike_driven(network)) if network.coding.sends_changes else network.ops


def spike_driven(network: Network) -> dict[Op, tuple[Op, int]]:
    """For each product that has spikes as an operand: their neurons, and the operand's index."""
    spikes = {op.output: op for op in network.neurons}
    spikes |= {
        op.output: spikes[op.inputs[0]]
        for op in network.step
        if op.type == "Mul" and op.inputs[0] in spikes
    }
    return {
        op: (spikes[name], i)
        for op in filter(is_product, network.step)
        for i, name in enumerate(op.inputs)
        if name in spikes
    }


def recomputed_products(network: Network) -> list[Op]:
    """The step's ops, with each product of two activations recomputed from its full operands.

    The file adds up the product's changes instead. Both give the same result, but recomputing is
    half the work for a dense engine.
    """
    if not network.coding.sends_changes:
        return network.step
    driven, makers = spike_driven(network), {op.output: op for op in network.step}
    step: list[Op] = []
    for op in network.step:
        change = makers.get(op.inputs[0]) if op.type == RUNNING_TOTAL.name else None
        if change is not None and change.type == "Add":
            terms = [makers[name] for name in change.inputs]
            totals = [driven[term][0].outputs[1] for term in terms]
            product = replace(terms[0], inputs=totals, outputs=op.outputs[:1])
            if network.constants[start := op.inputs[1]].any():  # A bias, or a mask.
                step.remove(terms[0])
                step.append(product := replace(product, outputs=terms[0].outputs))
                product = Op("Add", [product.output, start], op.outputs[:1], name=op.name)
            op = product
        step.append(op)
    return needed(step, [*network.readouts.values(), *(op.output for op in network.neurons)])
