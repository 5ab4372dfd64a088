"""What ONNX Runtime's optimiser has fused, and scikit-learn's operators that are linear.

A fused operator without weights, such as SkipLayerNormalization, needs no rule: it runs as it is.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.execute import evaluate
from na_compiler.passes.analysis.graph import to_op
from na_compiler.passes.lowering.builder import FLOAT, MICROSOFT, UNLISTED, Builder, Rule

_WINDOW = ("auto_pad", "dilations", "group", "kernel_shape", "pads", "strides")


def _activated(b: Builder, y: gs.Tensor) -> gs.Tensor:
    kind, given = b.attrs.get("activation"), b.attrs.get("activation_params", [])
    if kind == "Clip":
        return b("Clip", y, *given)
    named = dict(zip(("alpha", "beta"), given, strict=False))
    apart = b.picked("activation_alpha", "activation_beta", "activation_gamma")
    named |= {key.removeprefix("activation_"): number for key, number in apart.items()}
    return b(kind, y, **named) if kind else y


def _conv(b: Builder) -> gs.Tensor:
    *operands, summand = b.inputs(4)
    return _activated(b, b.plus(b("Conv", *operands, main=True, **b.picked(*_WINDOW)), summand))


def _gemm(b: Builder) -> gs.Tensor:
    attrs = b.picked("alpha", "beta", "transA", "transB")
    return _activated(b, b("Gemm", *b.inputs(3), main=True, **attrs))


def _matmul(b: Builder) -> gs.Tensor:
    def turned(x: gs.Tensor, side: str) -> gs.Tensor:
        if b.attrs.get(f"transBatch{side}"):
            x = b("Einsum", x, equation="i...j->...ij")
        return b("Einsum", x, equation="...ij->...ji") if b.attrs.get(f"trans{side}") else x

    y = b("MatMul", *map(turned, b.inputs(2), "AB"), main=True)
    return b("Mul", y, b.attrs.get("alpha", 1))


def _few_bits(b: Builder) -> gs.Tensor | None:
    """Lower a product with packed low-bit weights. Running it on an identity matrix unpacks
    them."""
    stored: list[Any] = [b.constant(i) for i in range(1, min(len(b.node.inputs), 5))]
    if any(a is None and t.name for a, t in zip(stored, b.node.inputs[1:], strict=False)):
        return None
    op = to_op(b.node)
    op = replace(op, inputs=op.inputs[:5], attrs={**op.attrs, "accuracy_level": 1})
    (weight,) = evaluate(op, [np.eye(b.attrs["K"], dtype=np.float32), *stored], b.c.opset)
    return b.plus(b("MatMul", b.node.inputs[0], weight, main=True), b.inputs(6)[5])


def _normalised_axes(b: Builder) -> list[int] | gs.Tensor:
    if (axis := b.attrs.get("axis", -1)) < 0:
        return list(range(axis, 0))
    return b("Range", np.array(axis), b("Size", b("Shape", b.node.inputs[0])), np.array(1))


def _size(b: Builder, x: gs.Tensor) -> gs.Tensor:
    power = b("ReduceMean", b("Mul", x, x), _normalised_axes(b))
    return b("Sqrt", b("Add", power, b.attrs.get("epsilon", 1e-5)))


def _layer_norm(b: Builder) -> list[gs.Tensor]:
    x, attrs = b.node.inputs[0], b.picked("axis", "epsilon")
    results = [b(b.node.op, *b.inputs(3), main=True, **attrs)]
    if b.reads_outputs_after(1):
        mean = b("ReduceMean", x, _normalised_axes(b))
        results += [b("Identity", mean), b("Reciprocal", _size(b, b("Sub", x, mean)))]
    return results


def _rms_norm(b: Builder) -> list[gs.Tensor]:
    x, gain = b.inputs(2)
    size = _size(b, x)
    return [b("Mul", b("Div", x, size), gain), b("Reciprocal", size)]


def _group_norm(b: Builder) -> gs.Tensor:
    """Lower GroupNormalization. Before opset 21, it has a gain and a bias for each group."""
    x, gain, bias = b.inputs(3)
    groups = b("Reshape", x, [0, b.attrs["num_groups"], -1])
    y = b("InstanceNormalization", groups, gain, bias, main=True, **b.picked("epsilon"))
    return b("Reshape", y, b("Shape", x))


def _scaler(b: Builder) -> gs.Tensor:
    offset, scale = (np.array(b.attrs[key], np.float32) for key in ("offset", "scale"))
    return b("Mul", b("Sub", b("Cast", b.node.inputs[0], to=FLOAT), offset), scale)


RULES: dict[tuple[str, str], Rule] = {
    (MICROSOFT, "FusedConv"): _conv,
    (MICROSOFT, "FusedGemm"): _gemm,
    (MICROSOFT, "FusedMatMul"): _matmul,
    (MICROSOFT, "TransposeMatMul"): _matmul,
    (MICROSOFT, "MatMulNBits"): _few_bits,
    (UNLISTED, "LayerNormalization"): _layer_norm,
    (UNLISTED, "SimplifiedLayerNormalization"): _rms_norm,
    (UNLISTED, "GroupNormalization"): _group_norm,
    ("ai.onnx.ml", "Scaler"): _scaler,
}
