"""The ONNX Runtime engine, on the CPU or on CUDA.

Timesteps run in chunks, each one unrolled graph. Between chunks the state stays on the device.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from na_compiler.graphs.oplist import Arrays, Names, Op, length
from na_compiler.operators.probe import Probe
from na_compiler.operators.sessions import Device
from na_compiler.runtime.engines.ort.device_session import BoundSession, Values, to_device
from na_compiler.runtime.engines.ort.exact_sums import with_rounded_sums
from na_compiler.runtime.engines.ort.step_graph import StepGraph
from na_compiler.runtime.protocol import (
    Job,
    Run,
    in_thresholds,
    observed,
    spike_counts,
    summed,
)
from na_compiler.spiking.network import TIMESTEPS, Network, statics_of

_T = TypeVar("_T")
_CHUNKS = (8, 4, 2, 1)
_SMALL_BYTES = 2**26
"""A model with more bytes of weights gets only one-step chunks, since each session copies them."""


class OrtEngine:
    def __init__(self, network: Network, probe: Probe, device: Device) -> None:
        if device.kind == "cuda":
            network = with_rounded_sums(network, Names(probe.shapes))
        self.network, self.probe, self.device = network, probe, device
        self.blocked = device.kind == "cpu"
        self.small = sum(array.nbytes for array in network.constants.values()) < _SMALL_BYTES
        self._cache: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def tile(self, stepwise: bool) -> int:
        # On the CPU, few enough samples for their membranes to stay in cache.
        values = 2**26 if self.device.kind == "cuda" else 2**20 if stepwise else 2**19
        weights = sum(array.size for array in self.network.constants.values())
        return max(1, min(256, max(values, weights // 2) // self.probe.neurons))

    def start(self, feeds: Arrays, job: Job) -> Run:
        return (_OrtRun if self.network.neuron.state else _SinglePass)(self, feeds, job)

    def describe(self) -> list[str]:
        return [f"all layers: dense, in ONNX Runtime on {self.device.kind}"]

    def cached(self, key: Hashable, make: Callable[[], _T]) -> _T:
        with self._lock:
            if key not in self._cache:
                self._cache[key] = make()
            return self._cache[key]

    def bind(
        self,
        ops: list[Op],
        outputs: list[str],
        job: Job,
        constants: Arrays | None = None,
        fed: dict[str, tuple[int, ...]] | None = None,
    ) -> BoundSession:
        network = self.network
        return BoundSession(
            ops,
            outputs,
            constants or network.constants,
            network.opset,
            self.probe,
            fed=fed,
            threads=job.threads,
            device=self.device,
        )


class _Started(Run):
    """A run that has computed the part before the steps. Both kinds of run share this."""

    def __init__(self, engine: OrtEngine, feeds: Arrays, job: Job) -> None:
        self.engine, self.network, self.job = engine, engine.network, job
        self.feed(feeds)

    def feed(self, feeds: Arrays) -> None:
        engine, network = self.engine, self.network
        once, for_tail = engine.cached(
            ("once", self.job.threads),
            lambda: (
                engine.bind(
                    network.once,
                    statics_of(network, network.step, network.tail, outputs=True),
                    self.job,
                ),
                statics_of(network, network.tail, outputs=True),
            ),
        )
        self.batch = length(feeds)
        self.values: Values = once(to_device(feeds, engine.device))
        self.statics = {name: np.array(self.values[name].numpy()) for name in for_tail}


class _SinglePass(_Started):
    def advance(self, steps: int, last: bool = False) -> Arrays:
        engine, network = self.engine, self.network
        wanted = [
            *network.readouts.values(),
            *(op.output for op in network.neurons if self.job.count),
        ]
        bound = engine.cached(self.job, lambda: engine.bind(network.step, wanted, self.job))
        self.steps = steps = self.steps + steps
        self.latest = bound(self.values | to_device({TIMESTEPS: np.array(steps)}, engine.device))
        return {mean: np.array(self.latest[x].numpy()) for mean, x in network.readouts.items()}

    def counts(self, rows: np.ndarray) -> list[np.ndarray]:
        rates = ((op, self.latest[op.output].numpy()[rows]) for op in self.network.neurons)
        return [spike_counts(self.network, *each, self.steps).sum(0) for each in rates]

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        self.feed(feeds)

    def observe(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        raise ValueError("a single pass has no steps to observe")


class _OrtRun(_Started):
    def __init__(self, engine: OrtEngine, feeds: Arrays, job: Job) -> None:
        super().__init__(engine, feeds, job)
        self.graph = engine.cached(
            (job.count, job.record),
            lambda: StepGraph(engine.network, engine.probe, job, engine.blocked),
        )
        self.state: Values = {}
        if not engine.small:  # One session then serves every step, so it is fed the first state.
            self._fill_state(length(feeds))
        for name in self.graph.headrooms & set(self.values):  # Starts that depend on the sample.
            self.state |= to_device({name: 1 - self.values[name].numpy()}, engine.device)

    def _fill_state(self, batch: int) -> None:
        for name, shape in self._state_shapes().items():
            start = self.graph.constants.get(name)
            if start is not None:
                start = 1 - start if name in self.graph.headrooms else start
                if self.engine.probe.regular:
                    rows = shape[0] * batch // self.engine.probe.batch
                    start = np.broadcast_to(start, (rows, *shape[1:]))
                start = start.reshape((1,) * (len(shape) - start.ndim) + start.shape)
                self.state |= to_device({name: start}, self.engine.device)

    def _state_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: self.graph.shapes[written] for name, written in self.graph.carried.items()}

    def advance(self, steps: int, last: bool = False) -> Arrays:
        small = self.engine.small
        while steps:
            size = next(size for size in _CHUNKS if size <= steps) if small else 1
            steps -= size
            key = (size, small and not self.steps, small and last and not steps)
            bound, outputs = self.engine.cached((key, self.job), partial(self._open, *key))
            results = bound(self.values | self.state)
            self.state = {name: results[output] for name, output in outputs.items()}
            self.steps += size
        count = self.network.coding.divisor(self.steps)
        return {mean: self.state[name].numpy() / count for mean, name in self.graph.totals.items()}

    def _open(self, size: int, first: bool, last: bool) -> tuple[BoundSession, dict[str, str]]:
        chunk = self.graph.chunk(size, first, last)
        fed = {} if first else self._state_shapes()
        outputs = list(chunk.outputs.values())
        return self.engine.bind(
            chunk.ops, outputs, self.job, self.graph.constants, fed
        ), chunk.outputs

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        self.feed(feeds)
        self.state = to_device(
            {name: x.numpy()[rows] for name, x in self.state.items()}, self.engine.device
        )

    def counts(self, rows: np.ndarray) -> list[np.ndarray]:
        counts = (self.state[name].numpy() for name in self.graph.counts)
        return [summed(self.network, each, rows, self.batch) for each in counts]

    def observe(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        if self.graph.sends_changes:
            values = {name: x.numpy() for name, x in (self.values | self.state).items()}
            values |= {new: values[old] for old, new in self.graph.carried.items()}
            return observed(self.network, self.network.constants | values)
        spikes, membranes = [], []
        for op in self.network.neurons:
            state = np.array(self.state[op.inputs[1]].numpy())
            spikes.append(np.array(self.state[op.output].numpy()))
            membranes.append(1 - state if op.inputs[1] in self.graph.headrooms else state)
        return spikes, in_thresholds(self.network, membranes)
