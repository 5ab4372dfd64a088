"""ONNX operators in PyTorch, for those whose gradient training needs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from na_compiler.graphs.windows import Window
from na_compiler.operators.entry import Attrs, fold, plain
from na_compiler.operators.families.movement import slice_cuts


def _padded(x: Tensor, window: Window, fill: float = 0) -> Tensor:
    pairs = zip(reversed(window.before), reversed(window.trailing), strict=True)
    pads = [size for pair in pairs for size in pair]
    return F.pad(x, pads, value=fill) if any(pads) else x


def _conv(attrs: Attrs, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    window = Window.of(attrs, x.shape[2:], weight.shape[2:])
    even = window.before == window.after and min(window.before) >= 0
    return getattr(F, f"conv{x.ndim - 2}d")(
        x if even else _padded(x, window),
        weight,
        bias,
        window.strides,
        window.before if even else 0,
        window.dilations,
        attrs.get("group", 1),
    )


def _conv_transpose(attrs: Attrs, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    rank = x.ndim - 2
    strides, mode = attrs.get("strides", [1] * rank), attrs.get("auto_pad", "NOTSET")
    y = getattr(F, f"conv_transpose{rank}d")(
        x, weight, None, strides, 0, 0, attrs.get("group", 1), attrs.get("dilations", 1)
    )
    extra, pads = attrs.get("output_padding", [0] * rank), list(attrs.get("pads", [0] * 2 * rank))
    same = [n * s for n, s in zip(x.shape[2:], strides, strict=True)] if "SAME" in mode else []
    for i, size in enumerate(attrs.get("output_shape", same)[-rank:]):
        extra = [*extra[:i], max(extra[i], size - y.shape[2 + i]), *extra[i + 1 :]]
        total = y.shape[2 + i] + extra[i] - size
        pads[i] = total // 2 if mode == "SAME_UPPER" else total - total // 2
        pads[i + rank] = total - pads[i]
    y = F.pad(y, [n for i in reversed(range(rank)) for n in (-pads[i], extra[i] - pads[i + rank])])
    return y if bias is None else y + bias.reshape(-1, *[1] * rank)


def _gemm(attrs: Attrs, a: Tensor, b: Tensor, c: Tensor | None = None) -> Tensor:
    y = (a.T if attrs.get("transA") else a) @ (b.T if attrs.get("transB") else b)
    y = y * attrs["alpha"] if "alpha" in attrs else y
    return y if c is None else y + attrs.get("beta", 1) * c


def _average_pool(attrs: Attrs, x: Tensor) -> Tensor:
    window = Window.of(attrs, x.shape[2:], attrs["kernel_shape"])
    divisor = torch.from_numpy(window.divisor(bool(attrs.get("count_include_pad")))).to(x)
    x, size = _padded(x, window), math.prod(window.kernel)
    if set(window.dilations) == {1}:
        pool = getattr(F, f"avg_pool{x.ndim - 2}d")
        return pool(x, window.kernel, window.strides) * (size / divisor)
    ones = x.new_ones(x.shape[1], 1, *window.kernel)
    depthwise = {"strides": window.strides, "dilations": window.dilations, "group": x.shape[1]}
    return _conv(depthwise, x, ones) / divisor


def _max_pool(attrs: Attrs, x: Tensor) -> Tensor:
    window = Window.of(attrs, x.shape[2:], attrs["kernel_shape"])
    pool = getattr(F, f"max_pool{x.ndim - 2}d")
    return pool(_padded(x, window, -math.inf), window.kernel, window.strides, 0, window.dilations)


def _reduce(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def layer(attrs: Attrs, x: Tensor, axes: Tensor | None = None) -> Tensor:
        chosen = [] if axes is None else axes.reshape(-1).tolist()
        if not chosen and attrs.get("noop_with_empty_axes"):
            return x
        return function(x, chosen or list(range(x.ndim)), keepdim=bool(attrs.get("keepdims", 1)))

    return layer


def _reshape(attrs: Attrs, x: Tensor, shape: Tensor) -> Tensor:
    copies = not attrs.get("allowzero")
    return x.reshape([x.shape[i] if d == 0 and copies else d for i, d in enumerate(shape.tolist())])


def _unsqueeze(attrs: Attrs, x: Tensor, axes: Tensor) -> Tensor:
    rank = x.ndim + axes.numel()
    return functools.reduce(torch.unsqueeze, sorted(a % rank for a in axes.reshape(-1).tolist()), x)


def _slice(attrs: Attrs, x: Tensor, *parameters: Tensor | None) -> Tensor:
    for axis, cut in slice_cuts(x.shape, *parameters).items():
        start, stop, step = cut.indices(x.shape[axis])
        places = slice(start, stop, step) if step > 0 else list(range(start, stop, step))
        x = x[(slice(None),) * axis + (places,)]
    return x


def _split(attrs: Attrs, x: Tensor, sizes: Tensor | None = None) -> tuple[Tensor, ...]:
    axis = attrs.get("axis", 0)
    return x.chunk(attrs["num_outputs"], axis) if sizes is None else x.split(sizes.tolist(), axis)


def _pad(
    attrs: Attrs, x: Tensor, pads: Tensor, value: Tensor | None = None, axes: Tensor | None = None
) -> Tensor:
    chosen = range(x.ndim) if axes is None else [axis % x.ndim for axis in axes.tolist()]
    widths = dict(zip(chosen, pads.reshape(2, -1).T.tolist(), strict=True))
    flat = [n for axis in reversed(range(x.ndim)) for n in widths.get(axis, (0, 0))]
    mode: Any = attrs.get("mode", "constant")
    if mode == "constant":
        return F.pad(x, flat, value=0 if value is None else value.item())
    for axis, pair in widths.items():  # F.pad has these modes for the last axes only.
        places = np.arange(max(-pair[0], 0), x.shape[axis] - max(-pair[1], 0))
        places = np.pad(places, np.maximum(pair, 0), mode)
        x = x.index_select(axis, torch.from_numpy(places).to(x.device)) if any(pair) else x
    return x


def _gather(attrs: Attrs, x: Tensor, indices: Tensor) -> Tensor:
    return x[(slice(None),) * (attrs.get("axis", 0) % x.ndim) + (indices.long(),)]


def _depth_to_space(attrs: Attrs, x: Tensor) -> Tensor:
    block = attrs["blocksize"]
    if attrs.get("mode", "DCR") == "DCR":
        x = x.unflatten(1, (block * block, -1)).transpose(1, 2).flatten(1, 2)
    return F.pixel_shuffle(x, block)


def _space_to_depth(attrs: Attrs, x: Tensor) -> Tensor:
    y = F.pixel_unshuffle(x, attrs["blocksize"])
    if attrs.get("mode") == "CRD":
        return y
    return y.unflatten(1, (x.shape[1], -1)).transpose(1, 2).flatten(1, 2)


def _clip(attrs: Attrs, x: Tensor, low: Tensor | None = None, high: Tensor | None = None) -> Tensor:
    return x if low is None and high is None else x.clamp(low, high)


class Elementwise(torch.autograd.Function):
    """Any elementwise operator, run by `compute`. Its slopes are central differences."""

    @staticmethod
    def forward(ctx: Any, compute: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.compute, ctx.inputs = compute, inputs
        return compute(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads: list[Tensor | None] = [None] * (1 + len(ctx.inputs))
        for i, x in enumerate(ctx.inputs):
            if ctx.needs_input_grad[i + 1]:
                step = 2**-9 * (1 + x.float().abs())
                up, down = (
                    ctx.compute(*ctx.inputs[:i], x + d, *ctx.inputs[i + 1 :]) for d in (step, -step)
                )
                slope = ((up - down) / (2 * step)).nan_to_num(0, 0, 0)
                grads[i + 1] = (grad * slope).sum_to_size(x.shape).to(x.dtype)
        return tuple(grads)


def _straight_through(function: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    return lambda attrs, x: x + (function(x) - x).detach()


LAYERS: dict[str, Callable[..., Any]] = {
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Gemm": _gemm,
    "Einsum": lambda attrs, *inputs: torch.einsum(attrs["equation"], *inputs),
    "AveragePool": _average_pool,
    "MaxPool": _max_pool,
    "GlobalAveragePool": lambda _, x: x.mean(list(range(2, x.ndim)), keepdim=True),
    "GlobalMaxPool": lambda _, x: x.amax(list(range(2, x.ndim)), keepdim=True),
    "ReduceMean": _reduce(torch.mean),
    "ReduceSum": _reduce(torch.sum),
    "ReduceMax": _reduce(torch.amax),
    "Reshape": _reshape,
    "Flatten": lambda attrs, x: x.reshape(math.prod(x.shape[: attrs.get("axis", 1)]), -1),
    "Squeeze": lambda _, x, axes=None: x.squeeze() if axes is None else x.squeeze(axes.tolist()),
    "Unsqueeze": _unsqueeze,
    "Transpose": lambda attrs, x: x.permute(attrs.get("perm", list(range(x.ndim))[::-1])),
    "Concat": lambda attrs, *inputs: torch.cat(inputs, attrs["axis"]),
    "Slice": _slice,
    "Split": _split,
    "Pad": _pad,
    "Gather": _gather,
    "Tile": lambda _, x, repeats: x.repeat(repeats.tolist()),
    "Expand": lambda _, x, to: x.expand(torch.broadcast_shapes(x.shape, to.tolist())),
    "DepthToSpace": _depth_to_space,
    "SpaceToDepth": _space_to_depth,
    "Sum": fold(torch.add),
    "Mean": lambda _, *inputs: sum(inputs) / len(inputs),
    "Min": fold(torch.minimum),
    "Max": fold(torch.maximum),
    "Clip": _clip,
    "Round": _straight_through(torch.round),
    "Floor": _straight_through(torch.floor),
    "Softmax": lambda attrs, x: x.softmax(attrs.get("axis", -1)),
    "LogSoftmax": lambda attrs, x: x.log_softmax(attrs.get("axis", -1)),
    "LeakyRelu": lambda attrs, x: F.leaky_relu(x, attrs.get("alpha", 0.01)),
    "Gelu": lambda attrs, x: F.gelu(x, approximate=attrs.get("approximate", "none")),
    "HardSwish": plain(F.hardswish),
    "HardSigmoid": lambda a, x: (x * a.get("alpha", 0.2) + a.get("beta", 0.5)).clamp(0, 1),
    "Elu": lambda attrs, x: F.elu(x, attrs.get("alpha", 1.0)),
    "PRelu": lambda _, x, slope: torch.where(x < 0, x * slope, x),
    "Where": plain(torch.where),
    "Mish": plain(F.mish),
    "Softplus": plain(F.softplus),
    **{
        name: plain(getattr(torch, name.lower()))
        for name in "MatMul Add Sub Mul Div Neg Abs Sqrt Pow Exp Log Erf Relu Tanh Sigmoid".split()
    },
}
