"""Puts an ONNX model into evaluation mode, and changes nothing else about it."""

from __future__ import annotations

from collections.abc import Iterator

import onnx
from onnx import helper

from na_compiler.graphs.modelfile import subgraphs
from na_compiler.graphs.oplist import Op

NOISE = ("RandomUniform", "RandomUniformLike", "RandomNormal", "RandomNormalLike")
RANDOM = ("Bernoulli", "Multinomial", "Dropout")
"""Random operators that cannot be replaced by their mean."""


def noise_mean(op: Op) -> float:
    if "Uniform" in op.type:
        return float(op.attrs.get("low", 0) + op.attrs.get("high", 1)) / 2
    return float(op.attrs.get("mean", 0))


def all_nodes(model: onnx.ModelProto) -> Iterator[onnx.NodeProto]:
    for nodes in (model.graph.node, *(function.node for function in model.functions)):
        yield from nodes
        yield from (node for graph in subgraphs(nodes) for node in graph.node)


def without_noise(model: onnx.ModelProto) -> onnx.ModelProto:
    """A copy in which noise is its mean, and Dropout and BatchNorm are out of training mode."""
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    for node in all_nodes(copy):
        if node.op_type in NOISE:
            mean = noise_mean(Op.from_proto(node))
            _drop(node, "low", "high", "mean", "scale")
            node.op_type = node.op_type.replace("Normal", "Uniform")
            node.attribute.extend(helper.make_attribute(key, mean) for key in ("low", "high"))
        elif node.op_type == "Dropout":
            del node.input[2:]
        elif node.op_type == "BatchNormalization":
            _drop(node, "training_mode")
            del node.output[1:]
    return copy


def _drop(node: onnx.NodeProto, *names: str) -> None:
    for attribute in [a for a in node.attribute if a.name in names]:
        node.attribute.remove(attribute)
