"""compiled file, in any form  ->  its `Network`. See docs/format.md."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import onnx

from na_compiler.errors import ModelError, brief
from na_compiler.graphs.modelfile import TIME_LOOP, ModelFile
from na_compiler.graphs.oplist import Op, Port, free_inputs
from na_compiler.spiking.codings import CODINGS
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

_JSON = (
    "format_version options layers layer_names changes spiking_share input_codes frames readouts "
    "skipped_steps batched fidelity activity"
).split()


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


def stored_facts(model: ModelFile) -> dict[str, Any]:
    """The file's metadata as the newest format has it. All migrations of the format are here."""
    ours = (key.removeprefix(METADATA) for key in model.metadata if key.startswith(METADATA))
    texts = {key: model.metadata[METADATA + key] for key in ours}
    facts: dict[str, Any] = texts | {key: json.loads(texts[key]) for key in _JSON if key in texts}
    # Before version 5, a file left out the options and the facts that had their defaults.
    facts["options"] = asdict(Options()) | facts["options"]
    facts = {key: {} for key in ("frames", "readouts", "layer_names")} | facts
    # In version 2, a file for sequences gave graded neurons each frame.
    options = facts["options"]
    follows = options["form"] == SEQUENCE and facts["format_version"] < 3
    averages = CODINGS[options["coding"]].readout == "latest" and not follows
    absent = {"input_codes": [], "changes": [], "skipped_steps": 0, "batched": True}
    return absent | facts | {"averages_frames": averages}


def read_options(model: ModelFile) -> Options:
    stored = stored_facts(model)["options"]
    return Options(**{field.name: stored[field.name] for field in fields(Options)})


def _read(model: ModelFile) -> Network:
    graph, facts, options = model.proto.graph, stored_facts(model), read_options(model)
    opset = {entry.domain: entry.version for entry in model.proto.opset_import}[""]
    for defined in model.proto.functions:
        # The engines have neurons of their own, which must be the ones that the file means.
        if list(defined.node) != list(FUNCTIONS[defined.name].proto(opset).node):
            raise ValueError(f"its function {defined.name} is not the standard one")

    ops: list[Op] = []
    initial: dict[str, str] = {}
    constants = {name: array for name, array in model.weights.items() if name != TIMESTEPS}
    frames = facts["frames"]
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
        readouts=readouts | facts["readouts"],
        layers=[Layer(**layer) for layer in facts["layers"]],
        neuron=options.neuron,
        timesteps=options.nominal_timesteps,
        weight_bits=options.weight_bits,
        skipped=facts["skipped_steps"],
        batched=facts["batched"],
        averages_frames=facts["averages_frames"],
        input_codes=[InputCodes(**each) for each in facts["input_codes"]],
    )
    known = {TIMESTEPS, *network.constants, *network.readouts, *(p.name for p in network.inputs)}
    if missing := set(free_inputs(network.ops)) - known:
        raise ValueError(f"tensor '{min(missing)}' is missing")
    if [op.name for op in network.neurons] != [layer.name for layer in network.layers]:
        raise ValueError("its neurons are not those in its metadata")
    names = dict(facts["layer_names"])
    network.step = [replace(op, name=names.get(op.name, op.name)) for op in network.step]
    network.layers = [replace(x, name=names.get(x.name, x.name)) for x in network.layers]
    return network
