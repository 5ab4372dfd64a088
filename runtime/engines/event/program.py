"""A plan made runnable: each layer's kernel, its weights in that kernel's layout, and memory.

Nothing here is compiled yet. The engine does that for the CPU at hand, and an export for any other.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node, is_integer
from na_compiler.circuits.parts import Population, Sum
from na_compiler.runtime.engines.event.methods import block_of, laid_out, method
from na_compiler.runtime.engines.event.plan import Dense, Fused, Plan
from na_compiler.runtime.engines.event.terms import Term, padded, placed
from na_compiler.runtime.engines.kernels.specs import (
    MARGIN,
    Bits,
    Floats,
    LayerKernel,
    ListKernel,
    MarkKernel,
    Spec,
    Synapses,
)
from na_compiler.runtime.protocol import Counting, rate_ops

STEPS = 16
"""The most steps in one call."""
_MOST_PLANES = 4
_SET_BITS = np.array(
    [sorted(range(8), key=lambda bit: ~byte >> bit & 1) for byte in range(256)], np.int32
)
"""For each byte, the places of its bits, with those that are set coming first."""


@dataclass(frozen=True)
class Scratch:
    """A buffer that each thread has for itself, with so many bytes for each row."""

    name: str
    row_bytes: int
    margin: int = 0


@dataclass(frozen=True)
class Slot:
    """Float maps [height, width, channels] in each sample's state."""

    offset: int
    size: int


Argument = np.ndarray | Scratch | Slot


@dataclass
class Call:
    spec: Spec
    arguments: dict[str, Argument]


@dataclass
class Kernels:
    """The stages between two dense ones, and their calls."""

    stages: list[Fused]
    calls: list[Call]


class Arena:
    """Zeroed memory on cache lines, cut from chunks that are large enough to get huge pages."""

    def __init__(self) -> None:
        self._free = np.zeros(0, np.uint8)

    def take(self, size: int) -> np.ndarray:
        if size > len(self._free):
            chunk = np.zeros(max(size, 2**23) + 2**21, np.uint8)
            self._free = chunk[-chunk.ctypes.data % 2**21 :]
        memory, self._free = self._free[:size], self._free[size + -size % 64 :]
        return memory

    def hold(self, array: np.ndarray) -> np.ndarray:
        memory = self.take(array.nbytes)
        memory.view(array.dtype).reshape(array.shape)[...] = array
        return memory


