"""A model's graph as readable text, to keep under version control. See docs/format.md."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import onnx

from na_compiler.errors import printable
from na_compiler.exports.fingerprints import fingerprint, summary
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Op, Port
from na_compiler.spiking.network import is_compiled
from na_compiler.spiking.reader import stored_facts

HEADER, VERSION = "golden graph, format ", 2
_ROLES = {"Conv": ("input", "weight", "bias"), "Gemm": ("input", "weight", "bias")}


@dataclass
class Entry:
    """A node, a port or a setting. Other entries know it by its number; its label is for people."""

    number: str
    kind: str
    label: str = ""
    fields: dict[str, str] = field(default_factory=dict)


def entries_of(model: ModelFile) -> list[Entry]:
    writer = _Writer(model)
    options = stored_facts(model)["options"] if is_compiled(model) else {}
    writer.add("options", "", {key: json.dumps(value) for key, value in options.items()})
    writer.graph(model.proto.graph, True)
    for function in model.proto.functions:
        entry = writer.add(f"function {function.name}", "", {})
        writer.places |= {name: f"#{entry.number}.{i}" for i, name in enumerate(function.input)}
        writer.nodes(function.node)
        entry.fields |= {f"output {i}": writer.places[t] for i, t in enumerate(function.output)}
    return writer.entries


def written(entries: Sequence[Entry]) -> str:
    def lines() -> Iterator[str]:
        yield f"{HEADER}{VERSION}"
        for entry in entries:
            yield f"#{entry.number} {entry.kind}{f'  // {entry.label}' if entry.label else ''}"
            for key, text in entry.fields.items():
                yield from (f"  {key} = {line}" for line in text.split("\n"))

    return "".join(f"{printable(line).rstrip()}\n" for line in lines())


def parse(lines: Sequence[str]) -> list[Entry]:
    entries: list[Entry] = []
    for line in filter(str.strip, lines[1:]):
        if line.startswith("#"):
            head, _, label = line[1:].partition("  // ")
            number, kind = head.strip().split(" ", 1)
            entries.append(Entry(number, kind, label))
        else:
            key, _, text = (part.strip() for part in line.partition(" ="))
            earlier = entries[-1].fields.get(key)
            entries[-1].fields[key] = text if earlier is None else f"{earlier}\n{text}"
    return entries


class _Writer:
    def __init__(self, model: ModelFile) -> None:
        self.model, self.weights = model, dict(model.weights)
        self.entries: list[Entry] = []
        self.places: dict[str, str] = {}
        """For each tensor, the entry that makes it and which of its outputs it is."""

    def add(self, kind: str, label: str, fields: dict[str, str]) -> Entry:
        self.entries.append(Entry(str(len(self.entries)), kind, label, fields))
        return self.entries[-1]

    def graph(self, graph: onnx.GraphProto, outer: bool) -> None:
        self.weights |= {t.name: onnx.numpy_helper.to_array(t) for t in graph.initializer}
        for info in graph.input:
            self.places[info.name] = f"#{self._port('input', info, outer).number}.0"
        self.nodes(graph.node)
        for info in graph.output:
            self._port("output", info, outer).fields |= self._operand("value", info.name)

    def _port(self, kind: str, info: onnx.ValueInfoProto, outer: bool) -> Entry:
        """Add the entry of an input or output. State ports get no name, since they are named after
        nodes."""
        named = outer and not (is_compiled(self.model) and info.name.startswith("state/"))
        fields = {"name": info.name} if named else {}
        if info.type.tensor_type.elem_type:
            port = Port.from_proto(info)
            sizes = (str(d) if isinstance(d, int) else "?" for d in port.shape or ())
            fields["type"] = f"{port.dtype}[{'x'.join(sizes)}]"
        return self.add(kind, info.name, fields)

    def nodes(self, nodes: Sequence[onnx.NodeProto]) -> None:
        for op in map(Op.from_proto, nodes):
            roles, fields = _ROLES.get(op.type, ()), dict[str, str]()
            for i, name in enumerate(op.inputs):
                fields |= self._operand(roles[i] if roles else f"input {i}", name)
            for key, value in sorted(op.attrs.items()):
                if isinstance(value, np.ndarray):
                    fields |= _constant(key, value)
                elif isinstance(value, onnx.GraphProto):
                    self.graph(value, False)
                else:
                    fields[key] = _short(f"{value:.7g}" if isinstance(value, float) else str(value))
            entry = self.add(f"{op.domain}.{op.type}".lstrip("."), op.name, fields)
            self.places |= {t: f"#{entry.number}.{i}" for i, t in enumerate(op.outputs) if t}

    def _operand(self, key: str, name: str) -> dict[str, str]:
        if name in self.weights:
            return _constant(key, self.weights[name])
        return {key: self.places.get(name, "none")}


def _constant(key: str, array: np.ndarray) -> dict[str, str]:
    rows = fingerprint(array)
    return {key: _short(summary(array))} | ({f"{key} rows": "\n".join(rows)} if rows else {})


def _short(text: str) -> str:
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]
    return text if len(text) <= 80 else f"{text[:60]}...{digest}"
