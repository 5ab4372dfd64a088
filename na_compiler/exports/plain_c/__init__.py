"""An integer network as one C source and one header, for a microcontroller. See docs/mcu.md."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from na_compiler.circuits import ends
from na_compiler.circuits.circuit import Circuit, circuit
from na_compiler.circuits.parts import Opaque, Part
from na_compiler.errors import ModelError, OptionError, warn
from na_compiler.exports.front import front_path
from na_compiler.exports.plain_c import files
from na_compiler.exports.plain_c.outputs import Output, output_of
from na_compiler.exports.plain_c.printing import Printer
from na_compiler.exports.plain_c.program import Readout
from na_compiler.exports.plain_c.schedule import Scheduler
from na_compiler.exports.plain_c.self_test import sample_and_outputs
from na_compiler.files import PathLike, check_writable, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model, save
from na_compiler.graphs.oplist import free_inputs, needed
from na_compiler.spiking.codings import PHASE, RATE
from na_compiler.spiking.neurons.firing import STANDARD
from na_compiler.spiking.options import SEQUENCE
from na_compiler.spiking.reader import read_network, read_options


@guarding_inputs()
def export_c(
    model: ModelLike, path: PathLike, *, input_shape: Mapping[str, Sequence[int]] | None = None
) -> dict[str, Any]:
    """Write the network to NAME.c and NAME.h, and any front end to NAME-front.onnx.

    Returns the `files`, the bytes of constants in `flash`, the bytes of the `arena`, the `largest`
    layer's name, and a `summary` of those in words.
    """
    target, source = Path(path), read_model(model)
    name, header = _identifier(target), target.with_suffix(".h")
    try:
        _check_options(source)
        lowered = circuit(source, input_shape=input_shape)
        printer, outputs = _printed(lowered)
    except ModelError as error:
        raise ModelError(
            f"{source.label}: {str(error).removeprefix(f'{source.label}: ')}"
        ) from error
    network, (codes,) = lowered.network, lowered.network.input_codes
    has_front = codes.source not in [port.name for port in network.inputs]
    written = [target, header, *([front_path(target)] if has_front else [])]
    for each in written:
        check_writable(each)
    tensors = [codes.tensor, *(output.result.tensor for output in outputs)]
    shapes = [lowered.probe.shapes[tensor][1:] for tensor in tensors]
    described = f"what {written[-1].name} gives" if has_front else f"'{codes.source}'"
    test = sample_and_outputs(
        lowered, lowered.nodes[codes.tensor], [each.result for each in outputs]
    )
    texts = {
        header: files.header(
            name, network.timesteps, codes, described, shapes, outputs, printer.arena.size
        ),
        target: files.source(name, header.name, printer, *test),
    }
    with ExitStack() as together:
        for each, text in texts.items():
            together.enter_context(replacing(each)).write_text(text, "utf-8", newline="\n")
        if has_front:
            save(ends.input_bytes(network, codes.tensor, shapes[0]), written[-1])
    for output in (each for each in outputs if each.left_out):
        left = ", ".join(map(str, output.left_out))
        warn(f"the C code leaves out {left}, so it gives '{output.name}' as the scores before that")
    return {"files": list(map(str, written)), **_figures(printer)}


def _identifier(target: Path) -> str:
    if target.suffix != ".c" or re.search(r'["\\\n]|\?\?|\*/', target.name):
        raise OptionError(f"{target}: is no name for a C file; give one such as digits.c")
    name = re.sub(r"\W", "_", target.stem, flags=re.ASCII)
    return name if name[0].isalpha() else f"net_{name}"


def _check_options(source: ModelFile) -> None:
    network, options = read_network(source), read_options(source)
    first = network.neurons[0]
    network.neuron.require(f"{first}: the C export", (RATE, PHASE), *STANDARD, "negative_spikes")
    if not network.input_codes:
        flags = ("" if network.weight_bits else "--weight-bits 8 ") + "--integer-input LO,HI"
        raise ModelError(
            f"the C export takes integers, and {first} gets floats; compile with {flags}"
        )
    if options.form == SEQUENCE:
        raise ModelError("the C export takes one input for all steps; compile without --sequence")
    if len(network.input_codes) > 1:
        names = " and ".join(f"'{codes.source}'" for codes in network.input_codes)
        raise ModelError(f"the C export takes one input, not {names}; join them in the source")


def _printed(lowered: Circuit) -> tuple[Printer, list[Output]]:
    outputs = [output_of(lowered, port.name) for port in lowered.network.outputs]
    codes, readouts = (
        lowered.network.input_codes[0].tensor,
        [each.readout.tensor for each in outputs],
    )
    parts = needed([*lowered.once, *lowered.parts], readouts, [codes])
    _check_parts(lowered, parts, codes)
    scheduler, first = Scheduler(lowered, parts, lowered.nodes[codes]), 0
    for each in outputs:
        scheduler.read_out(
            each.readout, Readout(first, each.result.layout.strides, each.scale, each.offset)
        )
        first += math.prod(each.result.shape)
    return Printer(scheduler.program), outputs


def _check_parts(lowered: Circuit, parts: list[Part], codes: str) -> None:
    refused = [part for part in parts if not _is_held(part)]
    if refused := [part for part in refused if not _only_shapes(part)] or refused:
        ops = needed(lowered.network.ops, refused[0].outputs, refused[0].inputs)
        op = next((op for op in ops if not op.domain), ops[0])
        raise ModelError(
            f"the C export cannot hold {op}; build the source from 1-D and 2-D convolutions, "
            "dense layers, pools, sums and concats"
        )
    if others := set(free_inputs(parts)) - {codes, *lowered.network.constants}:
        raise ModelError(
            f"the C export takes one input, but the network also reads '{min(others)}'; "
            "export the source with that input as a constant"
        )


def _is_held(part: Part) -> bool:
    if isinstance(part, Opaque):
        return part.max_pool is not None and part.max_pool.keeps_channels
    # Elements can be picked from any place, but they cannot be convolved on the way.
    gathers = (p for p in part.projections if p.picks.ndim > 1)
    return all(p.layer is None and p.keeps_pixels for p in gathers)


def _only_shapes(part: Part) -> bool:
    return isinstance(part, Opaque) and part.ops[0].type == "Shape"


def _figures(printer: Printer) -> dict[str, Any]:
    program, arena, constants = printer.program, printer.arena, printer.constant_bytes
    names = [layer.sum.name for layer in program.layers]
    largest, fullest = (sizes.index(max(sizes)) for sizes in (constants, arena.in_use))
    summary = [
        f"flash: {sum(constants):,} bytes of weights and constants, and some kilobytes of code",
        f"RAM: an arena of {arena.size:,} bytes, which is fullest in '{names[fullest]}'",
        f"largest layer: '{names[largest]}', with {constants[largest]:,} bytes of flash",
    ]
    if program.silent_channels:
        summary.append(f"left out {program.silent_channels} channel(s) that can never fire")
    return {
        "flash": sum(constants),
        "arena": arena.size,
        "largest": names[largest],
        "summary": summary,
    }
