"""Taking samples through the graph one node at a time: as the source, and as a spiking network.

Calibration and tuning fit a layer to the spikes that the layers before it really send, so a tensor
is there for all samples and steps until its last reader has run. In a large network only the spikes
are held, as bits, and a current is computed again each time that it is asked for.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.data import Data
from na_compiler.graphs.oplist import (
    Arrays,
    Op,
    Port,
    last_uses,
    length,
    padded_batches,
)
from na_compiler.metrics.points import after_selection
from na_compiler.operators import execute
from na_compiler.operators.entry import Kind
from na_compiler.operators.sessions import open_ops
from na_compiler.operators.threads import Pool, usable_cores
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.graph import (
    Compilation,
    is_neurons,
    kind,
    to_op,
    upstream,
    value,
)
from na_compiler.passes.analysis.grids import before_narrow_grids
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.fitting.outliers import without_outliers
from na_compiler.spiking.network import step_weights
from na_compiler.spiking.neurons.firing import BURSTS, STANDARD

_MEMORY = 2**29
"""The most bytes for one tensor over all samples and steps."""
_CHUNK = 2**18


def draw_chunks(c: Compilation, data: Data, most: int, steps: int) -> list[Arrays]:
    """Up to `most` samples, as many as fit in memory, in batches that fit in cache."""
    dataset, spiking = c.fitted(data), Timing(c).spiking
    values = sum(x.size for x in dataset.read(slice(1)).values())
    example = sum(math.prod(tensor.shape[1:]) for tensor in c.graph.inputs)
    widest = max(math.prod(node.outputs[0].shape[1:]) for node in c.neurons()) * values // example
    floats = (
        t for n in c.graph.nodes if not is_neurons(n) for t in n.outputs if len(t.outputs) > 1
    )
    forked = max((math.prod((t.shape or ())[1:]) for t in floats if t.name in spiking), default=0)
    stored = widest * steps * (2 if c.options.max_spikes > 1 else 0.25)
    held = max(4 * widest, int(stored), forked * steps * values // example, 4 * values)
    dataset = dataset.evenly(max(8, 2 * (c.batch or 0), min(most, _MEMORY // held)))
    samples = without_outliers(c, dataset).read(slice(None))
    size = c.batch or max(1, min(_CHUNK // widest, -(-length(samples) // 10)))
    return [chunk for chunk, _ in padded_batches(samples, size, c.batch)]


class SpikeTrains:
    """A tensor's values for each chunk: [steps, samples, ...], with one step if it is constant."""

    def __init__(self, get: Callable[[int], np.ndarray], computed: bool = False) -> None:
        self._get, self.computed = get, computed

    @staticmethod
    def held(chunks: list[np.ndarray]) -> SpikeTrains:
        return SpikeTrains(chunks.__getitem__)

    @staticmethod
    def of_spikes(trains: Iterable[np.ndarray], unit: np.ndarray, signed: bool) -> SpikeTrains:
        """Spike trains that are stored as bits. `unit` is the value of one spike."""
        packed = [
            (x.shape, np.packbits(x > 0), np.packbits(x < 0) if signed else None) for x in trains
        ]

        def get(chunk: int) -> np.ndarray:
            shape, up, down = packed[chunk]
            spikes = np.unpackbits(up, count=math.prod(shape)).view(np.int8)
            if down is not None:
                spikes -= np.unpackbits(down, count=math.prod(shape)).view(np.int8)
            return spikes.reshape(shape) * unit

        return SpikeTrains(get)

    @staticmethod
    def of_bursts(trains: Iterable[np.ndarray], unit: np.ndarray) -> SpikeTrains:
        counts = [x.astype(np.uint8) for x in trains]
        return SpikeTrains(lambda chunk: counts[chunk] * unit)

    def __getitem__(self, chunk: int) -> np.ndarray:
        return self._get(chunk)

    def mean(self, chunk: int, weights: np.ndarray) -> np.ndarray:
        """The weighted mean over the first steps, of which there are as many as `weights`."""
        train = self[chunk]
        return train[0] if len(train) == 1 else np.tensordot(weights, train[: len(weights)], 1)


def _adds_bias(node: gs.Node) -> bool:
    return value(node, 2 if is_layer(node) else 1) is not None and (
        is_layer(node) or node.op == "Add"
    )


