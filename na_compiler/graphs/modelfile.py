"""Reading and saving ONNX files of any size.

Weights are kept apart from the graph as NumPy arrays. The graph that is left is small, so it can
be checked, converted and copied freely, also for a model past protobuf's limit of 2 GB.
"""

from __future__ import annotations

import hashlib
import math
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import onnx
from google.protobuf.message import DecodeError, EncodeError
from onnx import helper, numpy_helper

from na_compiler import limits
from na_compiler.errors import ModelError, brief
from na_compiler.files import PathLike, note_input, replacing
from na_compiler.graphs import zipmaps

ModelLike = PathLike | onnx.ModelProto

TIME_LOOP = "time:loop"
"""The name of the node that runs the steps of a compiled file. Its body holds weights too."""
_INLINE_BYTES = 1_900_000_000
_EXPORT_TORCH = "export it with torch.onnx.export or na_compiler.torch.export"
_NOT_ONNX = {
    b"version https://git-lfs": "is a Git LFS pointer, not the model; run `git lfs pull`",
    b"PK\x03\x04": "is a zip archive, as PyTorch and Keras save, not ONNX; "
    f"{_EXPORT_TORCH}, or convert it with tf2onnx",
    b"\x89HDF": "is an HDF5 (Keras) file, not ONNX; convert it with tf2onnx",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        f"is a pickle, as PyTorch saves, not ONNX; {_EXPORT_TORCH}",
    ),
}


@dataclass
class ModelFile:
    label: str
    """What to call the model in messages."""
    proto: onnx.ModelProto
    """The model without the initializers of its main graph and of its loop over time."""
    weights: dict[str, np.ndarray]
    sha256: str
    maps: zipmaps.ZipMaps = field(default_factory=list)
    """The ZipMap nodes that were removed from `proto`."""

    @property
    def metadata(self) -> dict[str, str]:
        return {entry.key: entry.value for entry in self.proto.metadata_props}


def read_model(source: ModelLike | ModelFile) -> ModelFile:
    if isinstance(source, ModelFile):
        return source
    if isinstance(source, onnx.ModelProto):
        label, path, model, digest = "the model", None, source, _digest(source)
    elif isinstance(source, (str, os.PathLike)):
        label, path = str(source), note_input(Path(source))
        model, digest = _parse(path)
    elif hasattr(source, "state_dict"):
        raise ModelError(
            f"{type(source).__name__} is a PyTorch module, not ONNX; export it first, with "
            'na_compiler.torch.export(model, example_input, "model.onnx")'
        )
    else:
        raise ModelError(
            f"the model is a {type(source).__name__}; give a path or an ONNX ModelProto"
        )
    if not model.graph.output or not model.opset_import:
        raise ModelError(f"{label}: is cut short or is not an ONNX model; export or copy it again")
    try:
        weights = {t.name: _array(t, path) for t in stored_weights(model)}
        weights |= {t.values.name: dense(t) for t in model.graph.sparse_initializer}
        proto = _without_weights(model)
        for tensor in _inner_tensors(proto):
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                tensor.CopyFrom(numpy_helper.from_array(_array(tensor, path), tensor.name))
    except ModelError as error:
        raise ModelError(f"{label}: {error}") from error
    return ModelFile(label, proto, weights, digest, zipmaps.take_out(proto.graph))


def stored_weights(model: onnx.ModelProto) -> list[onnx.TensorProto]:
    return [tensor for graph in _holders(model) for tensor in graph.initializer]


def store_weights(model: onnx.ModelProto, weights: Mapping[str, np.ndarray]) -> None:
    """Add the weights to `model`. Each goes into the loop over time, unless the main graph reads it
    too.

    ONNX Runtime gives a Conv its fast layout only if the weights belong to the Conv's own graph.
    """
    main, *bodies = _holders(model)
    homes = {name: graph for graph in (*bodies, main) for n in graph.node for name in n.input}
    for name, array in weights.items():  # One by one, so that they are never in memory thrice.
        homes.get(name, main).initializer.add().CopyFrom(numpy_helper.from_array(array, name))


def _holders(model: onnx.ModelProto) -> list[onnx.GraphProto]:
    owners: list[Any] = [model.graph, *model.functions]
    return [model.graph, *(n.attribute[0].g for o in owners for n in o.node if _is_time_loop(n))]


def _is_time_loop(node: onnx.NodeProto) -> bool:
    return (node.name, node.op_type, len(node.attribute)) == (TIME_LOOP, "Loop", 1)


def graph_alone(model: onnx.ModelProto) -> ModelFile:
    """`model` with empty arrays for its weights, to describe it without copying them."""
    weights = {tensor.name: np.empty(0) for tensor in stored_weights(model)}
    proto = _without_weights(model)
    return ModelFile("the model", proto, weights, "", zipmaps.take_out(proto.graph))


