"""Operators that have a simpler spelling  ->  that spelling

QONNX quantizers become arithmetic, fused and integer operators become the float operators that they
stand for, and what only acts in training (Dropout, BatchNorm on batch statistics) acts as it does
in evaluation. An operator of another domain that has no rule in `passes/lowering/` stays as it is.
"""

from __future__ import annotations

import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError, warn
from na_compiler.passes.analysis.graph import Compilation, describe
from na_compiler.passes.lowering import RULES
from na_compiler.passes.lowering.builder import follow


def lower(c: Compilation) -> None:
    nodes, c.graph.nodes = c.graph.nodes, []
    training = []
    for node in nodes:
        if _follows_rule(c, node):
            continue
        c.graph.nodes.append(node)
        contrib = node.domain == "com.microsoft"
        if node.domain == "ai.onnx" or (
            contrib and node.op in ("QuantizeLinear", "DequantizeLinear")
        ):
            node.domain = None
            c.opset = max(c.opset, 21) if contrib else c.opset
        if node.op == "Dropout" and not any(mask.outputs for mask in node.outputs[1:]):
            node.op, node.attrs, node.inputs = "Identity", {}, node.inputs[:1]
        elif node.op == "BatchNormalization":
            training += [node] if node.attrs.pop("training_mode", 0) else []
        elif node.op != "MaxPool" or any(t.outputs or c.is_output(t) for t in node.outputs[1:]):
            continue
        node.outputs = node.outputs[:1]
    if training:
        warn(f"{describe(training[0])} was exported in training mode; using its running statistics")
    if c.unrounded:
        c.changes.append(f"left out the rounding of {len(c.unrounded)} dynamic quantizer(s)")


def _follows_rule(c: Compilation, node: gs.Node) -> bool:
    if node.domain == "com.microsoft.nchwc":
        raise ModelError(
            f"{describe(node)} has weights reordered for one kind of CPU; use the model as it was "
            "before ONNX Runtime optimised it, or save it at the level ORT_ENABLE_EXTENDED"
        )
    return follow(
        c, node, RULES.get(("" if node.domain in (None, "ai.onnx") else node.domain, node.op))
    )
