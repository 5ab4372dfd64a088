"""file  ->  a checked graphsurgeon graph

Afterwards the graph has standard operators of one opset (18 or later, and one that ONNX Runtime
runs) and no functions, computes in float32 between its inputs and outputs, and has a unique
name for every node and tensor.
"""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
import onnx
import onnx.inliner
import onnx_graphsurgeon as gs
from onnx import helper, numpy_helper, version_converter

from na_compiler import limits
from na_compiler.errors import ModelError, brief
from na_compiler.graphs.modelfile import ModelFile, dense, subgraphs
from na_compiler.graphs.oplist import Names, Port
from na_compiler.graphs.scopes import module_path
from na_compiler.operators.sessions import runs_opset
from na_compiler.passes.analysis.graph import Compilation
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.passes.lowering.builder import UNLISTED
from na_compiler.passes.lowering.opsets import CEIL_MODE_OPSET, converted, needs_new_ceil_mode
from na_compiler.spiking.network import TIMESTEPS, is_compiled

MIN_OPSET = 18
_OTHER_FLOATS = {
    kind: helper.tensor_dtype_to_np_dtype(kind)
    for kind in (onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16, onnx.TensorProto.DOUBLE)
}


def load(order: CompileInput) -> Compilation:
    """Build the graph. It takes over the source's weights, so they are freed once it drops them."""
    source, order.source = order.source, replace(order.source, weights={})
    if is_compiled(source):
        raise ModelError("is compiled already; pass its source model instead")
    model = _standardise(source)
    inputs = [port_of(i) for i in model.graph.input if i.name not in source.weights]
    outputs = [port_of(info) for info in model.graph.output]
    if not inputs:
        raise ModelError("has no input; export it with its data as an input")
    if TIMESTEPS in (taken := [port.name for port in (*inputs, *outputs)]):
        raise ModelError(f"has an input or output '{TIMESTEPS}', the name kept for T; rename it")
    del model.graph.value_info[:]
    with contextlib.redirect_stdout(
        io.StringIO()
    ):  # It prints a remark on each type that NumPy lacks.
        graph, names = gs.import_onnx(model), Names([TIMESTEPS, *taken])
    c = Compilation(source, order.request, graph, _opset(model), inputs, outputs, names)
    c.modules = {
        node.name: path for node in c.source.proto.graph.node if (path := module_path(node))
    }
    nodes = list(_all_nodes(c.graph))
    for tensor in [t for node in nodes for t in node.inputs] + list(c.graph.outputs):
        if tensor.name in c.source.weights and isinstance(tensor, gs.Variable):
            tensor.to_constant(c.source.weights[tensor.name])
    c.graph.inputs = [t for t in c.graph.inputs if t.name not in c.source.weights]
    _name_uniquely(c, nodes)
    _compute_in_float32(c, nodes)
    return c


def port_of(info: onnx.ValueInfoProto) -> Port:
    if not info.type.tensor_type.elem_type:
        raise ModelError(f"'{info.name}' is not a tensor; export tensor inputs and outputs only")
    return Port.from_proto(info)


def _opset(model: onnx.ModelProto) -> int:
    versions = [o.version for o in model.opset_import if o.domain in ("", "ai.onnx")]
    if not versions:
        raise ModelError("names no ONNX opset; export it again")
    return int(versions[0])


def _standardise(source: ModelFile) -> onnx.ModelProto:
    """A checked copy of the graph in which large weights are inputs."""
    model = onnx.ModelProto()
    model.CopyFrom(source.proto)
    graph = model.graph
    inputs = [info for info in graph.input if info.name not in source.weights]
    del graph.input[:]
    graph.input.extend(inputs)
    for name, array in source.weights.items():
        if array.size <= 16:  # The opset converter may need to read these.
            graph.initializer.append(numpy_helper.from_array(array, name))
        else:
            graph.input.append(Port(name, array.dtype, array.shape).to_proto())
    graph.name = graph.name or "graph"
    # Tools add newer types without raising this, and ONNX Runtime does not mind.
    model.ir_version = onnx.IR_VERSION
    if _opset(model) > onnx.defs.onnx_opset_version():
        raise ModelError(f"uses opset {_opset(model)}, newer than onnx here; pip install -U onnx")
    _check_expansion(model)
    _sort(graph)
    for node in graph.node:
        if not node.domain and node.op_type.endswith("LayerNormalization"):
            node.domain = "" if onnx.defs.has(node.op_type, _opset(model), "") else UNLISTED
        if not node.domain and node.op_type == "GroupNormalization" and _opset(model) < 21:
            node.domain = UNLISTED
    try:
        if model.functions:
            model = onnx.inliner.inline_local_functions(model, convert_version=True)
        _check(model)
        least = CEIL_MODE_OPSET if needs_new_ceil_mode(model) else MIN_OPSET
        target = next(filter(runs_opset, range(_opset(model), least, -1)), least)
        if target != _opset(model):
            model = converted(model, _opset(model), target)
    except (
        onnx.checker.ValidationError,
        onnx.shape_inference.InferenceError,
        version_converter.ConvertError,
        RuntimeError,
    ) as error:
        raise ModelError(f"is not valid ONNX ({brief(error)}); export it again") from error
    for node in (n for g in (model.graph, *subgraphs(model.graph.node)) for n in g.node):
        for attribute in node.attribute:
            if attribute.HasField("sparse_tensor"):
                array = numpy_helper.from_array(dense(attribute.sparse_tensor))
                attribute.CopyFrom(helper.make_attribute("value", array))
    # The converter and the inliner may refine or rename dimensions; the source's are the contract.
    for ports, declared in ((model.graph.input, inputs), (model.graph.output, graph.output)):
        for info, original in zip(ports, list(declared), strict=False):
            info.type.CopyFrom(original.type)
    return model


