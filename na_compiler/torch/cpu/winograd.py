"""3 x 3 convolutions with a quarter of the products, for training on a CPU without bf16.

This is Winograd's F(4 x 4, 3 x 3), as Lavin and Gray (2016) brought it to networks. A tile of 6 x 6
inputs and a kernel are each transformed, multiplied place by place, and transformed back into
4 x 4 outputs. Over all channels, that is 36 matrix products. PyTorch has no such path on a CPU.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from na_compiler.runtime.engines.kernels.assembler import LANES, VECTOR_BYTES, Buffer, Int, splat
from na_compiler.torch.cpu import int16_matmul, loops

_TILE, _WINDOW = 4, 6
_POINTS = (0.0, 0.625, -0.625, 1.5, -1.5)
"""Where the polynomials are evaluated, besides infinity. These keep rounding errors small."""
_FEWEST_CHANNELS, _FEWEST_TILES = 48, 64
"""With fewer channels or tiles than these, the transforms cost about as much as they save."""
_WIDEST = 64
"""The most channels. The transformed inputs of wider layers would take too much memory to keep."""
_AHEAD = 4 * VECTOR_BYTES
"""How far ahead memory is prefetched. The CPU cannot follow 36 streams by itself."""


class FasterConvolutions(TorchFunctionMode):
    """A context in which each convolution that gains from it goes through `Convolve`.

    Unless `exact`, it multiplies 16-bit integers on a CPU where that is faster.
    """

    def __init__(self, exact: bool) -> None:
        super().__init__()
        self.int16 = not exact and int16_matmul.are_faster()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.conv2d and not kwargs and _gains(*args):
            y, bias = Convolve.apply(*args[:2], self.int16), args[2]
            return y if bias is None else y + bias.view(-1, 1, 1)
        return function(*args, **(kwargs or {}))


def _gains(x: Tensor, weight: Tensor, bias: Tensor | None = None, *settings: Any) -> bool:
    return (
        len(settings) == 4
        and all(setting in (1, (1, 1), [1, 1]) for setting in settings)
        and all(t.is_cpu and t.dtype == torch.float32 and t.ndim == 4 for t in (x, weight))
        and not torch.is_autocast_enabled("cpu")
        and not torch.compiler.is_compiling()
        and weight.shape[1:] == (x.shape[1], 3, 3)
        and all(size >= _FEWEST_CHANNELS and size % LANES == 0 for size in weight.shape[:2])
        and all(size % _TILE == 0 and size <= _WIDEST for size in x.shape[2:])
        and x[:, 0].numel() // _TILE**2 >= _FEWEST_TILES
        and loops.are_faster()
    )


class _Transform(NamedTuple):
    """Maps a square of pixels to 36 values. The square's outer `margin` overlaps other tiles."""

    matrix: tuple[tuple[float, ...], ...]
    margin: int = 0

    @property
    def side(self) -> int:
        return len(self.matrix[0])


def _powers(count: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]])


_INPUTS = _Transform(tuple(map(tuple, np.linalg.inv(_powers(_WINDOW)).T.round(12))), margin=1)
_OUTPUTS, _KERNELS = (_Transform(tuple(map(tuple, _powers(side)))) for side in (_TILE, 3))


