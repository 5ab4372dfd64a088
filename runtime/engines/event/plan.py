"""One timestep as a list of stages: event kernels where there is one, dense ops elsewhere."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from na_compiler.graphs.oplist import Op, needed
from na_compiler.operators.probe import Probe
from na_compiler.runtime.engines.event.lowering import Lowering
from na_compiler.runtime.engines.event.terms import Sum, map_shape
from na_compiler.runtime.protocol import rate_ops
from na_compiler.spiking.network import Network, statics_of, threshold_of
from na_compiler.spiking.neurons.neuron import DOMAIN
from na_compiler.spiking.neurons.totals import CHANGE, RUNNING_TOTAL


@dataclass
class Fused:
    """A sum of terms that feeds a layer of neurons or, without one, is stored as a float map."""

    output: str
    current: Sum
    neuron: Op | None = None


@dataclass
class Dense:
    ops: list[Op]


def _adds_up(network: Network) -> bool:
    """Whether an integer network's readouts follow exactly from its spike counts.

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


class Plan:
    @staticmethod
    def fits(network: Network, probe: Probe) -> bool:
        """Whether the network has steps, and keeps its samples apart along the first axis."""
        shapes = (probe.shapes[op.output] for op in network.neurons)
        if network.weight_bits and not _adds_up(network):
            return False
        for op in network.neurons:  # A kernel has one threshold for each channel.
            threshold, rank = threshold_of(network, op), len(probe.shapes[op.output])
            if threshold.size != ((1,) * (rank + 1) + threshold.shape)[-rank:][min(1, rank - 1)]:
                return False
        return not network.single_pass and all(
            s[:1] == (probe.batch,) and len(s) > 1 for s in shapes
        )

    def __init__(self, network: Network, probe: Probe) -> None:
        self.stages: list[Fused | Dense] = []
        self.spikes = {op.output for op in network.neurons}
        # What lies between the last neurons and the readouts runs once, on firing rates.
        ops = needed(network.step, self.spikes)
        readers = Counter(name for op in ops for name in set(op.inputs))
        self._lowering = Lowering(network.constants, probe.shapes, bool(network.weight_bits))
        self._probe, self._constants = probe, network.constants
        self._statics = set(statics_of(network, network.step))
        self._pending: dict[str, Sum] = {}
        """The tensors that exist only as sums so far."""
        self._makers = {op.output: op for op in ops}
        peaks = {op: found for op in ops if (found := self._max_pool(op))}
        inner = {each for _, *others in peaks.values() for each in others}
        for op in (op for op in ops if op not in inner):
            if op.domain == DOMAIN:
                self.stages.append(Fused(op.output, self._current(op), op))
            elif op in peaks:
                self.stages.append(Fused(op.output, peaks[op][0]))
            elif (result := self._lowered(op)) is None:
                self._run_densely(op)
            else:
                self._pending[op.output] = result
                if readers[op.output] > 1 and not result.is_cheap:
                    self._store(op.output)

    def _max_pool(self, change: Op) -> tuple[Sum, Op, Op] | None:
        """If the op ends a max-pool that has a kernel: its term, the pool and the running total."""
        pool = self._makers.get(change.inputs[0]) if change.type == CHANGE.name else None
        total = pool and self._makers.get(pool.inputs[0])
        if pool is None or total is None or total.type != RUNNING_TOTAL.name:
            return None
        found = self._lowering.peaks(pool, self._sum(total.inputs[0]))
        return (found, pool, total) if found else None

    def _current(self, neuron: Op) -> Sum:
        name, shape = neuron.inputs[0], self._probe.shapes[neuron.output]
        if name in self._constants:
            return Sum.of_constant(name, self._constants[name], shape)
        current = self._sum(name)
        if current is None or current.flat:
            self._store(name)
            return Sum.of(name, map_shape(shape), self._held(name))
        return current

    def _lowered(self, op: Op) -> Sum | None:
        """The op on its inputs' sums or, failing that, on the maps in which those are stored."""
        result = self._lowering.lower(op, [self._sum(name) for name in op.inputs])
        # What is not linear is stored first, since that may be enough.
        for name in sorted(
            op.inputs, key=lambda t: t in self._pending and self._pending[t].is_linear
        ):
            if result is None and name in self._pending:
                self._store(name)
                result = self._lowering.lower(op, [self._sum(name) for name in op.inputs])
        return result

    @property
    def dense_ops(self) -> list[Op]:
        return [op for stage in self.stages if isinstance(stage, Dense) for op in stage.ops]

    def describe(self) -> list[str]:
        lines = []
        for stage in self.stages:
            if isinstance(stage, Dense):
                lines += [f"{op}: dense" for op in stage.ops]
            else:
                events = any(t.held == "bits" or t.shift is None for t in stage.current.terms)
                name = stage.neuron.name if stage.neuron else self._makers[stage.output].name
                dense = "neurons on a dense current" if stage.neuron else "a kernel on floats"
                lines.append(f"'{name}': {'event-driven' if events else dense}")
        return lines

    def _sum(self, name: str) -> Sum | None:
        if name in self._pending:
            return self._pending[name]
        shape = self._probe.shapes.get(name, ())
        if name in self._constants or len(shape) < 2 or shape[0] != self._probe.batch:
            return None
        if self._probe.dtypes[name] != np.float32:
            return None
        return Sum.of(name, map_shape(shape), self._held(name))

    def _held(self, name: str) -> str:
        return "bits" if name in self.spikes else "sample" if name in self._statics else "step"

    def _store(self, name: str) -> None:
        current = self._pending.pop(name, None)
        if current is not None and current.flat:
            self._run_densely(self._makers[name])
        elif current is not None:
            self.stages.append(Fused(name, current))

    def _run_densely(self, op: Op) -> None:
        for name in op.inputs:
            self._store(name)
        if not self.stages or not isinstance(self.stages[-1], Dense):
            self.stages.append(Dense([]))
        last = self.stages[-1]
        assert isinstance(last, Dense)
        last.ops.append(op)
