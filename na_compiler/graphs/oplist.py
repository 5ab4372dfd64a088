"""A plain list of operators: the form in which graphs are run, copied and written."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
import onnx
from onnx import helper, numpy_helper

Arrays = dict[str, np.ndarray]
_VERSIONS = {"ai.onnx.ml": 3}
"""The opset versions of some other domains. Any domain that is not listed has version 1."""


@dataclass(frozen=True, eq=False)
class Op:
    type: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    domain: str = ""

    @property
    def output(self) -> str:
        return self.outputs[0]

    def __str__(self) -> str:
        return f"'{self.name}' ({self.type})"

    def renamed(self, tensors: Mapping[str, str], name: str | None = None) -> Op:
        return replace(
            self,
            inputs=[tensors.get(t, t) for t in self.inputs],
            outputs=[tensors.get(t, t) for t in self.outputs],
            name=self.name if name is None else name,
        )

    def to_proto(self) -> onnx.NodeProto:
        node = helper.make_node(
            self.type, self.inputs, self.outputs, self.name, domain=self.domain or None
        )
        for key, value in sorted(self.attrs.items()):
            empty = isinstance(value, list) and not value
            node.attribute.append(
                helper.make_attribute(
                    key,
                    numpy_helper.from_array(value) if isinstance(value, np.ndarray) else value,
                    attr_type=onnx.AttributeProto.INTS if empty else None,
                )
            )
        return node

    @staticmethod
    def from_proto(node: onnx.NodeProto) -> Op:
        attrs = {}
        for attribute in node.attribute:
            value = helper.get_attribute_value(attribute)
            if isinstance(value, onnx.TensorProto):
                value = numpy_helper.to_array(value)
            attrs[attribute.name] = value.decode() if isinstance(value, bytes) else value
        return Op(node.op_type, list(node.input), list(node.output), attrs, node.name, node.domain)


@dataclass(frozen=True)
class Port:
    """An input or output of a model. A dimension is a size, a symbol or unknown."""

    name: str
    dtype: np.dtype
    shape: tuple[int | str | None, ...] | None = None

    def __str__(self) -> str:
        dims = "?" if self.shape is None else ", ".join(str(d or "?") for d in self.shape)
        return f"{self.name}: {self.dtype}[{dims}]"

    def to_proto(self) -> onnx.ValueInfoProto:
        kind = helper.np_dtype_to_tensor_dtype(self.dtype)
        return helper.make_tensor_value_info(self.name, kind, self.shape)

    @staticmethod
    def from_proto(info: onnx.ValueInfoProto) -> Port:
        tensor = info.type.tensor_type
        dims = (d.dim_value if d.dim_value > 0 else d.dim_param or None for d in tensor.shape.dim)
        dtype = helper.tensor_dtype_to_np_dtype(tensor.elem_type)
        return Port(info.name, dtype, tuple(dims) if tensor.HasField("shape") else None)


def fixed_batch(inputs: Sequence[Port]) -> int | None:
    """The batch size, if the model was exported with a fixed one."""
    sizes = [port.shape[0] for port in inputs if port.shape]
    return next((size for size in sizes if isinstance(size, int)), None)


def batched_inputs(inputs: Sequence[Port]) -> list[Port]:
    """The inputs whose first axis holds the samples. A scalar such as a temperature has no such
    axis."""
    shaped = [port for port in inputs if port.shape]
    free = [port for port in shaped if not isinstance((port.shape or ())[0], int)]
    return free or sorted(shaped, key=lambda port: -len(port.shape or ()))


def length(feeds: Mapping[str, np.ndarray]) -> int:
    """The number of samples."""
    return next((len(x) for x in feeds.values() if np.ndim(x)), 1)


def padded_batches(feeds: Arrays, size: int, fixed: int | None) -> Iterator[tuple[Arrays, int]]:
    """Slices of the samples, and how many of each are real: a fixed batch is filled up."""
    total, size = length(feeds), fixed or size
    for start in range(0, total, size):
        count = min(size, total - start)
        index = np.arange(start, start + size) % total if fixed else slice(start, start + count)
        yield {name: x[index] for name, x in feeds.items()}, count


def joined(batches: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate batches. Where a length depends on the data, the shorter are padded with
    zeros."""
    if len(batches) == 1:
        return batches[0]
    arrays = [np.atleast_1d(x) for x in batches]
    shape = np.max([x.shape for x in arrays], 0)
    missing = ([(0, 0), *((0, n) for n in (shape - x.shape)[1:])] for x in arrays)
    return np.concatenate(
        [np.pad(x, pads) if np.any(pads) else x for x, pads in zip(arrays, missing, strict=True)]
    )


