"""BatchNorm(W x + b)  ->  (k W) x + k (b - mean) + beta,   where k = gamma / sqrt(var + eps)

The same for any constant scale or offset after a layer. Afterwards no BatchNorm with constant
parameters is left: one that follows no layer is a Mul and an Add. A matrix product of a batch of
vectors is a Gemm with weights [out, in], and arithmetic with a constant is `x * k` or `x + k`.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError
from na_compiler.operators.entry import along
from na_compiler.passes.analysis.affine import is_layer, scale_output, set_input, shift_output
from na_compiler.passes.analysis.graph import Compilation, describe, producer, value, variables


def fold_affine(c: Compilation) -> None:
    for node in list(c.graph.nodes):
        if node.op in ("Gemm", "MatMul"):
            _to_gemm(c, _without_term(c, node))
        elif terms := _as_affine(node):
            x, scale, offset = terms
            output = node.outputs[0]
            node.inputs.clear()
            c.replace(
                output,
                apply_affine(c, x, scale, offset, node.name, c.is_output(x) or bool(x.outputs)),
            )
    c.tidy()


def apply_affine(
    c: Compilation,
    x: gs.Variable,
    scale: np.ndarray | None,
    offset: np.ndarray | None,
    name: str,
    shared: bool,
) -> gs.Variable:
    """scale * x + offset: in the layer that makes `x`, unless `x` is shared, or else as nodes."""
    for op, constant, neutral, fold in (
        ("Mul", scale, 1, scale_output),
        ("Add", offset, 0, shift_output),
    ):
        if constant is None or (constant == neutral).all():
            continue
        if shared or not is_layer(producer(x)) or not fold(c, producer(x), constant):
            x = c.add(op, [x, c.constant(constant, f"{name}/{op}/by")], x, f"{name}/{op}")
    return x


def _as_affine(node: gs.Node) -> tuple[gs.Variable, np.ndarray | None, np.ndarray | None] | None:
    operands, output = variables(node), node.outputs[0]
    if len(operands) != 1 or output.dtype != np.float32 or output.shape is None:
        return None
    x = operands[0]
    if x.shape != output.shape:
        return None
    first, minus = node.inputs[0] is x, np.array(-1, np.float32)
    if node.op == "BatchNormalization" and first:
        gamma, beta, mean, variance = (t.values.astype(np.float64) for t in node.inputs[1:])
        variance = variance + node.attrs.get("epsilon", 1e-5)
        if (variance <= 0).any():
            raise ModelError(f"{describe(node)} has a variance of zero or less; export it again")
        scale = gamma / np.sqrt(variance)
        return x, along(scale, 1, len(x.shape)), along(beta - mean * scale, 1, len(x.shape))
    if node.op == "Neg":
        return x, minus, None
    constant = value(node, int(first))
    if constant is None or node.op not in ("Mul", "Div", "Add", "Sub"):
        return None
    if node.op == "Div":
        return (x, 1 / constant.astype(np.float64), None) if first and constant.all() else None
    if node.op == "Sub":
        return (x, None, -constant) if first else (x, minus, constant)
    return (x, constant, None) if node.op == "Mul" else (x, None, constant)


def _without_term(c: Compilation, node: gs.Node) -> gs.Node:
    """Gemm(a, b, c)  ->  Gemm(a, b) + c, where c is not the bias of a plain layer."""
    if len(node.inputs) < 3 or not node.inputs[2].name:
        return node
    if value(node, 2) is None or value(node, 1) is None or node.attrs.get("transA"):
        term, output, beta = node.inputs.pop(), node.outputs[0], node.attrs.pop("beta", 1)
        if beta != 1:
            term = c.add("Mul", [term, c.constant(beta, node.name)], term, f"{node.name}/beta")
        c.replace(output, c.add("Add", [output, term], output, f"{node.name}/Add"))
    return node


def _to_gemm(c: Compilation, node: gs.Node) -> None:
    weight, bias, attrs = value(node, 1), value(node, 2), node.attrs
    if weight is None or weight.ndim != 2 or weight.dtype != np.float32 or attrs.get("transA"):
        return
    if len(node.inputs[0].shape or ()) != 2 or (len(variables(node)) > 1):
        return
    if not attrs.get("transB") or attrs.get("alpha", 1) != 1:
        weight = weight if attrs.get("transB") else weight.T
        set_input(c, node, 1, np.ascontiguousarray(weight * np.float32(attrs.get("alpha", 1))))
    node.op, node.attrs, node.inputs = "Gemm", {"transB": 1}, node.inputs[:2]
    if bias is not None:
        output = node.outputs[0]
        c.replace(
            output, apply_affine(c, output, None, bias * attrs.get("beta", 1), node.name, False)
        )
