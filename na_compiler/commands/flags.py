"""The options that several commands share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import click

from na_compiler.choices import (
    AUTO,
    ENGINES,
    MAXPOOLS,
    MOST_SPIKES,
    ORDERS,
    RESETS,
    TASKS,
    THRESHOLDS,
)
from na_compiler.data import READING, Data
from na_compiler.runtime.chips.chip import CHIPS
from na_compiler.runtime.costs.hardware import ADD_PJ, BUILT_IN, MAC_PJ
from na_compiler.spiking.codings import CODINGS

Decorator = Callable[[Any], Any]
POSITIVE = click.IntRange(min=1)


class _Steps(click.IntRange):
    """A number of timesteps, or `auto`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value == AUTO else super().convert(value, param, ctx)


STEPS = _Steps(min=1)


class Numbers(click.ParamType):
    """A list such as 1,2,4. Integers may also be a range, such as 1-8."""

    name = "A,B,C"

    def __init__(self, kind: click.ParamType) -> None:
        self.kind = kind

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[Any]:
        items = value.strip(" ,").split(",") if isinstance(value, str) else value
        numbers = []
        for item in items:
            span = (
                re.fullmatch(r"(\d{1,6})-(\d{1,6})", str(item))
                if self.kind in (POSITIVE, STEPS)
                else None
            )
            if span and int(span[1]) > int(span[2]):
                self.fail(f"{item} runs backwards", param, ctx)
            listed = range(int(span[1]), int(span[2]) + 1) if span else [item]
            numbers += [self.kind.convert(number, param, ctx) for number in listed]
        return numbers


def _input_shapes(
    ctx: click.Context, param: click.Parameter, given: tuple[str, ...]
) -> dict[str, list[int]]:
    pairs = (text.rpartition("=") for text in given)
    return {name: Numbers(POSITIVE).convert(sizes, param, ctx) for name, _, sizes in pairs}


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def examples(*commands: str, reads_data: bool = True) -> str:
    """The end of a command's help: what DATA may be, and some ways to call it."""
    lines = "\n".join(f"  na-compile {command}" for command in commands)
    data = (
        "DATA is a folder of images, sounds or event recordings, with a subfolder for each class; "
        "a video; text; a "
        "table (CSV, TSV, xlsx, JSON Lines, Parquet) or a folder of its shards; or arrays (.npz, "
        ".npy, HDF5, safetensors, IDX, CIFAR's .bin). Values are never rescaled unless you ask.\n\n"
    )
    return f"{data * reads_data}\b\nExamples:\n{lines}"


def output(example: str) -> Decorator:
    return click.option("-o", "--output", required=True, metavar=example, help="The file to write.")


def chip(purpose: str) -> Decorator:
    return click.option("--chip", metavar=f"{'|'.join(CHIPS)}|FILE.toml", help=purpose)