def sharing_weights(model: onnx.ModelProto, known: Mapping[str, np.ndarray]) -> ModelFile:
    """`model`, with the arrays of `known` in place of copies of the weights of those names."""
    weights = {
        t.name: known[t.name] if t.name in known else _array(t, None) for t in stored_weights(model)
    }
    return replace(graph_alone(model), weights=weights)


def save(model: onnx.ModelProto, path: PathLike, *, external_data: bool | None = None) -> None:
    """Write `model` atomically. Its weights go to a file beside it if asked, or near 2 GB."""
    if external_data is None:
        external_data = sum(map(_nbytes, stored_weights(model))) > _INLINE_BYTES
    if not external_data:
        with replacing(path) as scratch:
            scratch.write_bytes(model.SerializeToString(deterministic=True))
        return
    # The data file is named after its content, so an earlier model keeps its own until the moment
    # that it is replaced.
    target = Path(path).resolve()
    digest = hashlib.sha256()
    for tensor in stored_weights(model):
        digest.update(tensor.raw_data)
    data = target.with_name(f"{target.name}.{digest.hexdigest()[:8]}.data")
    earlier = _own_data_files(target)
    proto = _without_weights(model)
    try:
        with replacing(data) as scratch, scratch.open("wb") as file:
            for holder, graph in zip(_holders(model), _holders(proto), strict=True):
                graph.initializer.extend(_written(t, file, data.name) for t in holder.initializer)
        with replacing(path) as scratch:
            scratch.write_bytes(proto.SerializeToString(deterministic=True))
    except BaseException:
        if data not in earlier:
            data.unlink(missing_ok=True)
        raise
    for stale in earlier - {data}:
        stale.unlink(missing_ok=True)


def _written(tensor: onnx.TensorProto, file: BinaryIO, location: str) -> onnx.TensorProto:
    """Write a tensor's data to `file`, and return the reference to it. A small tensor stays in the
    graph."""
    raw, offset = tensor.raw_data, file.tell()
    if len(raw) < 1024:
        return tensor
    file.write(raw)
    return external_tensor(
        tensor.name,
        tensor.data_type,
        tensor.dims,
        location=location,
        offset=offset,
        length=len(raw),
    )


def external_tensor(name: str, kind: int, dims: Sequence[int], **place: Any) -> onnx.TensorProto:
    tensor = onnx.TensorProto(
        name=name, data_type=kind, dims=dims, data_location=onnx.TensorProto.EXTERNAL
    )
    for key, value in place.items():
        tensor.external_data.add(key=key, value=str(value))
    return tensor


def subgraphs(nodes: Sequence[onnx.NodeProto], depth: int = 1) -> Iterator[onnx.GraphProto]:
    """Every graph nested in `nodes`, at any depth."""
    for node in nodes:
        for attribute in node.attribute:
            if attribute.type != onnx.AttributeProto.GRAPH:
                continue
            if depth > limits.MAX_NESTING:
                raise ModelError(
                    f"subgraphs are nested deeper than the limit of {limits.MAX_NESTING}; "
                    "export the model without control flow"
                )
            yield attribute.g
            yield from subgraphs(attribute.g.node, depth + 1)


def dense(sparse: onnx.SparseTensorProto) -> np.ndarray:
    values, indices = _array(sparse.values, None), _array(sparse.indices, None)
    if math.prod(sparse.dims) * values.itemsize > limits.MAX_CONSTANT_BYTES:
        raise ModelError(
            f"sparse tensor '{sparse.values.name}' would expand past the limit of "
            f"{limits.MAX_CONSTANT_BYTES >> 30} GiB; store it dense"
        )
    array = np.zeros(tuple(sparse.dims), values.dtype)
    if indices.ndim == 1:
        array.flat[indices] = values
    else:
        array[tuple(indices.T)] = values
    return array


def stored_bytes(path: PathLike) -> int:
    """The size of a model that `save` wrote, with its file of weights if it has one."""
    return sum(file.stat().st_size for file in (Path(path), *_own_data_files(Path(path))))


def _own_data_files(target: Path) -> set[Path]:
    """The data files that `save` wrote for the model now at `target`."""
    pattern = re.compile(re.escape(target.name) + r"\.[0-9a-f]{8}\.data")
    if not target.is_file() or target.stat().st_size > 2**28:
        return set()
    content = target.read_bytes()
    return {
        path
        for path in target.parent.iterdir()
        if pattern.fullmatch(path.name) and path.name.encode() in content
    }


