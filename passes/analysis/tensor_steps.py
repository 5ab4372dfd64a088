"""Finds the tensors that hold only multiples of a step, because a quantizer made them."""

from __future__ import annotations

import math

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import compact
from na_compiler.graphs.windows import Window
from na_compiler.operators.entry import Kind, along
from na_compiler.operators.execute import evaluate
from na_compiler.passes.analysis.graph import (
    Compilation,
    FreeSize,
    example_shape,
    kind,
    to_op,
    value,
    variables,
)
from na_compiler.passes.analysis.regions import RegionFinder
from na_compiler.passes.analysis.staircases import Staircase, recognise

_ONE = np.ones((), np.float32)
_FINEST = 2**10
"""The largest number by which a step may be divided, by a pool or to suit two steps at once."""


def find_steps(c: Compilation) -> dict[str, np.ndarray]:
    """The step of each such tensor, as an array that broadcasts to it."""
    finder, steps = RegionFinder(c), {}
    for end in finder.exits():
        region = finder.ending_at(end)
        for shape in recognise(region, c.opset) if region.rounds() else ():
            if isinstance(shape, Staircase):
                steps[shape.region.cuts[-1].name] = shape.step * shape.gain
    steps |= {t.name: _ONE for t in c.graph.inputs if t.dtype.kind in "biu"}
    for node in c.graph.nodes:
        for i, output in enumerate(node.outputs):
            if output.name in steps or output.shape is None or node.domain:
                continue
            if (step := _step_of(node, i, steps, c.opset)) is not None:
                steps[output.name] = step
    return {name: step for name, step in steps.items() if (np.isfinite(step) & (step > 0)).all()}


def _step_of(
    node: gs.Node, index: int, steps: dict[str, np.ndarray], opset: int
) -> np.ndarray | None:
    output = node.outputs[index]
    if node.op in ("Round", "Floor", "Ceil", "Sign") or np.dtype(output.dtype).kind in "biu":
        return _ONE
    if node.op == "DequantizeLinear":
        scale, integer = value(node, 1), "int" in str(node.inputs[0].dtype)
        if scale is None or scale.ndim > 1 or not integer:
            return None
        axis = node.attrs.get("axis", 1)
        return scale.reshape(()) if scale.size == 1 else along(scale, axis, len(output.shape))
    operands = node.inputs[1:] if node.op == "Where" else node.inputs
    known = [steps.get(tensor.name) for tensor in operands]
    if node.op in ("Add", "Sub", "Sum", "Min", "Max", "Clip", "Where"):
        parts = [
            np.abs(t.values) if isinstance(t, gs.Constant) else step
            for t, step in zip(operands, known, strict=True)
            if t.name
        ]
        return _common(parts)
    if node.op in ("Mul", "Div") and len(variables(node)) == 1:
        which = int(value(node, 0) is not None)
        step, factor = known[which], np.abs(node.inputs[1 - which].values)
        if step is None or (node.op == "Div" and which):
            return None
        with np.errstate(all="ignore"):
            return step * factor if node.op == "Mul" else step / factor
    if not known or known[0] is None:
        return None
    if node.op in ("Relu", "Abs", "Neg", "Cast"):
        return known[0]
    if kind(node) in (Kind.MOVE, Kind.MAX, Kind.MIX):
        return _moved(node, index, known, opset)
    return None


def _common(parts: list[np.ndarray | None]) -> np.ndarray | None:
    """A step of which all `parts` are integer multiples, if the smallest of them is one."""
    if any(part is None for part in parts):
        return None
    sizes = np.stack(np.broadcast_arrays(*parts))  # type: ignore[arg-type]
    sizes = np.where(np.isfinite(sizes), sizes, 0)
    step = np.where(sizes > 0, sizes, np.inf).min(0)
    ratios = sizes / step
    return step if (np.abs(ratios - np.rint(ratios)) < 1e-4).all() else None


def _moved(
    node: gs.Node, index: int, known: list[np.ndarray | None], opset: int
) -> np.ndarray | None:
    """The step of the output of a move or a pool, found by running the node on its inputs'
    steps."""
    x, y = node.inputs[0], node.outputs[index]
    count = len(node.inputs) if node.op == "Concat" else 1
    steps = [step for step in known[:count] if step is not None]
    divisor = divisor_of(node)
    if len(steps) < count or not 0 < divisor <= _FINEST or x.shape is None:
        return None
    if node.op == "Pad" and np.any(value(node, 2)):
        return None
    if all(step.size == 1 and step.item() == steps[0].item() for step in steps):
        return steps[0].reshape(()) / np.float32(divisor)
    parameters = [value(node, i) for i in range(count, len(node.inputs))]
    if any(t.name and p is None for t, p in zip(node.inputs[count:], parameters, strict=True)):
        return None
    full = [np.broadcast_to(s, example_shape(t)) for s, t in zip(steps, node.inputs, strict=False)]
    if kind(node) is Kind.MOVE:
        moved = evaluate(to_op(node), [*full, *parameters], opset)[index]
        moved = compact(np.where(moved > 0, moved, moved.max()))
    else:
        moved = compact(full[0]) / np.float32(divisor)
        if len(x.shape) != len(y.shape):
            return None
        if any(n > 1 and a != b for n, a, b in zip(moved.shape, x.shape, y.shape, strict=True)):
            return None
    varies_freely = any(
        n > 1 and isinstance(d, FreeSize) for n, d in zip(moved.shape, y.shape, strict=True)
    )
    return None if varies_freely else moved


def divisor_of(node: gs.Node) -> int:
    """The number that an averaging node divides by, or 0 if that is not one integer."""
    x, y = node.inputs[0].shape or (), node.outputs[0].shape
    if kind(node) is not Kind.MIX or node.op == "ReduceSum":
        return 1
    if node.op == "Resize":
        return int(node.attrs.get("mode", "nearest") == "nearest")
    if node.op == "AveragePool":
        window = Window.of(node.attrs, x[2:], node.attrs["kernel_shape"])
        divisors = window.divisor(bool(node.attrs.get("count_include_pad")))
        return math.lcm(*np.unique(divisors).astype(int))
    # The size of a free dimension is not known, so a fine step stands in.
    free = sum(isinstance(d, FreeSize) for d in x) > sum(isinstance(d, FreeSize) for d in y)
    return 64 if free else math.prod(x) // math.prod(y)
