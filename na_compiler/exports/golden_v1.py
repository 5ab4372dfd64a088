"""Golden graphs of format 1, which earlier releases wrote. They are compared, and never written."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import onnx

from na_compiler.errors import printable
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, Op, Port
from na_compiler.spiking.network import METADATA


def changes(stored: Sequence[str], model: ModelFile) -> list[str]:
    """The lines that only one of the two has."""
    old, new = _essence(stored), _essence(graph_text(model).splitlines())
    found = [*(f"was: {line}" for line in old - new), *(f"is:  {line}" for line in new - old)]
    advice = "the golden graph is of format 1; after --update, changes are told in words"
    return [advice, *found] if found else []


def _essence(lines: Iterable[str]) -> Counter[str]:
    """The lines as a multiset, without the version. Names carry the wiring, so order does not
    matter."""
    kept = (line.strip() for line in lines if not line.startswith("format_version"))
    return Counter(re.sub(r"\[next_(state_batch)", r"[\1", line) for line in kept if line)


def graph_text(source: ModelFile) -> str:
    """Every node with its attributes. A weight appears as its shape and four statistics.

    They have four digits, so that a change shows but the last bits, which vary by CPU, rarely do.
    """
    lines = [
        f"{key} = {source.metadata[METADATA + key]}"
        for key in ("format_version", "options")
        if METADATA + key in source.metadata
    ]
    lines += _graph(source.proto.graph, source.weights, "")
    for function in source.proto.functions:
        lines.append(
            f"function {function.domain}.{function.name}({', '.join(function.input)}) -> "
            f"{', '.join(function.output)}"
        )
        lines += _nodes(function.node, {}, "  ")
    return "".join(f"{printable(line)}\n" for line in lines)


def _graph(graph: onnx.GraphProto, weights: Arrays, indent: str) -> Iterator[str]:
    yield from (
        f"{indent}input {Port.from_proto(info)}"
        for info in graph.input
        if info.type.tensor_type.elem_type
    )
    yield from _nodes(graph.node, weights, indent)
    yield from (
        f"{indent}output {Port.from_proto(info)}"
        for info in graph.output
        if info.type.tensor_type.elem_type
    )


def _nodes(nodes: Sequence[onnx.NodeProto], weights: Arrays, indent: str) -> Iterator[str]:
    for op in map(Op.from_proto, nodes):
        bodies = [value for value in op.attrs.values() if isinstance(value, onnx.GraphProto)]
        arguments = [
            _array(weights[name]) if name in weights else name or "_" for name in op.inputs
        ]
        arguments += [
            f"{key}={_array(value) if isinstance(value, (np.ndarray, float)) else value}"
            for key, value in sorted(op.attrs.items())
            if not isinstance(value, onnx.GraphProto)
        ]
        kind = f"{op.domain}.{op.type}" if op.domain else op.type
        yield f"{indent}{', '.join(op.outputs)} = {kind}({', '.join(arguments)})"
        for body in bodies:
            yield from _graph(body, weights, indent + "  ")


def _array(given: np.ndarray | float) -> str:
    array = np.asarray(given)
    floats = array.dtype.kind == "f"
    if array.size <= (1 if floats else 8) or array.dtype.kind not in "fiu":
        text = ", ".join(f"{x:.4g}" if floats else str(x) for x in array.flat[:8])
        return f"[{text}]" if array.ndim else text
    flat = array.reshape(-1).astype(np.float64)
    # Weighted by position, so that weights that only changed places show too.
    order = np.sqrt(np.mean((flat + np.abs(flat).max() * np.cos(np.arange(flat.size))) ** 2))
    spread = (
        f"{flat.min():.4g}..{flat.max():.4g} rms {np.sqrt(np.mean(flat**2)):.4g} order {order:.4g}"
    )
    return f"<{'x'.join(map(str, array.shape))}: {spread}>"
