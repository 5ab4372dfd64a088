"""circuit  ->  program

This decides which maps are stored and how, which channels are kept, and which kernel computes each
projection.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from na_compiler.circuits import parts
from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node, is_integer
from na_compiler.circuits.projections import Projection
from na_compiler.circuits.ranges import Range, ranges, sum_range
from na_compiler.errors import ModelError
from na_compiler.exports.plain_c.program import Layer, Map, Neurons, Program, Readout, Sum, Term
from na_compiler.exports.plain_c.terms import channel_terms, layer_terms, one_to_one
from na_compiler.spiking.network import TOP_CODE
from na_compiler.spiking.neurons.ties import TIE_RULES

_MOST_RECOMPUTED = 2.5
"""A sum is not stored if overlapping windows make its reader compute it at most so many times."""
_TIES_GO_DOWN = {"up": 0b00, "down": 0b11, "even": 0b10, "odd": 0b01}
"""For each rule, bit k % 2 is set if a charge of exactly level k gets the level below."""
_DENSE_SHARE = 1 / 8
"""A first layer gets 16-bit weights, which are faster, if it has at most this share of all."""


class Scheduler:
    def __init__(self, circuit: Circuit, steps: Sequence[parts.Part], codes: Node) -> None:
        """`steps` are the parts that lead from the input's `codes` to the readouts."""
        self.circuit, self.network = circuit, circuit.network
        self.program = Program(4 if (self.network.weight_bits or 8) <= 4 else 8)
        given = Range(np.zeros(codes.shape[0]), np.full(codes.shape[0], TOP_CODE))
        self.ranges = ranges(self.network, steps, {codes.tensor: given})
        self.sources: dict[str, Map | Sum] = {
            codes.tensor: Map(codes.name, codes.shape, 1, 1, input_strides=codes.layout.strides)
        }
        self.live = {codes.tensor: np.arange(codes.shape[0])}
        """For each tensor, its channels that are kept."""
        self._read_out = {node.tensor for node in circuit.readouts}
        self._readers: dict[str, list[tuple[parts.Part, Projection]]] = defaultdict(list)
        for part in steps:
            for p in _projections(part):
                self._readers[p.source.tensor].append((part, p))
        weights = (p.weight.size for part in steps for p in _projections(part) if p.layer)
        self._most_dense = _DENSE_SHARE * sum(weights)
        for part in steps:
            self._schedule(part)

    def read_out(self, node: Node, readout: Readout) -> None:
        source, live = self.sources[node.tensor], self.live[node.tensor]
        if isinstance(source, Map) or len(live) < node.shape[0]:
            term = one_to_one(source, np.ones(node.shape[0], np.int64), _renumbered(node, live))
            source = Sum(node.name, node.shape, source.steps, [term], np.zeros((1, 1, 1)))
        self.program.layers.append(Layer(source, readout))

    def _schedule(self, part: parts.Part) -> None:
        node = part if isinstance(part, Node) else self.circuit.nodes[part.ops[-1].output]
        if isinstance(part, parts.Sum) and (centred := self._centred_input(part)):
            self.sources[node.tensor], self.live[node.tensor] = centred, np.arange(node.shape[0])
            return
        low, high = self.ranges[node.tensor]
        live = np.flatnonzero(high - low) if (high - low).any() else np.arange(1)
        if isinstance(part, parts.Opaque):
            (pool,) = _projections(part)
            x, live = self._max_pool(part.name, pool), self.live[pool.source.tensor]
        else:
            x = self._sum(part, live)
        self.live[node.tensor] = live
        if isinstance(part, parts.Population):
            self.program.silent_channels += node.shape[0] - len(live)
        elif self._stays_unstored(node, x):
            self.sources[node.tensor] = x
            return
        fires = isinstance(part, parts.Population) and part.spikes.fits_bits
        size = 0 if fires else _value_bytes(low.min(), high.max())
        steps = self.network.timesteps if fires else x.steps
        stored = Map(
            node.name, x.shape, steps, size, fires and self.network.neuron.firing.negative_spikes
        )
        neurons = self._neurons(part, live) if isinstance(part, parts.Population) else None
        self.sources[node.tensor] = stored
        self.program.layers.append(Layer(x, stored, neurons))

    def _centred_input(self, x: parts.Sum) -> Map | None:
        """The input with a zero point, if that is all that the sum is. It is never stored."""
        source = self.sources[x.inputs[0]] if x.projections else None
        shifts = not isinstance(x, parts.Population) and x.bias.shape[1:] == (1, 1)
        if isinstance(source, Map) and source.input_strides and source.zero is None and shifts:
            zero = np.broadcast_to(-x.bias.reshape(-1), x.shape[0])
            return replace(source, zero=zero) if replace(x, bias=0 * x.bias).is_copy else None
        return None

    def _stays_unstored(self, node: Node, x: Sum) -> bool:
        """True if the sum's one reader takes it a pixel at a time, and can compute it then."""
        readers = self._readers[node.tensor]
        if node.tensor in self._read_out or len(readers) != 1:
            return not readers
        ((reader, p),) = readers
        if not p.is_depthwise or p.picks.ndim > 1 or p.layer is not None:
            return False
        # A max-pool on spikes keeps counts for its pixel, so it must get that pixel's steps in
        # turn.
        has_state = any(term.method == "FOLLOW_MAXIMUM" for term in x.terms)
        if has_state or (isinstance(reader, parts.Opaque) and x.steps > 1):
            return False
        reads = math.prod(p.window.kernel) * math.prod(p.window.out) / math.prod(p.window.size)
        if x.steps == 1 and not all(each.source.static for each in _projections(reader)):
            reads *= math.ceil(self.network.coding.passes(self.network.timesteps) / 2)
        return reads <= _MOST_RECOMPUTED

    def _sum(self, x: parts.Sum, live: np.ndarray) -> Sum:
        low, high = sum_range(x, self.ranges)
        added = self.network.timesteps if x.tensor in self._read_out else 1
        if max(-low.min(), high.max()) * added >= 2**30:
            raise ModelError(
                f"the sums of '{x.name}' may pass 32 bits; compile with fewer --weight-bits"
            )
        projections, factor = list(x.projections), None
        if not all(p.gain is None and is_integer(p.weight) for p in projections):
            (p,) = projections  # A factor that is no integer stands alone, before a rounding.
            factor = p.weight[:, 0, :1, :1] * (np.float32(1) if p.gain is None else p.gain)
            projections = [replace(p, weight=np.ones_like(p.weight), gain=None)]
        shape = (len(live), *x.shape[1:])
        terms = [term for p in projections for term in self._terms(p, live)]
        steps = max([1, *(term.source.steps for term in terms)])
        clips = x.limits and (low.min() < x.limits[0] or high.max() > x.limits[1])
        factor, bias = None if factor is None else _kept(factor, live), _kept(x.bias, live)
        if _is_unstored_copy(x, terms):
            return replace(cast(Sum, terms[0].source), name=x.name)
        return Sum(x.name, shape, steps, terms, bias, factor, x.limits if clips else None)

    def _terms(self, p: Projection, live: np.ndarray) -> list[Term]:
        source, kept = self.sources[p.source.tensor], self.live[p.source.tensor]
        bits = self.program.weight_bits
        if p.weight.shape[1] == 1 and (p.groups > 1 or p.layer is None):
            return channel_terms(p, source, _renumbered(p.source, kept), live, bits)
        assert isinstance(source, Map)
        return layer_terms(p, source, kept, live, bits, p.weight.size <= self._most_dense)

    def _max_pool(self, name: str, pool: Projection) -> Sum:
        source = self.sources[pool.source.tensor]
        method = "FOLLOW_MAXIMUM" if source.steps > 1 else "TAKE_MAXIMUM"
        channels, (height, width) = range(source.shape[0]), pool.window.out
        term = Term(method, source, pool.window, channels, channels)
        return Sum(name, (len(channels), height, width), source.steps, [term], None)

    def _neurons(self, x: parts.Population, live: np.ndarray) -> Neurons:
        firing, constants = self.network.neuron.firing, self.network.constants
        assert x.start is not None
        start, threshold = _kept(x.start, live), _kept(x.threshold, live)
        if x.bounds:
            kind = "TAKE_BACK" if firing.negative_spikes else "SUBTRACT"
            kind = "RESET_TO_ZERO" if firing.reset_to_zero else kind
            if firing.fires_only_above != firing.reset_to_zero:
                firing.require("the C export", "start")
            # The kernel fires at its threshold, and the neuron that resets only above its own.
            return Neurons(kind, start, threshold + firing.fires_only_above, x.bounds[1])
        levels, ties = x.spikes.levels, (float(constants[t]) for t in x.op.inputs[4:-1])
        tie = next(ties, TIE_RULES["up"])
        rule = next(name for name, value in TIE_RULES.items() if value == tie)
        return Neurons("PHASE", start, threshold // levels, levels, _TIES_GO_DOWN[rule])


def _is_unstored_copy(x: parts.Sum, terms: list[Term]) -> bool:
    """True if the sum only passes on an unstored one, and so can be that sum itself."""
    return x.is_copy and bool(terms) and isinstance(terms[0].source, Sum) and terms[0].picks is None


def _projections(part: parts.Part) -> Sequence[Projection]:
    if isinstance(part, parts.Opaque):
        return [part.max_pool] if part.max_pool else []
    return part.projections


def _value_bytes(low: float, high: float) -> int:
    return 1 if low >= 0 and high < 2**8 else 2 if max(-low, high) < 2**15 else 4


def _kept(constant: np.ndarray, live: np.ndarray) -> np.ndarray:
    return constant[live] if len(constant) > 1 else constant


def _renumbered(node: Node, live: np.ndarray) -> np.ndarray:
    """For each channel of a map, its number among those that are kept, or -1."""
    numbers = np.full(node.shape[0], -1)
    numbers[live] = np.arange(len(live))
    return numbers
