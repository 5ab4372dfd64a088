"""For each neuron, the additions that one of its spikes causes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op, compact
from na_compiler.operators import work
from na_compiler.operators.entry import Kind
from na_compiler.operators.fan_out import reach
from na_compiler.operators.probe import Probe
from na_compiler.operators.table import operator
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.neuron import DOMAIN


def graded_fan_outs(
    network: Network, driven: dict[Op, tuple[Op, int]], probe: Probe
) -> list[np.ndarray]:
    fan_outs = {op: np.zeros(probe.shapes[op.output]) for op in network.neurons}
    for op, (neuron, operand) in driven.items():
        fan_outs[neuron] += work.connections(op, operand, probe.shapes)
    return [compact(each[0] if network.batched else each) for each in fan_outs.values()]


def analog_layers(network: Network) -> list[Op]:
    """The weight layers that follow another with no neurons between, and so see no spikes."""
    analog: set[str] = set()
    found = []
    for op in network.step:
        weights, reads = operator(op.type).kind is Kind.WEIGHTS, not analog.isdisjoint(op.inputs)
        found += [op] if weights and reads else []
        if op.domain != DOMAIN and (weights or reads):
            analog.update(op.outputs)
    return found


def binary_fan_outs(network: Network, probe: Probe) -> list[np.ndarray]:
    analog = set(analog_layers(network))
    ends = [
        op
        for op in network.step
        if op.domain == DOMAIN or (work.is_product(op) and op not in analog)
    ]
    worth = additions(network, network.step, ends, [], network.readouts.values(), probe)
    return [worth.get(op.output, np.zeros(probe.shapes[op.output]))[0] for op in network.neurons]


def additions(
    network: Network,
    ops: list[Op],
    ends: list[Op],
    inputs: Iterable[str],
    readouts: Iterable[str],
    probe: Probe,
) -> Arrays:
    """For each element of `inputs` and of what `ops` make, the additions that it causes.

    Walking backwards, an element is worth what it reaches among `ends`: a weight layer's
    connections, or one addition if it reaches a neuron or a readout directly, as a shortcut does.
    """
    worth: Arrays = {}
    floats = (
        name for op in ops for name in op.outputs if name and probe.dtypes[name] == np.float32
    )
    followed, ending = {*inputs, *floats}, set(ends)

    def add(name: str, amount: np.ndarray | float) -> None:
        worth[name] = worth.get(name, 0) + np.broadcast_to(
            np.float64(1) * amount, probe.shapes[name]
        )

    for name in readouts:
        add(name, 1)
    for op in reversed(ops):
        for i, name in enumerate(op.inputs):
            if name not in followed:
                continue
            if op in ending:
                add(name, 1 if op.domain == DOMAIN else work.connections(op, i, probe.shapes))
            elif (
                operator(op.type).kind not in (Kind.SHAPE, Kind.WEIGHTS)
                and worth.keys() & op.outputs
            ):
                after = [worth.get(t, np.zeros(probe.shapes[t])) for t in op.outputs]
                add(name, reach(op, i, after, probe.shapes, network.constants, network.opset))
    return worth
