"""A compiled network in NIR, the Neuromorphic Intermediate Representation."""

from __future__ import annotations

import io

from na_compiler.errors import ModelError, require, warn
from na_compiler.exports.nir_graph import Builder
from na_compiler.files import PathLike, check_ending, check_writable, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelLike, read_model
from na_compiler.graphs.oplist import Op
from na_compiler.operators.entry import Kind
from na_compiler.operators.probe import probe_of
from na_compiler.operators.table import operator
from na_compiler.spiking.network import START_UP
from na_compiler.spiking.reader import read_network
from na_compiler.version import __version__


@guarding_inputs()
def export_nir(model: ModelLike, path: PathLike) -> None:
    """Write the network as one timestep of a NIR graph, and warn of what a reader must honour."""
    nir = require("nir", "nir", "NIR export")
    check_ending(path, "a NIR graph")
    check_writable(path)
    source = read_model(model)
    network = read_network(source)
    if not network.neuron.in_nir:
        raise ModelError(
            f"{source.label}: NIR has no neuron for {network.neuron.title}, as in "
            f"{network.neurons[0]}; compile with "
            + ("--coding rate" if network.neuron.coding != "rate" else "--correction none")
        )
    if (probe := probe_of(network)) is None:
        raise ModelError(
            f"{source.label}: NIR needs fixed sizes; export the source with a fixed input size"
        )
    builder = Builder(nir, network, probe)
    if builder.refused:
        raise ModelError(f"{source.label}: {_refusal(builder.refused)}")
    honour = (
        "NIR's IF resets to a value and starts at 0, so a reader must honour each IF node's "
        "metadata: reset by subtraction, start at v_initial, fire at v >= threshold, dt = 1 "
        "(--reset zero needs none of that)"
    )
    notes = [
        *[honour] * (not network.neuron.resets),
        "feed the same input at every step and average the output over the steps"
        + f", with the first {network.skipped} counting {START_UP:g} each" * bool(network.skipped),
        *builder.notes,
    ]
    metadata = {
        "producer": f"na-compile {__version__}",
        "format_version": 1,
        "dt": 1.0,
        "timesteps": network.timesteps,
        "notes": "; ".join(notes),
    }
    buffer = io.BytesIO()
    nir.write(buffer, nir.NIRGraph(builder.nodes, builder.edges, metadata))
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())
    if builder.notes or not network.neuron.resets:
        warn("; ".join(notes))


def _refusal(refused: list[Op]) -> str:
    ops = [op for op in refused if not op.domain] or refused  # Running totals only serve a pool.
    named, remedies = [], []
    for op in ops:
        mode = op.attrs.get("mode", "constant") if op.type == "Pad" else "constant"
        named.append(f"{op}{f' in the mode {mode}' * (mode != 'constant')}")
        if operator(op.type).kind is Kind.MAX:
            remedies.append("compile with --maxpool avg")
        elif mode != "constant":
            remedies.append("pad with zeros in the source")
        else:
            remedies.append("build the source from convolutions, dense layers and average pools")
    more = f" and {len(named) - 4} more" * (len(named) > 4)
    return f"NIR cannot hold {', '.join(named[:4])}{more}; {', and '.join(dict.fromkeys(remedies))}"
