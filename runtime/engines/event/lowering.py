"""Pushing sums of terms through the ops of a timestep. A rule gives None where it cannot."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op
from na_compiler.graphs.windows import Window
from na_compiler.operators.families.movement import slice_cuts
from na_compiler.runtime.engines.event.terms import (
    Pair,
    Shape,
    Sum,
    is_whole,
    map_shape,
    placed,
    total,
)

_MAX_GROUPS = 8
"""A grouped Conv becomes a dense one with zeros, which is worth it for few groups only."""
_MAX_PEAK_TAPS = 25
"""Each tap of a max-pool has a running total of its own."""


class Lowering:
    def __init__(self, constants: Arrays, shapes: dict[str, tuple[int, ...]], whole: bool) -> None:
        """With `whole`, the network is an integer one, whose every rounding must be kept."""
        self.constants, self.shapes, self.whole = constants, shapes, whole

    def lower(self, op: Op, sums: list[Sum | None]) -> Sum | None:
        """The op's output. `sums` has None for each input that is a constant or a parameter."""
        x, shape = sums[0], self.shapes[op.output]
        if op.domain or len(op.outputs) > 1 or x is None or not 2 <= len(shape) <= 4:
            return None
        operands = [s for s in sums if s is not None]
        parameters = [self.constants.get(name) for name in op.inputs[1:]]
        if op.type == "Clip" and not (x.limits or x.flat) and len(parameters) == 2:
            low, high = parameters
            return (
                None
                if low is None or high is None
                else replace(x, limits=(low.item(), high.item()))
            )
        if not all(s.is_linear for s in operands):
            return None
        if op.type == "Gemm" and len(operands) == 1 and dict(op.attrs) == {"transB": 1}:
            return self._gemm(x, shape, *parameters)
        if any(s.flat for s in operands) or len(self.shapes[op.inputs[0]]) > 4:
            return None
        if op.type == "Round":
            return _rounded(x)
        if op.type in ("Flatten", "Reshape", "Squeeze"):
            whole, flat = (
                shape == (self.shapes[op.inputs[0]][0], math.prod(x.shape)),
                x.shape[1:] != (1, 1),
            )
            return replace(x, flat=flat) if whole and (not flat or _feeds_weights(x)) else None
        if op.type in ("Add", "Sub", "Mul"):
            return self._arithmetic(op, x, sums[1], parameters[0])
        if (
            op.type == "Concat"
            and op.attrs["axis"] % len(shape) == 1
            and len(operands) == len(sums)
        ):
            starts = np.cumsum([0, *(s.shape[0] for s in operands)])
            parts = [s.moved(int(at), shape[1]) for s, at in zip(operands, starts, strict=False)]
            return total([p for p in parts if p]) if all(parts) else None
        if any(name and p is None for name, p in zip(op.inputs[1:], parameters, strict=True)):
            return None
        rules: dict[str, Callable[..., Sum | None]] = {
            "Conv": self._conv,
            "AveragePool": self._pool,
            "Slice": self._slice,
            "Pad": self._pad,
        }
        return rules[op.type](op, x, *parameters) if op.type in rules else None

    def peaks(self, op: Op, x: Sum | None) -> Sum | None:
        """The change of a max-pool `op` of the running totals of `x`."""
        if op.type != "MaxPool" or x is None or not x.is_bare or x.terms[0].held != "bits":
            return None
        kernel = op.attrs["kernel_shape"]
        if len(kernel) > 2 or math.prod(kernel) > _MAX_PEAK_TAPS:
            return None
        weight = np.ones((x.shape[0], *(1, *kernel)[-2:]), np.float32)
        shape = map_shape(self.shapes[op.output])
        pooled = _composed(x, shape, weight, None, *self._window(op, kernel)[1:])
        return pooled and replace(pooled, terms=(replace(pooled.terms[0], peaks=True),))

    def _arithmetic(
        self, op: Op, x: Sum, other: Sum | None, constant: np.ndarray | None
    ) -> Sum | None:
        shape = self.shapes[op.output]
        if self.shapes[op.inputs[0]] != shape:
            return None
        sign = np.array(-1 if op.type == "Sub" else 1, np.float32)
        if constant is not None:
            full = constant.reshape((1,) * (len(shape) - constant.ndim) + constant.shape)
            if full.size == full.shape[1]:
                vector = np.broadcast_to(full.reshape(-1), shape[1])
                if op.type != "Mul":
                    return replace(x, bias=x.bias + sign * vector)
                # A fraction that is spread over the terms could round another way at a tie.
                return x.scaled(vector) if not self.whole or is_whole(vector) or x.is_bare else None
            other = Sum.of_constant(op.inputs[1], full, shape) if len(full) == 1 else None
        elif self.shapes[op.inputs[1]] != shape:
            return None
        return None if op.type == "Mul" or other is None else total([x, other.scaled(sign)])

    def _window(self, op: Op, kernel: Sequence[int]) -> tuple[Window, Pair, Pair, Pair]:
        window = Window.of(op.attrs, self.shapes[op.inputs[0]][2:], kernel)
        stride, dilation, pad = (1, *window.strides), (1, *window.dilations), (0, *window.before)
        return window, (stride[-2], stride[-1]), (dilation[-2], dilation[-1]), (pad[-2], pad[-1])

    def _conv(
        self, op: Op, x: Sum, weight: np.ndarray, bias: np.ndarray | None = None
    ) -> Sum | None:
        _, *geometry = self._window(op, weight.shape[2:])
        weight = weight.reshape(*weight.shape[:2], -1, weight.shape[-1])
        groups, shape = op.attrs.get("group", 1), map_shape(self.shapes[op.output])
        if groups == len(weight) == x.shape[0]:
            return _composed(x, shape, weight[:, 0], bias, *geometry)
        if groups > _MAX_GROUPS:
            return None
        if groups > 1:
            blocks = weight.reshape(groups, -1, 1, *weight.shape[1:])
            weight = blocks * np.eye(groups, dtype=np.float32)[:, None, :, None, None, None]
            weight = weight.reshape(shape[0], x.shape[0], *weight.shape[-2:])
        return _composed(x, shape, weight, bias, *geometry)

    def _gemm(
        self,
        x: Sum,
        shape: tuple[int, ...],
        weight: np.ndarray | None,
        bias: np.ndarray | None = None,
    ) -> Sum | None:
        if weight is None or (bias is not None and bias.shape != shape[1:]):
            return None
        return _composed(
            x, map_shape(shape), weight.reshape(-1, *x.shape), bias, (1, 1), (1, 1), (0, 0)
        )

    def _pool(self, op: Op, x: Sum) -> Sum | None:
        window, *geometry = self._window(op, op.attrs["kernel_shape"])
        divisor = window.divisor(bool(op.attrs.get("count_include_pad")))
        if np.ptp(divisor):
            return None
        weight = np.full((x.shape[0], *(1, *window.kernel)[-2:]), 1 / divisor.flat[0], np.float32)
        return _composed(x, map_shape(self.shapes[op.output]), weight, None, *geometry)

    def _slice(self, op: Op, x: Sum, *parameters: np.ndarray | None) -> Sum | None:
        shape, first, every, channel = self.shapes[op.inputs[0]], [0, 0], [1, 1], 0
        for axis, cut in slice_cuts(shape, *parameters).items():
            start, _, step = cut.indices(shape[axis])
            if axis >= 2 and step > 0:
                first[axis - len(shape)], every[axis - len(shape)] = start, step
            elif axis == 1 and step == 1:
                channel = start
            else:
                return None
        size = map_shape(self.shapes[op.output])
        if (kept := x.moved(-channel, size[0])) is None:
            return None
        moved = (
            replace(
                t,
                stride=(t.stride[0] * every[0], t.stride[1] * every[1]),
                pad=(t.pad[0] - first[0] * t.stride[0], t.pad[1] - first[1] * t.stride[1]),
            )
            for t in kept.terms
        )
        return Sum(size, tuple(moved), kept.bias)

    def _pad(
        self,
        op: Op,
        x: Sum,
        pads: np.ndarray,
        fill: np.ndarray | None = None,
        axes: np.ndarray | None = None,
    ) -> Sum | None:
        if op.attrs.get("mode", "constant") != "constant" or np.any(fill) or axes is not None:
            return None
        if np.delete(pads.reshape(2, -1), 1, axis=1).any():
            return None
        return x.moved(int(pads[1]), self.shapes[op.output][1])


