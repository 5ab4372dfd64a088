"""train: the one command that needs PyTorch."""

from __future__ import annotations

import shlex
import time
from typing import Any

import click

from na_compiler.commands import flags
from na_compiler.commands.printing import show
from na_compiler.files import check_ending, check_writable, guarding_inputs
from na_compiler.recipe import (
    AUGMENTATIONS,
    FOR_EVENTS,
    FOR_PRETRAINED,
    NOISES,
    OPTIMIZERS,
    PRECISIONS,
    RECIPES,
    SCHEDULES,
    Recipe,
)


def _by_recipe(key: str) -> str:
    return f"[default: {FOR_PRETRAINED[key]}, or {getattr(Recipe, key)} in the plain recipe]"


@click.command(
    "train", epilog=flags.examples("train float.onnx train.npz -o qat.onnx -T 2 --epochs 20")
)
@click.argument("model", metavar="FLOAT.onnx")
@click.argument("data")
@flags.output("QAT.onnx")
@click.option(
    "-p",
    "--levels",
    type=int,
    help="Levels above zero of each quantizer.  [default: 2, or what suits -T and --max-spikes]",
)
@click.option(
    "--epochs",
    type=int,
    help=f"Passes over the data.  [default: {Recipe.epochs}, or {FOR_EVENTS['epochs']} for events]",
)
@click.option(
    "--minutes",
    type=float,
    metavar="N",
    help="Fit the whole run into this time, with as many epochs as fit, up to any --epochs.",
)
@click.option(
    "--noise",
    type=click.Choice(NOISES),
    help="The quantizers' noise.  [default: uniform, or none from -T 8 on]",
)
@click.option("--amplitude", type=float, help="Scales the noise.  [default: 1, or 0.5 for bursts]")
@click.option("--final-amplitude", type=float, help="Let the noise fall to this over the epochs.")
@click.option(
    "--swap-activations",
    is_flag=True,
    help="Put quantizers in place of LeakyReLU, SiLU, GELU and their like, as for ReLU.",
)
@click.option("--seed", default=Recipe.seed, help="Of the order, the augmentation and the noise.")
@click.option("--resume", is_flag=True, help="Go on from the checkpoint QAT.onnx.ckpt.")
@click.option(
    "--recipe",
    type=click.Choice(RECIPES),
    help="`plain` is the paper's, for long runs: one step for each layer, SGD and no hidden loss.  "
    "[default: plain only for an untrained model]",
)
@click.option(
    "--optimizer",
    type=click.Choice(OPTIMIZERS),
    help="`muon` orthogonalises the steps of convolutions, and `muon-adam` does so beside Adam.  "
    + _by_recipe("optimizer"),
)
@click.option(
    "--schedule",
    type=click.Choice(SCHEDULES),
    help=f"How the learning rate falls to zero.  {_by_recipe('schedule')}",
)
@click.option(
    "--float-epochs",
    default=Recipe.float_epochs,
    help="In so many of the epochs, the first ones, the quantizers only clip.",
)
@click.option(
    "--label-smoothing",
    default=Recipe.label_smoothing,
    help="The share of each label that is spread over all classes.",
)
@click.option(
    "--spike-penalty",
    type=float,
    metavar="W",
    help="Add W times the spikes for each synapse and step to the loss.  "
    "[default: 0, or what suits --chip and events]",
)
@click.option(
    "--lr",
    type=float,
    help=f"The peak learning rate.  [default: {Recipe.lr}, or less for bursts of 4 or more]",
)
@click.option(
    "--weight-decay",
    type=float,
    help=f"On weights only.  [default: {Recipe.weight_decay}, or 0 for events]",
)
@click.option(
    "--batch-size",
    type=int,
    help=f"Over all processes together.  {_by_recipe('batch_size')}",
)
@click.option("--validation", default=Recipe.validation, help="The share of DATA that is held out.")
@click.option(
    "--distill",
    type=float,
    metavar="WEIGHT",
    help="The float model's share of the loss.  [default: 0.5, or 1 without labels]",
)
@click.option(
    "--hidden-loss",
    type=float,
    metavar="W",
    help="Multiplies the loss on hidden activations, against the float model's.  [default: 1]",
)
@click.option("--start-levels", type=int, help="A higher p for the first fifth of the run.")
@click.option(
    "-T",
    "--timesteps",
    type=int,
    help="Finish on the spiking network itself, at this T. For events, the frames to train on.",
)
@click.option("--spiking-epochs", type=int, help="With -T.  [default: a third of --epochs]")
@click.option(
    "--first-step-loss",
    default=Recipe.first_step_loss,
    help="With -T, the share of the loss that is taken after the first step.",
)
@click.option(
    "--augment",
    type=click.Choice(AUGMENTATIONS),
    default=Recipe.augment,
    help="`auto` takes the crops and flips that the float model's answers survive. "
    "`crop-alternate` flips each image in every other epoch.",
)
@click.option("--shift", type=int, help="How far crops move, in pixels.  [default: an eighth]")
@click.option(
    "--cutout", default=Recipe.cutout, help="Blank a square with a side of so many pixels."
)
@click.option(
    "--precision",
    type=click.Choice(PRECISIONS),
    default=Recipe.precision,
    help="`auto` takes bf16 where the hardware has it, and 16-bit integers on AVX2.",
)
@flags.chip("Train for this chip, with the settings that it needs unless you name them.")
@flags.maxpool
@flags.reset
@flags.max_spikes
@flags.integers
@flags.device
@flags.threads
@flags.reading
def train_command(model: str, data: str, output: str, **options: Any) -> None:
    """Fine-tune a float model with the Noise Adaptor method."""
    started = time.monotonic()
    check_ending(output, "an ONNX model")
    check_writable(output, model, data)
    samples = flags.take_data(data, options)
    resume, device, threads, minutes = map(options.pop, ("resume", "device", "threads", "minutes"))
    settings = {key: value for key, value in options.items() if value is not None}
    from na_compiler.torch.onnx_training import train_onnx
    from na_compiler.torch.score_table import score_table
    from na_compiler.torch.training.cluster import is_first_process
    from na_compiler.torch.training.settings import time_limit

    limit = time_limit(minutes, settings, started)
    with guarding_inputs():
        trained = train_onnx(model, samples, output, resume, device, threads, True, limit, settings)
    if is_first_process():
        command = shlex.join(["na-compile", output, "-o", "snn.onnx"])
        show(*score_table(trained, threads), f"wrote {output}; compile it with: {command}")
