"""The reference engine: the network's ops, one after another, in NumPy."""

from __future__ import annotations

import numpy as np

from na_compiler.errors import blaming_the_data
from na_compiler.graphs.oplist import Arrays, length
from na_compiler.operators import execute
from na_compiler.operators.probe import Probe
from na_compiler.runtime.protocol import Job, Run, observed, single_pass_counts, summed
from na_compiler.spiking.network import TIMESTEPS, Network, statics_of
from na_compiler.spiking.neurons.neuron import is_our_function


class NumpyEngine:
    def __init__(self, network: Network, probe: Probe) -> None:
        self.network, self.probe = network, probe

    def tile(self, stepwise: bool) -> int:
        return max(1, min(256, 2**21 // self.probe.neurons))

    def start(self, feeds: Arrays, job: Job) -> Run:
        return _NumpyRun(self.network, feeds)

    def describe(self) -> list[str]:
        return ["all layers: dense, in NumPy"]


class _NumpyRun(Run):
    def __init__(self, network: Network, feeds: Arrays) -> None:
        self.network = network
        self.state: Arrays = {}
        """The state, by the name under which the next step reads it. The first step reads
        constants."""
        self.totals: Arrays = {}
        self.fired: Arrays = {}
        self.latest: Arrays = {}
        self.feed(feeds)

    def feed(self, feeds: Arrays) -> None:
        network = self.network
        names = statics_of(network, network.step, network.tail, outputs=True)
        self.batch = length(feeds)
        with blaming_the_data():
            results = execute.run(network.once, network.constants | feeds, names, network.opset)
        self.statics = dict(zip(names, results, strict=True))

    def advance(self, steps: int, last: bool = False) -> Arrays:
        if self.network.single_pass:
            self._evaluate({TIMESTEPS: np.array(steps)})
            self.fired = {
                op.output: single_pass_counts(self.network, op, self.latest[op.output], steps)
                for op in self.network.neurons
            }
            return {mean: self.latest[name] for mean, name in self.network.readouts.items()}
        for _ in range(steps):
            self._step()
        if self.network.neuron.on_totals:
            return {mean: self.latest[name] for mean, name in self.network.readouts.items()}
        return {mean: total / np.float32(self.steps) for mean, total in self.totals.items()}

    def _step(self) -> None:
        self._evaluate(self.state)
        self.state = {read: self.latest[name] for read, name in self.network.carried.items()}
        for mean, name in self.network.readouts.items():
            self.totals[mean] = self.totals.get(mean, 0) + self.latest[name]
        for op in self.network.neurons:
            fired = (self.latest[op.output] != 0).astype(np.float32)
            self.fired[op.output] = self.fired.get(op.output, 0) + fired
        self.steps += 1

    def _evaluate(self, given: Arrays) -> None:
        network = self.network
        names = [t for op in network.step if is_our_function(op) for t in op.outputs]
        names += [t for op in network.neurons for t in op.inputs]
        names += network.readouts.values()
        results = execute.run(
            network.step, network.constants | self.statics | given, names, network.opset
        )
        self.latest = dict(zip(names, results, strict=True))

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        self.feed(feeds)
        for arrays in (self.state, self.totals, self.fired):
            arrays.update({name: array[rows] for name, array in arrays.items()})

    def counts(self, rows: np.ndarray) -> list[np.ndarray]:
        network = self.network
        return [summed(network, self.fired[op.output], rows, self.batch) for op in network.neurons]

    def observe(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return observed(self.network, self.latest)
