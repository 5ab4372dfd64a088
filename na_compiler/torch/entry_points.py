"""Fine-tuning from start to end: `train` for an ONNX model, `fine_tune` for a prepared module."""

from __future__ import annotations

import json
import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import nn

from na_compiler.closeness.gaps import Gaps
from na_compiler.data import READING, Data, DataLike, Dataset
from na_compiler.data.classes import describe_classes
from na_compiler.errors import OptionError, printable, warn
from na_compiler.evaluation.ann import Ann
from na_compiler.evaluation.doubts import review
from na_compiler.evaluation.tasks import BINARY, CLASSES, VALUES, Task
from na_compiler.files import PathLike, check_writable, guarding_inputs
from na_compiler.graphs.modelfile import ModelLike, read_model, save
from na_compiler.graphs.oplist import Port
from na_compiler.passes.stages.checks.check_scale import warn_of_scale
from na_compiler.recipe import Recipe
from na_compiler.spiking.network import TRAINED_FOR
from na_compiler.torch import checkpoints
from na_compiler.torch.adaptor import NoiseAdaptor
from na_compiler.torch.cluster import Cluster, join
from na_compiler.torch.exporting import TRAINED
from na_compiler.torch.objectives import SquaredError, objective_for
from na_compiler.torch.onnx_module import OnnxModule
from na_compiler.torch.trainer import Trainer, split

_CALIBRATION_VALUES = 2**20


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
    **settings: Any,
) -> onnx.ModelProto:
    """Fine-tune a float ONNX model with noisy quantizers, and return it ready to compile.

    `settings` mirror the flags of `na-compile train`. With `output`, the result is saved there,
    and a checkpoint beside it after every epoch.
    """
    samples = _take_data(data, settings)
    recipe, source = Recipe(**settings), read_model(model)
    checkpoint = None
    if output is not None:
        checkpoint = Path(f"{output}.ckpt")
        for path in (output, checkpoint):
            check_writable(path, samples.source, samples.labels, samples.classes)
    elif resume:
        raise OptionError("resume needs an output, beside which the checkpoint lies")
    student = OnnxModule(source, recipe.maxpool, swaps=recipe.swap_activations)
    dataset = samples.open(
        student.compilation.inputs, training=True, longest=student.compilation.longest_text
    )
    training, _ = split(dataset, recipe)
    values = sum(array.size for array in dataset.read(training[:1]).values())
    first = training[: min(256, max(16, _CALIBRATION_VALUES // values))]
    batch = dataset.read(first)
    student.check(batch)
    warn_of_scale(student.compilation, batch)
    outputs = Ann(source).run(batch)[0]
    task = Task.of(source, outputs, dataset)
    _review_labels(task, dataset, outputs, first, progress)
    if (
        task.kind == CLASSES
        and task.size
        and task.labels is None
        and not Gaps().add(outputs, outputs).has_classes
    ):
        task = Task(VALUES)
    teacher, further = None, []
    if recipe.distill != 0 or student.further:
        teacher = OnnxModule(source, "max", teaches=list(student.further))
    if student.further:
        with torch.no_grad():
            taught = teacher(*map(torch.from_numpy, batch.values()))  # type: ignore[misc]
        further = [SquaredError(y.numpy()) for y in taught[1:]]
    ports = student.compilation.outputs
    if alone := [f"'{p.name}'" for i, p in enumerate(ports) if i and i not in student.further]:
        warn(
            f"output {', '.join(alone)} has no gradient here, so it is not trained and may drift; "
            f"check it with `na-compile eval QAT.onnx DATA --ann {source.label}`"
        )
    for module in filter(None, (student, teacher)):
        module.classifies = task.kind in (CLASSES, BINARY)
    with join(device, threads) as cluster:
        asked, recipe = recipe, _settled(recipe, settings, checkpoint if resume else None, cluster)
        if progress and cluster.rank == 0 and recipe != asked:
            chosen = f"-p {recipe.levels} --noise {recipe.noise}"
            print(f"for T = {recipe.timesteps}, training with {chosen}", file=sys.stderr)
        levels = recipe.start_levels or recipe.levels
        student.prepare(
            [torch.from_numpy(x) for x in batch.values()], levels, recipe.noise, recipe.amplitude
        )
        student.round_weights(recipe.weight_bits)
        trainer = Trainer(
            student,
            teacher,
            dataset,
            recipe,
            cluster,
            progress,
            objective_for(task, dataset, outputs),
            further,
        )
        trainer.fit(checkpoint, resume, source.sha256)
    result = student.to_onnx()
    onnx.helper.set_model_props(
        result,
        source.metadata
        | {TRAINED_FOR: json.dumps(recipe.trained_for | {"maxpool": recipe.maxpool})},
    )
    if output is not None and cluster.rank == 0:
        save(result, output)
    return result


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
    **settings: Any,
) -> list[dict[str, Any]]:
    """Run the loop of `train`, in place, on a module from `prepare` that returns logits.

    `input_shape` is that of one sample. Returns the loss and validation top-1 of each epoch.
    """
    levels = {m.levels for m in model.modules() if isinstance(m, NoiseAdaptor)}
    if fixed := {"levels", "noise", "amplitude", "maxpool"} & set(settings):
        raise OptionError(f"{min(fixed)} is set by prepare, not by fine_tune")
    if len(levels) > 1:
        raise OptionError("fine_tune needs quantizers with one p; pass the result of prepare")
    if settings.get("weight_bits") or settings.get("swap_activations"):
        raise OptionError("weight_bits and swap_activations work on an ONNX model; use train")
    samples = _take_data(data, settings)
    recipe = Recipe(levels=max(levels, default=1), **settings)
    port = Port("input", np.dtype(np.float32), ("batch", *input_shape))
    dataset = samples.open([port], training=True)
    if teacher is None and (recipe.distill or dataset.truth is None):
        raise OptionError("distillation, and data without labels, need the float model as teacher")
    with join(device, threads) as cluster:
        trainer = Trainer(model, teacher, dataset, recipe, cluster, progress)
        history = trainer.fit(
            Path(checkpoint) if checkpoint else None, resume, type(model).__name__
        )
    setattr(model, TRAINED, recipe.trained_for)
    return history


def _settled(
    recipe: Recipe, given: dict[str, Any], resumed: Path | None, cluster: Cluster
) -> Recipe:
    """Choose what was left open for the T. A resumed run keeps what it began with."""
    chosen = {key: value for key, value in recipe.suited_to_timesteps().items() if key not in given}
    if chosen and resumed and (stored := checkpoints.fetch(resumed, cluster)) is not None:
        _, earlier, _ = checkpoints.parse(resumed, stored)
        chosen = {key: earlier.get(key, value) for key, value in chosen.items()}
    return replace(recipe, **chosen)


def _take_data(data: DataLike, settings: dict[str, Any]) -> Data:
    if unknown := set(settings) - {*READING, *(field.name for field in fields(Recipe))}:
        raise OptionError(f"training has no setting '{min(unknown)}'; see `na-compile help train`")
    return Data.of(data, **{key: settings.pop(key) for key in READING if key in settings})


def _review_labels(
    task: Task, dataset: Dataset, outputs: np.ndarray, index: np.ndarray, progress: bool
) -> None:
    """The float model should fit the labels, unless they were misread or it is untrained."""
    if task.labels is None or (guesses := task.guesses(outputs)) is None:
        return
    if progress and task.labels.names:
        print(printable(describe_classes(task.labels.names)), file=sys.stderr)
    review(task, dataset, guesses, index, for_training=True)