class Program:
    def __init__(self, circuit: Circuit, wide_registers: bool, count: Counting = None) -> None:
        """`wide_registers` is True for a CPU with AVX-512."""
        self._registers = 2048 if wide_registers else 512
        network, probe = circuit.network, circuit.probe
        self.network, self.count, self.plan = network, count, Plan(circuit)
        self._fused = {s.part.tensor: s for s in self.plan.stages if isinstance(s, Fused)}
        terms = [term for stage in self._fused.values() for term in stage.terms]
        self.nodes: dict[str, Node] = circuit.nodes | {t.source.tensor: t.source for t in terms}
        spikes = circuit.populations[0].spikes
        self.signed, self.has_levels = spikes.signed, bool(spikes.levels)
        self.places, self.largest = spikes.places, 1 if spikes.levels else spikes.largest
        """A pixel's spikes have a plane of bits for each place, and each acts as more channels."""
        self.rows = 2 * STEPS if probe.neurons < 2**21 else STEPS
        """The most rows, which are samples times steps, in one call."""
        self.shared_steps = 2 if probe.neurons >= 2**15 and not self.has_levels else STEPS + 1
        """The number of steps from which it pays to give the later half to a second thread."""
        self.slots: dict[tuple[str, str], Slot] = {}
        """The places in a sample's state, by kind (membrane, total, count, peaks or static) and
        tensor."""
        self.state_bytes = 0
        self._read_out = set(rate_ops(network)[1])
        self.holds_starts = all(map(_starts_by_channel, circuit.populations))
        self.refuses_nan = self.has_levels or bool(self.plan.first_layers)
        """True if the kernels would not treat a NaN in their input as the compiled file does."""
        marked = {t.source.tensor for t in terms if t.is_listed}
        self.bits = {name: self._bordered(name, terms) for name in self.plan.spikes | marked}
        self._arena = Arena()
        self._bit_planes = set(self.plan.spikes)
        """With phase coding: the spikes, and the maps that only count them, step by step."""
        self.stages: list[Kernels | Dense] = []
        for stage in self.plan.stages:
            if isinstance(stage, Dense):
                self.stages.append(stage)
                continue
            if not self.stages or isinstance(self.stages[-1], Dense):
                self.stages.append(run := Kernels([], []))
                self._prepared: set[tuple[Spec, str]] = set()
            run.stages.append(stage)
            self._add_calls(stage, run.calls)

    def bit_map(self, name: str) -> Scratch:
        return Scratch(f"bits:{name}", self.bits[name].pixels * self.bits[name].bits // 8, MARGIN)

    def float_map(self, name: str) -> Scratch:
        channels, height, width = self.nodes[name].shape
        return Scratch(f"floats:{name}", height * width * padded(channels) * 4)

    def unpack(self, name: str, packed: np.ndarray) -> np.ndarray:
        """Bits [..., height, width, bytes] as spikes [..., channels, height, width]."""
        channels = self.nodes[name].shape[0]
        fired = np.unpackbits(packed, axis=-1, bitorder="little").view(np.int8)
        planes = (fired[..., i * padded(channels) :][..., :channels] for i in itertools.count())
        spikes = sum(np.int16(place) * x for place, x in zip(self.places, planes, strict=False))
        return np.ascontiguousarray(np.moveaxis(np.asarray(spikes), -1, -3), np.float32)

    def _slot(self, kind: str, name: str, maps: int = 1) -> Slot:
        if (kind, name) not in self.slots:
            self.slots[kind, name] = Slot(self.state_bytes, maps * self.float_map(name).row_bytes)
            self.state_bytes += self.slots[kind, name].size
        return self.slots[kind, name]

    def _bordered(self, name: str, terms: list[Term]) -> Bits:
        """The bit map, with a border as wide as any of its readers reaches."""
        channels, *size = self.nodes[name].shape
        windows = [term.window for term in terms if term.source.tensor == name]
        before = [max([0, *(w.before[i] for w in windows)]) for i in range(2)]
        ends = [size[i] + max([0, *(w.overhang[i] for w in windows)]) for i in range(2)]
        planes = 1 if name in self.plan.spikes else self._planes(name)
        places = self.places if name in self.plan.spikes else (1,)
        bits = padded(channels) * len(places) * (planes or 1)
        (top, left), (bottom, right) = before, ends
        return Bits(top + bottom, left + right, bits, top, left, planes or 1, not planes, places)

    def _planes(self, name: str) -> int:
        """The largest value of a float map that holds small counts, and 0 for any other.

        Such a count is listed as so many spikes, which needs no multiplication.
        """
        largest = self._largest_count(name)
        if not largest or largest > _MOST_PLANES or self.signed:
            return 0
        return largest if all(t.weight.min() >= 0 for t in self._fused[name].terms) else 0

    def _add_calls(self, stage: Fused, calls: list[Call]) -> None:
        part, name = stage.part, stage.part.tensor
        (channels, height, width), wide = part.shape, padded(part.shape[0])
        terms = [each for term in stage.terms for each in self._by_place(term)]
        specs, widest = zip(
            *(
                method(
                    t,
                    self.bits.get(t.source.tensor),
                    height * width,
                    self._bound(t),
                    self._registers,
                )
                for t in terms
            ),
            strict=True,
        )
        block = block_of(wide, specs, widest)
        kernel = LayerKernel(
            height, width, wide, block, specs, None, rounds=part.rounds, limits=part.limits
        )
        bias = part.bias if part.bias.shape[1:] == (1, 1) and part.projections else 0
        vectors: dict[str, Any] = {"bias": bias, "start": 0, "thresholds": 1}
        if isinstance(part, Population):
            vectors["thresholds"] = part.threshold
            vectors["start"] = part.start if _starts_by_channel(part) else 0
            kernel = replace(
                kernel,
                spikes=self.bits[name],
                neuron=self.network.neuron,
                totals=self.signed or name in self._read_out,
                counts=self.count is not None,
                messages=self.count == "messages",
                highest=part.bounds[1] if part.bounds else 0,
            )
        if self.has_levels:
            kernel = self._with_phase(kernel, part, terms)
            vectors["thresholds"] = np.rint(vectors["thresholds"] / max(kernel.highest, 1))
        given: dict[str, Argument] = {
            key: self._arena.hold(placed(np.full((channels, 1, 1), vector, np.float32), wide))
            for key, vector in vectors.items()
        }
        given["output"] = self.bit_map(name) if kernel.spikes else self.float_map(name)
        given |= {kind: self._slot(kind, name) for kind in kernel.kept}
        for i, (term, spec) in enumerate(zip(terms, specs, strict=True)):
            weights = self._arena.hold(laid_out(placed(term.weight, wide), spec, block))
            inputs = {"weights": weights, **self._sources(term, spec, name, calls)}
            given |= {f"{key}{i}": argument for key, argument in inputs.items()}
        calls.append(Call(kernel, given))

    def _with_phase(self, kernel: LayerKernel, part: Sum, terms: list[Term]) -> LayerKernel:
        weighed = tuple(term.source.tensor in self._bit_planes for term in terms)
        if isinstance(part, Population):
            levels, *tie = (float(self.network.constants[t]) for t in part.op.inputs[3:-1])
            return replace(kernel, weighed=weighed, highest=int(levels), tie=next(iter(tie), None))
        if all(weighed) and part.is_wiring and all(is_integer(term.weight) for term in terms):
            self._bit_planes.add(part.tensor)
            return kernel
        return replace(kernel, weighed=weighed)

    def _sources(
        self, term: Term, spec: Synapses, output: str, calls: list[Call]
    ) -> dict[str, Argument]:
        """The buffers that a term reads. Calls that list the source's spikes are added if none do
        yet."""
        name, source = term.source.tensor, spec.source
        if term.first:
            gains = placed(term.first.gains.astype(np.float32), padded(len(term.weight)))
            return {"source": self._floats(term), "gains": self._arena.hold(gains)}
        if not isinstance(source, Bits):
            return {"source": self._floats(term)}
        if spec.method == "peak":
            totals = self._slot("peaks", output, math.prod(term.window.kernel))
            return {"source": self.bit_map(name), "totals": totals}
        found: dict[str, Argument] = {"source": self.bit_map(name)}
        first = []
        if term.held != "bits":
            size = 0 if not spec.valued else 32 if spec.weight_bits == 32 else 16
            found["values"] = Scratch(
                f"values{size}:{name}", source.pixels * source.bits * size // 8
            )
            floats = Floats(*term.source.shape[1:], source.channels)
            marks = {"source": self.float_map(name), "marks": found["source"]}
            first.append(Call(MarkKernel(floats, source, size), found | marks))
        if spec.method == "list":
            lists = 1 + spec.pairs
            size = source.pixels * source.bits
            found["positions"] = Scratch(f"positions{lists}:{name}", size * lists * 4)
            found["starts"] = Scratch(f"starts{lists}:{name}", (source.pixels + 1) * lists * 4)
            first.append(Call(ListKernel(source, spec.pairs), found | {"set_bits": _SET_BITS}))
        calls += [call for call in first if (call.spec, name) not in self._prepared]
        self._prepared.update((call.spec, name) for call in first)
        return found

    def _bound(self, term: Term) -> int | None:
        """In an integer network, the largest value of a source that holds spikes or counts them."""
        if not self.network.weight_bits or term.held == "bits":
            return 1 if self.network.weight_bits else None
        return self._largest_count(term.source.tensor)

    def _largest_count(self, name: str) -> int | None:
        """The largest magnitude of a float map that only counts spikes."""
        stage = self._fused.get(name)
        if stage is None or name in self.plan.spikes or not stage.part.is_wiring:
            return None
        counts = all(t.held == "bits" and is_integer(t.weight) for t in stage.terms)
        sums = (
            t.max_pool or np.abs(t.weight).reshape(len(t.weight), -1).sum(1).max()
            for t in stage.terms
        )
        return int(sum(sums)) * self.largest if counts else None

    def _floats(self, term: Term) -> Argument:
        name, full = term.source.tensor, term.values
        if full is None:
            return self._slot("static", name) if term.held == "sample" else self.float_map(name)
        return self._arena.hold(np.moveaxis(placed(full, padded(len(full))), 0, -1))

    def _by_place(self, term: Term) -> list[Term]:
        """The term for a source whose channels are padded, and repeated for each place."""
        wide = padded(term.source.shape[0])
        places = self.places if term.held == "bits" and not term.max_pool else (1,)
        if term.first:
            return [term]
        if (shift := term.shift) is not None:
            return [
                replace(term, weight=term.weight * place, shift=shift - i * wide)
                for i, place in enumerate(places)
            ]
        weight = placed(term.weight, wide, axis=1)
        return [replace(term, weight=np.concatenate([weight * place for place in places], 1))]


def _starts_by_channel(population: Population) -> bool:
    """True if its initial membrane is a constant for each channel, which the kernels hold."""
    return population.start is not None and population.start.shape[1:] == (1, 1)
