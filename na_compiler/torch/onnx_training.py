"""Fine-tuning an ONNX model: from the file and the data to the trained file."""

from __future__ import annotations

import json
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import onnx
import torch

from na_compiler.compiler.compile import compile
from na_compiler.data import DataLike, Dataset
from na_compiler.data.labels.classes import describe_classes
from na_compiler.errors import DataError, Error, OptionError, printable, warn
from na_compiler.evaluation.ann import Ann
from na_compiler.evaluation.label_checks import check_labels
from na_compiler.evaluation.tasks import BINARY, CLASSES, VALUES, Task
from na_compiler.files import PathLike, check_writable
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model, save
from na_compiler.metrics.output_error import OutputError
from na_compiler.passes.analysis.graph import has_weights, listed
from na_compiler.passes.stages.checks.check_scale import warn_of_scale
from na_compiler.recipe import Recipe
from na_compiler.spiking.network import TOP_CODE, TRAINED_FOR
from na_compiler.spiking.reader import read_network
from na_compiler.torch.from_onnx.onnx_module import OnnxModule
from na_compiler.torch.losses.objectives import SquaredError, objective_for
from na_compiler.torch.score_table import Trained
from na_compiler.torch.training import checkpoints, digests
from na_compiler.torch.training.cluster import join
from na_compiler.torch.training.schedule import TimeLimit
from na_compiler.torch.training.settings import is_pretrained, take_chip, take_data
from na_compiler.torch.training.trainer import Teacher, Trainer, split

_CALIBRATION_VALUES, _RANGE_SAMPLES = 2**20, 512
_SCORING_STEPS, _COMPILING = 3, 8
"""The time that `--minutes` reserves for the final scores: this many training steps for each
held-out batch, and this multiple of the time that reading the model took."""