def _check(model: onnx.ModelProto) -> None:
    """Run onnx.checker, but allow two omissions that ONNX Runtime accepts too."""
    declared = {entry.domain for entry in model.opset_import}
    for domain in sorted({node.domain for node in model.graph.node} - declared - {""}):
        model.opset_import.append(helper.make_opsetid(domain, 1))
    checked = onnx.ModelProto()
    checked.CopyFrom(model)
    for info in (*checked.graph.input, *checked.graph.output):
        if info.type.HasField("tensor_type"):
            info.type.tensor_type.shape.SetInParent()
    onnx.checker.check_model(checked)


def _sort(graph: onnx.GraphProto) -> None:
    """Put the nodes in data-flow order, which graph editors often leave undone."""
    nodes = list(graph.node)
    made_by = {name: i for i, node in enumerate(nodes) for name in node.output if name}
    needs = [
        [
            made_by[name]
            for reader in (node, *(n for g in subgraphs([node]) for n in g.node))
            for name in reader.input
            if name in made_by
        ]
        for node in nodes
    ]
    if all(j < i for i, earlier in enumerate(needs) for j in earlier):
        return
    try:
        ordered = [nodes[i] for i in TopologicalSorter(dict(enumerate(needs))).static_order()]
    except CycleError as error:
        raise ModelError("its nodes form a cycle; export it again") from error
    rebuilt = onnx.GraphProto(node=ordered)
    del graph.node[:]
    graph.node.extend(rebuilt.node)


def _check_expansion(model: onnx.ModelProto) -> None:
    """Refuse functions that recurse or multiply, before they are expanded."""
    functions = {(f.domain, f.name, f.overload): f for f in model.functions}

    def count(nodes: Sequence[onnx.NodeProto], depth: int) -> int:
        flat = [*nodes, *(node for graph in subgraphs(nodes) for node in graph.node)]
        return sum(size((n.domain, n.op_type, n.overload), depth) for n in flat)

    @functools.cache
    def size(key: tuple[str, str, str], depth: int) -> int:
        if key not in functions:
            return 1
        if depth >= limits.MAX_NESTING:
            raise ModelError(
                f"function '{key[1]}' is nested deeper than the limit of {limits.MAX_NESTING}; "
                "export the model without functions"
            )
        return count(functions[key].node, depth + 1)

    if count(model.graph.node, 0) > limits.MAX_NODES:
        raise ModelError(f"expands past the limit of {limits.MAX_NODES} nodes; use a smaller model")


def _all_nodes(graph: gs.Graph) -> Iterator[gs.Node]:
    for node in graph.nodes:
        yield node
        for inner in node.subgraphs():
            yield from _all_nodes(inner)


def _name_uniquely(c: Compilation, nodes: list[gs.Node]) -> None:
    seen = {id(tensor) for tensor in c.graph.inputs}
    for node in nodes:
        node.name = c.names(node.name or f"{node.op}_{node.outputs[0].name}")
    # Outputs get their names back when the network is emitted.
    for tensor in [t for n in nodes for t in (*n.inputs, *n.outputs)] + list(c.graph.outputs):
        if tensor.name and id(tensor) not in seen:
            seen.add(id(tensor))
            original, tensor.name = tensor.name, c.names(tensor.name)
            c.origins[tensor.name] = original


def _compute_in_float32(c: Compilation, nodes: list[gs.Node]) -> None:
    """Convert half-precision graphs to float32. Half precision would round a membrane's small
    currents away."""
    other = set(_OTHER_FLOATS.values())
    for node in nodes:
        for tensor in (*node.inputs, *node.attrs.values()):
            if isinstance(tensor, gs.Constant) and tensor.values.dtype in other:
                tensor.values = tensor.values.astype(np.float32)
        for key in ("to", "dtype", "output_dtype"):
            if node.attrs.get(key) in _OTHER_FLOATS:
                node.attrs[key] = onnx.TensorProto.FLOAT
    for tensor, port in zip(c.graph.inputs, c.inputs, strict=True):
        if port.dtype in other:
            wide = c.add("Cast", [tensor], tensor, f"{port.name}/float", to=onnx.TensorProto.FLOAT)
            c.graph.nodes.insert(0, c.graph.nodes.pop())
            c.replace(tensor, wide)
    for i, port in enumerate(c.outputs):
        if port.dtype in other:
            tensor, to = c.graph.outputs[i], helper.np_dtype_to_tensor_dtype(port.dtype)
            c.graph.outputs[i] = c.add("Cast", [tensor], tensor, f"{port.name}/cast", to=to)
