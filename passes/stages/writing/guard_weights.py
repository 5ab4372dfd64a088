"""DequantizeLinear(x) -> layer -> QuantizeLinear   becomes   (x - zero) * scale -> layer -> ...

A stock ONNX Runtime takes a layer between the two for a part of an 8-bit model, and rounds its
float weights to 8 bits, with one scale for all channels. It leaves plain arithmetic alone.
"""

from __future__ import annotations

import onnx
import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.graph import Compilation, has_weights, is_neurons, value


def guard_weights(c: Compilation) -> None:
    rounded, exposed = set[str](), set[str]()
    for node in reversed(list(c.graph.nodes)):
        inputs, outputs = ({t.name for t in each} for each in (node.inputs, node.outputs))
        if node.op == "QuantizeLinear":
            rounded |= inputs
        elif node.op == "DequantizeLinear":
            if outputs & exposed:
                _as_arithmetic(c, node)
        elif has_weights(node):
            exposed |= inputs if outputs & rounded else set()
        elif not is_neurons(node):
            rounded |= inputs if outputs & rounded else set()
            exposed |= inputs if outputs & exposed else set()
    c.tidy()


def _as_arithmetic(c: Compilation, node: gs.Node) -> None:
    scale, zero, y = value(node, 1), value(node, 2), node.outputs[0]
    if scale is None or scale.size > 1 or (len(node.inputs) > 2 and zero is None):
        return  # ONNX Runtime has no 8-bit kernel for such an input.
    x = c.add("Cast", node.inputs[:1], y, f"{node.name}/float", to=onnx.TensorProto.FLOAT)
    if zero is not None and zero.any():
        x = c.add("Sub", [x, c.constant(zero.item(), f"{node.name}/zero")], y, f"{node.name}/shift")
    node.op, node.attrs, node.inputs = "Mul", {}, [x, c.constant(scale.item(), node.name)]
