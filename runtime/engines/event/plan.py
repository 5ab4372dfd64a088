"""A circuit's timestep as stages: event kernels where there is one, and dense ops elsewhere."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node
from na_compiler.circuits.parts import Opaque, Population, Sum
from na_compiler.errors import ModelError
from na_compiler.graphs.oplist import Op, needed
from na_compiler.runtime.engines.event.first_layer import with_first_layer
from na_compiler.runtime.engines.event.terms import Term, terms_of
from na_compiler.runtime.protocol import rate_ops
from na_compiler.spiking.codings import OFFSET, PHASE, RATE
from na_compiler.spiking.network import Network, statics_of
from na_compiler.spiking.neurons.firing import BURSTS, STANDARD

_TRAITS = (*STANDARD, *BURSTS, "negative_spikes", "trial_runs")
_MAX_PEAK_TAPS = 25
"""The largest window of a max-pool with a kernel. Each tap needs a running total of its own."""


@dataclass
class Fused:
    """One kernel. It fires a population, or stores a sum as a float map."""

    part: Sum
    terms: list[Term]


@dataclass(eq=False)
class Dense:
    ops: list[Op]


def _readouts_are_linear(network: Network) -> bool:
    """True if an integer network's readouts follow exactly from its spike counts.

    They do if nothing on the way rounds more than a pool's count, clips, or reads the input.
    """
    ops, _ = rate_ops(network)
    makers = {op.output: op for op in ops}
    for op in ops:
        if op.type == "Round":
            gain = makers.get(op.inputs[0])
            pool = gain and makers.get(gain.inputs[0])
            if pool is None or pool.type not in ("AveragePool", "GlobalAveragePool", "ReduceMean"):
                return False
    return all(op.type != "Clip" for op in ops) and not statics_of(network, ops)


def has_bit_planes(network: Network) -> bool:
    """True for phase coding on integers, whose steps are the bit planes of each layer's values."""
    return network.coding is PHASE and network.neuron.integer


def check_kernels(network: Network, who: str) -> None:
    """Refuse a network whose neurons the kernels do not implement."""
    if network.coding is PHASE and not has_bit_planes(network):
        raise ModelError(f"{who} holds phase coding on integers; compile with --weight-bits 8")
    network.neuron.require(who, (RATE, OFFSET, PHASE), *_TRAITS)


class Plan:
    @staticmethod
    def fits(circuit: Circuit) -> bool:
        """True if the network has steps, a row for each sample, and thresholds by channel.

        With bit planes in place of steps, every part between its neurons must have a kernel.
        """
        network, probe = circuit.network, circuit.probe
        if network.neuron.firing.lacking(*_TRAITS):
            return False
        if network.coding.readout == "sum" and statics_of(network, rate_ops(network)[0]):
            return False
        if has_bit_planes(network):
            if Plan(circuit).dense_ops:
                return False
        elif not network.neuron.state or (
            network.weight_bits and not _readouts_are_linear(network)
        ):
            return False
        return all(
            each.threshold.shape[1:] == (1, 1)
            and probe.shapes[each.tensor][:-1][:1] == (probe.batch,)
            for each in circuit.populations
        )

    def __init__(self, circuit: Circuit) -> None:
        self.stages: list[Fused | Dense] = []
        self.spikes = {population.tensor for population in circuit.populations}
        self.first_layers: dict[str, str] = {}
        """The currents that a kernel computes for itself, each with the tensor that it reads."""
        self._step, self._computed = circuit.network.step, set[str]()
        # What lies between the last neurons and the readouts runs once, on firing rates.
        for part in needed(circuit.parts, self.spikes):
            if isinstance(part, Opaque):
                self._opaque(part, circuit)
            elif isinstance(part, Population) and (first := with_first_layer(part, circuit)):
                self.stages.append(Fused(first[0], [first[1]]))
                self.first_layers[part.op.inputs[0]] = first[1].source.tensor
            elif terms := terms_of(part):
                self.stages.append(Fused(part, terms))
            elif isinstance(part, Population):
                current = Node(part.name, part.op.inputs[0], part.layout, False)
                self._run_densely([current.tensor])
                copy = Sum.of(current)
                neurons = replace(part, bias=copy.bias, rounds=False, limits=None)
                self.stages.append(Fused(neurons, terms_of(copy) or []))
            else:
                self._run_densely(part.outputs)
            self._computed.update(part.outputs)

    def _opaque(self, part: Opaque, circuit: Circuit) -> None:
        p = part.max_pool
        on_spikes = p and p.keeps_channels and isinstance(p.source, Population)
        on_spikes = on_spikes and len(part.ops) > 1  # It has running totals.
        if p and on_spikes and math.prod(p.window.kernel) <= _MAX_PEAK_TAPS:
            term = Term(p.source, p.weight[:, 0], p.window, 0, max_pool=True)
            self.stages.append(Fused(Sum.of(circuit.nodes[part.ops[-1].output]), [term]))
        else:
            self._run_densely(part.outputs)

    def _run_densely(self, tensors: list[str]) -> None:
        if not self.stages or not isinstance(stage := self.stages[-1], Dense):
            self.stages.append(stage := Dense([]))
        stage.ops += [
            op for op in needed(self._step, tensors, self._computed) if op not in stage.ops
        ]

    @property
    def dense_ops(self) -> list[Op]:
        return [op for stage in self.stages if isinstance(stage, Dense) for op in stage.ops]

    def describe(self) -> list[str]:
        lines = []
        for stage in self.stages:
            if isinstance(stage, Dense):
                lines += [f"{op}: dense" for op in stage.ops]
            else:
                events = any(t.held == "bits" or t.is_listed for t in stage.terms)
                fires = isinstance(stage.part, Population)
                dense = "neurons on a dense current" if fires else "a kernel on floats"
                lines.append(f"'{stage.part.name}': {'event-driven' if events else dense}")
        return lines
