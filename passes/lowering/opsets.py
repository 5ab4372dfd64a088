"""Bringing a model to another opset, with repairs where onnx's converter changes its meaning."""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper, version_converter

from na_compiler.graphs.evaluation_mode import all_nodes
from na_compiler.graphs.modelfile import subgraphs
from na_compiler.graphs.oplist import Op

CEIL_MODE_OPSET = 22
"""The first opset in which onnx infers the same windows for ceil_mode as runtimes compute."""


def needs_new_ceil_mode(model: onnx.ModelProto) -> bool:
    """True if a pool needs that opset. CUDA lacks its MaxPool, so padding is used instead where
    possible."""
    needed = False
    for node in all_nodes(model):
        if not any(a.name == "ceil_mode" and a.i for a in node.attribute):
            continue
        attrs = Op.from_proto(node).attrs
        kernel, rank = np.array(attrs["kernel_shape"]), len(attrs["kernel_shape"])
        pads, strides = (
            attrs.get("pads", [0] * 2 * rank),
            np.array(attrs.get("strides", [1] * rank)),
        )
        plain = attrs.get("auto_pad", "NOTSET") == "NOTSET"
        if plain and (strides + pads[rank:] <= kernel).all():
            continue  # No window can start in the padding.
        if plain and set(attrs.get("dilations", [1])) == {1} and not attrs.get("count_include_pad"):
            after = np.minimum(strides - 1 + pads[rank:], kernel - 1).tolist()
            _set(node, ceil_mode=0, pads=[*pads[:rank], *after])
        else:
            needed = True
    return needed


def converted(model: onnx.ModelProto, opset: int, target: int) -> onnx.ModelProto:
    del model.graph.value_info[:]
    for graph in (model.graph, *subgraphs(model.graph.node)):
        for i in reversed(range(len(graph.node))):
            if opset < 13 and graph.node[i].op_type == "Hardmax":
                for part in reversed(_on_rows(graph.node.pop(i))):
                    graph.node.insert(i, part)
    for node in all_nodes(model):
        attrs = Op.from_proto(node).attrs if node.op_type == "Resize" else {}
        if attrs.get("coordinate_transformation_mode") == "tf_half_pixel_for_nn":
            floors = attrs.get("nearest_mode") == "floor"
            nearest = "round_prefer_ceil" if floors else "ceil"
            _set(node, coordinate_transformation_mode="half_pixel", nearest_mode=nearest)
    if opset < target == CEIL_MODE_OPSET:
        # That opset changed no result, and the converter trips over its own earlier shapes.
        model = version_converter.convert_version(model, target - 1)
        del model.graph.value_info[:]
        next(
            entry for entry in model.opset_import if entry.domain in ("", "ai.onnx")
        ).version = target
    else:
        model = version_converter.convert_version(model, target)
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    stored |= {n.output[0]: n.attribute[0].t for n in all_nodes(model) if n.op_type == "Constant"}
    for node in all_nodes(model):
        if opset < 11 and node.op_type == "Resize":
            scales = stored.get(node.input[2])
            shrinks = scales is not None and (numpy_helper.to_array(scales) < 1).any()
            nearest = "ceil" if shrinks else "floor"
            _set(node, coordinate_transformation_mode="asymmetric", nearest_mode=nearest)
    return model


def _on_rows(node: onnx.NodeProto) -> list[onnx.NodeProto]:
    """Rewrite a Softmax from before opset 13, which treated all axes from `axis` on as one."""
    (x,), (y,), axis = node.input, node.output, Op.from_proto(node).attrs.get("axis", 1)
    return [
        helper.make_node("Shape", [x], [f"{y}/shape"]),
        helper.make_node("Flatten", [x], [f"{y}/rows"], axis=axis),
        helper.make_node(node.op_type, [f"{y}/rows"], [f"{y}/flat"], node.name, axis=1),
        helper.make_node("Reshape", [f"{y}/flat", f"{y}/shape"], [y]),
    ]


def _set(node: onnx.NodeProto, **attrs: Any) -> None:
    kept = [attribute for attribute in node.attribute if attribute.name not in attrs]
    changed = helper.make_node("", [], [], **attrs)
    changed.attribute.extend(kept)
    node.ClearField("attribute")
    node.attribute.extend(changed.attribute)
