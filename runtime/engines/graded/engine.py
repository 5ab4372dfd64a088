"""The event engine for graded spikes: a layer adds a row of weights for each spike, and no more.

What acts on the totals has a kernel too if it is simple, and runs in NumPy or in ONNX Runtime
otherwise. State is made at the first step, so inputs may have any size.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from na_compiler.errors import blaming_the_data
from na_compiler.graphs.oplist import Arrays, Op, Port, free_inputs, length
from na_compiler.operators import execute
from na_compiler.operators.probe import Probe
from na_compiler.operators.sessions import open_ops
from na_compiler.operators.threads import Pool
from na_compiler.runtime.engines.graded.buffers import Map, Neurons, Synapses, Totals
from na_compiler.runtime.engines.graded.plan import (
    Dense,
    Fire,
    MaxPool,
    Pointwise,
    Send,
    Stage,
    describe,
    plan,
    reads,
    with_kernels_between,
)
from na_compiler.runtime.engines.graded.pointwise import (
    MaxPoolCall,
    PointwiseCall,
    Values,
    shape_of,
)
from na_compiler.runtime.protocol import Job, Run, observed, summed
from na_compiler.spiking.network import Network, carried, statics_of

_IN_NUMPY = ("Relu", "Clip", "Add", "Sub", "Mul", "Round", "Identity", "Reshape", "Flatten")


class GradedEngine:
    def __init__(self, network: Network, probe: Probe) -> None:
        self.network, self.probe, self.stages = (
            network,
            probe,
            with_kernels_between(plan(network), network, probe),
        )
        self.pool = Pool()
        self.synapses = {
            stage: Synapses(stage, network.constants)
            for stage in self.stages
            if isinstance(stage, Send)
        }
        self.once = self._bind(
            network.once, statics_of(network, network.step, network.tail, outputs=True)
        )
        self.dense: dict[Stage, Callable[[Arrays], Arrays]] = {}
        self.spent: dict[Stage, set[str]] = {}
        """For each stage, the tensors that can be freed after it."""
        later = set(network.readouts.values())
        for stage in reversed(self.stages):
            if isinstance(stage, Dense):
                kept = later | set(carried(stage.ops).values())
                wanted = [name for op in stage.ops for name in op.outputs if name in kept]
                self.dense[stage] = self._bind(stage.ops, wanted)
            self.spent[stage] = set(reads(stage)) - later
            later.update(reads(stage))

    def _bind(self, ops: list[Op], wanted: list[str]) -> Callable[[Arrays], Arrays]:
        constants, opset, probe = self.network.constants, self.network.opset, self.probe
        written, state = {name for op in ops for name in op.outputs}, carried(ops)
        made = [name for name in wanted if name in written]
        if all(op.type in _IN_NUMPY and not op.domain for op in ops) or not made:
            fixed = {name: constants[name] for name in free_inputs(ops) if name in constants}
            return lambda values: dict(
                zip(wanted, execute.run(ops, fixed | values, wanted, opset), strict=True)
            )
        fed = [name for name in free_inputs(ops) if name in state or name not in constants]
        ports = [Port(name, probe.dtypes[name]) for name in fed]
        session = open_ops(ops, ports, made, constants, opset, arena=False)

        def run(values: Arrays) -> Arrays:
            given = {t: np.asarray(values.get(t, constants.get(t)), order="C") for t in fed}
            passed = {name: values[name] for name in wanted if name not in written}
            return passed | dict(zip(made, session.run(None, given), strict=True))

        return run

    def tile(self, stepwise: bool) -> int:
        # Enough samples to share each load of the weights, and few enough to stay in cache.
        weights = sum(synapses.weights.size for synapses in self.synapses.values())
        return max(1, min(256, max(2**19, weights // 2) // self.probe.neurons))

    def start(self, feeds: Arrays, job: Job) -> Run:
        return _GradedRun(self, feeds, job)

    def describe(self) -> list[str]:
        return describe(self.stages)


class _GradedRun(Run):
    def __init__(self, engine: GradedEngine, feeds: Arrays, job: Job) -> None:
        self.engine, self.network, self.job = engine, engine.network, job
        self.neurons: dict[Fire, Neurons] = {}
        self.totals: dict[Send, Totals] = {}
        self.between: dict[Stage, PointwiseCall | MaxPoolCall] = {}
        self.state: Arrays = {}
        """The state of the running totals that have no kernel."""
        self.feed(feeds)

    def feed(self, feeds: Arrays) -> None:
        self.batch = length(feeds)
        with blaming_the_data():
            self.statics = self.engine.once(feeds)
        # Views, so that an array that is fed again counts as new.
        self.given = {name: x[...] for name, x in self.statics.items()}

    def advance(self, steps: int, last: bool = False) -> Arrays:
        for _ in range(steps):
            self.values: dict[str, np.ndarray | Map] = {**self.given, **self.state}
            with blaming_the_data():
                for stage in self.engine.stages:
                    self._run(stage)
                    for name in () if self.job.record else self.engine.spent[stage]:
                        self.values.pop(name, None)
            self.steps += 1
        readouts = self.network.readouts.items()
        return {mean: np.array(_array(self.values[name]), order="C") for mean, name in readouts}

    def _run(self, stage: Stage) -> None:
        engine, values = self.engine, self.values
        if isinstance(stage, Fire):
            self._fire(stage, values[stage.neuron.inputs[0]])
        elif isinstance(stage, Send):
            if stage not in self.totals:
                self.totals[stage] = self._totals(stage)
            values[stage.total.output] = self.totals[stage].add_spikes()
        elif isinstance(stage, Dense):
            results = engine.dense[stage](
                {t: _array(values[t]) for t in reads(stage) if t in values}
            )
            values |= {name: x[...] for name, x in results.items()}
            self.state |= {old: results[new] for old, new in carried(stage.ops).items()}
        else:
            if stage not in self.between:
                self.between[stage] = _between(stage, self.network.constants, values)
            values |= self.between[stage](values)

    def _totals(self, stage: Send) -> Totals:
        engine = self.engine
        return Totals(
            engine.synapses[stage], self.neurons[stage.source], self.job.threads, engine.pool
        )

    def _fire(self, stage: Fire, x: np.ndarray | Map) -> None:
        by_pixel = self.job.by_pixel and stage.axis is not None
        count = bool(self.job.count) and not by_pixel
        if stage not in self.neurons:
            self.neurons[stage] = Neurons(stage, self.network.constants, shape_of(x), count)
        neurons = self.neurons[stage]
        if shape_of(x) != neurons.sent.view.shape:
            raise ValueError(f"the input of {stage.neuron} changed its shape")
        neurons.fire(x)
        if by_pixel:
            neurons.count_by_pixel()
        spikes, sent = stage.neuron.outputs
        self.values[spikes], self.values[sent] = neurons.spikes.view[...], neurons.sent.view[...]

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        self.feed(feeds)
        self.between = {}
        self.state = {name: array[rows] for name, array in self.state.items()}
        for fire, earlier in self.neurons.items():
            shape = (len(rows), *earlier.sent.view.shape[1:])
            self.neurons[fire] = Neurons(fire, self.network.constants, shape, bool(self.job.count))
            self.neurons[fire].take_state(earlier, rows)
        for send, before in self.totals.items():
            self.totals[send] = self._totals(send)
            self.totals[send].map.view[...] = before.map.view[rows]

    def counts(self, rows: np.ndarray) -> list[np.ndarray]:
        counts = (
            layer.pixel_counts() if self.job.by_pixel and stage.axis else layer.counts.view
            for stage, layer in self.neurons.items()
        )
        return [summed(self.network, each, rows, self.batch) for each in counts]

    def observe(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return observed(
            self.network, self.network.constants | {t: _array(x) for t, x in self.values.items()}
        )


def _array(x: np.ndarray | Map) -> np.ndarray:
    return x.view if isinstance(x, Map) else x


def _between(
    stage: Pointwise | MaxPool, constants: Arrays, values: Values
) -> PointwiseCall | MaxPoolCall:
    return (
        MaxPoolCall(stage, values)
        if isinstance(stage, MaxPool)
        else PointwiseCall(stage, constants, values)
    )
