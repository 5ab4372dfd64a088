"""The reference engine: the network's ops, one after another, in NumPy."""

from __future__ import annotations

import numpy as np

from na_compiler.errors import blaming_the_data
from na_compiler.graphs.oplist import Arrays, length
from na_compiler.operators import execute
from na_compiler.operators.probe import Probe
from na_compiler.runtime.protocol import Job, Run, observed, spike_counts, summed
from na_compiler.spiking.network import TIMESTEPS, Network, statics_of
from na_compiler.spiking.neurons.neuron import is_our_function


class NumpyEngine:
    def __init__(self, network: Network, probe: Probe) -> None:
        self.network, self.probe = network, probe

    def tile(self, stepwise: bool) -> int:
        return max(1, min(256, 2**21 // self.probe.neurons))

    def start(self, feeds: Arrays, job: Job) -> Run:
        return NumpyRun(self.network, feeds, job)

    def describe(self) -> list[str]:
        return ["all layers: dense, in NumPy"]


class NumpyRun(Run):
    def __init__(self, network: Network, feeds: Arrays, job: Job | None = None) -> None:
        self.network, self.job = network, job or Job()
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
        coding, self.steps = self.network.coding, self.steps + steps
        for _ in range(coding.passes(steps)):
            self._pass()
        return {mean: total / coding.divisor(self.steps) for mean, total in self.totals.items()}

    def _pass(self) -> None:
        network, earlier = self.network, self.fired if self.state else {}
        self._evaluate(self.state | {TIMESTEPS: np.array(self.steps)})
        self.state = {read: self.latest[name] for read, name in network.carried.items()}
        for mean, name in network.readouts.items():
            self.totals[mean] = network.coding.tally(self.totals.get(mean, 0), self.latest[name])
        for op in network.neurons:
            fired = spike_counts(network, op, self.latest[op.output], self.steps)
            self.fired[op.output] = earlier.get(op.output, 0) + self.job.counted(fired)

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
