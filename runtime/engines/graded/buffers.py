"""Layers of graded neurons and of weights, as arrays in the kernels' layout and calls on them.

A map is stored with its channels last and padded to whole vectors. Other code sees it through a
view in the model's own shape.
"""

from __future__ import annotations

import copy
import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from na_compiler.graphs.oplist import Arrays
from na_compiler.graphs.windows import Window
from na_compiler.operators.entry import Attrs
from na_compiler.operators.threads import Pool
from na_compiler.runtime.engines.graded.plan import Fire, Send
from na_compiler.runtime.engines.kernels.assembler import LANES
from na_compiler.runtime.engines.kernels.jit import address_of, target_cpu
from na_compiler.runtime.engines.kernels.specs import GATHERED, WORD, FireKernel, SendKernel, Spec
from na_compiler.spiking.neurons.graded import INTEGER_CHANGE

_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
_WIDEST = 96
"""The most outputs in a block: they fill twelve of the sixteen registers of AVX2."""
_WIDEST_CONV = 128
"""The most outputs in a convolution's block with AVX-512. Its spikes are sparser, so longer rows
pay."""


class Call:
    """A kernel with its arguments. A call names only those that have changed."""

    def __init__(self, spec: Spec, **given: Any) -> None:
        self._function, self._held = _Kernel(address_of(spec)), dict[str, Any]()
        self._places = {name: 2 * i for i, name in enumerate(spec.buffers)}
        self._frame = len(spec.buffers) * 2
        self._places |= {name: self._frame + i for i, name in enumerate(spec.frame)}
        self._words = (ctypes.c_int64 * (self._frame + len(spec.frame)))()
        self._set(given)

    def _set(self, given: dict[str, Any]) -> None:
        for name, x in given.items():
            if self._held.get(name) is not x:
                at, self._held[name] = self._places[name], x
                numbers = [x] if at >= self._frame else [x.ctypes.data, x.nbytes]
                self._words[at : at + len(numbers)] = numbers

    def __call__(self, **given: Any) -> None:
        self._set(given)
        table = ctypes.addressof(self._words)
        self._function(table, table + 8 * self._frame)
        if self._words[self._frame]:
            raise IndexError("an event kernel went out of bounds")


