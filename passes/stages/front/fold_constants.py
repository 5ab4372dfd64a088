"""Noise -> its mean;   what does not depend on the input's values -> a constant

The graph is walked once with concrete shapes, for two different sizes of its free dimensions. A
value that comes out the same for both is a constant, even if it was computed from a shape, as the
step of LSQ is. A dimension that differs is `FreeSize`. Afterwards no noise, Identity or constant
`If` is left, and each tensor has its type and, wherever ONNX can tell, its shape.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler import limits
from na_compiler.errors import ModelError
from na_compiler.graphs.evaluation_mode import NOISE, noise_mean
from na_compiler.graphs.oplist import compact
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import Compilation, FreeSize, describe, kind, to_op
from na_compiler.passes.analysis.propagate import (
    TensorInfo,
    Trial,
    propagate,
    too_large,
    unbroadcast,
)
from na_compiler.passes.analysis.size_tests import keep_size_tests


def fold_constants(c: Compilation) -> None:
    trials = propagate(c)
    keep_size_tests(c, trials)
    noise = sum(node.op in NOISE for node in c.graph.nodes)
    if noise:
        c.changes.append(f"removed {noise} noise source{'s' if noise > 1 else ''}")
    for tensor in c.graph.inputs:
        _annotate(tensor, trials)
    for node in list(c.graph.nodes):
        _rewrite(c, node, trials)
    c.tidy()
    for node in c.graph.nodes:
        _check_finite(node)


def _agreed(arrays: list[np.ndarray | None]) -> np.ndarray | None:
    """The tensor's value, if it is the same in every trial."""
    first, last = arrays[0], arrays[-1]
    if first is None or last is None or first.shape != last.shape:
        return None
    if first is last:
        return first
    a, b = unbroadcast(first), unbroadcast(last)
    same = np.allclose(a, b, rtol=1e-6, atol=0) if a.dtype.kind == "f" else (a == b).all()
    return first if same else None


def _annotate(tensor: gs.Variable, trials: list[Trial]) -> None:
    first, last = trials[0][tensor.name], trials[-1][tensor.name]
    tensor.dtype, tensor.shape = first.dtype, None
    if first.shape is not None and last.shape is not None and len(first.shape) == len(last.shape):
        sizes = zip(first.shape, last.shape, strict=True)
        tensor.shape = tuple(a if a == b else FreeSize(a) for a, b in sizes)


def _rewrite(c: Compilation, node: gs.Node, trials: list[Trial]) -> None:
    outputs = [tensor for tensor in node.outputs if tensor.name]
    values = [_agreed([trial[t.name].value for trial in trials]) for t in outputs]
    if all(array is not None for array in values):
        node.inputs, node.outputs = [], []
        for tensor, array in zip(outputs, values, strict=True):
            tensor.to_constant(array)
        return
    for tensor in outputs:
        _annotate(tensor, trials)
    if operator(node.op).elementwise:
        _shrink_operands(c, node, trials)
    for tensor in node.inputs:
        broadcast = isinstance(tensor, gs.Constant) and 0 in tensor.values.strides
        if broadcast and tensor.values.nbytes > limits.MAX_CONSTANT_BYTES:
            raise too_large(f"'{tensor.name}'")
    source = node.inputs[0] if node.inputs else gs.Variable.empty()
    if node.op == "Identity" or (node.op == "Cast" and source.dtype == outputs[0].dtype):
        c.replace(outputs[0], source)
        node.inputs.clear()
    elif node.op in NOISE:
        _keep_mean(c, node)
    elif kind(node) in (Kind.MOVE, Kind.MIX) and outputs[0].shape and source.shape:
        _fix_target(c, node, trials)


def _shrink_operands(c: Compilation, node: gs.Node, trials: list[Trial]) -> None:
    """x + zeros_like(x)  ->  x + 0, and likewise for every operand that merely broadcasts."""
    full = [trial[node.outputs[0].name].shape for trial in trials]
    if None in full or "uantizeLinear" in node.op:
        return

    def known(tensor: gs.Tensor) -> list[TensorInfo]:
        if isinstance(tensor, gs.Constant):
            return [TensorInfo.of(tensor.values)]
        return [trial.get(tensor.name, TensorInfo()) for trial in trials]

    operands = [known(tensor) for tensor in node.inputs]
    if not any([k.shape for k in o] == full and o[0].value is None for o in operands):
        return
    for i, operand in enumerate(operands):
        small = _agreed([None if k.value is None else compact(k.value) for k in operand])
        if small is not None and (len(operand) > 1 or small.shape != operand[0].shape):
            small = small.reshape(()) if small.size == 1 else small
            node.inputs[i] = c.constant(small, node.inputs[i].name, small.dtype)


def _keep_mean(c: Compilation, node: gs.Node) -> None:
    """Replace noise of a free shape by its mean, where something other than arithmetic reads it."""
    mean = c.constant(noise_mean(to_op(node)), node.name)
    shape = c.add("Shape", node.inputs, gs.Variable("", np.dtype(np.int64)), node.name)
    node.op, node.attrs, node.inputs = "Expand", {}, [mean, shape]


def _fix_target(c: Compilation, node: gs.Node, trials: list[Trial]) -> None:
    """Give a Reshape or Resize a constant target where its shape arithmetic allows one."""
    source, target = node.inputs[0], node.outputs[0]
    if node.op == "Reshape" and not isinstance(node.inputs[1], gs.Constant):
        if isinstance(source, gs.Constant) or trials[0][node.inputs[1].name].value is None:
            return
        dims = []
        for i, size in enumerate(target.shape):
            shapes = [(w[source.name].shape or (), w[target.name].shape or ()) for w in trials]
            copied = all(before[i : i + 1] == after[i : i + 1] for before, after in shapes)
            dims.append(size if not isinstance(size, FreeSize) else 0 if copied else -1)
        if dims.count(-1) <= 1:
            node.inputs[1] = c.constant(dims, f"{node.name}/shape", np.int64)
            node.attrs.pop("allowzero", None)
    elif node.op == "Resize" and len(node.inputs) == 4 and "axes" not in node.attrs:
        sizes = node.inputs[3]
        if not sizes.name or isinstance(sizes, gs.Constant) or isinstance(source, gs.Constant):
            return
        ratios = [np.divide(w[target.name].shape or (), w[source.name].shape or ()) for w in trials]
        if (ratios[0] == ratios[-1]).all() and (ratios[0] % 1 == 0).all():
            node.inputs = [*node.inputs[:2], c.constant(ratios[0], f"{node.name}/scales")]


def _check_finite(node: gs.Node) -> None:
    # An infinite bound or mask is meaningful; an infinite weight is not.
    strict = kind(node) is Kind.WEIGHTS or node.op == "BatchNormalization"
    for tensor in node.inputs:
        if isinstance(tensor, gs.Constant) and tensor.values.dtype == np.float32:
            values = tensor.values
            if not np.isfinite(values).all() if strict else np.isnan(values).any():
                raise ModelError(
                    f"'{tensor.name}' of {describe(node)} holds NaN or infinity; "
                    "training has diverged, so export an earlier checkpoint"
                )
