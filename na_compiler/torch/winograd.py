"""3 x 3 convolutions with a quarter of the products, for training on a CPU in float32.

This is Winograd's F(4 x 4, 3 x 3), as Lavin and Gray (2016) brought it to networks. A tile of 6 x 6
inputs and a kernel are each transformed, multiplied place by place, and transformed back into
4 x 4 outputs. Over all channels, that is 36 matrix products. PyTorch has no such path on a CPU.
"""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_TILE, _WINDOW = 4, 6
_POINTS = (0.0, 0.625, -0.625, 1.5, -1.5)
"""Where the polynomials are evaluated, besides infinity. These keep rounding errors small."""
_FEWEST_CHANNELS, _FEWEST_TILES, _WIDEST = 48, 64, 64
"""Beyond these, the transforms cost about as much as they save."""


class FasterConvolutions(TorchFunctionMode):
    """Within this, each convolution that gains from it goes through `Convolve`."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.conv2d and not kwargs and _gains(*args):
            y, bias = Convolve.apply(*args[:2]), args[2]
            return y if bias is None else y + bias.view(-1, 1, 1)
        return function(*args, **(kwargs or {}))


def _gains(x: Tensor, weight: Tensor, bias: Tensor | None = None, *settings: Any) -> bool:
    return (
        len(settings) == 4
        and all(setting in (1, (1, 1), [1, 1]) for setting in settings)
        and x.is_cpu
        and x.dtype == torch.float32
        and not torch.is_autocast_enabled("cpu")
        and x.ndim == 4
        and weight.shape[2:] == (3, 3)
        and min(weight.shape[:2]) >= _FEWEST_CHANNELS
        and all(size % _TILE == 0 and size <= _WIDEST for size in x.shape[2:])
        and len(x) * x.shape[3] // _TILE >= _FEWEST_TILES
    )


@functools.cache
def _matrices() -> tuple[Tensor, Tensor, Tensor]:
    """Those that transform a row of inputs, of outputs' gradients, and a whole kernel."""

    def powers(count: int) -> Tensor:
        finite = torch.tensor(_POINTS, dtype=torch.float64)[:, None] ** torch.arange(count)
        return torch.cat([finite, torch.eye(count, dtype=torch.float64)[-1:]])

    kernel = torch.kron(powers(3), powers(3))
    return powers(_WINDOW).inverse().T.contiguous().float(), powers(_TILE).float(), kernel.float()


@functools.cache
def _along(width: int) -> tuple[Tensor, Tensor]:
    """The first two for all tiles of a row at once, by place and then by tile."""
    tiles, (window, tile, _) = width // _TILE, _matrices()
    inputs, outputs = torch.zeros(_WINDOW, tiles, width + 2), torch.zeros(_WINDOW, tiles, width)
    for i in range(tiles):
        inputs[:, i, _TILE * i : _TILE * i + _WINDOW] = window
        outputs[:, i, _TILE * i : _TILE * (i + 1)] = tile
    return inputs[..., 1:-1].flatten(0, 1).contiguous(), outputs.flatten(0, 1)


def _spread(rows: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """[rows, width, samples, channels]  ->  [36, tiles and samples, channels]"""
    mixed = (down @ rows.flatten(1)).view(_WINDOW, rows.shape[1], -1)
    return torch.bmm(across.expand(_WINDOW, -1, -1), mixed).view(_WINDOW**2, -1, rows.shape[3])


def _collect(places: Tensor, down: Tensor, across: Tensor, rows: Tensor, keep: int) -> None:
    """The transpose of `_spread`, into `rows`, or onto them if `keep` is 1."""
    mixed = torch.bmm(across.T.expand(_WINDOW, -1, -1), places.view(_WINDOW, len(across), -1))
    rows.flatten(1).addmm_(down.T, mixed.flatten(1), beta=keep)


def _strips(height: int) -> list[tuple[slice, Tensor, slice]]:
    """For each row of tiles: the rows that it reads, their transform, and those that it writes."""
    strips = []
    for top in range(0, height, _TILE):
        first, end = max(top - 1, 0), min(top + _TILE + 1, height)
        down = _matrices()[0][:, first - top + 1 : end - top + 1]
        strips.append((slice(first, end), down, slice(top, top + _TILE)))
    return strips


def _by_place(x: Tensor) -> Tensor:
    return x.permute(2, 3, 0, 1).contiguous()


def _by_sample(x: Tensor) -> Tensor:
    return x.permute(2, 3, 0, 1).contiguous(memory_format=torch.channels_last)


class Convolve(torch.autograd.Function):
    """A convolution with a stride and a padding of 1, one row of tiles at a time."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        x, (_, tile, kernel) = _by_place(x), _matrices()
        inward, outward = _along(x.shape[1])
        kernels = (kernel @ _by_place(weight).view(9, -1)).view(-1, *weight.shape[:2])
        y, saved = x.new_empty(*x.shape[:3], len(weight)), []
        for read, down, written in _strips(len(x)):
            saved.append(_spread(x[read], down, inward))
            _collect(saved[-1] @ kernels.mT, tile, outward, y[written], keep=0)
        ctx.save_for_backward(kernels, *saved)
        return _by_sample(y)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        (kernels, *saved), grad, (_, tile, kernel) = ctx.saved_tensors, _by_place(grad), _matrices()
        inward, outward = _along(grad.shape[1])
        grad_x = grad.new_zeros(*grad.shape[:3], kernels.shape[2])
        grad_kernels = torch.zeros_like(kernels)
        for (read, down, written), inputs in zip(_strips(len(grad)), saved, strict=True):
            places = _spread(grad[written], tile, outward)
            grad_kernels.baddbmm_(places.mT, inputs)
            _collect(places @ kernels, down, inward, grad_x[read], keep=1)
        grad_weight = (kernel.T @ grad_kernels.flatten(1)).view(3, 3, *kernels.shape[1:])
        return _by_sample(grad_x), _by_sample(grad_weight)
