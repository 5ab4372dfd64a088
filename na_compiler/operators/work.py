"""How much arithmetic an operator does, given the shapes of its tensors."""

from __future__ import annotations

import math
import string
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from na_compiler.graphs.oplist import Op
from na_compiler.graphs.windows import Window
from na_compiler.operators.entry import Attrs, Kind
from na_compiler.operators.fan_out import sum_over_windows
from na_compiler.operators.table import operator

Shapes = Mapping[str, tuple[int, ...]]
_HIDING = ("LSTM", "GRU", "RNN", "DeformConv")
_FOREIGN_HIDING = ("LSTM", "Attention", "MatMul", "Gemm", "Conv", "MoE", "Linear", "SVM")
"""Parts of the names of other domains' operators that multiply by weights."""


def is_product(op: Op) -> bool:
    """True if `op` multiplies its operands and sums over an axis."""
    return operator(op.type).kind is Kind.WEIGHTS and not op.domain and len(op.inputs) > 1


def hides_weights(op: Op) -> bool:
    """True if `op` has layers of weights inside, where no neuron can be put."""
    if op.domain:
        return any(part in op.type for part in _FOREIGN_HIDING) and not op.type.startswith("QLin")
    return op.type in _HIDING


def multiply_accumulates(op: Op, shapes: Shapes) -> float:
    """The multiply-accumulates of `op`, not counting products with zero padding."""
    if is_product(op):
        return float(connections(op, 0, shapes).sum())
    if not hides_weights(op):
        return 0
    x, *others = (shapes.get(name, ()) for name in op.inputs)
    if "Conv" in op.type:
        return math.prod(shapes[op.output]) * math.prod(others[0][1:])
    if "Attention" in op.type and not any(len(shape) == 2 and x[-1] in shape for shape in others):
        return 2 * math.prod(x) * x[1]
    matrices = others[:2] if op.type in _HIDING else others
    return math.prod(x[:-1]) * sum(math.prod(shape) for shape in matrices if len(shape) > 1)


def fan_in(op: Op, shapes: Shapes) -> int:
    """The most products that one output element of a layer adds up."""
    if op.type == "Conv":
        return math.prod(shapes[op.inputs[1]][1:])
    return math.ceil(multiply_accumulates(op, shapes) / max(math.prod(shapes[op.output]), 1))


def float_operations(op: Op, shapes: Shapes) -> int:
    """The arithmetic other than multiply-accumulates, comparisons included."""
    known = operator(op.type)
    if known.kind in (Kind.MOVE, Kind.SHAPE, Kind.WEIGHTS) or op.type == "ConstantOfShape":
        return 0
    sizes = [math.prod(shapes[name]) for name in op.outputs if name]
    if "kernel_shape" in op.attrs and not hides_weights(op):
        return sizes[0] * math.prod(op.attrs["kernel_shape"])
    if known.kind in (Kind.MIX, Kind.MAX) or op.type.startswith(("Reduce", "Arg")):
        sizes.append(math.prod(shapes[op.inputs[0]]))
    return max(sizes) * known.work


def connections(op: Op, operand: int, shapes: Shapes) -> np.ndarray:
    """For each element of an operand of a product, the multiplications that it is in."""
    given = [shapes[name] for name in op.inputs if name]
    x, y = shapes[op.inputs[operand]], shapes[op.output]
    if op.type not in ("Conv", "ConvTranspose"):
        total = (
            _einsum_products(op.attrs["equation"], given)
            if op.type == "Einsum"
            else math.prod(y) * given[0][0 if op.attrs.get("transA") else -1]
        )
        return np.broadcast_to(total / max(math.prod(x), 1), x)
    if operand:
        return np.broadcast_to(connections(op, 0, shapes).sum() / math.prod(x), x)
    kernel, per_group = given[1][2:], y[1] // op.attrs.get("group", 1)
    if op.type == "Conv":
        hits = sum_over_windows(Window.of(op.attrs, x[2:], kernel), np.ones((1, 1, *y[2:])))
    else:  # Its transpose is the Conv with the same attributes.
        window = replace(Window.of(_with_pads(op, x, y, kernel), y[2:], kernel), out=x[2:])
        hits = np.sum(window.taps(np.ones((1, 1, *y[2:]))), 0)
    return np.broadcast_to(hits * per_group, x)


def _with_pads(op: Op, x: tuple[int, ...], y: tuple[int, ...], kernel: tuple[int, ...]) -> Attrs:
    """A ConvTranspose's attributes, with the padding that its output's shape implies."""
    mode, rank = op.attrs.get("auto_pad", "NOTSET"), len(kernel)
    if "output_shape" not in op.attrs and "SAME" not in mode:
        return op.attrs
    strides, dilations = (
        np.array(op.attrs.get(key, [1] * rank)) for key in ("strides", "dilations")
    )
    full = strides * (np.array(x[2:]) - 1) + dilations * (np.array(kernel) - 1) + 1
    total = np.maximum(full + op.attrs.get("output_padding", 0) - y[2:], 0)
    before = total // 2 if mode == "SAME_UPPER" else total - total // 2
    return {
        **op.attrs,
        "auto_pad": "NOTSET",
        "pads": [*before.tolist(), *(total - before).tolist()],
    }


def _einsum_products(equation: str, shapes: list[tuple[int, ...]]) -> int:
    """The multiplications of an Einsum, which has one for each combination of its indices."""
    sizes: dict[str, int] = {}
    terms = equation.replace(" ", "").partition("->")[0].split(",")
    for term, shape in zip(terms, shapes, strict=True):
        hidden = string.digits[: len(shape) - len(term.replace("...", ""))][::-1]
        for label, size in zip(term.replace("...", hidden), shape, strict=True):
            sizes[label] = max(size, sizes.get(label, 1))
    return math.prod(sizes.values())
