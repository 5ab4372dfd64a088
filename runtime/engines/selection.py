"""Making an engine, and what `auto` picks."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import re
import time

from na_compiler.circuits.circuit import Circuit
from na_compiler.errors import MissingExtraError, require
from na_compiler.graphs.oplist import Arrays, Op, fixed_batch, padded_batches
from na_compiler.operators.probe import Probe
from na_compiler.operators.sessions import Device
from na_compiler.operators.work import hides_weights, is_product
from na_compiler.runtime.costs.model import multiply_accumulates
from na_compiler.runtime.engines.event.plan import Plan, has_bit_planes
from na_compiler.runtime.engines.graded.plan import dense_ops, plan
from na_compiler.runtime.engines.numpy_engine import NumpyEngine
from na_compiler.runtime.engines.ort.engine import OrtEngine
from na_compiler.runtime.protocol import Engine, Job
from na_compiler.spiking.network import Network

_WORTH_A_JIT = 5e10
"""The multiply-accumulates from which a cold start pays. They take about a second in ONNX Runtime.
"""
_MOSTLY = 0.7
_DENSE_RATE = 0.45
_OLDEST_LLVMLITE = (0, 45)


class Engines:
    """The engines of one network. `auto` may move on to `event`, but never back."""

    def __init__(self, network: Network, asked: str, device: Device) -> None:
        self.network, self.device, self._chosen = network, device, asked
        self._is_graded = network.coding.sends_changes
        stepless = not network.neuron.state and not has_bit_planes(network)
        self.name = "ort" if asked == "event" and stepless else asked
        """The name of the engine that ran last. `ort` stands in where `event` has no kernels at
        all."""
        self._settled = asked != "auto"
        self._work = 0
        self._stand_ins: list[Engine] = []
        self._made: dict[tuple[str, int], Engine] = {}

    def get(self, probe: Probe, feeds: Arrays, work: int) -> Engine:
        """The engine for `work` sample-steps on inputs like `feeds`."""
        if not self._settled:
            self._work = work + self._work * self._is_graded
            self._chosen = self._choose(probe, feeds)
            self._settled |= self._chosen == "event"
        engine = self._engine(self._chosen, probe)
        self.name = "ort" if engine in self._stand_ins else self._chosen
        return engine

    def _choose(self, probe: Probe, feeds: Arrays) -> str:
        network = self.network
        each_step = multiply_accumulates(network.step, probe)
        passes = self._work * network.coding.passes(network.timesteps) / network.timesteps
        if self.device.kind != "cpu" or each_step * passes < _WORTH_A_JIT or not has_jit():
            return "ort"
        if self._is_graded or has_bit_planes(network):
            self._settled = True
            fastest, slowest = sorted(("event", "ort"), key=lambda e: self._time(e, probe, feeds))
            del self._made[self._key(slowest, probe)]
            return fastest
        # The JIT cache has no say, so the choice is repeatable.
        if probe.rate > _DENSE_RATE or not Plan.fits(circuit := Circuit(network, probe)):
            return "ort"
        dense = multiply_accumulates(Plan(circuit).dense_ops, probe)
        return "event" if dense < (1 - _MOSTLY) * each_step else "ort"

    def _time(self, name: str, probe: Probe, feeds: Arrays) -> float:
        """Seconds for a few samples, once the engine is warm."""
        engine, size = self._engine(name, probe), 2 if self.network.batched else 1
        tile, _ = next(padded_batches(feeds, size, fixed_batch(self.network.inputs)))
        steps = self.network.timesteps
        for _ in range(2):
            start = time.thread_time()
            engine.start(tile, Job()).advance(min(steps, 8) if self._is_graded else steps, True)
        return time.thread_time() - start

    def _key(self, name: str, probe: Probe) -> tuple[str, int]:
        # Sessions for graded spikes leave every size open, so one engine serves all shapes.
        return name, 0 if self._is_graded else id(probe)

    def _engine(self, name: str, probe: Probe) -> Engine:
        if (key := self._key(name, probe)) not in self._made:
            self._made[key] = self._make(name, probe)
        return self._made[key]

    def _make(self, name: str, probe: Probe) -> Engine:
        network = self.network
        if name == "numpy":
            return NumpyEngine(network, probe)
        if name == "event":
            require("llvmlite.binding", "event", "the event engine")
            if not has_jit():
                raise MissingExtraError(
                    "the event engine needs a newer llvmlite; pip install -U it"
                )
            if self._is_graded:
                from na_compiler.runtime.engines.graded.engine import GradedEngine

                return GradedEngine(network, probe)
            if Plan.fits(circuit := Circuit(network, probe)):
                from na_compiler.runtime.engines.event.engine import EventEngine

                return EventEngine(circuit)
            self._stand_ins.append(OrtEngine(network, probe, self.device))
            return self._stand_ins[-1]
        return OrtEngine(network, probe, self.device)


def dense_in_event_engine(network: Network, circuit: Circuit | None) -> list[Op] | None:
    if network.coding.sends_changes:
        return [op for op in dense_ops(plan(network)) if is_product(op) or hides_weights(op)]
    if circuit is None:
        return None
    return Plan(circuit).dense_ops if Plan.fits(circuit) else network.step


def has_jit() -> bool:
    try:
        version = importlib.metadata.version("llvmlite")
    except importlib.metadata.PackageNotFoundError:
        return False
    recent = tuple(map(int, re.findall(r"\d+", version)[:2])) >= _OLDEST_LLVMLITE
    return recent and importlib.util.find_spec("llvmlite") is not None