def _rounded(x: Sum) -> Sum:
    """A pool times its divisor is a count, whose weights are whole but for float errors."""
    terms = tuple(
        replace(t, weight=np.rint(t.weight))
        if t.kernel != (1, 1) and np.abs(t.weight - np.rint(t.weight)).max() < 1e-5
        else t
        for t in x.terms
    )
    counts = is_whole(x.bias) and all(t.held == "bits" and is_whole(t.weight) for t in terms)
    return replace(x, terms=terms, rounds=not counts)


def _feeds_weights(x: Sum) -> bool:
    """Whether a layer of weights can read the sum's sources in its place, at no greater cost."""
    held = [term.held for term in x.terms]
    return x.keeps_pixels and (held == ["step"] or set(held) == {"bits"})


def _composed(
    x: Sum,
    shape: Shape,
    weight: np.ndarray,
    bias: np.ndarray | None,
    stride: Pair,
    dilation: Pair,
    pad: Pair,
) -> Sum | None:
    """A convolution of `x`, with weights [out, in, kh, kw] or one window for each channel."""
    if not (x.keeps_pixels if weight.ndim == 3 else _feeds_weights(x)):
        return None
    terms = []
    for term in x.terms:
        full, shift = weight * term.weight, term.shift
        if weight.ndim == 4:
            full, shift = placed(full, -(shift or 0), term.size[0], axis=1), None
        terms.append(
            replace(term, weight=full, shift=shift, stride=stride, dilation=dilation, pad=pad)
        )
    return Sum(shape, tuple(terms), np.zeros(shape[0], np.float32) if bias is None else bias)
