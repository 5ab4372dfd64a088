"""Several timesteps as one graph, rebuilt so that ONNX Runtime's CPU kernels run it fast.

ONNX Runtime keeps convolutions in a blocked layout, but only across a few other operators, and
the neuron's comparison, Cast and Sub are not among them: as written, every spike map and current
is reordered at every step. So a layer of IF neurons is rewritten in terms of its headroom
h = 1 - membrane, from operators that stay in that layout:

    h     = h + Conv(x, -W) + ...         (the Add fuses into the Conv)
    spike = HardSigmoid(h) with a slope so steep that it is 1 where h <= 0, and 0 elsewhere
    h     = h + spike
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from na_compiler.circuits.graded import recomputed_products
from na_compiler.graphs.oplist import Arrays, Names, Op, needed
from na_compiler.graphs.unroll import unroll
from na_compiler.operators.probe import Probe
from na_compiler.runtime.protocol import Job
from na_compiler.spiking.network import Network, carried
from na_compiler.spiking.neurons.plain import PlainIF
from na_compiler.spiking.spike_types import SpikeType

_STEEP = {"alpha": -(2.0**100), "beta": 1.0}
_UP_TO_ONE = {"alpha": 1.0, "beta": 0.0}


@dataclass
class Chunk:
    ops: list[Op]
    outputs: dict[str, str]
    """For each result, by the name under which it is kept, its name in this graph."""


class StepGraph:
    """One timestep, with all that is carried between steps as state: also totals and counts."""

    def __init__(self, network: Network, probe: Probe, job: Job, blocked: bool) -> None:
        self.constants: Arrays = dict(network.constants)
        self.names, self.shapes = Names(probe.shapes), dict(probe.shapes)
        self.carried: dict[str, str] = {}
        self.headrooms: set[str] = set()
        """The state that holds 1 - membrane."""
        self._blocked: dict[str, int] = {}
        """The state that should be in the blocked layout, and its channels."""
        self._makers = {op.output: op for op in network.step}
        self._readers = Counter(
            [*(t for op in network.step for t in op.inputs), *network.readouts.values()]
        )
        stepped = {name for op in network.step for name in op.outputs}
        self._before: list[Op] = []
        self._first: dict[str, Op] = {}
        """Ops that take another form in the very first step, where they add the initial state."""
        self.step: list[Op] = []
        self.sends_changes = any(network.spike_type(op).code == "change" for op in network.neurons)
        for op in recomputed_products(network):
            if not (blocked and self._rewrite(op)):
                self.step.append(op)
                self.carried |= carried([op])
        hold = self._latest if network.coding.readout == "latest" else self._accumulate
        self.totals = {mean: hold(name) for mean, name in network.readouts.items()}
        self.counts = (
            [self._count(op, network.spike_type(op), job) for op in network.neurons]
            if job.count
            else []
        )
        self.observed = [op.output for op in network.neurons] if job.record else []
        if job.record and self.sends_changes:
            self.observed += [op.inputs[0] for op in network.neurons if op.inputs[0] in stepped]

    def chunk(self, steps: int, first: bool, last: bool) -> Chunk:
        copies = unroll(self.step, self.carried, steps, Names(self.names))
        ops = [
            replace(op, name=f"{op.name}@{t}") for t, (copy, _) in enumerate(copies) for op in copy
        ]
        if first:
            ops = [self._first.get(op.output, op) for op in ops]
        entering = {name: f"{name}/blocked" for name in self._blocked}
        ops = [op.renamed(entering) for op in ops]
        entry = [
            self._scale(name, entering[name], np.ones(size)) for name, size in self._blocked.items()
        ]
        kept = [*self.totals.values(), *self.counts] if last else self.carried
        final = copies[-1][1]
        outputs = {name: final[self.carried[name]] for name in kept}
        outputs |= {name: final[name] for name in self.observed}
        return Chunk(needed([*entry, *self._before, *ops], outputs.values()), outputs)

    def _constant(self, name: str, array: np.ndarray | float) -> str:
        name = self.names(name)
        self.constants[name] = np.asarray(array, np.float32)
        return name

    def _accumulate(self, name: str) -> str:
        state, total = self._constant(f"{name}/sum/start", 0), self.names(f"{name}/sum")
        self.step.append(Op("Add", [state, name], [total], name=total))
        self._first[total] = Op("Identity", [name], [total], name=total)
        self.carried[state], self.shapes[total] = total, self.shapes[name]
        return state

    def _latest(self, name: str) -> str:
        state, latest = self._constant(f"{name}/latest/start", 0), self.names(f"{name}/latest")
        self.step.append(Op("Identity", [name], [latest], name=latest))
        self.carried[state], self.shapes[latest] = latest, self.shapes[name]
        return state

    def _count(self, neuron: Op, kind: SpikeType, job: Job) -> str:
        spikes = neuron.output
        steps: list[tuple[str, dict[str, float]]] = [("Abs", {})] if kind.signed else []
        if kind.code == "change" or job.count == "messages":  # Any size is one.
            steps.append(("HardSigmoid", _UP_TO_ONE))
        for op, attrs in steps:
            name = self.names(f"{spikes}/{op}")
            self.step.append(Op(op, [spikes], [name], attrs, name))
            spikes, self.shapes[name] = name, self.shapes[spikes]
        state = self._accumulate(spikes)
        if neuron.inputs[1] in self.headrooms:
            self._blocked[state] = self.shapes[spikes][1]
        return state

    def _scale(self, x: str, y: str, gains: np.ndarray) -> Op:
        """A gain per channel, as a depthwise Conv, since Mul would leave the blocked layout."""
        weight = f"{y}/gains"
        self.constants[weight] = gains.astype(np.float32).reshape(-1, 1, 1, 1)
        return Op("Conv", [x, weight], [y], {"group": len(gains)}, y)

    def _per_channel(self, name: str, channels: int) -> np.ndarray | None:
        array = self.constants.get(name)
        if array is None or (array.size > 1 and array.shape[-3:] != (channels, 1, 1)):
            return None
        return np.broadcast_to(array.reshape(-1), channels)

    def _summands(self, name: str) -> list[str]:
        op = self._makers.get(name)
        if op is None or op.type != "Add" or self._readers[name] > 1:
            return [name]
        if any(t in self.constants or self.shapes[t] != self.shapes[name] for t in op.inputs):
            return [name]
        return [summand for t in op.inputs for summand in self._summands(t)]

    def _negated(self, name: str, channels: int) -> Op:
        op, y = self._makers.get(name), self.names(f"{name}/negated")
        parameters = [t for t in op.inputs[1:] if t] if op and self._readers[name] == 1 else []
        if op and parameters and all(t in self.constants for t in parameters):
            if op.type == "Conv":
                negated = [self._constant(f"{t}/negated", -self.constants[t]) for t in parameters]
                return Op("Conv", [op.inputs[0], *negated], [y], op.attrs, y)
            gains = self._per_channel(parameters[0], channels) if op.type == "Mul" else None
            if gains is not None and self.shapes[op.inputs[0]] == self.shapes[name]:
                return self._scale(op.inputs[0], y, -gains)
        return self._scale(name, y, -np.ones(channels))

    def _rewrite(self, neuron: Op) -> bool:
        shape = self.shapes[neuron.output]
        if neuron.type != PlainIF.function.name or len(shape) != 4 or shape[1] % 4:
            return False
        (current, state), (spikes, following) = neuron.inputs, neuron.outputs
        start, headroom = self._per_channel(state, shape[1]), state
        if start is None and state in self.constants:
            return False
        for summand in self._summands(current):
            op = self._negated(summand, shape[1])
            (self.step if summand in self._makers else self._before).append(op)
            charged = self.names(f"{neuron.name}/charged")
            self.step.append(Op("Add", [op.output, headroom], [charged], name=charged))
            if headroom == state and start is not None:
                bias = self.constants[op.inputs[2]] if len(op.inputs) > 2 else 0
                inputs = [*op.inputs[:2], self._constant(f"{charged}/bias", bias + (1 - start))]
                self._first[charged] = Op("Conv", inputs, [charged], op.attrs, charged)
            headroom = charged
        self.step.append(Op("HardSigmoid", [headroom], [spikes], _STEEP, neuron.name))
        self.step.append(Op("Add", [headroom, spikes], [following], name=following))
        self.carried[state], self._blocked[state] = following, shape[1]
        self.headrooms.add(state)
        return True
