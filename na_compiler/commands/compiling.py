"""compile, inspect and export: the commands that read a model and no samples of their own."""

from __future__ import annotations

import re
import shlex
from typing import Any

import click

from na_compiler.commands import flags
from na_compiler.commands.printing import (
    describe_checks,
    describe_costs,
    describe_fidelity,
    describe_snn,
    keeping_stdout,
    show,
    show_changes,
    show_chip,
    show_codings,
    show_json,
    show_layers,
    show_resources,
    wrapped,
)
from na_compiler.compiler.compile import WITHIN, compile
from na_compiler.errors import Error, ModelError, warn
from na_compiler.evaluation.quantities import size
from na_compiler.exports.golden import compare_golden
from na_compiler.exports.nir_readers import READERS
from na_compiler.exports.table import EXPORTS, find_export
from na_compiler.files import check_ending, check_writable
from na_compiler.graphs.modelfile import graph_alone, read_model, save, stored_bytes
from na_compiler.inspection import inspect, summary
from na_compiler.spiking.neurons import CORRECTIONS
from na_compiler.spiking.options import (
    DEFAULT_TIMESTEPS,
    FORMS,
    MAX_SPIKE_SIZES,
    SPIKE_SIZES,
)

_OWN_LEVELS = "\0"
"""The value of --integer-input when it is given none. No file has this name."""


