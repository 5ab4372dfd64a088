"""A PyTorch module as an ONNX file that the compiler takes."""

from __future__ import annotations

import contextlib
import copy
import inspect
import json
import logging
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn

from na_compiler.errors import ModelError, brief, require
from na_compiler.files import PathLike, check_writable
from na_compiler.graphs.modelfile import save
from na_compiler.graphs.oplist import Op
from na_compiler.graphs.scopes import NAME_SCOPES
from na_compiler.spiking.network import TRAINED_FOR

TRAINED = "_na_compiler_trained_for"
"""The attribute in which `fine_tune` leaves the options that it trained for."""
_LARGE = 2**14
Batch: TypeAlias = Tensor | Sequence[Tensor]


def as_arguments(model: nn.Module, batch: Batch) -> tuple[Tensor, ...]:
    """The model's arguments from a batch. A loader's batch has labels after them, which are
    dropped."""
    given = tuple(map(torch.as_tensor, batch if isinstance(batch, (tuple, list)) else [batch]))
    signature = inspect.signature(model.forward)
    for count in range(len(given), 0, -1):
        with contextlib.suppress(TypeError):
            signature.bind(*given[:count])
            return given[:count]
    raise ModelError(
        f"{type(model).__name__}: takes {signature}, but the batch has {len(given)} tensor(s); "
        "give a tuple with one for each input"
    )


def export(
    model: nn.Module,
    example_input: Batch,
    path: PathLike,
    *,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    compact: bool = False,
) -> None:
    """Write `model` as it is in evaluation mode, with a free batch size. `model` is not changed.

    `compact` stores large convolutions' weights at 8 bits, which makes the file four times smaller.
    """
    require("onnxscript", "train", "exporting")
    check_writable(path)
    if isinstance(model, (nn.parallel.DistributedDataParallel, nn.DataParallel)):
        model = model.module
    model = copy.deepcopy(getattr(model, "_orig_mod", model)).cpu().eval()
    # With channels last, as training leaves them, PyTorch spells a global pool as a gather.
    model.to(memory_format=torch.contiguous_format)
    given = as_arguments(model, example_input)
    # The exporter takes a size of 1 to be fixed.
    inputs = tuple(torch.cat([x, x]).cpu() if x.ndim and len(x) == 1 else x.cpu() for x in given)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    try:
        logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")
            proto = _to_proto(model, inputs, given, input_names, output_names)
    finally:
        logger.setLevel(level)
    for node in proto.graph.node:  # Stack traces, with the paths of this machine.
        scopes = [entry for entry in node.metadata_props if entry.key == NAME_SCOPES]
        kept = [(entry.key, entry.value) for entry in scopes]
        del node.metadata_props[:]
        for key, text in kept:
            node.metadata_props.add(key=key, value=text)
    if compact:
        _store_at_8_bits(proto.graph)
    if options := getattr(model, TRAINED, None):
        onnx.helper.set_model_props(proto, {TRAINED_FOR: json.dumps(options)})
    save(proto, path)


def _to_proto(
    model: nn.Module,
    inputs: tuple[Tensor, ...],
    given: tuple[Tensor, ...],
    input_names: Sequence[str] | None,
    output_names: Sequence[str] | None,
) -> onnx.ModelProto:
    free = torch.export.ShapesCollection()
    for x in inputs:
        if x.ndim:
            free[x] = {0: torch.export.Dim.AUTO}
    attempts = [(inputs, free.dynamic_shapes(model, inputs)), (tuple(x.cpu() for x in given), None)]
    errors = []
    for arguments, shapes in attempts:  # The second is for a model with its batch size written in.
        try:
            program = torch.onnx.export(
                model,
                arguments,
                dynamo=True,
                dynamic_shapes=shapes,
                opset_version=18,
                verbose=False,
                input_names=input_names,
                output_names=output_names,
            )
        except torch.onnx.OnnxExporterError as error:
            errors.append(error)
        else:
            return _with_batch_named(program.model_proto)
    raise ModelError(
        f"{type(model).__name__}: PyTorch cannot export it "
        f"({brief(errors[0].__cause__ or errors[0])}); "
        "remove control flow that depends on the data"
    ) from errors[0]


def _store_at_8_bits(graph: onnx.GraphProto) -> None:
    """Store large weights as int8 times a scale for each filter. Runtimes fold that when
    they load."""
    filters = {node.input[1] for node in graph.node if node.op_type == "Conv"}
    kept, nodes = [], []
    for tensor in graph.initializer:
        weight, name = numpy_helper.to_array(tensor), tensor.name
        if name not in filters or weight.size < _LARGE or weight.dtype != np.float32:
            kept.append(numpy_helper.from_array(weight, name))
            continue
        peak = np.abs(weight).max(tuple(range(1, weight.ndim)), keepdims=True)
        scale = np.where(peak > 0, peak / 127, 1)
        parts = {"codes": np.rint(weight / scale).astype(np.int8), "scale": scale}
        kept += [numpy_helper.from_array(array, f"{name}/{key}") for key, array in parts.items()]
        nodes += [
            Op("Cast", [f"{name}/codes"], [f"{name}/whole"], {"to": onnx.TensorProto.FLOAT}),
            Op("Mul", [f"{name}/whole", f"{name}/scale"], [name]),
        ]
    del graph.initializer[:]
    graph.initializer.extend(kept)
    for op in reversed(nodes):
        graph.node.insert(0, op.to_proto())


def _with_batch_named(model: onnx.ModelProto) -> onnx.ModelProto:
    graph = model.graph
    symbols = {d.dim_param for info in graph.input for d in info.type.tensor_type.shape.dim[:1]} - {
        ""
    }
    for info in (*graph.input, *graph.output, *graph.value_info):
        for dim in info.type.tensor_type.shape.dim:
            if dim.dim_param in symbols:
                dim.dim_param = "batch"
    return model