maxpool = click.option(
    "--maxpool",
    type=click.Choice(MAXPOOLS),
    help="`avg` swaps max-pools on spikes for average pools, which chips prefer; `max` keeps their "
    "function.  [default: avg in training; else max, unless avg keeps the answers]",
)
coding = click.option(
    "--coding",
    type=click.Choice(list(CODINGS)),
    help="`rate` has binary spikes and needs ReLUs. So does `phase`, whose steps each weigh half "
    "the one before. `graded` spikes carry a size, and take any model in a few steps."
    "  [default: rate, or phase where rate cannot come close]",
)
input_shape = click.option(
    "--input-shape",
    multiple=True,
    callback=_input_shapes,
    metavar="NAME=1,3,32,32",
    help="The size of an input whose dimensions the model leaves open.",
)
sequence = click.option(
    "--sequence",
    is_flag=True,
    help="A sample is [T, ...]: a frame for each step. The source takes their mean.",
)
reset = click.option(
    "--reset",
    type=click.Choice(RESETS),
    help="What a spike does to the membrane. `zero` is the neuron that NIR defines."
    "  [default: subtract]",
)
max_spikes = click.option(
    "--max-spikes",
    type=click.IntRange(1, MOST_SPIKES),
    metavar="K",
    help="How often a neuron may fire in one step.  [default: 1, or any number for events]",
)
integers = together(
    click.option(
        "--weight-bits",
        type=click.IntRange(2, 8),
        metavar="N",
        help="For an integer network, with weights of N bits.",
    ),
    click.option(
        "--thresholds",
        type=click.Choice(THRESHOLDS),
        help="With --weight-bits: a threshold for each channel, or one for each layer, as some "
        "chips need.  [default: channel]",
    ),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
device = click.option("--device", default="cpu", metavar="cpu|cuda[:N]", help="Where to compute.")
threads = click.option("--threads", type=POSITIVE, help="CPU threads.  [default: all cores]")
engine = together(
    click.option(
        "--engine", type=click.Choice(ENGINES), default="auto", help="What runs the network."
    ),
    device,
    threads,
)
running = together(
    engine,
    click.option(
        "--early-exit",
        type=float,
        metavar="CONFIDENCE",
        help="Stop a sample once its top softmax probability reaches this.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Spread the work over a Dask cluster."),
    click.option("-v", "--verbose", is_flag=True, help="Say how the engine runs each layer."),
)
stream = click.option(
    "--stream",
    is_flag=True,
    help="The samples are frames in order, and graded neurons keep their state. "
    "-T is then the steps for a frame. By default, each gets as many as it needs.",
)
energy = together(
    click.option(
        "--hardware",
        default=BUILT_IN[0],
        metavar=f"{'|'.join(BUILT_IN)}|FILE.toml",
        help="The prices of operations, for both networks.",
    ),
    click.option("--add-pj", type=float, default=ADD_PJ, help="Energy of an addition, in pJ."),
    click.option(
        "--mac-pj", type=float, default=MAC_PJ, help="Energy of a multiply-accumulate, in pJ."
    ),
)
reading = together(
    click.option("--limit", type=POSITIVE, metavar="N", help="Use the first N samples."),
    click.option(
        "--shuffle",
        type=click.IntRange(min=0),
        metavar="SEED",
        help="Take the samples in a random order, before --limit.",
    ),
    click.option(
        "--labels",
        metavar="FILE",
        help="The labels, if DATA has none. Rows with file names or ids are joined by those.",
    ),
    click.option(
        "--label-column",
        metavar="NAME|INDEX",
        help="The table's column of labels. An index counts from 0, and -1 is the last.",
    ),
    click.option(
        "--label-offset",
        type=int,
        metavar="N",
        help="The label of the first class, such as 1. It is subtracted from all labels.",
    ),
    click.option(
        "--task",
        type=click.Choice(TASKS),
        help="What the first output is: scores of classes, other values, or one score for yes or "
        "no.  [default: as the model behaves]",
    ),
    click.option(
        "--events",
        is_flag=True,
        help="A sample is frames of event counts, whose sum the source takes. "
        "Recordings need no flag.",
    ),
    click.option("--columns", metavar="A,B,C", help="The table's columns to use, in this order."),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether a table's first row names its columns.  [default: as it looks]",
    ),
    click.option(
        "--encoding",
        metavar="NAME",
        help="Of text files that are not Unicode, such as cp1251 or gbk.",
    ),
    click.option(
        "--classes",
        metavar="FILE",
        help="The names of the model's classes, in order, one to a line.",
    ),
    click.option(
        "--order",
        type=click.Choice(ORDERS),
        help="How names of files and classes are sorted. As text, 10 comes before 2."
        "  [default: text, but number for a stream]",
    ),
    click.option(
        "--tokenizer",
        metavar="FILE|NAME",
        help="For text: a tokenizer.json, its folder, or a name on the Hugging Face hub.",
    ),
    click.option("--divide", type=float, metavar="X", help="First, divide the samples by X."),
    click.option("--mean", type=Numbers(click.FLOAT), help="Then subtract this, per channel."),
    click.option("--std", type=Numbers(click.FLOAT), help="Then divide by this, per channel."),
    click.option(
        "--resize", type=POSITIVE, metavar="N", help="Scale each image's shorter side to N."
    ),
    click.option("--crop", type=POSITIVE, metavar="N", help="Then cut out its central N x N."),
    click.option(
        "--sample-rate", type=POSITIVE, metavar="HZ", help="Resample sounds to this rate."
    ),
)


def take_data(source: str, options: dict[str, Any]) -> Data:
    """Build the `Data` for DATA, and remove the options that describe it from `options`."""
    return Data(source, **{key: options.pop(key) for key in READING if key in options})