class _Compile(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """click's own optional values cannot start with a minus sign, as the range -1,1 does."""
        args = [
            f"{arg}={_OWN_LEVELS}"
            if arg == "--integer-input" and re.match("-[-a-zA-Z]", after)
            else arg
            for arg, after in zip(args, [*args[1:], "--"], strict=False)
        ]
        return super().parse_args(ctx, args)


def _timesteps(ctx: click.Context, param: click.Parameter, text: Any) -> int | str:
    return text if text in (None, "input", "auto") else flags.POSITIVE.convert(text, param, ctx)


@click.command(
    "compile",
    cls=_Compile,
    epilog=flags.examples(
        "qat.onnx -o snn.onnx -T 4",
        "float.onnx -o snn.onnx --calibrate train.npz -T auto",
        "int8.onnx -o snn.onnx --chip cortex-m4 --calibrate fit.npz",
        "vit.onnx -o snn.onnx --coding graded -T 2 --calibrate images/ --divide 255",
    ),
)
@click.argument("model", metavar="MODEL.onnx")
@flags.output("SNN.onnx")
@click.option(
    "-T",
    "--timesteps",
    callback=_timesteps,
    metavar="N|input|auto",
    help="The number of timesteps. `input` adds an int64 input `timesteps`. `auto` finds the "
    "smallest that is close enough, and needs DATA."
    f"  [default: as trained, or {DEFAULT_TIMESTEPS} if that is enough]",
)
@click.option(
    "--within",
    type=float,
    help="For choosing T on DATA: the share of held-out samples that may get another class than "
    "the source gives, or the error against the spread if there are no classes."
    f"  [default: {WITHIN}]",
)
@click.option(
    "--form", type=click.Choice(FORMS), default="loop", help="How time is written in the file."
)
@flags.chip("Set the options that this chip needs, unless you name them.")
@flags.coding
@click.option(
    "--spike-sizes",
    type=click.IntRange(1, MAX_SPIKE_SIZES),
    metavar="K",
    help=f"A graded spike is 1, 2, 4 ... 2^(K-1) thresholds.  [default: {SPIKE_SIZES}]",
)
@click.option(
    "--tolerance",
    type=float,
    help="The relative error that graded spikes may leave in the output. A larger one saves "
    "spikes.  [default: up to 0.14, and less for a shallow model or a T above 4]",
)
@flags.maxpool
@click.option(
    "--correction",
    type=click.Choice(list(CORRECTIONS)),
    default="none",
    help="Repair uneven spike order.",
)
@click.option(
    "--rho", type=flags.POSITIVE, help="Trial steps of the offset correction.  [default: p]"
)
@click.option(
    "--calibrate", metavar="DATA", help="Set thresholds for activations that have no quantizer."
)
@click.option("--tune", metavar="DATA", help="Fit the network to its T, without labels.")
@click.option(
    "--minutes",
    type=float,
    help="Stop tuning after this long. Without it, a fixed amount of work is done.",
)
@click.option(
    "--external-data", is_flag=True, help="Write the weights to a file of their own, as past 2 GB."
)
@flags.input_shape
@flags.reset
@flags.max_spikes
@flags.integers
@click.option(
    "--integer-input",
    metavar="[LO,HI|DATA]",
    callback=lambda ctx, param, text: text == _OWN_LEVELS or text,
    help="With --weight-bits: round the input to 256 levels over this range, or over the one that "
    "DATA has, so that the first layer is integer too. An 8-bit input needs no range.",
)
@flags.sequence
@flags.threads
@click.option("-v", "--verbose", is_flag=True, help="Name and time each pass, and list the layers.")
@click.option(
    "--dump-passes", metavar="FOLDER", help="Write the graph after each pass there, as ONNX."
)
@flags.reading
def compile_command(model: str, output: str, external_data: bool, **options: Any) -> None:
    """Compile a model into a spiking network (the default command)."""
    check_ending(output, "an ONNX model")
    check_writable(
        output,
        model,
        *(options[key] for key in ("calibrate", "tune", "integer_input", "labels", "classes")),
    )
    snn = compile(model, progress=True, **options)
    save(snn, output, external_data=external_data or None)
    info = summary(graph_alone(snn))
    (show_layers if options["verbose"] else show_changes)(info)
    show(
        *describe_checks(info),
        *describe_fidelity(info) or ["not checked: the accuracy of the spikes, which takes data"],
        f"wrote {output} ({size(stored_bytes(output))}): {describe_snn(info)}",
        *_on_chip(output, options),
        f"next: {shlex.join(['na-compile', 'eval', output, 'DATA', '--ann', model])}"
        + (" --sequence" if options["sequence"] else ""),
    )


def _on_chip(output: str, options: dict[str, Any]) -> list[str]:
    """What the file takes on the chip that was named. That it does not fit is a warning."""
    if options["chip"] is None:
        return []
    try:
        found = inspect(output, chip=options["chip"], input_shape=options["input_shape"])["chip"]
    except ModelError as error:
        warn(f"not checked against the chip: {error}")
        return []
    if found["fits"]:
        return [f"on {found['name']} it takes {describe_costs(found)}"]
    warn(f"it does not fit {found['name']}. {found['reasons'][0]}")
    return []


@click.command("inspect")
@click.argument("model", metavar="MODEL.onnx")
@flags.as_json
@flags.coding
@flags.maxpool
@flags.input_shape
@flags.chip("Say whether a spiking network fits this chip; exit 1 if it does not.")
@click.option(
    "--golden", metavar="FILE", help="Compare the graph with this text; exit 1 on a change."
)
@click.option("--update", is_flag=True, help="With --golden: write the text instead.")
def inspect_command(
    model: str, as_json: bool, golden: str | None, update: bool, **options: Any
) -> None:
    """Show a model's spiking layers, and whether an ANN compiles."""
    if update and not golden:
        raise click.UsageError("--update needs --golden FILE")
    if golden and options["chip"]:
        raise click.UsageError("--golden does not go with --chip; leave one out")
    if golden:
        if update:
            check_writable(golden, model)
        if difference := compare_golden(model, golden, update=update):
            click.echo(difference)
            raise Error(f"{model}: differs from {golden}; if that is meant, add --update")
        show(f"wrote {golden}" if update else f"{model} matches {golden}")
        return
    with keeping_stdout():
        info = inspect(read_model(model), **{k: v for k, v in options.items() if v is not None})
    if as_json:
        show_json(info)
    else:
        for kind in ("input", "output"):
            show(*(f"{kind} {p['name']}: {p['type']} {p['shape']}" for p in info[f"{kind}s"]))
        show_layers(info)
        show_resources(info)
        if dense := info.get("dense_in_event_engine"):
            more = f" and {len(dense) - 8} more" if len(dense) > 8 else ""
            show(f"no event kernel, so dense in --engine event: {', '.join(dense[:8])}{more}")
        verdict = info.get("verdict")
        show(f"verdict: {verdict}" if verdict else describe_snn(info), *describe_fidelity(info))
        if verdict == "needs calibration":
            show(*wrapped(info["reason"]))
        if verdict:
            show_codings(info)
            show(
                f"to try each on your data: {shlex.join(['na-compile', 'compare', model, 'DATA'])}"
            )
        if "chip" in info:
            show_chip(info["chip"], info["timesteps"])
    if "chip" in info and not info["chip"]["fits"]:
        raise ModelError(
            f"{model}: does not fit {info['chip']['name']}. {info['chip']['reasons'][0]}"
        )
    if info.get("verdict") == "refused":
        raise ModelError(info["reason"])


@click.command(
    "export",
    epilog=flags.examples(
        "export snn.onnx -o fast.onnx --library snn.so",
        "export snn.onnx -o snn.nir",
        "export snn.onnx -o digits.c",
        reads_data=False,
    ),
)
@click.argument("model", metavar="SNN.onnx")
@flags.output("NAME.c|SNN.nir|FAST.onnx")
@click.option(
    "--library", metavar="LIB.so", help="Write the steps as native code for ONNX Runtime."
)
@click.option(
    "--reader",
    type=click.Choice(READERS),
    help="For NIR with a neuron that is not the standard's: who reads it. "
    "`metadata` is any reader that honours each neuron's metadata.",
)
@click.option("--target", metavar="TRIPLE", help="The library's system.  [default: this one]")
@click.option("--cpu", metavar="NAME", help="The library's CPU, as LLVM names it.")
@flags.input_shape
def export_command(model: str, output: str, **options: Any) -> None:
    """Write a spiking network as plain C, in NIR, or with a library that runs it fast."""
    check_writable(output, model)
    given = {name: value for name, value in options.items() if value}
    if (export := find_export(output, given)) is None:
        raise click.UsageError(f"give {', or '.join(each.usage for each in EXPORTS)}")
    built = export.write(model, output, **given)
    show(*(f"stays in ONNX Runtime: {node}" for node in built.get("dense", ())))
    show(*built.get("summary", ()))
    target = f" for {built['target']}" if "target" in built else ""
    show(f"wrote {' and '.join(built['files'])}{target}")
