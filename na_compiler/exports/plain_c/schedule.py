"""circuit  ->  program

This decides which maps are stored and how, which channels are kept, and which kernel computes each
projection.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from na_compiler.circuits import parts
from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import AXIS_ORDERS, Layout, Node, is_integer
from na_compiler.circuits.projections import Projection
from na_compiler.circuits.ranges import Range, ranges, read_channels, sum_range
from na_compiler.errors import ModelError
from na_compiler.exports.plain_c.gathering import with_gathers_apart
from na_compiler.exports.plain_c.kernels.channels import (
    FOLLOW_MAXIMUM,
    SCALE_CHANNELS,
    TAKE_MAXIMUM,
)
from na_compiler.exports.plain_c.kernels.planes import PLANES
from na_compiler.exports.plain_c.levels import MOST_SUM, as_levels
from na_compiler.exports.plain_c.program import (
    Layer,
    Levels,
    Map,
    Neurons,
    Program,
    Readout,
    Sum,
    Term,
)
from na_compiler.exports.plain_c.terms import channel_terms, cheapest, layer_terms, one_to_one
from na_compiler.runtime.activity import Activity
from na_compiler.spiking.network import TOP_CODE

_MOST_RECOMPUTED = 2.5
"""A sum is not stored if overlapping windows make its reader compute it at most so many times."""
_SMALL_SHARE = 1 / 8
"""A layer counts as small if it has at most this share of all weights."""


class Scheduler:
    def __init__(
        self,
        circuit: Circuit,
        steps: Sequence[parts.Part],
        codes: Node,
        activity: Mapping[str, Activity],
        instructions: str | None,
    ) -> None:
        """`steps` are the parts that lead from the input's `codes` to the readouts.

        `instructions` are those of the core that the file was compiled for, if any.
        """
        self._cheapest = partial(cheapest, instructions)
        self.circuit, self.network, self.activity = circuit, circuit.network, activity
        self.program = Program(4 if (self.network.weight_bits or 8) <= 4 else 8)
        steps, self._read_out = (
            list(with_gathers_apart(steps)),
            {x.tensor for x in circuit.readouts},
        )
        given = Range(np.zeros(codes.shape[0]), np.full(codes.shape[0], TOP_CODE))
        self.ranges = ranges(self.network, steps, {codes.tensor: given})
        varying = {name: high > low for name, (low, high) in self.ranges.items()}
        self._wanted = read_channels(steps, circuit.readouts, varying)
        busy, strides = Activity.busy(TOP_CODE), codes.layout.strides
        self.sources: dict[str, Map | Sum] = {
            codes.tensor: Map(codes.name, codes.shape, 1, 1, TOP_CODE, busy, input_strides=strides)
        }
        self.live = {codes.tensor: np.arange(codes.shape[0])}
        """For each tensor, its channels that are kept."""
        self._readers: dict[str, list[tuple[parts.Part, Projection]]] = defaultdict(list)
        for part in steps:
            for p in part.projections:
                self._readers[p.source.tensor].append((part, p))
        weights = (p.weight.size for part in steps for p in part.projections if p.layer)
        self._most_small = _SMALL_SHARE * sum(weights)
        for part in steps:
            self._schedule(part)

    def read_out(self, node: Node, readout: Readout) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Returns a gain and a bias that are left to the caller, since they could pass 32 bits."""
        x, live = self.sources[node.tensor], self.live[node.tensor]
        left: tuple[np.ndarray | None, np.ndarray | None] = None, None
        is_wide = isinstance(x, Sum) and x.reach * x.steps >= MOST_SUM
        if (
            is_wide
            and isinstance(x, Sum)
            and x.gain is not None
            and x.factor is None
            and not x.limits
        ):
            left = _spread(x.gain, live, node), _spread(x.bias, live, node)
            x = replace(x, gain=None, bias=None, reach=x.reach / np.abs(x.gain).max())
        if isinstance(x, Map) or len(live) < node.shape[0]:
            term = one_to_one(x, np.ones(node.shape[0], np.int64), _renumbered(node, live), x.steps)
            x = Sum(node.name, node.shape, x.steps, [term], _reach(x))
        self._add(Layer(replace(x, reach=x.reach * x.steps), readout))
        return left

    def _add(self, layer: Layer) -> None:
        for x in layer.sum.with_unstored():
            if x.reach >= MOST_SUM:
                raise ModelError(
                    f"the sums of '{x.name}' may pass 32 bits; compile with a smaller -T, "
                    "or with --calibrate DATA"
                )
        terms, is_single = layer.sum.terms, layer.sum.steps == 1 and len(layer.sum.terms) == 1
        if is_single and isinstance(layer.result, Map) and not isinstance(layer.neurons, Neurons):
            terms = [self._cheapest([*terms, *PLANES.either_way(terms[0])])]
        self.program.layers.append(replace(layer, sum=replace(layer.sum, terms=terms)))

    def _schedule(self, part: parts.Part) -> None:
        node = part if isinstance(part, Node) else self.circuit.nodes[part.ops[-1].output]
        if isinstance(part, parts.Sum) and (view := self._view_of_input(part)):
            self.sources[node.tensor], self.live[node.tensor] = view, np.arange(node.shape[0])
            return
        wanted = np.flatnonzero(self._wanted[node.tensor])
        self.live[node.tensor] = live = wanted if len(wanted) else np.arange(1)
        x = self._max_pool(part, live) if isinstance(part, parts.Opaque) else self._sum(part, live)
        neurons: Neurons | Levels | None = None
        if isinstance(part, parts.Population):
            self.program.silent_channels += node.shape[0] - len(live)
            x, neurons = self._neurons(part, x, live)
        elif self._stays_unstored(node, x):
            self.sources[node.tensor] = x
            return
        low, high = (end[live] for end in self.ranges[node.tensor])
        fires, largest = isinstance(neurons, Neurons), int(max(-low.min(), high.max()))
        measured = self.activity.get(node.tensor)
        self.sources[node.tensor] = stored = Map(
            node.name,
            x.shape,
            self.network.timesteps if fires else x.steps,
            0
            if isinstance(neurons, Neurons) and not neurons.bursts
            else _value_bytes(low.min(), high.max()),
            largest,
            measured.times(node.shape[0] / len(live)) if measured else Activity.busy(largest),
            fires and self.network.neuron.firing.negative_spikes,
        )
        self._add(Layer(x, stored, neurons))

    def _view_of_input(self, x: parts.Sum) -> Map | None:
        """The input with other axes or a zero point, if that is all that the sum is."""
        if isinstance(x, parts.Population) or len(x.projections) != 1 or not x.is_linear:
            return None
        (p,), source = x.projections, self.sources[x.inputs[0]]
        if not (isinstance(source, Map) and source.input_strides and p.layer is None):
            return None
        if (p.weight != 1).any() or p.gain is not None or not p.keeps_pixels:
            return None
        zero = -x.bias if source.zero is None else source.zero.reshape(-1, 1, 1) - x.bias
        if x.bias.shape[1:] != (1, 1) or not (p.keeps_channels or np.ptp(zero) == 0):
            return None
        if not p.keeps_channels:
            places = np.tensordot(source.input_strides, np.indices(source.shape), 1).ravel()
            layouts = (Layout(x.shape, axes) for axes in AXIS_ORDERS if p.picks.ndim > 1)
            is_whole = p.picks.min() >= 0 and p.picks.size == len(places)
            same = (
                k
                for k in layouts
                if np.array_equal(k.places[places[p.picks.ravel()]], np.arange(len(places)))
            )
            if not is_whole or (layout := next(same, None)) is None:
                return None
            source, zero = replace(source, shape=x.shape, input_strides=layout.strides), zero[:1]
        zero = np.broadcast_to(zero.reshape(-1), x.shape[0])
        largest = int(max(np.abs(zero).max(), np.abs(TOP_CODE - zero).max()))
        return replace(source, zero=zero if zero.any() else None, largest=largest)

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
        has_state = any(term.kernel is FOLLOW_MAXIMUM for term in x.terms)
        if has_state or (isinstance(reader, parts.Opaque) and x.steps > 1):
            return False
        reads = math.prod(p.window.kernel) * math.prod(p.window.out) / math.prod(p.window.size)
        if x.steps == 1 and not all(each.source.static for each in reader.projections):
            reads *= math.ceil(self.network.coding.passes(self.network.timesteps) / 2)
        return reads <= _MOST_RECOMPUTED

    def _sum(self, x: parts.Sum, live: np.ndarray) -> Sum:
        low, high = (end[live] for end in sum_range(x, self.ranges))
        projections, factor = list(x.projections), None
        reach = float((np.maximum(-low, high) + np.abs(_kept(x.bias, live)).max((1, 2))).max())
        if not all(p.gain is None and is_integer(p.weight) for p in projections):
            (p,) = projections  # A factor that is no integer stands alone, before a rounding.
            factor = p.weight[:, 0, :1, :1] * (np.float32(1) if p.gain is None else p.gain)
            projections = [replace(p, weight=np.ones_like(p.weight), gain=None)]
            reach = max(reach, _reach(self.sources[p.source.tensor]) * math.prod(p.window.kernel))
        steps = max([1, *(self.sources[p.source.tensor].steps for p in projections)])
        terms = [term for p in projections for term in self._terms(p, live, steps)]
        clips = x.limits and (low.min() < x.limits[0] or high.max() > x.limits[1])
        return _joined(
            Sum(
                x.name,
                (len(live), *x.shape[1:]),
                steps,
                sorted(terms, key=lambda term: not term.kernel.can_set(term)),
                reach,
                None,
                _kept(x.bias, live) if x.bias.any() else None,
                None if factor is None else _kept(factor, live),
                x.limits if clips else None,
            )
        )

    def _terms(self, p: Projection, live: np.ndarray, steps: int) -> list[Term]:
        source, kept = self.sources[p.source.tensor], self.live[p.source.tensor]
        if p.weight.shape[1] == 1 and (p.groups > 1 or p.layer is None):
            return channel_terms(p, source, _renumbered(p.source, kept), live, steps)
        assert isinstance(source, Map)
        bits, is_small = self.program.weight_bits, p.weight.size <= self._most_small
        return layer_terms(p, source, kept, live, steps, bits, is_small, self._cheapest)

    def _max_pool(self, part: parts.Opaque, live: np.ndarray) -> Sum:
        (pool,) = part.projections
        source, kept = self.sources[pool.source.tensor], self.live[pool.source.tensor]
        picks, (height, width) = _renumbered(pool.source, kept)[pool.picks[live]], pool.window.out
        term = one_to_one(source, np.ones(len(live)), picks, source.steps)
        kernel = FOLLOW_MAXIMUM if source.steps > 1 else TAKE_MAXIMUM
        # Only a pool of which nothing is read can lack its source's channel.
        terms = [replace(term, kernel=kernel, window=pool.window)] if picks.min() >= 0 else []
        return Sum(part.name, (len(live), height, width), source.steps, terms, _reach(source))

    def _neurons(
        self, population: parts.Population, x: Sum, live: np.ndarray
    ) -> tuple[Sum, Neurons | Levels]:
        firing = self.network.neuron.firing
        assert population.start is not None
        start, threshold = _kept(population.start, live), _kept(population.threshold, live)
        if not population.bounds:
            top, rules = population.spikes.levels, population.op.inputs[4:-1]
            ties = (float(self.network.constants[name]) for name in rules)
            return as_levels(x, start, threshold // top, top, *ties)
        if firing.largest_spike > 1 and self.network.timesteps == 1:  # The burst is a level.
            return as_levels(x, start, threshold, firing.largest_spike)
        kind = "TAKE_BACK" if firing.negative_spikes else "SUBTRACT"
        kind = "RESET_TO_ZERO" if firing.reset_to_zero else kind
        if firing.fires_only_above != firing.reset_to_zero:
            firing.require("the C export", "start")
        # The kernel fires at its threshold, and the neuron that resets only above its own.
        threshold, highest = threshold + firing.fires_only_above, population.bounds[1]
        return x, Neurons(kind, start, threshold, highest, firing.largest_spike, firing.floor)


def _joined(x: Sum) -> Sum:
    """If the sum only scales an unstored one, the two as one sum."""
    if len(x.terms) != 1 or not isinstance(inner := (term := x.terms[0]).source, Sum):
        return x
    w = term.window
    same_pixels = (w.kernel, w.strides, w.before, w.out) == ((1, 1), (1, 1), (0, 0), w.size)
    if term.kernel is not SCALE_CHANNELS or term.picks is not None or not same_pixels:
        return x
    if term.gains is None and not x.is_finished_after and x.bias is None:
        return replace(inner, name=x.name)
    if inner.factor is not None or inner.limits:
        return x
    gain, bias = inner.gain, inner.bias
    if term.gains is not None:
        more = term.gains.reshape(-1, 1, 1)
        gain, bias = more if gain is None else more * gain, None if bias is None else more * bias
    bias = bias if x.bias is None else x.bias if bias is None else bias + x.bias
    return replace(x, terms=inner.terms, gain=gain, bias=bias, reach=max(x.reach, inner.reach))


def _reach(source: Map | Sum) -> float:
    return source.largest if isinstance(source, Map) else source.reach


def _value_bytes(low: float, high: float) -> int:
    return 1 if low >= 0 and high < 2**8 else 2 if max(-low, high) < 2**15 else 4


def _kept(constant: np.ndarray, live: np.ndarray) -> np.ndarray:
    return constant[live] if len(constant) > 1 else constant


def _spread(constant: np.ndarray | None, live: np.ndarray, node: Node) -> np.ndarray | None:
    """The inverse of `_kept`, with zeros for the channels that were left out."""
    if constant is None:
        return None
    full = np.zeros((node.shape[0], *constant.shape[1:]))
    full[live] = constant
    return full


def _renumbered(node: Node, live: np.ndarray) -> np.ndarray:
    """For each channel of a map, its number among those that are kept, or -1."""
    numbers = np.full(node.shape[0], -1)
    numbers[live] = np.arange(len(live))
    return numbers
