"""Fine-tuning from start to end: `train` for an ONNX model, `fine_tune` for a prepared module."""

from __future__ import annotations

import math
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import nn

from na_compiler.data import DataLike
from na_compiler.errors import OptionError, printable, warn
from na_compiler.files import PathLike, guarding_inputs
from na_compiler.graphs.modelfile import ModelLike
from na_compiler.graphs.oplist import Port
from na_compiler.recipe import Recipe
from na_compiler.torch.from_module.exporting import TRAINED
from na_compiler.torch.from_module.preparing import with_counterparts
from na_compiler.torch.losses.objectives import Classify
from na_compiler.torch.onnx_training import train_onnx
from na_compiler.torch.quantizer.adaptor import ChannelAdaptor, NoiseAdaptor
from na_compiler.torch.score_table import score_table
from na_compiler.torch.training import checkpoints, digests
from na_compiler.torch.training.cluster import is_first_process, join
from na_compiler.torch.training.settings import is_pretrained, take_data, time_limit
from na_compiler.torch.training.trainer import Teacher, Trainer, split

_TEACHER_SAMPLES = 128
"""The number of samples on which `fine_tune` tests whether its teacher is trained."""


@guarding_inputs()
def train(
    model: ModelLike,
    data: DataLike,
    output: PathLike | None = None,
    *,
    resume: bool = False,
    device: str = "cpu",
    threads: int | None = None,
    progress: bool = False,
    minutes: float | None = None,
    **settings: Any,
) -> onnx.ModelProto:
    """Fine-tune a float ONNX model with noisy quantizers, and return it ready to compile.

    `settings` mirror the flags of `na-compile train`. With `output`, the result is saved there,
    and a checkpoint beside it after every epoch.
    """
    limit = time_limit(minutes, settings, time.monotonic())
    trained = train_onnx(model, data, output, resume, device, threads, progress, limit, settings)
    if progress and is_first_process():
        print(*map(printable, score_table(trained, threads)), sep="\n", file=sys.stderr)
    return trained.model


@guarding_inputs()
def fine_tune(
    model: nn.Module,
    data: DataLike,
    input_shape: tuple[int, ...],
    *,
    teacher: nn.Module | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    device: str = "cpu",
    threads: int | None = None,
    progress: bool = False,
    minutes: float | None = None,
    leg_minutes: float | None = None,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Run the loop of `train`, in place, on a module from `prepare` that returns logits.

    `input_shape` is that of one sample. Give the float model as `teacher`, since much of the
    accuracy comes from following it. Returns the loss and validation top-1 of each epoch.
    With `leg_minutes`, it returns before that time is up, and `resume` goes on from there.
    """
    if leg_minutes is not None and (minutes is not None or not checkpoint):
        raise OptionError("leg_minutes needs a checkpoint, and does not go with minutes")
    pause_at = math.inf if leg_minutes is None else time.monotonic() + 60 * leg_minutes
    limit = time_limit(minutes, settings, time.monotonic())
    levels = {m.levels for m in model.modules() if isinstance(m, NoiseAdaptor)}
    if fixed := {"levels", "noise", "amplitude", "maxpool"} & set(settings):
        raise OptionError(f"{min(fixed)} is set by prepare, not by fine_tune")
    if len(levels) > 1:
        raise OptionError("fine_tune needs quantizers with one p; pass the result of prepare")
    if any(map(settings.get, ("weight_bits", "swap_activations", "chip"))):
        raise OptionError("weight_bits, swap_activations and chip work on an ONNX model; use train")
    samples = take_data(data, settings)
    if samples.events:
        raise OptionError("fine_tune takes no frames of events; export the model, and use train")
    settings |= {"levels": max(levels, default=1), "noise": Recipe.noise}
    recipe, path = Recipe.of(settings), Path(checkpoint) if checkpoint else None
    port = Port("input", np.dtype(np.float32), ("batch", *input_shape))
    dataset = samples.open([port], training=True).still().labelled()
    if teacher is None and (recipe.distill or dataset.truth is None):
        raise OptionError("distillation, and data without labels, need the float model as teacher")
    if resume and path is None:
        warn("there is no checkpoint to resume from; starting from the beginning")
    with join(device, threads) as cluster:
        resumed = checkpoints.fetch(path if resume else None, cluster)
        pretrained = any(isinstance(m, ChannelAdaptor) for m in model.modules())
        if teacher is not None:
            index = split(dataset, recipe)[0][:_TEACHER_SAMPLES]
            samples_there = torch.from_numpy(dataset.read(index)[port.name]).to(cluster.device)
            teacher.to(cluster.device)
            pretrained = is_pretrained(teacher, Classify(dataset.labels), index, [samples_there])
        recipe = Recipe.of(settings, resumed and resumed.run, pretrained)
        described = {"model": type(model).__name__, "teacher": digests.of_module(teacher)}
        taught = None
        if teacher is not None:
            taught = (
                Teacher(*with_counterparts(teacher, model))
                if recipe.hidden_loss
                else Teacher(teacher)
            )
        trainer = Trainer(model, taught, dataset, recipe, cluster, progress)
        if limit:
            limit = replace(limit, closing_steps=len(trainer.validation) / trainer.batch)
        history = trainer.fit(path, resumed, described, limit, pause_at)
    setattr(model, TRAINED, recipe.trained_for)
    return history
