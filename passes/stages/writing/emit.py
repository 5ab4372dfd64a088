"""network  ->  an ONNX model in the `loop`, `unrolled` or `step` form. See docs/format.md."""

from __future__ import annotations

import json
from dataclasses import asdict

import numpy as np
import onnx
from onnx import helper

from na_compiler.graphs import zipmaps
from na_compiler.graphs.modelfile import TIME_LOOP, store_weights
from na_compiler.graphs.oplist import Arrays, Op, free_inputs, make_model
from na_compiler.passes.analysis.graph import Compilation
from na_compiler.passes.analysis.states import Emitted, WithExpectedOutputs
from na_compiler.passes.stages.writing.forms import Form
from na_compiler.spiking.layer_names import meaningful_names
from na_compiler.spiking.network import (
    FORMAT_VERSION,
    METADATA,
    TAIL,
    TIME,
)
from na_compiler.spiking.neurons import functions_for
from na_compiler.version import __version__


def emit(timed: WithExpectedOutputs) -> Emitted:
    c, network = timed.compilation, timed.network
    form = Form(c, network)
    ops = form.write()
    used = {*free_inputs(ops), *free_inputs(form.body)}
    constants = {name: array for name, array in form.constants.items() if name in used}
    casts = _stored_as_integers(c, constants) if network.weight_bits else []
    for loop in (op for op in ops if op.name == TIME_LOOP):
        body, outside = loop.attrs["body"], set(free_inputs(ops))
        for cast in reversed([op for op in casts if op.output not in outside]):
            body.node.insert(0, cast.to_proto())
        casts = [op for op in casts if op.output in outside]
    functions = functions_for(network.ops, network.opset)
    model = make_model(
        casts + ops, form.inputs, form.outputs, {}, network.opset, functions, c.graph.name
    )
    store_weights(model, constants)
    zipmaps.put_back(model, c.source.maps, TAIL)
    model.producer_name, model.producer_version = "na-compile", __version__
    options = asdict(c.options) | {
        "calibrate": c.request.calibration is not None,
        "tune": c.request.tuning is not None,
        "maxpool": "max" if c.kept_pools else c.options.maxpool,
    }
    facts = {
        "format_version": FORMAT_VERSION,
        "options": dict(sorted(options.items())),
        "layers": list(map(asdict, network.layers)),
        "layer_names": meaningful_names(network.ops, [layer.name for layer in network.layers]),
        "changes": c.changes,
        "spiking_share": float(f"{c.spiking_share:.6g}"),
        "input_codes": list(map(asdict, c.input_codes)),
        "frames": form.frames,
        "readouts": network.readouts,
        "skipped_steps": network.skipped,
        "batched": network.batched,
    }
    ours = {key: json.dumps(fact, default=np.ndarray.tolist) for key, fact in facts.items()}
    ours |= {"compiler_version": __version__, "source_sha256": c.source.sha256}
    ours |= {"source_not_run": c.unchecked} if c.unchecked else {}
    helper.set_model_props(model, c.source.metadata | {METADATA + k: v for k, v in ours.items()})
    return Emitted(c, network, timed.probe, timed.wanted, model)


def _stored_as_integers(c: Compilation, constants: Arrays) -> list[Op]:
    """Put integers in the smallest type that holds them, and give the casts back to float."""
    casts = []
    for name, array in list(constants.items()):
        if array.dtype != np.float32 or not array.ndim or (array != np.rint(array)).any():
            continue
        size = np.abs(array).max(initial=0)
        if kinds := [
            kind for kind in (np.int8, np.int16, np.int32) if size < np.iinfo(kind).max + 1.0
        ]:
            stored = c.names(f"{name}/integer")
            constants[stored] = constants.pop(name).astype(kinds[0])
            casts.append(
                Op(
                    "Cast",
                    [stored],
                    [name],
                    {"to": onnx.TensorProto.FLOAT},
                    f"{TIME}integer:{name}",
                )
            )
    return casts
