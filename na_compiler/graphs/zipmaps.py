"""scikit-learn's ZipMap, which turns an output's rows into dictionaries.

All other code sees the tensor that goes into it. The compiled file gets its ZipMaps back, so that
it has the source's outputs.
"""

from __future__ import annotations

import copy

import onnx
from onnx import helper

from na_compiler.graphs.oplist import Names

ZipMaps = list[tuple[onnx.NodeProto, onnx.ValueInfoProto]]
_DOMAIN = "ai.onnx.ml"


def take_out(graph: onnx.GraphProto) -> ZipMaps:
    outputs, found = {info.name: info for info in graph.output}, []
    for node in graph.node:
        if (node.domain, node.op_type) == (_DOMAIN, "ZipMap") and node.output[0] in outputs:
            info = outputs[node.output[0]]
            found.append((copy.deepcopy(node), copy.deepcopy(info)))
            classes = sum(len(a.ints) + len(a.strings) for a in node.attribute)
            info.type.CopyFrom(
                helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, [None, classes])
            )
            node.CopyFrom(helper.make_node("Identity", node.input, node.output, node.name))
    return found


def put_back(model: onnx.ModelProto, maps: ZipMaps, prefix: str) -> None:
    for original, info in maps:
        taken = Names(name for node in model.graph.node for name in node.output)
        scores = taken(f"{info.name}/scores")
        for node in model.graph.node:
            for names in (node.input, node.output):
                names[:] = [scores if name == info.name else name for name in names]
        node = model.graph.node.add()
        node.CopyFrom(original)
        node.input[0], node.name = (
            scores,
            Names(n.name for n in model.graph.node)(f"{prefix}{info.name}/map"),
        )
        next(output for output in model.graph.output if output.name == info.name).CopyFrom(info)
    if maps and all(entry.domain != _DOMAIN for entry in model.opset_import):
        model.opset_import.append(helper.make_opsetid(_DOMAIN, 1))
