"""run, eval, report and demo: the commands that take a model over data."""

from __future__ import annotations

from typing import Any

import click

from na_compiler import demo
from na_compiler.commands import flags
from na_compiler.commands.printing import (
    keeping_stdout,
    show,
    show_evaluation,
    show_json,
)
from na_compiler.compiler.compile import compile
from na_compiler.data import Dataset
from na_compiler.errors import printable
from na_compiler.evaluation.outputs import write_outputs
from na_compiler.evaluation.parts import ANN
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.evaluation.scoring import comparable, evaluate, measure
from na_compiler.files import check_ending, check_writable
from na_compiler.graphs.modelfile import ModelFile, read_model
from na_compiler.report import write_report
from na_compiler.runtime.costs.hardware import Hardware

_several_steps = click.option(
    "-T",
    "--timesteps",
    type=flags.Numbers(flags.STEPS),
    metavar="1,2,4,8",
    help="The timesteps to measure at, as a list or a range such as 1-8.",
)


def _open(model: ModelFile, data: str, verbose: bool, **options: Any) -> tuple[Runner, Dataset]:
    samples = flags.take_data(data, options)
    runner = Runner(model, Settings(**options))
    dataset = runner.open(samples)
    dataset = dataset.labelled() if options.get("count_spikes") else dataset
    dataset.say_taken()
    if verbose and runner.network:
        lines = runner.describe(dataset)
        for line in (f"engine: {runner.engine}", *lines):
            click.echo(printable(line), err=True)
    return runner, dataset


@click.command(
    "run",
    epilog=flags.examples(
        "run snn.onnx test.npz -o out.npz", "run snn.onnx photos/ -o out.csv --crop 224"
    ),
)
@click.argument("model", metavar="SNN.onnx")
@click.argument("data")
@flags.output("OUT.npz|OUT.csv")
@click.option("-T", "--timesteps", type=flags.STEPS, help="Timesteps.  [default: as compiled]")
@flags.running
@flags.reading
@flags.sequence
@flags.stream
def run_command(
    model: str, data: str, output: str, timesteps: int | str | None, **options: Any
) -> None:
    """Write a model's outputs for DATA."""
    check_ending(output, "arrays or a table")
    check_writable(output, model, data, options["labels"], options["classes"])
    runner, dataset = _open(
        read_model(model), data, timesteps=[timesteps] if timesteps else [], **options
    )
    write_outputs(runner, dataset, output, progress=True)
    show(
        f"wrote {output}: {', '.join(port.name for port in runner.outputs)} for "
        f"{len(dataset)} samples"
    )


@click.command(
    "eval",
    epilog=flags.examples(
        "eval snn.onnx test.npz -T 1-8",
        "eval snn.onnx val/ --labels val.txt --crop 224 --divide 255",
        "eval snn.onnx unlabelled.csv --ann model.onnx",
    ),
)
@click.argument("model", metavar="MODEL.onnx")
@click.argument("data")
@_several_steps
@click.option("--ann", metavar="MODEL.onnx", help="Compare with this model. That needs no labels.")
@click.option("--neurobench", is_flag=True, help="Also give NeuroBench's counts. That is slow.")
@flags.as_json
@flags.running
@flags.energy
@flags.reading
@flags.sequence
@flags.stream
def eval_command(
    model: str,
    data: str,
    timesteps: list[int | str] | None,
    ann: str | None,
    as_json: bool,
    add_pj: float,
    mac_pj: float,
    hardware: str,
    **options: Any,
) -> None:
    """Measure accuracy and cost by T (by default the compiled T), or an ANN's accuracy."""
    options |= {"timesteps": timesteps or [], "hardware": Hardware.of(hardware, add_pj, mac_pj)}
    with keeping_stdout():
        spiking, source = comparable(model, ann)
        runner, dataset = _open(spiking, data, count_spikes=True, **options)
        result = measure(runner, dataset, source, progress=True)
    (show_json if as_json else show_evaluation)(result)


@click.command(
    "report", epilog=flags.examples("report snn.onnx test.npz -o report.html --ann model.onnx")
)
@click.argument("model", metavar="SNN.onnx")
@click.argument("data")
@flags.output("REPORT.html")
@click.option("--ann", metavar="MODEL.onnx", help="The source model, to compare with.")
@_several_steps
@click.option(
    "--sample", type=click.IntRange(min=0), default=0, help="The sample whose spikes are drawn."
)
@flags.engine
@flags.energy
@flags.reading
@flags.sequence
@flags.stream
def report_command(model: str, data: str, output: str, **options: Any) -> None:
    """Write an offline HTML page on accuracy, energy and activity."""
    check_ending(output, "a web page")
    check_writable(output, model, data, options["ann"])
    write_report(model, flags.take_data(data, options), output, progress=True, **options)
    show(f"wrote {output}")


@click.command("demo")
@click.option(
    "--save", "folder", metavar="DIR", help="Instead, put the tutorial's models and data there."
)
def demo_command(folder: str | None) -> None:
    """Compile and evaluate a small built-in model."""
    if folder is not None:
        show(*(f"wrote {path}" for path in demo.save(folder)))
        return
    show(
        "A small CNN, trained with NoiseAdaptor on Fashion-MNIST (Zalando Research, MIT licence).",
        "",
    )
    snn = compile(demo.MODEL)
    show_evaluation(evaluate(snn, demo.DATA, (1, 2, 4, 8, 16), progress=True))
    show(f"Top-1 of the quantized ANN: {evaluate(demo.MODEL, demo.DATA)['accuracy'][ANN]:.2%}.")
    show("", "To get this model and its data as files, run: na-compile demo --save demo")
