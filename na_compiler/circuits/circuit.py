"""The circuit of a compiled network. docs/circuit.md says which of its names are public."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import onnx

from na_compiler.circuits import connectivity, ends
from na_compiler.circuits.graded import spike_driven
from na_compiler.circuits.lowering import Lowering
from na_compiler.circuits.maps import Node, narrowed
from na_compiler.circuits.parts import Part, Population, Sum
from na_compiler.errors import ModelError
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.graphs.oplist import Arrays, Op, compact, free_inputs, needed
from na_compiler.operators import work
from na_compiler.operators.probe import Probe, probe_of, with_sizes
from na_compiler.spiking.network import Network, step_weights
from na_compiler.spiking.reader import read_network


def circuit(
    model: ModelLike | ModelFile, *, input_shape: Mapping[str, Sequence[int]] | None = None
) -> Circuit:
    """The populations and projections of a compiled model, for those who write a back end.

    `input_shape` gives the sizes of inputs that have free ones.
    """
    source = read_model(model)
    network = with_sizes(read_network(source), input_shape or {})
    if (probe := probe_of(network)) is None:
        raise ModelError(f"{source.label}: has inputs of a free size; give one with --input-shape")
    return Circuit(network, probe)


class Circuit:
    """A network's parts, with their connections. It is derived from a compiled file and its
    shapes."""

    def __init__(self, network: Network, probe: Probe) -> None:
        self.network, self.probe, self.timesteps = network, probe, network.timesteps
        self.is_wired = not network.coding.takes_any_model
        """True if spikes go from population to population, and not into running totals."""
        self.step_weights = step_weights(network.timesteps, network.skipped)
        """What each step counts in a readout's mean, or with events in its sum."""
        if network.coding.readout == "sum":
            self.step_weights = np.ones_like(self.step_weights)
        lowering, outputs = Lowering(network, probe), [port.name for port in network.outputs]
        # A neuron's start is no current, so the offset correction's trial runs are left out.
        currents = [t for op in network.step for t in op.inputs[: 1 if op.domain else None]]
        statics = [*currents, *free_inputs(network.tail), *outputs]
        self.once = lowering.lower(needed(network.once, statics), statics)
        """The parts that run once for a sample, before the steps."""
        self.parts = lowering.lower(network.step, network.readouts.values())
        """The parts that run at every step, in the order of the data flow."""
        self.readouts = [lowering.node(name) for name in network.readouts.values()]
        for mean, readout in zip(network.readouts, self.readouts, strict=True):
            lowering.nodes[mean] = lowering.named(mean, readout.layout)
        self.after = lowering.lower(network.tail, outputs)
        """The parts that run once, on the readouts' means."""
        self.nodes = lowering.nodes
        """Every map of the circuit, by the name of its tensor."""
        self.populations = [part for part in self.parts if isinstance(part, Population)]

    @property
    def inputs(self) -> list[Node]:
        """The maps that the steps read from `front`. Each is the same at every step."""
        sums = (part for part in self.parts if isinstance(part, Sum))
        return list(dict.fromkeys(p.source for x in sums for p in x.projections if p.source.static))

    @property
    def front(self) -> onnx.ModelProto:
        """An ONNX model from the source's inputs to the maps in `inputs`."""
        return ends.front(self.network, {node: node.shape for node in self.inputs})

    @property
    def tail(self) -> onnx.ModelProto:
        """An ONNX model from the means of the maps in `readouts` to the source's outputs."""
        return ends.tail(self.network, self.probe, self.readouts)

    @property
    def depth(self) -> int:
        """The most populations that lie on one path from an input to an output."""
        return connectivity.longest_path(self.network, dict.fromkeys(self.network.neurons, 1))

    def start_step(self, part: Part) -> int:
        """The step, from 0, at which a part starts on a chip where each population takes a step."""
        return self._start_steps[part]

    def longest_wait(self, population: Population) -> int:
        """The most steps for which such a chip must hold its spikes back, for a shortcut."""
        readers = (each for each in self.populations if population in self.feeders[each])
        ready = self.start_step(population) + 1
        return max(map(self.start_step, readers), default=ready) - ready if self.is_wired else 0

    @cached_property
    def feeders(self) -> dict[Part, set[Population]]:
        return connectivity.feeders(self.parts)

    @cached_property
    def _start_steps(self) -> dict[Part, int]:
        found: dict[Part, int] = {}
        for part, feeders in self.feeders.items():
            found[part] = max((found[each] + 1 for each in feeders), default=0)
        return found

    def fan_in(self, part: Sum) -> int:
        """The most inputs that one of its neurons adds up in a step."""
        return self.fan_ins[part.tensor]

    def fan_out(self, population: Population) -> np.ndarray:
        """The additions that a spike of each neuron causes, as an array that broadcasts to
        the map."""
        shape = self.probe.shapes[population.tensor]
        return narrowed(population.layout.constant(self.fan_outs[population.tensor], shape))

    @cached_property
    def fan_ins(self) -> dict[str, int]:
        return connectivity.fan_ins(
            self.network, self.probe, [*self.once, *self.parts, *self.after]
        )

    @cached_property
    def analog_layers(self) -> list[Op]:
        return connectivity.analog_layers(self.parts)

    @cached_property
    def fan_outs(self) -> Arrays:
        """The fan-out of each population, by its tensor's name and in that tensor's layout."""
        network, shapes = self.network, self.probe.shapes
        found = {each.tensor: np.zeros(shapes[each.tensor]) for each in self.populations}
        if not self.is_wired:
            for op, (neuron, operand) in spike_driven(network).items():
                found[neuron.output] += work.connections(op, operand, shapes)
            return {name: compact(x[0] if network.batched else x) for name, x in found.items()}
        layers = set(filter(work.is_product, network.step)) - set(self.analog_layers)
        readouts = network.readouts.values()
        caused = connectivity.additions(network, self.probe, self.parts, layers, readouts)
        return {name: caused.get(name, zeros)[0] for name, zeros in found.items()}