def aligned(*shape: int) -> np.ndarray:
    raw = np.empty(math.prod(shape) + LANES, np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


class Map:
    """A tensor stored as [pixels, channels], with the channels from `axis`. With None, it is one
    pixel."""

    def __init__(
        self, shape: tuple[int, ...], axis: int | None, fill: np.ndarray | float, unit: int = LANES
    ) -> None:
        self.axis = axis
        channels = math.prod(shape) if axis is None else shape[axis]
        self.memory = aligned(math.prod(shape) // channels, _rounded_up(channels, unit))
        self.memory[:, channels:] = 0
        real = self.memory[:, :channels]
        if axis is None:
            self.view = real.reshape(shape)
        else:
            self.view = np.moveaxis(real.reshape(*np.delete(shape, axis), channels), -1, axis)
        self.view[...] = fill
        self.changed = np.ones(len(self.memory), np.uint8)
        """For each pixel, whether the latest step may have changed it."""


class MapAdapter:
    """Brings a tensor that no kernel made into the kernels' layout, copying it only if need be."""

    def __init__(self, shape: tuple[int, ...], axis: int | None) -> None:
        self._own = Map(shape, axis, 0)
        self._last: object = None
        self._borrowed = copy.copy(self._own)

    def __call__(self, x: np.ndarray | Map) -> Map:
        own = self._own
        if isinstance(x, Map) and (x.axis, x.view.shape) == (own.axis, own.view.shape):
            return x
        # An input stays the same array until it is fed again, but a map changes in place.
        own.changed[:], self._last = x is not self._last or isinstance(x, Map), x
        array = x.view if isinstance(x, Map) else x
        if array.shape == own.view.shape and array.size == own.memory.size:
            moved = array if own.axis is None else np.moveaxis(array, own.axis, -1)
            if moved.flags.c_contiguous:
                self._borrowed.memory = moved.reshape(own.memory.shape)
                return self._borrowed
        if own.changed[0]:
            own.view[...] = array
        return own


def window_sources(
    attrs: Attrs, shape: tuple[int, ...], kernel: Sequence[int]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """[taps, pixels]: the pixel that each tap reads, with one past the last for the padding."""
    pixels = np.arange(math.prod(shape) // shape[1], dtype=np.int32)
    window = Window.of(attrs, shape[2:], kernel)
    taps = window.taps(pixels.reshape(shape[0], 1, *shape[2:]), len(pixels))
    return np.stack([tap.reshape(-1) for tap in taps]), window.out


class Neurons:
    """The state of a layer of neurons, for one tile of samples."""

    def __init__(self, stage: Fire, constants: Arrays, shape: tuple[int, ...], count: bool) -> None:
        rest, threshold, largest = (constants[name] for name in stage.neuron.inputs[1:])
        axis = stage.axis
        self.sent, self.spikes = Map(shape, axis, rest), Map(shape, axis, 0)
        self.adapter = MapAdapter(shape, axis)
        self.counts = Map(shape, axis, 0) if count else self.spikes
        pixels, width = self.sent.memory.shape
        self.thresholds = np.ones(width, np.float32)
        if axis is None:
            self.thresholds[: math.prod(shape)].reshape(shape)[...] = threshold
        else:
            self.thresholds[: shape[axis]] = threshold.reshape(-1)
        self.by_pixel = np.zeros(pixels, np.int64)
        self.masks = np.zeros((pixels + 1, -(-width // WORD)), np.uint64)
        """One bit for each neuron that has just fired. The last pixel stands for the padding."""
        self._call = Call(
            FireKernel(count, stage.neuron.type == INTEGER_CHANGE.name),
            sent=self.sent.memory,
            thresholds=self.thresholds,
            spikes=self.spikes.memory,
            masks=self.masks,
            counts=self.counts.memory,
            pixels=pixels,
            vectors=width // LANES,
            words=self.masks.shape[1],
            largest=int(largest),
            channels=math.prod(shape) // pixels,
        )

    def fire(self, x: np.ndarray | Map) -> None:
        given = self.adapter(x)
        self._call(input=given.memory, changed=given.changed, in_bytes=given.memory.shape[1] * 4)

    def count_by_pixel(self) -> None:
        self.by_pixel += np.bitwise_count(self.masks[:-1]).sum(1, np.int64)

    def pixel_counts(self) -> np.ndarray:
        """The spike counts by pixel, with an axis of size 1 in place of the channels."""
        shape = list(self.sent.view.shape)
        shape[self.sent.axis or 0] = 1
        return self.by_pixel.reshape(shape)

    def take_state(self, earlier: Neurons, rows: np.ndarray) -> None:
        self.sent.view[...] = earlier.sent.view[rows]
        self.counts.view[...] = earlier.counts.view[rows]


class Synapses:
    """A layer's weights as [block of outputs, tap, input, output within the block]."""

    def __init__(self, stage: Send, constants: Arrays) -> None:
        self.layer, self.axis = stage.layer, stage.source.axis or 1
        self.start = constants[stage.total.inputs[1]]
        weight = constants[self.layer.inputs[1]]
        weight = weight.T if self.layer.type == "MatMul" else weight
        (self.outputs, inputs), self.window = weight.shape[:2], weight.shape[2:]
        roomy = self.window and "+avx512f" in target_cpu()[1]
        # Integers of 8 bits need only the upper half of a float, which halves what is read.
        packed = self.outputs >= 2 * LANES and not (weight.view(np.uint32) & 0xFFFF).any()
        blocks = -(-self.outputs // (_WIDEST_CONV if roomy else _WIDEST))
        self.block = _rounded_up(-(-self.outputs // blocks), LANES << packed)
        blocks = -(-self.outputs // self.block)
        taps = math.prod(self.window)
        self.weights = aligned(blocks, taps, inputs, self.block)
        self.weights[...] = 0
        for i, block in enumerate(self.weights):
            part = weight[i * self.block :][: self.block]
            block[:, :inputs, : len(part)] = part.reshape(len(part), inputs, taps).T
        if packed:
            pairs = self.weights.view(np.uint32).reshape(-1, 2, LANES)
            self.weights = aligned(blocks, taps, inputs, self.block // 2)
            self.weights.view(np.uint32).reshape(-1, LANES)[...] = pairs[:, 0] >> 16 | pairs[:, 1]
        self.spec = SendKernel(self.block, inputs <= WORD and 1 < taps <= GATHERED, packed)
        self.geometry = functools.lru_cache(8)(self._geometry)

    def _geometry(self, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
        """For spikes of `shape`: the pixel that each tap reads, and the shape of the totals."""
        pixels = np.arange(math.prod(shape) // shape[self.axis], dtype=np.int32)
        if self.layer.type != "Conv":
            return pixels[None], (*shape[:-1], self.outputs)
        sources, size = window_sources(self.layer.attrs, shape, self.window)
        return sources, (shape[0], self.outputs, *size)


class Totals:
    """A layer's running totals, for one tile of samples."""

    def __init__(self, synapses: Synapses, neurons: Neurons, threads: int, pool: Pool) -> None:
        (sources, shape), weights = synapses.geometry(neurons.sent.view.shape), synapses.weights
        self.map = Map(shape, synapses.axis, synapses.start, len(weights) * synapses.block)
        self._pool, self._first, spikes, totals = pool, True, neurons.spikes.memory, self.map.memory
        parts = min(threads, len(weights)) if len(totals) * weights.size > 2**23 else 1
        self._calls = [
            Call(
                synapses.spec,
                spikes=spikes,
                masks=neurons.masks,
                weights=weights,
                sources=sources,
                totals=totals,
                touched=self.map.changed,
                pixels=sources.shape[1],
                taps=len(sources),
                words=neurons.masks.shape[1],
                in_bytes=spikes.shape[1] * 4,
                out_bytes=totals.shape[1] * 4,
                tap_bytes=weights[0, 0].nbytes,
                first=len(weights) * i // parts,
                last=len(weights) * (i + 1) // parts,
            )
            for i in range(parts)
        ]

    def add_spikes(self) -> Map:
        self.map.changed[:], self._first = self._first, False
        others = [self._pool.submit(call) for call in self._calls[1:]]
        self._calls[0]()
        for other in others:
            other.result()
        return self.map
