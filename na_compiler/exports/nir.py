"""A compiled network in NIR, the Neuromorphic Intermediate Representation."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from typing import Any

import onnx

from na_compiler.choices import check_choice
from na_compiler.circuits import ends
from na_compiler.circuits.circuit import Circuit, circuit
from na_compiler.circuits.parts import Part, Sum
from na_compiler.errors import ModelError, require, warn
from na_compiler.exports.front import front_parts, front_path
from na_compiler.exports.nir_graph import Builder, in_order
from na_compiler.exports.nir_readers import READERS, suit_reader
from na_compiler.exports.nir_weights import Unsupported
from na_compiler.files import PathLike, check_ending, check_writable, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelLike, read_model, save
from na_compiler.graphs.oplist import Op, free_inputs, needed
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.spiking.codings import COUNT, RATE
from na_compiler.spiking.network import SKIPPED_STEP_WEIGHT
from na_compiler.spiking.neurons.firing import BURSTS, STANDARD
from na_compiler.spiking.reader import read_network, stored_facts
from na_compiler.version import __version__

_VIEWS = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose")
_HARMLESS = (*_VIEWS, "Add", "Sub", "Mul")
"""Operators that NIR can hold. They are not named when the part that they belong to is refused."""
_CONVERSIONS = (*_VIEWS, "Cast", "QuantizeLinear", "DequantizeLinear")
_UNROUNDED = "the rounding of currents and the saturation of membranes are left out"


@guarding_inputs()
def export_nir(
    model: ModelLike,
    path: PathLike,
    *,
    reader: str | None = None,
    input_shape: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, Any]:
    """Write the network as one timestep of a NIR graph.

    A neuron other than NIR's own needs a `reader` that has it, or a network for a chip that does.
    A start of the network that NIR cannot hold is written beside it, as NAME-front.onnx.
    Returns the `files` that were written.
    """
    nir = require("nir", "nir", "NIR export")
    check_ending(path, "a NIR graph")
    check_writable(path)
    check_choice("reader", reader or READERS[0], READERS)
    source = read_model(model)
    network = read_network(source)
    who = f"{source.label}, {network.neurons[0]}: NIR"
    network.neuron.require(who, [RATE, COUNT], *STANDARD, *BURSTS)
    graph = _Graph(nir, circuit(source, input_shape=input_shape), front_path(path).name)
    if graph.refused:
        raise ModelError(f"{source.label}: {_refusal(graph.refused)}")
    try:
        for_reader, extra = suit_reader(graph, reader, stored_facts(source).get("chip"))
    except ModelError as error:
        raise ModelError(f"{source.label}: {error}") from error
    usage = "feed the same input at every step and average the output over the steps"
    if network.coding.counts_events:
        usage = "feed a frame of events at each step and add up the output over the steps"
    elif network.skipped:
        usage += f", with the first {network.skipped} counting {SKIPPED_STEP_WEIGHT:g} each"
    notes = [*for_reader, usage, *graph.notes]
    metadata = {
        "producer": f"na-compile {__version__}",
        "format_version": 1,
        "dt": 1.0,
        "timesteps": network.timesteps,
        "notes": "; ".join(notes),
    } | extra
    buffer = io.BytesIO()
    nir.write(buffer, nir.NIRGraph(graph.nodes, graph.edges, metadata))
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())
        if graph.front is not None:
            save(graph.front, front_path(path))
    if graph.notes or for_reader:
        warn("; ".join(notes))
    return {"files": [str(path), *([str(front_path(path))] if graph.front is not None else [])]}


class _Graph(Builder):
    """Decides which parts of a circuit go into NIR, and notes what is left to the reader."""

    def __init__(self, nir: Any, circuit: Circuit, front_name: str) -> None:
        super().__init__(nir, circuit)
        self.refused: list[Op] = []
        self.notes: list[str] = []
        self.front: onnx.ModelProto | None = None
        network, outside = circuit.network, front_parts(circuit, self._may_hold)
        parts = [part for part in (*circuit.once, *circuit.parts) if part not in outside]
        self.refused += [
            op for part in parts if not self._may_hold(part) for op in self._at_fault(part)
        ]
        if self.refused:
            return
        self._inputs(free_inputs(parts), front_name if outside else None)
        for part in parts:
            if not self._added(part):
                self.refused += self._at_fault(part)
                return
        self._outputs()
        rounds = any(isinstance(x, Sum) and not x.is_linear and not x.static for x in parts)
        if network.weight_bits and (rounds or not network.coding.counts_events):
            self.notes.append(_UNROUNDED)

    def _may_hold(self, part: Part) -> bool:
        """False for what NIR lacks in any layout. An integer network's rounding is left out."""
        if not isinstance(part, Sum) or not (part.is_linear or self.circuit.network.weight_bits):
            return False
        return part.shape[1:] == (1, 1) or all(p.picks.ndim == 1 for p in part.projections)

    def _added(self, part: Part) -> bool:
        if not isinstance(part, Sum) or any(name not in self.sums for name in part.inputs):
            return False
        try:
            self.part(part)
        except Unsupported:
            return False
        return True

    def _ops(self, parts: list[Part]) -> list[Op]:
        made = [name for part in parts for name in part.outputs]
        return needed(self.circuit.network.ops, made, free_inputs(parts))

    def _at_fault(self, part: Part) -> list[Op]:
        ops = self._ops([part])
        return [op for op in ops if op.type not in _HARMLESS and not op.domain] or ops

    def _inputs(self, tensors: list[str], front_name: str | None) -> None:
        network, shapes = self.circuit.network, self.circuit.probe.shapes
        ports = [port.name for port in network.inputs]
        tensors.sort(key=lambda name: ports.index(name) if name in ports else len(ports))
        for tensor in tensors:
            # An input that is only converted on the way keeps its name.
            before = needed(network.once, [tensor])
            plain = all(op.type in _CONVERSIONS for op in before)
            name = next((t for t in free_inputs(before) if plain and t in ports), tensor)
            self.input(node := self.circuit.nodes[tensor], name)
            if not front_name and (not in_order(node) or self.shapes[tensor] != shapes[tensor][1:]):
                how = "reshape" if in_order(node) else "transpose"
                self.notes.append(f"{how} input '{name}' to {list(self.shapes[tensor])}")
        if front_name:
            maps = {self.circuit.nodes[tensor]: self.shapes[tensor] for tensor in tensors}
            self.front = ends.front(network, maps)
            left = ", ".join(dict.fromkeys(op.type for op in needed(network.once, tensors)))
            self.notes.append(f"compute the graph's input with {front_name}, which holds {left}")

    def _outputs(self) -> None:
        """Add the outputs. Linear operators at the start of the tail are taken into the graph."""
        network, nodes = self.circuit.network, self.circuit.nodes
        for mean, name in network.readouts.items():
            self.sums[mean], self.shapes[mean] = self.sums[name], self.shapes[name]
        outputs, left = [port.name for port in network.outputs], list[Part]()
        for part in self.circuit.after:
            linear = isinstance(part, Sum) and part.is_linear and in_order(part)
            left += [] if linear and self._added(part) else [part]
        ops = self._ops(left)
        self.refused += [op for op in ops if operator(op.type).kind is Kind.WEIGHTS]
        if ops:
            self.notes.append(
                f"then apply {', '.join(op.type for op in ops)}, which NIR cannot hold"
            )
        read = {*free_inputs(left), *outputs}
        made = [*network.readouts, *(name for part in self.circuit.after for name in part.outputs)]
        for name in (name for name in made if name in read and name in self.sums):
            self.output(nodes[name], name)
            if not in_order(nodes[name]):
                self.refused.append(Op("a transposed output", [], [], name=name))


def _refusal(refused: list[Op]) -> str:
    ops = [op for op in refused if not op.domain] or refused  # Running totals only serve a pool.
    named, remedies = [], []
    for op in ops:
        mode = op.attrs.get("mode", "constant") if op.type == "Pad" else "constant"
        named.append(f"{op}{f' in the mode {mode}' if mode != 'constant' else ''}")
        if operator(op.type).kind is Kind.MAX:
            remedies.append("compile with --maxpool avg")
        elif mode != "constant":
            remedies.append("pad with zeros in the source")
        else:
            remedies.append("build the source from convolutions, dense layers and average pools")
    more = f" and {len(named) - 4} more" if len(named) > 4 else ""
    return f"NIR cannot hold {', '.join(named[:4])}{more}; {', and '.join(dict.fromkeys(remedies))}"
