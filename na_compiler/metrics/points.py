"""Chooses the tensors at which a network is compared with its source.

Those are usually the outputs. But after NonMaxSuppression or Compress, two networks' outputs have
different lengths and no common order. So the inputs of such a selection become temporary outputs,
and are compared instead.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

import onnx

from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Op, Port, needed
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.operators.work import hides_weights, is_product

_SELECTING = ("NonMaxSuppression", "NonZero", "Compress", "Unique")
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.FLOAT16, onnx.TensorProto.DOUBLE)
_ROUNDED_FROM = ("Clip", "Round", "Floor", "Mul", "Add", "Min", "Max")


def after_selection(ops: Sequence[Op]) -> set[str]:
    """The tensors whose length depends on what the layers compute."""
    computed, found = _computed(ops), set[str]()
    for op in ops:
        chooses = op.inputs[-1:] if op.type == "Compress" else op.inputs
        sized_by = op.inputs[:1] if op.type.startswith("Scatter") else op.inputs
        if (op.type in _SELECTING and computed.intersection(chooses)) or found.intersection(
            sized_by
        ):
            found.update(filter(None, op.outputs))
    return found


def nearest_before(
    ops: Sequence[Op], tensors: Iterable[str], suits: Callable[[str], bool]
) -> list[str]:
    """Those of `tensors` for which `suits` holds, and the nearest such ancestors of the others."""
    wanted, computed = dict.fromkeys(tensors), _computed(ops)
    for op in reversed(ops):
        if any(name in wanted and not suits(name) for name in op.outputs):
            wanted |= dict.fromkeys(name for name in op.inputs if name in computed)
    return [name for name in wanted if suits(name)]


def uneven_outputs(model: ModelFile) -> set[str]:
    return after_selection(_ops(model)) & {info.name for info in model.proto.graph.output}


def stand_ins(model: ModelFile) -> list[onnx.ValueInfoProto]:
    """The tensors that are compared in place of the outputs whose length depends on the data."""
    if not (uneven := uneven_outputs(model)):
        return []
    typed = onnx.ModelProto()
    typed.CopyFrom(model.proto)
    declared = {info.name for info in (*typed.graph.input, *typed.graph.output)}
    typed.graph.input.extend(
        Port(name, array.dtype, array.shape).to_proto()
        for name, array in model.weights.items()
        if name not in declared
    )
    inferred = onnx.shape_inference.infer_shapes(typed).graph
    types = {i.name: i.type.tensor_type.elem_type for i in (*inferred.value_info, *inferred.output)}
    ops = needed(_ops(model), uneven)
    late = after_selection(ops)
    names = nearest_before(ops, sorted(uneven), lambda t: t not in late and types.get(t) in _FLOATS)
    return [
        onnx.helper.make_tensor_value_info(t, types[t], None) for t in names if t not in declared
    ]


def with_outputs(model: ModelFile, more: Sequence[onnx.ValueInfoProto], after: int) -> ModelFile:
    """A copy of `model` with the tensors `more` inserted among its outputs, at position `after`."""
    if not more:
        return model
    proto = onnx.ModelProto()
    proto.CopyFrom(model.proto)
    for info in reversed(more):
        proto.graph.output.insert(after, info)
    return replace(model, proto=proto)


def rounded_outputs(model: ModelFile) -> set[str]:
    """The outputs that, if they are bytes, hold rounded numbers and not classes."""
    makers, found = {name: op for op in _ops(model) for name in op.outputs}, set()
    for info in model.proto.graph.output:
        op = makers.get(info.name)
        while op and op.inputs and (op.type == "Cast" or operator(op.type).kind is Kind.MOVE):
            op = makers.get(op.inputs[0])
        if op and (op.type.startswith("Q") or op.type in _ROUNDED_FROM):
            found.add(info.name)
    return found


def _ops(model: ModelFile) -> list[Op]:
    return [Op(n.op_type, n.input, n.output, domain=n.domain) for n in model.proto.graph.node]


def _computed(ops: Sequence[Op]) -> set[str]:
    """The tensors whose values depend on a layer of weights, or on a graph that may hide one."""
    found: set[str] = set()
    for op in ops:
        layer = is_product(op) or hides_weights(op) or op.domain or op.type.startswith("QLinear")
        if layer or (operator(op.type).kind is not Kind.SHAPE and _meets(found, op.inputs)):
            found.update(filter(None, op.outputs))
    return found


def _meets(names: Collection[str], inputs: Sequence[str]) -> bool:
    return any(name in names for name in inputs)
