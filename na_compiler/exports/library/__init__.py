"""A compiled network as plain ONNX and a custom-op library that runs its steps event-driven."""

from __future__ import annotations

import hashlib
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from onnx import helper

from na_compiler.circuits.circuit import Circuit
from na_compiler.errors import ModelError, OptionError, require, warn
from na_compiler.files import PathLike, check_ending, check_writable, guarding_inputs, replacing
from na_compiler.graphs import zipmaps
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model, save
from na_compiler.graphs.oplist import Port, batched_inputs, free_inputs, needed
from na_compiler.operators.probe import Probe, probe_of, with_sizes
from na_compiler.runtime.engines.event.plan import Plan, check_kernels, has_bit_planes
from na_compiler.runtime.protocol import rate_ops
from na_compiler.spiking.network import METADATA, TAIL, TIMESTEPS, Network, statics_of
from na_compiler.spiking.options import SEQUENCE
from na_compiler.spiking.reader import read_network, read_options
from na_compiler.version import __version__


@guarding_inputs()
def export_library(
    model: ModelLike,
    path: PathLike,
    library: PathLike,
    *,
    target: str | None = None,
    cpu: str | None = None,
    input_shape: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, Any]:
    """Write the network to `path`, and the native code for its steps to `library`.

    Returns the `files`, the `target` that they were built for, and the `dense` nodes that stay in
    ONNX Runtime.
    """
    require("llvmlite.binding", "library", "a library")
    from na_compiler.exports.library.fast_model import fast_model
    from na_compiler.exports.library.parts import parts_of
    from na_compiler.exports.library.sources import write_sources
    from na_compiler.exports.library.targets import Target, link
    from na_compiler.runtime.engines.event.program import Program

    source = read_model(model)
    for output, kind in ((path, "an ONNX model"), (library, "a shared library")):
        check_ending(output, kind)
        check_writable(output)
    if Path(path).resolve() == Path(library).resolve():
        raise OptionError(f"{path}: cannot be both the model and the library; give two names")
    machine = Target.of(target, cpu)
    linker, (circuit, inputs) = machine.linker(), _prepared(source, input_shape or {})
    program = Program(circuit, wide_registers=machine.level == 4)
    parts = parts_of(program)
    ends = [(part.inputs, part.outputs) for part in parts]
    digest = hashlib.sha256(repr((source.sha256, inputs, ends, __version__)).encode())
    identity = int(digest.hexdigest()[:15], 16)
    fast, constants = fast_model(program, circuit.probe, parts, inputs, identity)
    zipmaps.put_back(fast, source.maps, TAIL)
    fast.producer_name, fast.producer_version = "na-compile", __version__
    helper.set_model_props(fast, source.metadata | {METADATA + "library": str(identity)})
    with tempfile.TemporaryDirectory() as name, replacing(library) as scratch:
        files = write_sources(Path(name), program, parts, constants, identity, machine)
        shutil.copyfile(link(linker, Path(name), files), scratch)
        save(fast, path)
    dense = [str(op) for op in program.plan.dense_ops]
    return {"files": [str(path), str(library)], "target": str(machine), "dense": dense}


def _prepared(source: ModelFile, sizes: Mapping[str, Sequence[int]]) -> tuple[Circuit, list[Port]]:
    """The circuit to export, and the inputs of the file that will hold it."""
    network, options = with_sizes(read_network(source), sizes), read_options(source)
    check_kernels(network, f"{source.label}: the library")
    if (probe := probe_of(network)) is None:
        raise ModelError(
            f"{source.label}: a library needs fixed sizes; give them with --input-shape"
        )
    circuit = Circuit(network, probe)
    if has_bit_planes(network) and (dense := Plan(circuit).dense_ops):
        raise ModelError(
            f"{source.label}: with phase coding, a library needs a kernel for every node between "
            f"neurons, and {dense[0]} has none; run the file as it is, or use --coding rate"
        )
    if not Plan.fits(circuit):
        raise ModelError(
            f"{source.label}: the event engine has no plan for this network, since it mixes the "
            "samples of a batch or rounds on the way to its outputs; run the file as it is"
        )
    _check_unbatched_inputs(source, network, probe)
    inputs = list(network.inputs)
    if options.form == "step":
        warn(f"the export runs all {network.timesteps} steps in one call, and keeps no state")
    elif options.timesteps == "input":
        inputs.append(Port(TIMESTEPS, probe.dtypes[TIMESTEPS], ()))
    elif options.form == SEQUENCE:
        if statics_of(network, network.tail, rate_ops(network)[0], outputs=True):
            raise ModelError(
                f"{source.label}: its outputs read the frames past all neurons, which a library "
                "cannot do; run the file as it is"
            )
        inputs = [
            replace(p, shape=p.shape and (p.shape[0], "frames", *p.shape[1:])) for p in inputs
        ]
        network = replace(network, inputs=[], once=[], step=[*network.once, *network.step])
        circuit = Circuit(network, probe)
    return circuit, inputs


def _check_unbatched_inputs(source: ModelFile, network: Network, probe: Probe) -> None:
    """Refuse an input without a batch axis that feeds neurons. The kernels need a row for each
    sample."""
    batched = {port.name for port in batched_inputs(network.inputs)}
    for name in statics_of(network, needed(network.step, [op.output for op in network.neurons])):
        read = {name, *free_inputs(needed(network.once, [name]))} - set(network.constants)
        if len(probe.shapes[name]) > 1 and read.isdisjoint(batched):
            raise ModelError(
                f"{source.label}: the input '{min(read & {p.name for p in network.inputs})}' "
                "has no batch axis, and feeds neurons; give it one, or run the file as it is"
            )