class Convolve(torch.autograd.Function):
    """A convolution with a stride and a padding of 1."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, int16: bool) -> Tensor:
        inputs, kernels = _spread(x, _INPUTS), _spread(weight, _KERNELS)
        ctx.save_for_backward(inputs, kernels)
        ctx.shapes, ctx.int16 = (x.shape, weight.shape), int16
        shape = (len(x), len(weight), *x.shape[2:])
        return _collect(_product(inputs, kernels.mT, int16), _OUTPUTS, shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        (inputs, kernels), outputs = ctx.saved_tensors, _spread(grad, _OUTPUTS)
        grad_x = _collect(_product(outputs, kernels, ctx.int16), _INPUTS, ctx.shapes[0])
        grad_weight = _collect(_product(outputs.mT, inputs, ctx.int16), _KERNELS, ctx.shapes[1])
        return grad_x, grad_weight, None


def _places(tiles: int, channels: int) -> Tensor:
    """An empty array [36, tiles, channels], with gaps so that its 36 planes use different cache
    sets."""
    apart = (tiles * channels // LANES | 1) * LANES
    shape, strides = (_WINDOW**2, tiles, channels), (apart, channels, 1)
    return torch.empty_strided(shape, strides, dtype=torch.float32, device="cpu")


def _product(left: Tensor, right: Tensor, int16: bool) -> Tensor:
    if not int16:
        return left @ right
    int16_matmul.multiply(left, right, out := _places(left.shape[1], right.shape[2]))
    return out


def _spread(x: Tensor, transform: _Transform) -> Tensor:
    """[samples, channels, height, width]  ->  [36, tiles, channels]"""
    tiles = len(x) * -(-x.shape[2] // _TILE) * -(-x.shape[3] // _TILE)
    places = _places(tiles + -tiles % int16_matmul.ROWS, x.shape[1])
    places[:, tiles:] = 0
    _run(_write_spread, transform, x.contiguous(memory_format=torch.channels_last), places)
    return places


def _collect(places: Tensor, transform: _Transform, shape: Sequence[int]) -> Tensor:
    """The transpose of `_spread`."""
    x = torch.empty(shape, dtype=places.dtype, device="cpu", memory_format=torch.channels_last)
    _run(_write_collect, transform, x.zero_() if transform.margin else x, places)
    return x


def _run(writer: Any, transform: _Transform, x: Tensor, places: Tensor) -> None:
    arguments = [x, *x.shape[1:], places, 4 * places.stride(0)]
    loops.run(writer, (transform,), len(x), arguments, scratch_bytes=4 * x.shape[1])


def _write_spread(code: loops.Loop, transform: _Transform) -> None:
    with _tiles(code, transform) as (pixels, places, at):
        values = _both_ways(code, np.array(transform.matrix), [x.load(at) for x in pixels])
        for place, value in zip(places, values, strict=True):
            place.store(at, value)


def _write_collect(code: loops.Loop, transform: _Transform) -> None:
    with _tiles(code, transform) as (pixels, places, at):
        values = _both_ways(code, np.array(transform.matrix).T, [x.load(at) for x in places])
        for pixel, value in zip(pixels, values, strict=True):
            pixel.store(at, code.ir.fadd(pixel.load(at), value) if transform.margin else value)


@contextmanager
def _tiles(
    code: loops.Loop, transform: _Transform
) -> Iterator[tuple[list[Buffer], list[Buffer], Int]]:
    """Loop over each tile's pixels and places, and the offset of a vector of their channels.

    A job is a sample. The scratch memory stands in for the pixels beyond its edges.
    """
    x, channels, height, width, places, apart = code.given(6)
    size, down, across = channels * 4, (height + _TILE - 1) >> 2, (width + _TILE - 1) >> 2
    with code.jobs() as sample, code.loop(0, down) as top, code.loop(0, across) as left:
        pixels = []
        for i, j in itertools.product(range(transform.side), repeat=2):
            row, column = top * _TILE + i - transform.margin, left * _TILE + j - transform.margin
            address = x + ((sample * height + row) * width + column) * size
            if transform.margin:
                inside = code.ir.and_(row.within(0, height), column.within(0, width))
                address = Int(code, code.ir.select(inside, address.value, code.scratch.value))
            pixels.append(Buffer(code, address))
        start = places + ((sample * down + top) * across + left) * size
        streams = [Buffer(code, start + apart * place) for place in range(_WINDOW**2)]
        with code.loop(0, size, VECTOR_BYTES) as at:
            for stream in streams:
                code.prefetch(stream, at + _AHEAD)
            yield pixels, streams, at


def _both_ways(code: loops.Loop, matrix: np.ndarray, square: list[Any]) -> list[Any]:
    """matrix @ square @ matrix.T, where `square` and the result are given row by row."""

    def mixed(weights: np.ndarray, vectors: list[Any]) -> Any:
        (weight, vector), *others = (p for p in zip(weights, vectors, strict=True) if p[0])
        total = code.ir.fmul(splat(weight), vector)
        for weight, vector in others:
            total = code.call("fmuladd", splat(weight), vector, total)
        return total

    side = matrix.shape[1]
    rows = [[mixed(w, square[i : i + side]) for w in matrix] for i in range(0, side**2, side)]
    return [mixed(w, [row[j] for row in rows]) for w in matrix for j in range(len(matrix))]
