"""W2 * neurons[th](W1 x + b1)  ->  (th W2) * neurons[1]((W1 / th) x + b1 / th)

Forwards, each layer's `th` travels with its spikes, with any constant scale and offset that it
meets, until weights absorb it; where none can, as on a skip connection, it becomes a gain.
Backwards, `1 / th` travels up from each layer of neurons. Afterwards all thresholds are 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.entry import Kind
from na_compiler.operators.execute import evaluate
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.affine import is_layer, per_channel, scale_input, scale_output
from na_compiler.passes.analysis.graph import (
    Compilation,
    FreeSize,
    example_shape,
    kind,
    producer,
    to_op,
    value,
)
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.stages.front.fold_affine import apply_affine

_ONE, _ZERO = np.ones((), np.float32), np.zeros((), np.float32)
_PASSING = (Kind.MOVE, Kind.MIX, Kind.MAX)


@dataclass(frozen=True)
class PendingAffine:
    """A scale and an offset that are not folded in yet: the source's tensor is `scale * base +
    offset`."""

    base: gs.Tensor
    scale: np.ndarray = field(default_factory=lambda: _ONE)
    offset: np.ndarray = field(default_factory=lambda: _ZERO)


def fold_thresholds(c: Compilation) -> None:
    layers = ((node.outputs[0], node.attrs["layer"]) for node in c.neurons())
    spikes = {y.name: PendingAffine(y, layer.unit * layer.gain) for y, layer in layers}
    fold_forwards(c, Timing(c).step, spikes, carry)
    c.tidy()
    for node in c.neurons():
        node.inputs[0] = _scaled(c, node.inputs[0], 1 / node.attrs["layer"].unit, node.name)
        node.attrs["layer"].folded = True
    c.tidy()


def fold_forwards(
    c: Compilation,
    within: list[gs.Node],
    pending: dict[str, PendingAffine],
    rule: Callable[..., bool],
) -> None:
    """Move the `pending` scales and offsets on, through the nodes `within`, by a rule like
    `carry`."""
    names = {node.name for node in within}
    for node in list(c.graph.nodes):
        affines = {i: pending[t.name] for i, t in enumerate(node.inputs) if t.name in pending}
        if affines and not (node.name in names and rule(c, node, affines, pending)):
            for i, affine in affines.items():
                node.inputs[i] = (
                    affine.base if kind(node) is Kind.SHAPE else _applied(c, affine, node.name)
                )
    c.graph.outputs = [
        _applied(c, pending[t.name], t.name) if t.name in pending else t for t in c.graph.outputs
    ]


def _applied(c: Compilation, affine: PendingAffine, name: str) -> gs.Variable:
    gained = c.add(
        "Mul",
        [affine.base, c.constant(affine.scale, f"{name}/gain/by")],
        affine.base,
        f"{name}/gain",
    )
    return apply_affine(c, gained, None, affine.offset, name, shared=True)


def carry(
    c: Compilation,
    node: gs.Node,
    affines: dict[int, PendingAffine],
    pending: dict[str, PendingAffine],
) -> bool:
    """Move the pending scales past `node`, or into its weights, if that keeps the function."""
    affine, output, constant = affines.get(0), node.outputs[0], value(node, 1)
    if (
        affine
        and node.op in ("Mul", "Add")
        and constant is not None
        and output.shape == affine.base.shape
    ):
        if node.op == "Mul":
            pending[output.name] = PendingAffine(
                affine.base, affine.scale * constant, affine.offset * constant
            )
        else:
            pending[output.name] = replace(affine, offset=affine.offset + constant)
        return True
    if affine and is_layer(node):
        return _absorb(c, node, affine)
    if kind(node) not in _PASSING or (carried := _through(c, node, affines)) is None:
        return False
    for i, affine in affines.items():
        node.inputs[i] = affine.base
    pending.update((affine.base.name, affine) for affine in carried)
    return True


def _absorb(c: Compilation, node: gs.Node, affine: PendingAffine) -> bool:
    output, extra = node.outputs[0], _ZERO
    if affine.base.shape is None:
        return False
    if affine.offset.any():
        # Zero padding hides the offset from the border, so the bias may become a map.
        offsets = np.broadcast_to(affine.offset, example_shape(affine.base))
        unbiased = replace(to_op(node), inputs=["x", "weight"])
        (response,) = evaluate(unbiased, [offsets, value(node, 1)], c.opset)
        if (summary := summarise(response, output)) is None:
            return False
        extra = summary
    if not scale_input(c, node, affine.scale):
        return False
    node.inputs[0] = affine.base
    if extra.any():
        c.replace(output, apply_affine(c, output, None, extra, node.name, shared=False))
    return True


def _is_homogeneous(node: gs.Node) -> bool:
    """True if node(k x) = k node(x) for every k > 0. Padding with a constant is the exception."""
    if node.op == "Pad" and len(node.inputs) > 2 and node.inputs[2].name:
        return (fill := value(node, 2)) is not None and not fill.any()
    return kind(node) in _PASSING and not node.attrs.get("extrapolation_value")


def _through(
    c: Compilation, node: gs.Node, affines: dict[int, PendingAffine]
) -> list[PendingAffine] | None:
    """The pending scales on the outputs of a node that moves, averages or takes a maximum.

    The node itself is run on the scales, and the result is kept only if it holds on a probe.
    """
    if not _is_homogeneous(node):
        return None
    count = len(node.inputs) if operator(node.op).operands is None else 1
    operands = [affines.get(i, PendingAffine(node.inputs[i])) for i in range(count)]
    scale = operands[0].scale
    if (
        scale.size == 1
        and scale.item() > 0
        and all(
            d.scale.size == 1 and d.scale.item() == scale.item() and not d.offset.any()
            for d in operands
        )
    ):
        return [PendingAffine(output, scale.reshape(())) for output in node.outputs]
    parameters = [value(node, i) for i in range(count, len(node.inputs))]
    unknown = any(
        t.name and p is None for t, p in zip(node.inputs[count:], parameters, strict=True)
    )
    if unknown or any(t.shape is None for t in (*node.outputs, *(d.base for d in operands))):
        return None
    op, rng = c.reference.swapped.get(node.name, to_op(node)), np.random.default_rng(0)
    shapes = [example_shape(affine.base) for affine in operands]

    def run(arrays: list[np.ndarray]) -> list[np.ndarray]:
        full = [
            np.broadcast_to(a, shape).astype(np.float32)
            for a, shape in zip(arrays, shapes, strict=True)
        ]
        return evaluate(op, [*full, *parameters], c.opset)

    probes = [rng.random(shape, np.float32) for shape in shapes]
    results = zip(
        node.outputs,
        run([_ONE] * count),
        run([d.scale for d in operands]),
        run([d.offset for d in operands]),
        run(probes),
        run([d.scale * x + d.offset for d, x in zip(operands, probes, strict=True)]),
        strict=True,
    )
    carried = []
    for output, ones, scales, offsets, plain, wanted in results:
        ratio = np.divide(scales, ones, out=np.full_like(scales, np.nan), where=ones != 0)
        new_scale, new_offset = summarise(ratio, output), summarise(offsets, output)
        if new_scale is None or new_offset is None:
            return None
        slack = 1e-5 * (np.abs(new_scale * ones) + np.abs(new_offset))
        if not (np.abs(new_scale * plain + new_offset - wanted) <= slack).all():
            return None
        carried.append(PendingAffine(output, new_scale, new_offset))
    return carried


def summarise(array: np.ndarray, tensor: gs.Tensor) -> np.ndarray | None:
    """`array` as a constant that broadcasts to `tensor` at any size. NaN is "any value"."""
    for axis, size in enumerate(tensor.shape):
        high, low = (f.reduce(array, axis, keepdims=True) for f in (np.fmax, np.fmin))
        if not (high - low > 2e-6 * np.maximum(np.abs(high), np.abs(low))).any():
            array = high
        elif isinstance(size, FreeSize):
            return None
    return np.nan_to_num(array, nan=1)


def _scaled(
    c: Compilation, x: gs.Tensor, factor: np.ndarray, name: str, depth: int = 64
) -> gs.Tensor:
    """A tensor that is `factor * x`: `x` itself, changed at its source, if it has one reader."""
    if isinstance(x, gs.Constant):
        return c.constant(x.values * factor, x.name)
    node = producer(x)
    if node is not None and depth and c.only_reader(x) is not None:
        if is_layer(node) and scale_output(c, node, factor):
            return x
        if targets := _targets(node, factor):
            for i, inner in targets.items():
                node.inputs[i] = _scaled(c, node.inputs[i], inner, name, depth - 1)
            return x
    return c.add("Mul", [x, c.constant(factor, f"{name}/scale/by")], x, f"{name}/scale")


def _targets(node: gs.Node, factor: np.ndarray) -> dict[int, np.ndarray]:
    """The inputs to scale, and by what, so that the node's output is scaled by `factor`."""
    output = node.outputs[0]
    if node.op == "Mul" and value(node, 1) is not None:
        return {1: factor}
    if kind(node) is Kind.SUM:
        alike = all(isinstance(t, gs.Constant) or t.shape == output.shape for t in node.inputs)
        return dict.fromkeys(range(len(node.inputs)), factor) if alike or not factor.ndim else {}
    if not _is_homogeneous(node) or len(node.outputs) > 1:
        return {}
    if not factor.ndim:
        return dict.fromkeys(range(len(node.inputs) if node.op == "Concat" else 1), factor)
    if node.op == "Transpose" and "perm" in node.attrs:
        return {0: factor.transpose(np.argsort(node.attrs["perm"]))}
    return {0: factor} if "Pool" in node.op and per_channel(factor, output, 1) is not None else {}
