"""Spikes, synaptic operations, multiply-accumulates, energy and latency, from counts of spikes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.connectivity import additions, longest_path
from na_compiler.circuits.graded import recomputed_products, spike_driven
from na_compiler.circuits.parts import Opaque
from na_compiler.graphs.oplist import Arrays, Op, needed
from na_compiler.operators import work
from na_compiler.operators.entry import Kind
from na_compiler.operators.probe import Probe
from na_compiler.operators.table import operator
from na_compiler.runtime.costs.hardware import Hardware
from na_compiler.runtime.costs.prices import Prices
from na_compiler.spiking.network import Network, statics_of
from na_compiler.spiking.neurons.neuron import is_our_function
from na_compiler.spiking.neurons.totals import CHANGE, RUNNING_TOTAL

_SIMPLE = "Add Sub Neg Abs Relu Clip Max Min Round Floor MaxPool GlobalMaxPool".split()
"""The operators that only add, compare or round."""


@dataclass(frozen=True)
class Cost:
    """The operations and the energy of a run. Costs can be added and scaled."""

    spikes: float = 0
    synaptic_operations: float = 0
    neuron_updates: float = 0
    multiply_accumulates: float = 0
    energy_pj: float = 0
    float_operations: float = 0
    """With graded spikes: the operators that act on totals, and the neurons' own arithmetic."""
    spike_energy_pj: float = 0
    """The part of the energy that goes with the number of spikes."""
    synapses: float = 0
    """The multiply-accumulates of the source that spikes stand for."""
    ann_multiply_accumulates: float = 0
    ann_energy_pj: float = 0

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __mul__(self, factor: float) -> Cost:
        return Cost(*(float(x * factor) for x in vars(self).values()))

    @property
    def spikes_per_synapse(self) -> float:
        return self.synaptic_operations / max(self.synapses, 1)

    @property
    def break_even(self) -> float | None:
        """The spikes for each synapse at which the network would take as much energy as the ANN."""
        left = self.ann_energy_pj - (self.energy_pj - self.spike_energy_pj)
        return (
            max(left, 0) / self.spike_energy_pj * self.spikes_per_synapse
            if self.spike_energy_pj
            else None
        )