class _Step(Protocol):
    """An op, or anything else that reads some tensors and writes others."""

    @property
    def inputs(self) -> Sequence[str]: ...

    @property
    def outputs(self) -> Sequence[str]: ...


_S = TypeVar("_S", bound=_Step)


def needed(ops: Sequence[_S], wanted: Iterable[str], known: Collection[str] = ()) -> list[_S]:
    """The ops, in order, that it takes to compute `wanted` from `known`."""
    missing = {name for name in wanted if name not in known}
    kept = []
    for op in reversed(ops):
        if missing.intersection(op.outputs):
            kept.append(op)
            missing.update(name for name in op.inputs if name and name not in known)
    return kept[::-1]


def free_inputs(ops: Sequence[_Step]) -> list[str]:
    """The tensors that `ops` read but do not write, in order of first use."""
    written = {name for op in ops for name in op.outputs}
    return list(dict.fromkeys(t for op in ops for t in op.inputs if t and t not in written))


def last_uses(ops: Sequence[Op]) -> list[list[str]]:
    """For each op, the tensors that no later op reads."""
    last = {name: i for i, op in enumerate(ops) for name in (*op.outputs, *op.inputs) if name}
    spent: list[list[str]] = [[] for _ in ops]
    for name, index in last.items():
        spent[index].append(name)
    return spent


class Names:
    """Hands out names that are not taken yet."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._next = dict.fromkeys(taken, 2)

    def __iter__(self) -> Iterator[str]:
        return iter(self._next)

    def __call__(self, preferred: str) -> str:
        name = preferred
        while name in self._next:
            name = f"{preferred}_{self._next[preferred]}"
            self._next[preferred] += 1
        self._next[name] = 2
        return name


def name_outputs(
    ops: Sequence[Op], tensors: Sequence[str], ports: Sequence[Port], names: Names
) -> list[Op]:
    """The ops, with `tensors` renamed to the model's output names."""
    written = {name for op in ops for name in op.outputs}
    renames: dict[str, str] = {}
    copies = []
    for tensor, port in zip(tensors, ports, strict=True):
        if tensor in written and tensor not in renames:
            renames[tensor] = port.name
        elif renames.get(tensor, tensor) != port.name:
            source = renames.get(tensor, tensor)
            copies.append(Op("Identity", [source], [port.name], name=names(f"{port.name}/copy")))
    return [op.renamed(renames) for op in ops] + copies


def make_model(
    ops: Sequence[Op],
    inputs: Sequence[Port],
    outputs: Sequence[Port | str],
    constants: Mapping[str, np.ndarray],
    opset: int,
    functions: Sequence[onnx.FunctionProto] = (),
    name: str = "graph",
) -> onnx.ModelProto:
    """A model of `ops`, with all of `constants` as its initializers."""
    graph = helper.make_graph(
        [op.to_proto() for op in ops],
        name,
        [port.to_proto() for port in inputs],
        [onnx.ValueInfoProto(name=o) if isinstance(o, str) else o.to_proto() for o in outputs],
    )
    inner = (node for op in ops if "body" in op.attrs for node in op.attrs["body"].node)
    domains = sorted({each.domain for group in (ops, inner, functions) for each in group} - {""})
    standard = helper.make_opsetid("", opset)
    model = helper.make_model(
        graph,
        opset_imports=[standard, *(helper.make_opsetid(d, _VERSIONS.get(d, 1)) for d in domains)],
        functions=functions,
        ir_version=max(8, helper.find_min_ir_version_for([standard])),
    )
    # Added one by one, so that the weights are never in memory a third time.
    for key, array in constants.items():
        model.graph.initializer.add().CopyFrom(numpy_helper.from_array(array, key))
    return model


def compact(array: np.ndarray) -> np.ndarray:
    """`array` cut to size 1 along each axis where it does not vary. It broadcasts back."""
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        if array.shape[axis] > 1 and (array.strides[axis] == 0 or (array == first).all()):
            array = first
    return array