def _parse(path: Path) -> tuple[onnx.ModelProto, str]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"{path}: cannot be read ({error.strerror}); check the path") from error
    if not content:
        raise ModelError(f"{path}: the file is empty; export or copy the model again")
    for magic, cause in _NOT_ONNX.items():
        if content.startswith(magic):
            raise ModelError(f"{path}: {cause}")
    if content[4:8] == b"TFL3":
        files = shlex.join(["--tflite", str(path), "--output", str(path.with_suffix(".onnx"))])
        raise ModelError(
            f"{path}: is a TensorFlow Lite file, not ONNX; convert it with: "
            f"pip install tensorflow tf2onnx && python -m tf2onnx.convert {files} --opset 17"
        )
    try:
        return onnx.ModelProto.FromString(content), hashlib.sha256(content).hexdigest()
    except DecodeError as error:
        raise ModelError(
            f"{path}: is cut short, nested too deeply or not an ONNX model; export or copy it again"
        ) from error


def _digest(model: onnx.ModelProto) -> str:
    if sum(map(_nbytes, stored_weights(model))) <= _INLINE_BYTES:
        try:
            return hashlib.sha256(model.SerializeToString(deterministic=True)).hexdigest()
        except EncodeError as error:
            raise ModelError(f"the model cannot be serialised ({brief(error)})") from error
    digest = hashlib.sha256(_without_weights(model).SerializeToString(deterministic=True))
    for tensor in stored_weights(model):
        digest.update(tensor.raw_data)
    return digest.hexdigest()


def _nbytes(tensor: onnx.TensorProto) -> int:
    if tensor.data_type not in helper.get_all_tensor_dtypes():
        return 0
    return math.prod(tensor.dims) * helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize


def _without_weights(model: onnx.ModelProto) -> onnx.ModelProto:
    def copy(message: Any, **changed: Any) -> Any:
        return type(message)(**{f.name: value for f, value in message.ListFields()} | changed)

    def graph(given: onnx.GraphProto) -> onnx.GraphProto:
        return copy(given, node=nodes(given), initializer=[], sparse_initializer=[])

    def nodes(owner: Any) -> list[onnx.NodeProto]:
        return [
            copy(n, attribute=[copy(a, g=graph(a.g)) for a in n.attribute])
            if _is_time_loop(n)
            else n
            for n in owner.node
        ]

    functions = [copy(function, node=nodes(function)) for function in model.functions]
    return copy(model, graph=graph(model.graph), functions=functions)


def _inner_tensors(model: onnx.ModelProto) -> Iterator[onnx.TensorProto]:
    owners: list[Any] = [model.graph, *model.functions]
    for owner in owners:
        for graph in (owner, *subgraphs(owner.node)):
            yield from getattr(graph, "initializer", ())
            yield from (a.t for node in graph.node for a in node.attribute if a.HasField("t"))


def _array(tensor: onnx.TensorProto, model: Path | None) -> np.ndarray:
    try:
        if tensor.data_location != onnx.TensorProto.EXTERNAL:
            return numpy_helper.to_array(tensor)
        raw = _external_bytes(tensor, model)
        dtype = helper.tensor_dtype_to_np_dtype(tensor.data_type)
        if len(raw) == _nbytes(tensor):
            return np.frombuffer(raw, dtype).reshape(tuple(tensor.dims))
        packed = onnx.TensorProto(data_type=tensor.data_type, dims=tensor.dims, raw_data=raw)
        return numpy_helper.to_array(packed)
    except ModelError:
        raise
    except (ValueError, TypeError, KeyError, OSError) as error:
        raise ModelError(
            f"tensor '{tensor.name}' is damaged ({brief(error)}); export the model again"
        ) from error


def _external_bytes(tensor: onnx.TensorProto, model: Path | None) -> bytes:
    place = {entry.key: entry.value for entry in tensor.external_data}
    what = f"the external data '{place.get('location', '')}' of tensor '{tensor.name}'"
    if model is None:
        raise ModelError(f"{what} is not loaded; pass the model's path instead")
    named = Path(os.path.abspath(model.parent / place.get("location", "")))
    path = note_input(named.resolve())
    # A link may lead to where the model's own link leads, as in the Hugging Face cache.
    homes = (model.parent.resolve(), model.resolve().parent)
    if not named.is_relative_to(os.path.abspath(model.parent)) or not any(
        map(path.is_relative_to, homes)
    ):
        raise ModelError(f"{what} lies outside the model's folder; save it beside the model")
    if not path.is_file():
        raise ModelError(f"{what} is missing; copy it beside the model")
    offset = int(place.get("offset", 0))
    left = path.stat().st_size - offset
    length = int(place.get("length", min(left, _nbytes(tensor))))
    if offset < 0 or not 0 <= length <= left:
        raise ModelError(f"{what} is cut short; copy it again")
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(length)
