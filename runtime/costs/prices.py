"""What each operation of one network costs on one hardware, in pJ."""

from __future__ import annotations

import math

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.connectivity import layers_between
from na_compiler.errors import Error, warn
from na_compiler.graphs.oplist import Op
from na_compiler.operators import work
from na_compiler.runtime.costs.hardware import Hardware
from na_compiler.runtime.costs.routing import messages
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.graded import INTEGER_CHANGE

_CHIP_WEIGHT_BITS, _EVENT_BITS = 8, 32


def check_fit(network: Network, hardware: Hardware, label: str) -> None:
    if hardware.integers and not network.weight_bits:
        advice = "compile it with --weight-bits 8"
        if not hardware.chip:
            raise Error(
                f"{label}: has float weights, and {hardware.name} prices integers; {advice}"
            )
        warn(f"{label}: has float weights, which are priced as 8 bits; for that accuracy, {advice}")


class Prices:
    """The energy of each operation. `synapse`, `spike` and `update` have an entry for each
    population."""

    def __init__(self, circuit: Circuit, hardware: Hardware) -> None:
        network, probe = circuit.network, circuit.probe
        self.hardware, self._probe, self._constants = hardware, probe, network.constants
        integers, memory, chip = hardware.integers, hardware.memory, hardware.chip
        self._weight_bits = (network.weight_bits or _CHIP_WEIGHT_BITS) if integers else 32
        self._value_bits = integers.ann_activation_bits if integers else 32
        self._shift = (
            integers.shift if integers and circuit.populations[0].spikes.code == "change" else 0
        )
        widths = [(layer.membrane_bits or 32) if integers else 32 for layer in network.layers]
        self._widest = max(widths)
        sizes = [probe.size(op.output) for op in network.neurons]
        self.update = np.array(list(map(self._accumulate, sizes, widths)))
        # A spike is written to a queue, and read from it.
        self.spike = np.full(len(sizes), 2 * memory.access(1, _EVENT_BITS) if memory else 0.0)
        self.synapse = self.update.copy()
        bits = dict(zip(circuit.populations, widths, strict=True))
        driven, fed = layers_between(circuit.parts)
        for i, layers in enumerate(driven[population] for population in circuit.populations):
            shares = [work.multiply_accumulates(op, probe.shapes) for op in layers]
            prices = [
                self.driven(op, max(map(bits.__getitem__, fed[op]), default=0)) for op in layers
            ]
            self.synapse[i] = np.average(prices, weights=shares) if sum(shares) else self.synapse[i]
        self.relaying = self.filling = 0.0
        """On a chip: the energy of the relay neurons' updates in a step, and of all updates in the
        steps that fill the pipeline."""
        if chip:
            self.synapse[:], self.update[:] = chip.synaptic_operation, chip.neuron_update
            self.spike[:] = chip.spike
            self.spike += chip.message * np.array(messages(circuit, chip.neurons_per_core))
            # Relay neurons hold a shortcut's spikes back. Each takes a spike and sends it on.
            relays = np.array(list(map(circuit.longest_wait, circuit.populations)))
            self.spike += relays * (chip.synaptic_operation + chip.spike + chip.message)
            self.relaying = relays @ sizes * chip.neuron_update
            # Each layer delays its spikes by a step, and the chip visits every neuron meanwhile.
            idle = chip.neuron_update if chip.idle_update is None else chip.idle_update
            self.filling = circuit.depth * ((1 + relays) @ sizes) * idle
        self.multiplies = np.array([op.type == INTEGER_CHANGE.name for op in network.neurons])
        """For each population, True if its spikes are not powers of two, so that its synapses
        multiply."""
        self.synapse += (
            self.multiplies * self._product(self._value_bits, self._weight_bits) * (not chip)
        )

    def _product(self, *bits: float) -> float:
        integers, floats = self.hardware.integers, self.hardware.floats
        return integers.multiply(*bits) if integers else floats.multiply_accumulate - floats.add

    def _accumulate(self, sums: float, bits: float) -> float:
        """The energy to read one of so many sums, add to it, and write it back."""
        integers, memory = self.hardware.integers, self.hardware.memory
        add = integers.add(bits) if integers else self.hardware.floats.add
        return add + (2 * memory.access(sums, bits) if memory else 0)

    def _read(self, name: str, value_bits: float) -> float:
        memory = self.hardware.memory
        if name in self._constants:
            return memory.access(self._constants[name].size, self._weight_bits) if memory else 0
        return memory.access(self._probe.size(name), value_bits) if memory else 0

    def driven(self, op: Op, bits: int = 0) -> float:
        """The energy of one synaptic operation of a layer whose sums have so many bits."""
        if self.hardware.chip:
            return self.hardware.chip.synaptic_operation
        weight = next((name for name in op.inputs[:2] if name in self._constants), op.inputs[1])
        sums = self._accumulate(self._probe.size(op.output), bits or self._widest)
        return self._read(weight, self._value_bits) + self._shift + sums

    def dense(
        self, op: Op, value_bits: float = 0, sum_bits: float | None = None, share: float = 1
    ) -> float:
        """The energy of a layer for one sample, by multiply-accumulates whose sums stay in
        registers.

        The widths are at most those of the profile's ANN, and only a `share` of the products is
        done.
        """
        integers, price = self.hardware.integers, self.hardware.floats.multiply_accumulate
        value_bits = (
            min(value_bits, self._value_bits) if value_bits and integers else self._value_bits
        )
        if integers:
            weighted = any(name in self._constants for name in op.inputs[:2])
            price = self._product(value_bits, self._weight_bits if weighted else value_bits)
            price += integers.add(sum_bits or integers.ann_sum_bits)
        return self._with_memory(op, price, value_bits, share)

    def in_floats(self, op: Op) -> float:
        """The same for a layer that runs in floating point, whatever the hardware's integers."""
        return self._with_memory(op, self.hardware.floats.multiply_accumulate, 32, 1)

    def _with_memory(self, op: Op, price: float, value_bits: float, share: float) -> float:
        memory, count = self.hardware.memory, work.multiply_accumulates(op, self._probe.shapes)
        if not (memory and count):
            return share * count * price / self._probe.batch
        reads = sum(self._read(name, value_bits) for name in op.inputs[:2] if name)
        writes = math.prod(self._probe.shapes[op.output]) * self._read(op.output, value_bits)
        return (share * count * (price + reads / memory.ann_reuse) + writes) / self._probe.batch
