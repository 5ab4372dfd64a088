"""Gradients through the operators between layers. They are linear, so this needs no autograd."""

from __future__ import annotations

import math

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import warn
from na_compiler.graphs.oplist import Op
from na_compiler.graphs.windows import Window, spatial
from na_compiler.operators.entry import Kind, along
from na_compiler.operators.execute import evaluate
from na_compiler.operators.fan_out import reach
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.graph import kind, to_op, value
from na_compiler.passes.fitting.sweep import Sweep


def weight_gradient(node: gs.Node, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
    """The gradient of a Conv's or Gemm's weights, from its input and its output's gradient."""
    if node.op == "Gemm":
        return grad.T @ x
    shape, groups = node.inputs[1].values.shape, node.attrs.get("group", 1)
    grad = grad.reshape(len(x), groups, shape[0] // groups, -1)
    parts = [
        (grad @ tap.reshape(len(x), groups, shape[1], -1).mT).sum(0)
        for tap in Window.of(node.attrs, x.shape[2:], shape[2:]).taps(x)
    ]
    return np.stack(parts, -1).reshape(shape)


class Backward:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.constants = sweep, sweep.c.snapshot().constants
        self._warned: set[str] = set()
        self._matrices: dict[tuple[str, int, int], np.ndarray] = {}

    def through(
        self,
        node: gs.Node,
        operand: int,
        grads: list[np.ndarray],
        shapes: dict[str, tuple[int, ...]],
    ) -> np.ndarray:
        """The gradient for one input. Where it is not known, it is zero, with a warning."""
        op, grad, constant = to_op(node), grads[0], value(node, 1)
        shape = shapes[op.inputs[operand]]
        if is_layer(node) and constant is not None:
            if op.type in ("Gemm", "MatMul"):
                return grad @ (constant if op.type == "Gemm" else constant.T)
            return self._through_conv(op, constant, grad, shape)
        if kind(node) is Kind.WEIGHTS:
            return self._through_product(op, operand, grad, shape)
        if op.type == "Resize" and op.attrs.get("mode", "nearest") != "nearest":
            return self._through_interpolation(op, grad, shape)
        if op.type == "AveragePool":
            window = Window.of(op.attrs, shape[2:], op.attrs["kernel_shape"])
            grad = grad / window.divisor(bool(op.attrs.get("count_include_pad")))
        elif op.type == "Mean":
            grad = grad / len(op.inputs)
        elif op.type == "Mul" and constant is not None:
            grad = grad * constant
        elif op.type == "Sub" and operand:
            grad = -grad
        elif "kernel_shape" in op.attrs and kind(node) is not Kind.WEIGHTS:
            grad = grad / math.prod(op.attrs["kernel_shape"])
        elif op.type.startswith(("Global", "ReduceM")) and kind(node) is not Kind.OTHER:
            grad = grad * (grad.size / math.prod(shape))
        elif kind(node) not in (Kind.SUM, Kind.MOVE, Kind.MIX) and op.type != "Relu":
            return self._unknown(op)
        return reach(op, operand, [grad, *grads[1:]], shapes, self.constants, self.sweep.c.opset)

    def _unknown(self, op: Op) -> np.ndarray:
        if op.name not in self._warned:
            self._warned.add(op.name)
            warn(
                f"--tune has no gradient through {op}, so the layers before it are fitted only to "
                "their own activations; `na-compile train` may gain more"
            )
        return np.zeros((), np.float32)

    def _through_product(
        self, op: Op, operand: int, grad: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The input's gradient for a MatMul or an Einsum that has a constant on either side."""
        other = self.constants.get(op.inputs[1 - operand]) if len(op.inputs) == 2 else None
        given, _, result = op.attrs.get("equation", "").replace(" ", "").partition("->")
        if other is not None and op.type == "MatMul" and min(other.ndim, len(shape)) > 1:
            before = other.mT @ grad if operand else grad @ other.mT
        elif other is not None and result:
            ours, theirs = given.split(",")[:: -1 if operand else 1]
            is_plain = set(ours) <= {*theirs, *result} and len({*ours} - {"."}) == len(
                ours.strip(".")
            )
            before = np.einsum(f"{result},{theirs}->{ours}", grad, other) if is_plain else grad[:0]
        else:
            return self._unknown(op)
        return before if before.shape == shape else self._unknown(op)

    def _through_interpolation(
        self, op: Op, grad: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The input's gradient for a Resize. Its matrix along each axis is measured by
        running it."""
        if any(name and name not in self.constants for name in op.inputs[1:]):
            return self._unknown(op)
        parameters = [self.constants.get(name) for name in op.inputs[1:]]
        for axis in (i for i in range(1, len(shape)) if shape[i] != grad.shape[i]):
            if (key := (op.name, axis, shape[axis])) not in self._matrices:
                spots = (
                    along(row, axis, len(shape)) for row in np.eye(shape[axis], dtype=np.float32)
                )
                inputs = ([np.broadcast_to(spot, (1, *shape[1:])), *parameters] for spot in spots)
                responses = (evaluate(op, given, self.sweep.c.opset)[0] for given in inputs)
                self._matrices[key] = np.array(
                    [y.swapaxes(axis, -1).reshape(-1, y.shape[axis])[0] for y in responses]
                )
            grad = (grad.swapaxes(axis, -1) @ self._matrices[key].T).swapaxes(axis, -1)
        return grad

    def _through_conv(
        self, op: Op, weight: np.ndarray, grad: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        attrs, name = dict(op.attrs), f"{op.name}/backward"
        if op.type == "Conv":
            # The same Conv with its kernel mirrored, on the gradient spread out by the stride.
            window, groups = (
                Window.of(op.attrs, shape[2:], weight.shape[2:]),
                op.attrs.get("group", 1),
            )
            if max(window.strides) > 1:
                spread = np.zeros(
                    (
                        *grad.shape[:2],
                        *((o - 1) * s + 1 for o, s in zip(window.out, window.strides, strict=True)),
                    ),
                    np.float32,
                )
                spatial(spread, (slice(None, None, s) for s in window.strides))[...] = grad
                grad = spread
            reaches = [(k - 1) * d for k, d in zip(window.kernel, window.dilations, strict=True)]
            weight = (
                weight.reshape(groups, -1, *weight.shape[1:])
                .swapaxes(1, 2)
                .reshape(shape[1], -1, *window.kernel)
            )
            weight = np.flip(weight, tuple(range(2, weight.ndim)))
            crops = [r - b for r, b in zip(reaches, window.before, strict=True)]
            ends = [
                max(n + b - g, 0)
                for n, b, g in zip(window.size, window.before, grad.shape[2:], strict=True)
            ]
            attrs = {
                "group": groups,
                "dilations": list(window.dilations),
                "pads": [max(c, 0) for c in crops] + ends,
            }
        else:
            attrs.pop("output_padding", None)
            attrs.pop("output_shape", None)
            crops = [0] * (len(shape) - 2)
        convolve = self.sweep.evaluator(
            Op("Conv", ["x", "w"], ["y"], attrs, name), {"w": weight}, changing=True
        )
        (before,) = convolve({"x": grad})
        before = spatial(
            before,
            (slice(max(-c, 0), max(-c, 0) + n) for c, n in zip(crops, shape[2:], strict=True)),
        )
        return before if before.shape == shape else self._unknown(op)
