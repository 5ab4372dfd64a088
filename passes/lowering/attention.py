"""ONNX Runtime's fused attention, opened so that neurons can stand before its products.

These rules need their inputs' shapes. A variant with a cache of past keys, rotary positions or a
rare kind of mask is left fused, in floating point.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.passes.lowering.builder import FLOAT, MICROSOFT, Builder, Rule

_LOWEST = float(np.finfo(np.float32).min)


def _positions(b: Builder, scores: gs.Tensor, axis: int) -> gs.Tensor:
    size = b("Squeeze", b("Shape", scores, start=axis, end=axis + 1))
    return b("Range", np.array(0), size, np.array(1))


def _by_token(b: Builder, x: gs.Tensor) -> gs.Tensor:
    if len(x.shape or ()) == 4:
        return b("Transpose", x, perm=[0, 2, 1, 3])
    return b("Reshape", x, [0, 0, b.attrs["num_heads"], -1])


def _is_usual(mask: gs.Tensor | None, x: gs.Tensor) -> bool:
    """True for a mask of lengths, or of the shape [batch, keys] or [batch, queries, keys]."""
    return mask is None or (0 < len(mask.shape or ()) <= 3 and mask.shape[0] == x.shape[0])


def _attend(
    b: Builder, projected: list[gs.Tensor], mask: gs.Tensor | None, bias: gs.Tensor | None
) -> gs.Tensor:
    """Write attention itself. Its operands are [batch, sequence, heads x width], or split
    by head."""
    orders = ([0, 2, 1, 3], [0, 2, 3, 1], [0, 2, 1, 3])
    q, k, v = (
        b("Transpose", _by_token(b, x), perm=order)
        for x, order in zip(projected, orders, strict=True)
    )
    width = b("Cast", b("Shape", q, start=3), to=FLOAT)
    scale = b.attrs.get("scale") or b("Reciprocal", b("Sqrt", width))
    scores = b.plus(b("Mul", b("MatMul", q, k), scale), bias)
    keys = _positions(b, scores, 3)
    if mask is not None:
        marks = b("Cast", b("Unsqueeze", mask, list(range(1, 5 - len(mask.shape)))), to=7)
        seen = b("Less", keys if len(mask.shape) == 1 else np.array(0), marks)
        scores = b("Add", scores, b("Where", seen, 0, b.attrs.get("mask_filter_value", -10000)))
    if b.attrs.get("unidirectional"):
        earlier = b("LessOrEqual", keys, b("Unsqueeze", _positions(b, scores, 2), [1]))
        scores = b("Where", earlier, scores, _LOWEST)
    mixed = b("MatMul", b("Softmax", scores, axis=-1), v)
    return b("Reshape", b("Transpose", mixed, perm=[0, 2, 1, 3]), [0, 0, -1])


def _thirds(b: Builder, x: gs.Tensor, total: int) -> list[gs.Tensor]:
    ends = np.cumsum([0, *b.attrs.get("qkv_hidden_sizes", [total // 3] * 3)]).tolist()
    return [b("Slice", x, ends[i : i + 1], ends[i + 1 : i + 2], [-1]) for i in range(3)]


def _with_weights(b: Builder) -> gs.Tensor | None:
    x, weight, bias, mask, past, attention_bias = b.inputs(6)
    stored = b.constant(1)
    if stored is None or past is not None or b.attrs.get("do_rotary") or b.reads_outputs_after(1):
        return None
    if not _is_usual(mask, x):
        return None
    projected = b.plus(b("MatMul", x, weight, main=True), bias)
    return _attend(b, _thirds(b, projected, stored.shape[1]), mask, attention_bias)


def _multi_head(b: Builder) -> gs.Tensor | None:
    *projected, bias, mask, attention_bias, past = b.inputs(7)
    if any(x is None for x in projected) or past is not None or b.reads_outputs_after(1):
        return None
    ranks = [len(x.shape or ()) for x in projected]
    if ranks not in ([3, 3, 3], [3, 4, 4]) or not _is_usual(mask, projected[0]):
        return None
    if b.attrs.get("unidirectional") and projected[0].shape[1] != projected[1].shape[-2]:
        return None
    if bias is not None:  # Keys and values that are already split by head include their bias.
        width = b("Shape", projected[0], start=2)
        cuts = [[0], width, b("Add", width, width), [2**31]]
        projected = [
            x if ranks[i] == 4 else b("Add", x, b("Slice", bias, *cuts[i : i + 2]))
            for i, x in enumerate(projected)
        ]
    return _attend(b, projected, mask, attention_bias)


RULES: dict[tuple[str, str], Rule] = {
    (MICROSOFT, "Attention"): _with_weights,
    (MICROSOFT, "MultiHeadAttention"): _multi_head,
}
