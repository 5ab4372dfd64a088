"""Layers of graded neurons and of weights, as arrays in the kernels' layout and calls on them.

A map is stored with its channels last and padded to whole vectors. Other code sees it through a
view in the model's own shape.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from na_compiler.graphs.oplist import Arrays
from na_compiler.graphs.windows import Window
from na_compiler.operators.threads import Pool
from na_compiler.runtime.engines.graded.plan import Fire, Send
from na_compiler.runtime.engines.kernels.assembler import LANES
from na_compiler.runtime.engines.kernels.jit import address_of, target_cpu
from na_compiler.runtime.engines.kernels.specs import WORD, FireKernel, SendKernel

_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
_WIDEST = 96
"""The most outputs in a block: they fill twelve of the sixteen registers of AVX2."""
_WIDEST_CONV = 128
"""With AVX-512. A convolution's spikes are sparser, so each is worth a longer row."""


def kernel(spec: FireKernel | SendKernel) -> Callable[..., None]:
    function = _Kernel(address_of(spec))

    def call(**given: Any) -> None:
        table = np.array([(x.ctypes.data, x.nbytes) for x in spec.table(given)], np.int64)
        frame = np.array([0, *(given[name] for name in spec.frame[1:])], np.int64)
        function(table.ctypes.data, frame.ctypes.data)
        if frame[0]:
            raise IndexError("an event kernel went out of bounds")

    return call


def _aligned(*shape: int) -> np.ndarray:
    raw = np.empty(math.prod(shape) + LANES, np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


class Map:
    """With `axis` None, all of the tensor is one pixel."""

    def __init__(
        self, shape: tuple[int, ...], axis: int | None, fill: np.ndarray | float, unit: int = LANES
    ) -> None:
        self.axis = axis
        channels = math.prod(shape) if axis is None else shape[axis]
        self.memory = _aligned(math.prod(shape) // channels, _rounded_up(channels, unit))
        self.memory[:, channels:] = 0
        real = self.memory[:, :channels]
        if axis is None:
            self.view = real.reshape(shape)
        else:
            self.view = np.moveaxis(real.reshape(*np.delete(shape, axis), channels), -1, axis)
        self.view[...] = fill

    def laid_out(self, x: np.ndarray) -> np.ndarray:
        """The memory of `x` in this layout, copied only if it has another."""
        moved = x if self.axis is None else np.moveaxis(x, self.axis, -1)
        if moved.flags.c_contiguous and x.size == self.memory.size:
            return moved
        return Map(x.shape, self.axis, x).memory


class Neurons:
    """The state of a layer of neurons, for one tile of samples."""

    def __init__(self, stage: Fire, constants: Arrays, shape: tuple[int, ...], count: bool) -> None:
        rest, threshold, largest = (constants[name] for name in stage.neuron.inputs[1:])
        axis, self.largest = stage.axis, int(largest)
        self.sent, self.spikes = Map(shape, axis, rest), Map(shape, axis, 0)
        self.counts = Map(shape, axis, 0) if count else self.spikes
        pixels, width = self.sent.memory.shape
        self.thresholds = np.ones(width, np.float32)
        if axis is None:
            self.thresholds[: math.prod(shape)].reshape(shape)[...] = threshold
        else:
            self.thresholds[: shape[axis]] = threshold.reshape(-1)
        self.masks = np.zeros((pixels + 1, -(-width // WORD)), np.uint64)
        """One bit for each neuron that has just fired. The last pixel stands for the padding."""

    def fire(self, call: Callable[..., None], x: np.ndarray) -> None:
        pixels, width = self.sent.memory.shape
        call(
            input=self.sent.laid_out(x),
            sent=self.sent.memory,
            thresholds=self.thresholds,
            spikes=self.spikes.memory,
            masks=self.masks,
            counts=self.counts.memory,
            pixels=pixels,
            vectors=width // LANES,
            words=self.masks.shape[1],
            largest=self.largest,
        )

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
        blocks = -(-self.outputs // (_WIDEST_CONV if roomy else _WIDEST))
        self.block = _rounded_up(-(-self.outputs // blocks), LANES)
        taps = math.prod(self.window)
        self.weights = _aligned(blocks, taps, _rounded_up(inputs, WORD), self.block)
        self.weights[...] = 0
        for i, block in enumerate(self.weights):
            part = weight[i * self.block :][: self.block]
            block[:, :inputs, : len(part)] = part.reshape(len(part), inputs, taps).T
        self.call = kernel(SendKernel(self.block))
        self.geometry = functools.lru_cache(8)(self._geometry)

    def _geometry(self, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
        """For spikes of `shape`: the pixel that each tap reads, and the shape of the totals."""
        pixels = np.arange(math.prod(shape) // shape[self.axis], dtype=np.int32)
        if self.layer.type != "Conv":
            return pixels[None], (*shape[:-1], self.outputs)
        window = Window.of(self.layer.attrs, shape[2:], self.window)
        taps = window.taps(pixels.reshape(shape[0], 1, *shape[2:]), len(pixels))
        return np.stack([tap.reshape(-1) for tap in taps]), (shape[0], self.outputs, *window.out)

    def totals(self, neurons: Neurons) -> Map:
        shape = self.geometry(neurons.sent.view.shape)[1]
        return Map(shape, self.axis, self.start, len(self.weights) * self.block)

    def send(self, neurons: Neurons, totals: Map, threads: int, pool: Pool) -> None:
        sources, spikes = self.geometry(neurons.sent.view.shape)[0], neurons.spikes.memory
        call = functools.partial(
            self.call,
            spikes=spikes,
            masks=neurons.masks,
            weights=self.weights,
            sources=sources,
            totals=totals.memory,
            pixels=sources.shape[1],
            taps=len(sources),
            words=neurons.masks.shape[1],
            in_bytes=spikes.shape[1] * 4,
            out_bytes=totals.memory.shape[1] * 4,
        )
        worth = len(totals.memory) * self.weights.size > 2**23
        parts = min(threads, len(self.weights)) if worth else 1
        cuts = [len(self.weights) * i // parts for i in range(parts + 1)]
        others = [
            pool.submit(functools.partial(call, first=a, last=b))
            for a, b in itertools.pairwise(cuts[1:])
        ]
        call(first=0, last=cuts[1])
        for other in others:
            other.result()
