"""compiled file, in any form  ->  its `Network`. See docs/format.md."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import onnx

from na_compiler.errors import ModelError, brief
from na_compiler.graphs.modelfile import TIME_LOOP, ModelFile
from na_compiler.graphs.oplist import Op, Port, free_inputs
from na_compiler.spiking.network import (
    FORMAT_VERSION,
    METADATA,
    ONCE,
    STEP,
    TAIL,
    TIME,
    TIMESTEPS,
    InputCodes,
    Layer,
    Network,
    is_compiled,
)
from na_compiler.spiking.neurons import FUNCTIONS
from na_compiler.spiking.options import SEQUENCE, Options

_LATER_OPTIONS = ("coding", "reset", "weight_bits", "fixed_point")


def read_network(model: ModelFile) -> Network:
    if not is_compiled(model):
        raise ModelError(f"{model.label}: is not a spiking model; compile it with na-compile first")
    version = model.metadata.get(METADATA + "format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ModelError(
            f"{model.label}: has format version {version}, newer than the {FORMAT_VERSION} that "
            "this release reads; upgrade na-compile"
        )
    if METADATA + "library" in model.metadata:
        raise ModelError(
            f"{model.label}: is an export for ONNX Runtime and its library; "
            "give the compiled model that it was exported from"
        )
    try:
        int(version)
        return _read(model)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise ModelError(
            f"{model.label}: was changed after it was compiled ({brief(error)}); compile it again"
        ) from error


def _flattened(graph: onnx.GraphProto) -> Iterator[Op]:
    for op in map(Op.from_proto, graph.node):
        yield op
        if op.name == TIME_LOOP:
            yield from map(Op.from_proto, op.attrs["body"].node)


def read_options(model: ModelFile) -> Options:
    """The stored options that affect how the file runs."""
    stored = json.loads(model.metadata[METADATA + "options"])
    return Options(
        **{key: stored[key] for key in ("timesteps", "form", "correction", "rho")},
        **{key: stored[key] for key in _LATER_OPTIONS if key in stored},
    )


def _read(model: ModelFile) -> Network:
    graph, metadata, options = model.proto.graph, model.metadata, read_options(model)
    opset = {entry.domain: entry.version for entry in model.proto.opset_import}[""]
    for defined in model.proto.functions:
        # The engines have neurons of their own, which must be the ones that the file means.
        if list(defined.node) != list(FUNCTIONS[defined.name].proto(opset).node):
            raise ValueError(f"its function {defined.name} is not the standard one")

    ops: list[Op] = []
    initial: dict[str, str] = {}
    constants = {name: array for name, array in model.weights.items() if name != TIMESTEPS}
    frames = json.loads(metadata.get(METADATA + "frames", "{}"))
    for op in _flattened(graph):
        if op.name == TIME_LOOP:
            body = op.attrs["body"]
            initial.update(zip([info.name for info in body.input[2:]], op.inputs[2:], strict=True))
        elif op.name.startswith(f"{TIME}integer:"):
            constants[op.output] = constants.pop(op.inputs[0]).astype(np.float32)
        elif op.name.startswith(f"{TIME}start:"):
            initial[op.output] = op.inputs[1]
        elif op.name.startswith((ONCE, STEP, TAIL, TIME)):
            ops.append(op)
        else:
            raise ValueError(f"node {op} is not the compiler's")

    def part(prefix: str) -> list[Op]:
        chosen = (op for op in ops if op.name.startswith(prefix))
        return [
            replace(op.renamed(initial | frames), name=op.name.removeprefix(prefix))
            for op in chosen
        ]

    states = len(initial) + 1 if options.form == "step" else 0
    inputs = [Port.from_proto(info) for info in graph.input[: len(graph.input) - states]]
    if options.form == SEQUENCE:
        inputs = [replace(p, shape=p.shape and (p.shape[0], *p.shape[2:])) for p in inputs]
    readouts = {op.name: op.inputs[-1] for op in part(f"{TIME}total:")}
    network = Network(
        [port for port in inputs if port.name != TIMESTEPS],
        [Port.from_proto(info) for info in graph.output[: len(graph.output) - states]],
        constants,
        opset,
        part(ONCE),
        part(STEP),
        part(TAIL),
        readouts=readouts | json.loads(metadata.get(METADATA + "readouts", "{}")),
        layers=[Layer(**layer) for layer in json.loads(metadata[METADATA + "layers"])],
        neuron=options.neuron,
        timesteps=options.nominal_timesteps,
        weight_bits=options.weight_bits,
        skipped=int(metadata.get(METADATA + "skipped_steps", 0)),
        batched=json.loads(metadata.get(METADATA + "batched", "true")),
        follows_frames=options.form == SEQUENCE and int(metadata[METADATA + "format_version"]) < 3,
        input_codes=[
            InputCodes(**each) for each in json.loads(metadata.get(METADATA + "input_codes", "[]"))
        ],
    )
    known = {TIMESTEPS, *network.constants, *network.readouts, *(p.name for p in network.inputs)}
    if missing := set(free_inputs(network.ops)) - known:
        raise ValueError(f"tensor '{min(missing)}' is missing")
    if [op.name for op in network.neurons] != [layer.name for layer in network.layers]:
        raise ValueError("its neurons are not those in its metadata")
    network.renamed = names = dict(json.loads(metadata.get(METADATA + "layer_names", "{}")))
    network.step = [replace(op, name=names.get(op.name, op.name)) for op in network.step]
    network.layers = [replace(x, name=names.get(x.name, x.name)) for x in network.layers]
    return network