class Sweep:
    def __init__(self, c: Compilation, true_pools: bool = False) -> None:
        """With `true_pools`, the source keeps the max-pools that became average pools in the
        network."""
        self.c, options = c, c.options
        self.neuron, self.timesteps = options.float_neuron, options.nominal_timesteps
        self.neuron.firing.require("fitting", *STANDARD, *BURSTS, "negative_spikes", "trial_runs")
        trials = (self.neuron.trial_steps(node.attrs["layer"].levels) for node in c.neurons())
        self.steps = max(self.timesteps, *trials)
        """How many steps each layer must supply."""
        self.weights = step_weights(self.timesteps, c.skipped)
        """What each step counts in a mean."""
        self.timing, feeding = Timing(c), upstream(c.graph.nodes, is_neurons)
        # The source stays what it was, however the graph's constants are changed.
        self._original = c.snapshot()
        self._ops = {op.name: op for op in self._original.ops}
        for name, op in c.reference.swapped.items() if true_pools else ():
            self._ops[name] = replace(self._ops[name], type=op.type, attrs=op.attrs)
        self._layers = {node.name: copy.copy(node.attrs["layer"]) for node in c.neurons()}
        self.count, self._pool = 0, Pool(c.request.threads or usable_cores())
        self.fitted: list[str] = []
        """The layers of neurons that have been fitted so far."""
        self.spiking: dict[str, SpikeTrains] = {}
        self.source: dict[str, SpikeTrains] = {}
        self._sessions: dict[tuple, Any] = {}
        self.kept: set[str] = set()
        """The tensors to hold on to after their last reader."""
        self.changing: set[str] = set()
        """The nodes whose weights change in place."""
        self.has_biases = any(
            _adds_bias(node) for node in c.graph.nodes if node.outputs[0].name in feeding
        )
        """False if no hidden layer has a bias. None is then added, since some chips take none."""
        self.share_thresholds = before_narrow_grids(c)
        self.feeds_neurons = {
            node.name for node in self.timing.step if node.outputs[0].name in feeding
        }

    def walk(self, chunks: list[Arrays], as_source: bool = True) -> Iterator[gs.Node]:
        """Yield each node after the source has run it, so that it can be fitted before the spikes
        do."""
        nodes, self.count = list(self.c.graph.nodes), len(chunks)
        self.spiking = {
            name: SpikeTrains.held([chunk[name][None] for chunk in chunks]) for name in chunks[0]
        }
        self.source = dict(self.spiking)
        ops = [to_op(node) for node in nodes]
        uneven = after_selection(ops)
        for node, spent in zip(nodes, last_uses(ops), strict=True):
            if node.outputs[0].name in uneven:
                continue
            if as_source:
                self._run_source(node)
            yield node
            self.run(node)
            for name in set(spent) - self.kept:
                self.spiking.pop(name, None)
                self.source.pop(name, None)

    def _run_source(self, node: gs.Node) -> None:
        if is_neurons(node):
            x, layer = self.source[node.inputs[0].name], self._layers[node.name]
            self.source[node.outputs[0].name] = SpikeTrains.held(
                [layer.expected(x[i]) for i in range(self.count)]
            )
        else:
            self._apply(node, self.source, averaged=True)

    def run(self, node: gs.Node) -> None:
        if not is_neurons(node):
            # Past the last neurons only the mean matters.
            self._apply(node, self.spiking, averaged=node.name not in self.feeds_neurons)
            return
        layer, currents = node.attrs["layer"], self.spiking[node.inputs[0].name]
        unit, fire = layer.unit * layer.gain, self.neuron.fire

        def train(i: int) -> np.ndarray:
            current = currents[i] / layer.unit
            return np.array(list(fire(current, layer.start, self.steps, layer.levels)))

        trains = self._pool.map(train, range(self.count))
        if not self.neuron.state:
            fired = SpikeTrains.held([rates * unit for rates in trains])
        elif self.neuron.firing.largest_spike > 1:
            fired = SpikeTrains.of_bursts(trains, unit)
        else:
            fired = SpikeTrains.of_spikes(trains, unit, self.neuron.firing.negative_spikes)
        self.spiking[node.outputs[0].name] = fired

    def _apply(self, node: gs.Node, values: dict[str, SpikeTrains], averaged: bool) -> None:
        op = to_op(node)
        constants = {t.name: t.values for t in node.inputs if isinstance(t, gs.Constant)}
        if values is self.source:
            op, known = self._ops[node.name], self._original.constants
            constants = {name: known[name] for name in op.inputs if name in known}
        changing = values is self.spiking and node.name in self.changing
        evaluate = self.evaluator(op, constants, changing)
        pools = (
            kind(node) is Kind.MAX and not averaged and node.outputs[0].name in self.timing.spiking
        )
        inputs, weights = {name: values[name] for name in op.inputs if name in values}, self.weights

        def compute(i: int) -> list[np.ndarray]:
            trains = {k: x.mean(i, weights)[None] if averaged else x[i] for k, x in inputs.items()}
            if pools:
                trains[op.inputs[0]] = trains[op.inputs[0]].cumsum(0)
            steps = max(map(len, trains.values()), default=1)
            frames = [
                evaluate({name: x[t % len(x)] for name, x in trains.items()}) for t in range(steps)
            ]
            made = [np.stack(ys) if steps > 1 else ys[0][None] for ys in zip(*frames, strict=True)]
            return [np.diff(y, axis=0, prepend=np.float32(0)) if pools else y for y in made]

        first = compute(0)
        large = first[0].nbytes * self.count > _MEMORY // 2
        if large and len(first) == 1 == len(node.outputs[0].outputs):
            values[op.output] = SpikeTrains(lambda i: compute(i)[0], computed=True)
            return
        results = zip(first, *self._pool.map(compute, range(1, self.count)), strict=True)
        values.update(zip(op.outputs, (SpikeTrains.held(list(ys)) for ys in results), strict=True))

    def evaluator(
        self, op: Op, constants: Arrays, changing: bool
    ) -> Callable[[Arrays], list[np.ndarray]]:
        opset = self.c.opset
        if op.type != "Conv" or op.inputs[0] in constants or len(constants) < len(op.inputs) - 1:
            return lambda given: execute.evaluate(
                op, [(constants | given).get(t) for t in op.inputs], opset
            )
        # Convolutions are nearly all of the work, and ONNX Runtime's are several times faster.
        fed = {name: np.ascontiguousarray(x) for name, x in constants.items() if changing}
        if (key := (op.name, changing, *op.inputs)) not in self._sessions:
            ranks = {name: x.ndim for name, x in fed.items()}
            ranks[op.inputs[0]] = constants[op.inputs[1]].ndim
            ports = [Port(name, np.dtype(np.float32), (None,) * n) for name, n in ranks.items()]
            self._sessions[key] = open_ops(
                [op],
                ports,
                op.outputs,
                constants,
                opset,
                threads=self.c.request.threads or usable_cores(),
            )
        session, x = self._sessions[key], op.inputs[0]
        return lambda given: session.run(None, {x: np.ascontiguousarray(given[x]), **fed})