def train_onnx(
    model: ModelLike,
    data: DataLike,
    output: PathLike | None,
    resume: bool,
    device: str,
    threads: int | None,
    progress: bool,
    limit: TimeLimit | None,
    settings: dict[str, Any],
) -> Trained:
    samples = take_data(data, settings)
    settings |= {"events": True} if samples.has_events else {}
    chip = take_chip(settings)
    Recipe.of(settings)  # Checks the settings before any work is done.
    source, checkpoint = read_model(model), None
    if output is not None:
        checkpoint = Path(f"{output}.ckpt")
        for path in (output, checkpoint):
            check_writable(path, samples.source, samples.labels, samples.classes)
    elif resume:
        raise OptionError("resume needs an output, beside which the checkpoint lies")
    with join(device, threads) as cluster:
        resumed = checkpoints.fetch(checkpoint if resume else None, cluster)
        recipe = Recipe.of(settings, resumed and resumed.run)
        trains_front = resumed is not None and resumed.run["trains_front"]
        began = time.monotonic()
        adds_biases = resumed is not None and resumed.run["adds_biases"]
        student = OnnxModule(
            source,
            recipe.maxpool,
            swaps=recipe.swap_activations,
            keeps_front=not trains_front,
            options=recipe.options if recipe.events else None,
            adds_biases=adds_biases,
        )
        reading_seconds = time.monotonic() - began
        dataset = samples.open(
            student.compilation.inputs,
            training=True,
            longest=student.compilation.longest_text,
            frame_flags="--events for counts of events, or else give their mean",
        ).labelled()
        dataset = _as_trained_on(dataset, recipe)
        if progress and cluster.rank == 0:
            dataset.say_taken()
        training, held_out = split(dataset, recipe)
        values = sum(array.size for array in dataset.read(training[:1]).values())
        first = training[: min(256, max(16, _CALIBRATION_VALUES // values))]
        batch = dataset.read(first)
        student.check(batch)
        warn_of_scale(student.compilation, batch)
        outputs = Ann(source).run(batch)[0]
        task = _task(source, dataset, outputs, first, progress)
        student.classifies = task.kind in (CLASSES, BINARY)
        objective = objective_for(task, dataset, outputs)
        teacher = _teacher(source, student, inputs := [torch.from_numpy(x) for x in batch.values()])
        pretrained = is_pretrained(teacher.module, objective, first, inputs)
        recipe = Recipe.of(settings, resumed and resumed.run, pretrained)
        if progress and cluster.rank == 0:
            _say_choices(recipe, settings, student, pretrained)
        _prepare(student, recipe, inputs)
        student.round_weights(recipe.weight_bits, recipe.thresholds == "layer")
        teacher = replace(teacher, counterparts=student.counterparts_in(teacher.module))
        trainer = Trainer(student, teacher, dataset, recipe, cluster, progress, objective)
        if limit:
            steps = len(held_out) / trainer.batch * (_SCORING_STEPS if progress else 1)
            limit = replace(
                limit, closing_seconds=_COMPILING * reading_seconds * progress, closing_steps=steps
            )
        weights = digests.digest(source.weights.values())
        described = {"model": source.sha256, "weights": weights, "trains_front": trains_front}
        trainer.fit(checkpoint, resumed, described | {"adds_biases": adds_biases}, limit)
    result = student.to_onnx()
    recorded = recipe.trained_for | {"maxpool": recipe.maxpool}
    recorded |= {"event_size": samples.event_size} if recipe.events else {}
    recorded |= {"chip": msgspec.to_builtins(chip)} if chip else {}
    onnx.helper.set_model_props(result, source.metadata | {TRAINED_FOR: json.dumps(recorded)})
    if chip and chip.needs.get("integer_input"):
        recorded |= _input_range(result, dataset.subset(np.sort(training[:_RANGE_SAMPLES])))
        onnx.helper.set_model_props(result, source.metadata | {TRAINED_FOR: json.dumps(recorded)})
    if output is not None and cluster.rank == 0:
        save(result, output)
    return Trained(result, source, recipe, dataset.subset(np.sort(held_out)))


def _as_trained_on(dataset: Dataset, recipe: Recipe) -> Dataset:
    if recipe.events and not dataset.data.events:
        raise DataError(
            f"{dataset.label}: holds no events, which are the chip's input; give recordings, "
            "or frames of counts with --events"
        )
    if dataset.data.sequence and not dataset.data.events:
        raise OptionError("training takes frames only if they count events; add --events")
    return dataset.still()


def _prepare(student: OnnxModule, recipe: Recipe, inputs: list[torch.Tensor]) -> None:
    if not recipe.biases:
        student.drop_biases()
    if recipe.events:
        student.prepare_counts(inputs, recipe.levels)
    else:
        prepare = student.prepare if recipe.plain else student.prepare_channels
        prepare(inputs, recipe.start_levels or recipe.levels, recipe.noise, recipe.amplitude)


def _input_range(model: onnx.ModelProto, samples: Dataset) -> dict[str, Any]:
    """The range to which the input is rounded, so that the model compiles without DATA."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user's own compile will show any warnings.
            snn = compile(model, integer_input=samples.read(slice(None)))
    except Error as error:
        warn(f"the trained model does not compile for its chip: {error}")
        return {}
    codes = read_network(read_model(snn)).input_codes
    if len(codes) != 1:
        return {}
    low, scale = np.asarray(codes[0].offset), np.asarray(codes[0].scale)
    return {"input_range": [low.tolist(), (low + TOP_CODE * scale).tolist()]}


def _task(
    source: ModelFile, dataset: Dataset, outputs: np.ndarray, index: np.ndarray, progress: bool
) -> Task:
    task = Task.of(source, outputs, dataset)
    _review_labels(task, dataset, outputs, index, progress)
    guessed = task.kind == CLASSES and task.size and task.labels is None
    return Task(VALUES) if guessed and not OutputError().add(outputs, outputs).has_classes else task


def _teacher(source: ModelFile, student: OnnxModule, inputs: list[torch.Tensor]) -> Teacher:
    module = OnnxModule(source, "max", teaches=list(student.further))
    module.classifies, module.exact, further = student.classifies, student.exact, []
    if student.further:
        with torch.no_grad():
            further = [SquaredError(y.numpy()) for y in module(*inputs)[1:]]
    ports = student.compilation.outputs
    if alone := [f"'{p.name}'" for i, p in enumerate(ports) if i and i not in student.further]:
        warn(
            f"output {', '.join(alone)} has no gradient here, so it is not trained and may drift; "
            f"check it with `na-compile eval QAT.onnx DATA --ann {source.label}`"
        )
    return Teacher(module, {}, further)


def _say_choices(
    recipe: Recipe, settings: dict[str, Any], student: OnnxModule, pretrained: bool
) -> None:
    if not pretrained and recipe.plain and not Recipe.of(settings).plain:
        print(
            "the float model does not fit the labels, so it gets the plain recipe", file=sys.stderr
        )
    if recipe.events:
        chosen = f"-T {recipe.timesteps} --epochs {recipe.epochs}"
        print(f"for events: {chosen} --spike-penalty {recipe.spike_penalty:g}", file=sys.stderr)
    elif recipe.for_microcontroller:
        chosen = f"-p {recipe.levels} --spike-penalty {recipe.spike_penalty:g}"
        print(f"for phase coding at T = {recipe.suited_timesteps}: {chosen}", file=sys.stderr)
    elif any(
        getattr(recipe, k) != settings.get(k, getattr(Recipe, k)) for k in ("levels", "noise")
    ):
        chosen = f"-p {recipe.levels} --noise {recipe.noise}"
        if recipe.noise != "none" and recipe.amplitude != Recipe.amplitude:
            chosen += f" --amplitude {recipe.amplitude:g}"
        print(f"for T = {recipe.suited_timesteps}, training with {chosen}", file=sys.stderr)
    nodes = student.compilation.graph.nodes
    if fixed := [node for node in nodes if node.name in student.exact and has_weights(node)]:
        print(printable(f"the front end stays as it is: {listed(fixed)}"), file=sys.stderr)


def _review_labels(
    task: Task, dataset: Dataset, outputs: np.ndarray, index: np.ndarray, progress: bool
) -> None:
    """Warn if the float model does not fit the labels, which means misread labels or an untrained
    model."""
    if task.labels is None or (guesses := task.guesses(outputs)) is None:
        return
    if progress and task.labels.names:
        print(printable(describe_classes(task.labels.names)), file=sys.stderr)
    check_labels(task, dataset, guesses, index, for_training=True)