class CostModel:
    def __init__(self, circuit: Circuit, hardware: Hardware | None = None) -> None:
        network, probe = circuit.network, circuit.probe
        self.circuit, self.probe, self._network = circuit, probe, network
        self.prices = Prices(circuit, hardware or Hardware.of())
        self.fan_outs = list(circuit.fan_outs.values())
        # The offset correction's trial run replays spikes that the real run counts.
        starts = {name for op in network.neurons for name in op.inputs[1:]}
        read = statics_of(network, network.step, network.tail, outputs=True)
        self._before = needed(network.once, [t for t in read if t not in starts])
        self._integer_ops = _integer_ops(network)
        self._once = self.dense([*self._before, *network.tail])
        sizes = np.array([probe.size(op.output) for op in network.neurons])
        if not circuit.is_wired:
            driven, source = spike_driven(network), recomputed_products(network)
            # A graded neuron also divides by its threshold, unless that is 1. Its spike times that
            # is only a shift.
            own = self._floats(sizes.sum(), simple=bool(network.weight_bits))
            unspiked = [op for op in network.step if op not in driven]
            analog, pooled = self.dense(unspiked) + own, 0
        else:
            source, unspiked = network.step, circuit.analog_layers
            analog, pooled = self.dense(unspiked), _max_pool_updates(network, probe)
        self.ann_ops = [*self._before, *source, *network.tail]
        self.spiking_layers = [op for op in source if work.is_product(op) and op not in unspiked]
        """The ANN's layers that spikes drive here."""
        pools = Cost(neuron_updates=pooled, energy_pj=pooled * self.prices.update.max())
        pools += Cost(energy_pj=self.prices.relaying * network.coding.windows)
        self._each_step = analog + pools + self._updates(sizes * network.coding.windows)
        trials = [network.neuron.trial_steps(layer.levels) for layer in network.layers]
        stepped = self.dense(source)
        ann = self._once.multiply_accumulates + stepped.multiply_accumulates
        synapses = stepped.multiply_accumulates - analog.multiply_accumulates
        self.spiking_share = synapses / max(ann, 1)
        priced = sum(map(self.prices.dense, self.ann_ops))
        self._once += self._updates(sizes * trials)
        self._once += Cost(synapses=synapses, ann_multiply_accumulates=ann, ann_energy_pj=priced)

    def dense(self, ops: Iterable[Op]) -> Cost:
        """The cost of running `ops` once, without spikes. In a binary network only layers are
        counted."""
        ops, probe, prices = list(ops), self.probe, self.prices
        layers = Cost(
            multiply_accumulates=multiply_accumulates(ops, probe),
            energy_pj=sum(
                (prices.dense if op in self._integer_ops else prices.in_floats)(op) for op in ops
            ),
        )
        # A running total is where the synapses add, so it is counted with them.
        for op in () if self.circuit.is_wired else ops:
            if not is_our_function(op) and probe.dtypes[op.output].kind != "i":
                layers += self._floats(
                    work.float_operations(op, probe.shapes) / probe.batch, op.type in _SIMPLE
                )
        return layers

    def _floats(self, count: float, simple: bool) -> Cost:
        floats = self.prices.hardware.floats
        price = floats.simple_operation if simple else floats.other_operation
        return Cost(float_operations=count, energy_pj=count * price)

    def _updates(self, by_layer: np.ndarray) -> Cost:
        return Cost(neuron_updates=by_layer.sum(), energy_pj=by_layer @ self.prices.update)

    def cost(self, counts: Sequence[np.ndarray], steps: np.ndarray, fresh: bool = True) -> Cost:
        """The total cost of some samples, from each one's steps and each neuron's spikes over all
        of them. Only a `fresh` start has to fill a chip's pipeline."""
        spikes = np.array([count.sum(dtype=np.float64) for count in counts])
        operations = np.array([(c * f).sum() for c, f in zip(counts, self.fan_outs, strict=True)])
        energy = spikes @ self.prices.spike + operations @ self.prices.synapse
        products = operations[self.prices.multiplies].sum()
        events = Cost(spikes.sum(), operations.sum() - products, 0, products, energy, 0, energy)
        once = self._once + Cost(energy_pj=self.prices.filling * fresh)
        return events + once * len(steps) + self._each_step * steps.sum()

    def of_frames(self, steps: np.ndarray, spikes: Arrays | None) -> Cost:
        """The extra cost of sequences, in which all before the first neurons runs at every step.

        If the frames hold `spikes`, the first layers need only additions.
        """
        found = self.dense(self._before) * (steps.sum() - len(steps))
        for layer in self._fed_layers() if spikes else ():
            assert spikes is not None
            worth = additions(self._network, self.probe, self.circuit.once, [layer])
            count = sum(
                float((np.abs(x[:last]).sum(0, dtype=np.float64) * worth[name][0]).sum())
                for name in set(spikes) & set(worth)
                for x, last in zip(spikes[name], steps, strict=True)
            )
            dense, energy = self.dense([layer]), count * self.prices.driven(layer)
            found += Cost(0, count, energy_pj=energy, spike_energy_pj=energy) + dense * -steps.sum()
            found += Cost(synapses=dense.multiply_accumulates * len(steps))
        return found

    def _fed_layers(self) -> list[Op]:
        """The layers that read the input directly, or through operators that keep zeros as
        zeros."""
        reached, found = {port.name for port in self._network.inputs}, list[Op]()
        counts = {codes.tensor for codes in self._network.input_codes if not np.any(codes.offset)}
        for part in self.circuit.once:
            layers = [layer for name, layer in part.links if name in reached]
            found += filter(None, layers)
            if isinstance(part, Opaque):
                op = part.ops[0]
                passes = operator(op.type).kind in (Kind.MOVE, Kind.MIX) or op.type in (
                    "Cast",
                    "Mul",
                )
            else:
                passes = part.is_wiring or part.tensor in counts
            reached.update(part.outputs if layers and passes else ())
        return list(dict.fromkeys(found))


def latency(network: Network, timesteps: int) -> int:
    """The steps until the answer: T, and the waiting along the longest path through the layers."""
    wait = network.coding.delay(timesteps)
    delays = (wait + network.neuron.trial_steps(layer.levels) for layer in network.layers)
    return timesteps + longest_path(network, dict(zip(network.neurons, delays, strict=True)))


def multiply_accumulates(ops: Sequence[Op], probe: Probe) -> int:
    """The multiply-accumulates of `ops` for one sample, not counting products with zero padding."""
    return round(sum(work.multiply_accumulates(op, probe.shapes) for op in ops)) // probe.batch


def _integer_ops(network: Network) -> set[Op]:
    """The ops that compute on integers: an integer binary network's steps, and all before them
    that follows from an integer input."""
    reached, found = {codes.tensor for codes in network.input_codes}, set()
    for op in network.once:
        if reached.intersection(op.inputs):
            reached.update(op.outputs)
            found.add(op)
    return found.union(network.step if network.neuron.integer else ())


def _max_pool_updates(network: Network, probe: Probe) -> int:
    """The updates of max-pools in one step: their running totals, comparisons and changes."""
    kept = (op for op in network.step if op.type in (RUNNING_TOTAL.name, CHANGE.name))
    pools = (op for op in network.step if operator(op.type).kind is Kind.MAX)
    compared = sum(work.float_operations(op, probe.shapes) for op in pools) // probe.batch
    return compared + sum(probe.size(op.output) for op in kept)
