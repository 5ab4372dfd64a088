"""Attention(q, k, v)  ->  the matrix products and Softmax that define it

Its definition depends on its inputs' shapes, so this follows the first round of constant folding.
Afterwards neurons can stand before its two products.
"""

from __future__ import annotations

import functools

import numpy as np
import onnx
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import Op, Port
from na_compiler.operators.execute import in_onnx_runtime
from na_compiler.passes.analysis.graph import Compilation, to_op
from na_compiler.passes.lowering.attention import RULES
from na_compiler.passes.lowering.builder import follow
from na_compiler.passes.stages.front.fold_constants import fold_constants

_LOWEST = np.finfo(np.float32).min


def open_attention(c: Compilation) -> None:
    nodes, c.graph.nodes, opened = c.graph.nodes, [], False
    for node in nodes:
        if node.op == "Attention" and not node.domain:
            c.graph.nodes += _definition(c, node)
        elif not follow(c, node, RULES.get((node.domain, node.op))):
            c.graph.nodes.append(node)
            continue
        opened = True
    if opened:
        fold_constants(c)


def _definition(c: Compilation, node: gs.Node) -> list[gs.Node]:
    schema, proto = onnx.defs.get_schema(node.op, c.opset), to_op(node).to_proto()
    types = [
        Port(t.name, t.dtype, t.shape and (None,) * len(t.shape)).to_proto().type
        if t.name
        else onnx.TypeProto()
        for t in node.inputs
    ]
    function = onnx.FunctionProto.FromString(
        schema.get_context_dependent_function(  # type: ignore[attr-defined]
            proto.SerializeToString(), [kind.SerializeToString() for kind in types]
        )
    )
    given = {name: attribute.default_value for name, attribute in schema.attributes.items()}
    given |= {attribute.name: attribute for attribute in proto.attribute}
    tensors = dict(zip(function.input, node.inputs, strict=False))
    tensors |= {name: t for name, t in zip(function.output, node.outputs, strict=False) if t.name}
    node.inputs, node.outputs = [], []

    def tensor(name: str) -> gs.Tensor:
        if name not in tensors:
            tensors[name] = gs.Variable(c.names(f"{node.name}/{name}") if name else "")
        return tensors[name]

    parts = []
    for inner in function.node:
        for attribute in inner.attribute:
            if attribute.ref_attr_name:
                name = attribute.name
                attribute.CopyFrom(given[attribute.ref_attr_name])
                attribute.name = name
        op = Op.from_proto(inner)
        ends = (list(map(tensor, names)) for names in (op.inputs, op.outputs))
        parts.append(gs.Node(op.type, c.names(f"{node.name}/{op.type}"), dict(op.attrs), *ends))
        if op.outputs == ["RowAllMasked"] and _lowest_hides_a_row(c.opset):
            parts[-1].op, parts[-1].inputs[1] = "LessOrEqual", c.constant(_LOWEST, parts[-1].name)
    return parts


@functools.cache
def _lowest_hides_a_row(opset: int) -> bool:
    """True if ONNX Runtime gives 0 for a row that the lowest float masks, as ONNX does for -inf."""
    x, op = np.ones((1, 1, 1, 2), np.float32), Op("Attention", list("qkvm"), ["y"])
    return not in_onnx_runtime(op, [x, x, x, np.full((1, 1), _LOWEST)], opset)[0].any()
