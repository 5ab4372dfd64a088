"""The training loop: epochs that only clip, epochs with quantizers, and epochs on spikes.

All randomness of an epoch comes from the seed and the epoch's number, so a run that is resumed
from a checkpoint ends exactly where an unbroken one does.
"""

from __future__ import annotations

import contextlib
import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from na_compiler.data import Dataset
from na_compiler.errors import DataError, Error, OptionError
from na_compiler.recipe import Recipe
from na_compiler.torch.cpu.winograd import FasterConvolutions
from na_compiler.torch.losses.hidden_loss import Counterpart, HiddenLoss
from na_compiler.torch.losses.objectives import Classify, SquaredError
from na_compiler.torch.losses.penalty import SpikePenalty
from na_compiler.torch.quantizer.adaptor import ChannelAdaptor, NoiseAdaptor, clipping, spiking
from na_compiler.torch.training import augmentation, checkpoints, digests
from na_compiler.torch.training.augmentation import Augmentation
from na_compiler.torch.training.batches import Batches, Resident
from na_compiler.torch.training.checkpoints import Checkpoint
from na_compiler.torch.training.cluster import Cluster, without_tf32
from na_compiler.torch.training.optimizers import optimizer_for
from na_compiler.torch.training.progress import Progress
from na_compiler.torch.training.schedule import Schedule, TimeLimit

_DIVERGED = 1e4
_FURTHER = 4.0
"""The weight of the squared error of each output after the first, which is about that of
distillation."""
_HIDDEN_HALF_LIFE = 700
"""The steps after which the hidden loss counts half. After twice as many it counts a fifth. It
speeds up the start, but a long run ends better if it is free to find activations that suit its few
levels."""
_EVENT_SMOOTHING = 0.1
"""The label smoothing for events. Without any, the loss would ask for ever more spikes."""
_TRIED_VALUES, _FEWEST_TRIED, _MOST_TRIED = 2**23, 64, 512
"""How much of the data `--augment auto` tries its changes on."""


def _all(outputs: Tensor | Sequence[Tensor]) -> list[Tensor]:
    return [y.float() for y in ([outputs] if isinstance(outputs, Tensor) else outputs)]


def split(data: Dataset, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the training and the validation samples, the same for every seed."""
    order = np.random.default_rng(0).permutation(len(data))
    held = math.ceil(len(data) * recipe.validation)
    if len(data) - held < 2:
        raise DataError(f"{data.label}: has too few samples to train on; give more")
    return order[held:], order[:held]


@dataclass(frozen=True)
class Teacher:
    """The float model, and what is learned from it besides its first output."""

    module: nn.Module
    counterparts: Mapping[ChannelAdaptor, Counterpart] = field(default_factory=dict)
    further: Sequence[SquaredError] = ()
    """The losses of the outputs after the first."""


class Trainer:
    def __init__(
        self,
        model: nn.Module,
        teacher: Teacher | None,
        data: Dataset,
        recipe: Recipe,
        cluster: Cluster,
        progress: bool,
        objective: Classify | None = None,
    ) -> None:
        """Without an `objective`, the model gives one row of logits for each sample."""
        self.teacher = teacher.module if teacher else None
        self.further = teacher.further if teacher else []
        self.model, self.data, self.recipe = model, data, recipe
        self.cluster, self.progress = cluster, Progress(progress and cluster.rank == 0)
        self.training, self.validation = split(data, recipe)
        self.batch = min(recipe.batch_size, len(self.training))
        if self.batch < cluster.size:
            raise Error(
                f"a batch of {self.batch} is too small for {cluster.size} processes; "
                "raise --batch-size"
            )
        self.steps = len(self.training) // self.batch
        self.batches = Batches(data, recipe, cluster.device)
        self.adaptors = [m for m in model.modules() if isinstance(m, NoiseAdaptor)]
        self.amplitudes = [adaptor.amplitude for adaptor in self.adaptors]
        self.timesteps: int | None = None
        """Set while the network spikes."""
        self.firing = replace(recipe, coding="rate").options.neuron.firing
        self.bf16 = recipe.precision == "bf16" or (
            recipe.precision == "auto" and cluster.has_bf16() and not recipe.events
        )
        self.convolutions = FasterConvolutions(recipe.precision == "float32" or recipe.events)
        for module in [model] if teacher is None else [model, teacher.module]:
            module.to(cluster.device).eval()
            for parameter in module.parameters():
                if parameter.ndim == 4:
                    parameter.data = parameter.data.to(memory_format=torch.channels_last)
        if objective is None:
            with torch.no_grad():
                classes = model(*self._inputs(self.training[:2])).shape[1]
            objective = Classify(None if data.truth is None else data.checked_labels(classes))
        usual = 1.0 if not objective.labelled else 0.0 if teacher is None else 0.5
        self.objective, self.distill = (
            objective,
            usual if recipe.distill is None else recipe.distill,
        )
        if self.distill < 1 and not objective.labelled:
            raise DataError(f"{data.label}: has no labels; give them with --labels FILE")
        if recipe.label_smoothing and (self.distill == 1 or not objective.smooths):
            raise OptionError("label smoothing needs labels that are classes; leave it out")
        self.smoothing = recipe.label_smoothing or (_EVENT_SMOOTHING if recipe.events else 0.0)
        self.temperature: float = getattr(model, "temperature", 1.0) if recipe.events else 1.0
        penalised = self.adaptors if recipe.spike_penalty else []
        self.penalty = SpikePenalty(
            model, penalised, self._inputs(self.training[:2]), recipe.for_microcontroller
        )
        counterparts = (
            teacher.counterparts if teacher and recipe.hidden_loss and self.distill else {}
        )
        self.hidden = HiddenLoss(
            model, self.teacher, counterparts, self._inputs(self.training[:16])
        )
        self.optimizer = optimizer_for(model, recipe, self.bf16)

    def fit(
        self,
        checkpoint: Path | None,
        resumed: Checkpoint | None,
        source: dict[str, Any],
        limit: TimeLimit | None = None,
        pause_at: float = math.inf,
    ) -> list[dict[str, Any]]:
        """Train, and return the history. `source` has the entries that identify the model in a
        checkpoint. No epoch but the first begins that would end after `pause_at`, on the clock of
        `time.monotonic`."""
        history = list(resumed.history) if resumed else []
        if type(self.objective) is Classify and Resident.suits(
            *(given := (self.data, self.recipe, self.cluster.device))
        ):
            self.batches = Resident(*given)
        self.augmentation = self.batches.augmentation = self._augmentation(resumed)
        run = self._run(source) if checkpoint else {}
        if resumed:
            checkpoints.check_same_run(resumed, run)
            checkpoints.restore(resumed, self.model, self.optimizer, len(self.further))
        run["augmentation"] = self.augmentation[:2]
        self.progress.say(str(self.augmentation))
        self.schedule = Schedule(self.recipe, self.steps, checkpoints.epochs_done(history), limit)
        self.schedule.steps_taken = len(history) * self.steps
        try:
            with without_tf32() if self.recipe.precision == "float32" else contextlib.nullcontext():
                self._fit(history, checkpoint, run, pause_at)
        except KeyboardInterrupt as interrupt:
            if checkpoint and history:
                interrupt.add_note(
                    f"{checkpoint} holds the run up to epoch {len(history)}; "
                    "go on with the same command and --resume"
                )
            raise
        return history

    def _run(self, source: dict[str, Any]) -> dict[str, Any]:
        """All that a resumed run must share with its checkpoint."""
        return {
            **source,
            **digests.of_data(self.data, self.objective.labels),
            "plain": self.recipe.plain,
            **asdict(self.recipe),
            "processes": self.cluster.size,
            "further_outputs": len(self.further),
        }

    def _augmentation(self, resumed: Checkpoint | None) -> Augmentation:
        recipe = self.recipe
        if recipe.augment != "auto":
            return Augmentation(recipe.augment, recipe.shift)
        if len(self.data.ports) > 1:
            return Augmentation("none", None, "several inputs may be aligned with each other")
        if not self.objective.augments:
            return Augmentation("none", None, "a crop or a flip would change the targets")
        if resumed:
            mode, shift = resumed.run["augmentation"]
            return Augmentation(mode, shift, "as the run began")
        count = _TRIED_VALUES // max(self.data.values_per_sample, 1)
        tried = self.training[: min(max(count, _FEWEST_TRIED), _MOST_TRIED)]
        (images,), labels = self.data.read(tried).values(), self.objective.labels
        # A module that has neither a teacher nor been prepared is about to learn from nothing.
        knows = self.teacher is not None or any(
            isinstance(a, ChannelAdaptor) for a in self.adaptors
        )
        chosen = augmentation.choose(
            recipe,
            images,
            None if labels is None else labels[tried],
            self._float_classes if knows else None,
        )
        return Augmentation(*json.loads(self.cluster.from_first(json.dumps(chosen).encode()) or ""))

    @torch.no_grad()
    def _float_classes(self, images: np.ndarray) -> np.ndarray:
        """The float classes of some images: the teacher's, or else the model's own without
        rounding."""
        model = self.model if self.teacher is None else self.teacher
        batches = torch.from_numpy(images).to(self.cluster.device).split(self.batch)
        with clipping(self.adaptors):
            return torch.cat([_all(model(x))[0].argmax(1) for x in batches]).cpu().numpy()

    def _fit(
        self,
        history: list[dict[str, Any]],
        checkpoint: Path | None,
        run: dict[str, Any],
        pause_at: float,
    ) -> None:
        parallel, schedule = self.model, self.schedule
        if self.cluster.size > 1:
            parallel = nn.parallel.DistributedDataParallel(self.model, find_unused_parameters=True)
        for adaptor in self.adaptors:
            adaptor.levels = schedule.levels(steps_ago=1)
        while not schedule.finished:
            began = time.monotonic()
            epoch, self.timesteps, clips = len(history), schedule.timesteps, schedule.clips
            with clipping(self.adaptors if clips else []):
                loss = self._train_epoch(parallel, epoch)
                self.cluster.share_buffers(self.model)
                above, below = self._validate()
            accuracy = self.objective.score(above, below) if len(self.validation) else None
            entry = {"epoch": epoch + 1, "loss": loss, "validation": accuracy}
            if schedule.position != (epoch + 1) * self.steps:
                entry["position"] = schedule.position / self.steps
            if checkpoint and self.cluster.rank == 0:
                if not history:
                    checkpoints.set_aside(checkpoint)
                checkpoints.write(checkpoint, self.model, self.optimizer, run, [*history, entry])
            history.append(entry)
            where = (
                f" at T = {self.timesteps}" if self.timesteps else (" in float" if clips else "")
            )
            score = self.objective.describe(above, below, where)
            score = "" if accuracy is None else f", {score} on {len(self.validation)} samples"
            self.progress.end_epoch(schedule, epoch, f"loss {loss:.4f}{score}")
            if (
                pause_at < math.inf
                and self.cluster.total(2 * time.monotonic() - began > pause_at)[0]
            ):
                return

    def _train_epoch(self, model: nn.Module, epoch: int) -> float:
        recipe, cluster = self.recipe, self.cluster
        order = np.random.default_rng([recipe.seed, epoch]).permutation(self.training)
        positions = self.batches.positions(order)
        rng = np.random.default_rng([recipe.seed, epoch, cluster.rank + 1])
        torch.manual_seed(int(rng.integers(2**62)))
        model.train()
        total, i = torch.zeros((), device=cluster.device), 0
        for i in self.progress.steps(self.schedule, epoch, self.schedule.epoch(cluster)):
            self._follow_schedule()
            batch = positions[i * self.batch : (i + 1) * self.batch][cluster.rank :: cluster.size]
            total += self._step(
                model, batch, self.batches.augmented(batch, self._frames, rng, epoch)
            )
            if cluster.device.type == "cpu":  # A GPU would have to stop for this.
                self.progress.loss = self._checked(total, epoch, i) / (i + 1)
        self.progress.loss = self._checked(total, epoch, i) / (i + 1)
        return cluster.total(self.progress.loss)[0] / cluster.size

    def _step(self, model: nn.Module, batch: Any, inputs: list[Tensor]) -> Tensor:
        """Returns the loss, or NaN if it diverged. Nothing here reads a value from the device."""
        loss = self._loss(model, batch, inputs)
        self.optimizer.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), 5.0)
        halves = [adaptor.step.detach() / 2 for adaptor in self.adaptors]
        self.optimizer.step()
        for adaptor, half in zip(self.adaptors, halves, strict=True):
            adaptor.step.data.clamp_(min=half)  # So it can never reach zero.
        # The gradient is shared, so every process stops at the same step.
        return torch.where(norm.isfinite() & (loss <= _DIVERGED), loss.detach(), math.nan)

    @staticmethod
    def _checked(total: Tensor, epoch: int, step: int) -> float:
        if not math.isfinite(loss := total.item()):
            raise Error(
                f"the loss diverged in epoch {epoch + 1}, at step {step + 1} or before; "
                "lower --lr, and check the data's scale (--divide, --mean, --std)"
            )
        return loss

    def _follow_schedule(self) -> None:
        rate, levels = self.schedule.learning_rate(), self.schedule.levels()
        for group in self.optimizer.param_groups:
            group["lr"] = rate * group["rate"]
        for adaptor, first in zip(self.adaptors, self.amplitudes, strict=True):
            if (final := self.recipe.final_amplitude) is not None and not self.timesteps:
                adaptor.amplitude = first + (final - first) * self.schedule.quantized_share
            if adaptor.levels != levels:
                # The best step of a half-normal activation goes about as p ** -0.7.
                adaptor.step.data *= (adaptor.levels / levels) ** 0.7
                adaptor.levels = levels

    @property
    def _frames(self) -> int | None:
        return self.timesteps if self.recipe.events else None

    def _inputs(self, batch: np.ndarray) -> list[Tensor]:
        return self.batches.read(batch, self._frames)

    def _still(self, inputs: list[Tensor]) -> list[Tensor]:
        return [x.sum(1) for x in inputs] if self.recipe.events else inputs

    def _outputs(self, model: nn.Module, inputs: list[Tensor]) -> list[Tensor]:
        """The model's outputs, each with a first axis of timesteps. That has length 1 unless it
        spikes."""
        steps = self.timesteps or 1
        if self.recipe.events:  # An empty frame comes first, and each other adds to its answer.
            frames = (torch.cat([torch.zeros_like(x[:, 0]), *x.unbind(1)]) for x in inputs)
            with spiking(self.adaptors, steps + 1, self.firing):
                each = [y.unflatten(0, (steps + 1, -1)) for y in _all(model(*frames))]
            return [y[:1] + (y[1:] - y[:1]).sum(0, keepdim=True) for y in each]
        with self.convolutions, spiking(self.adaptors, self.timesteps, self.firing):
            outputs = model(*(torch.cat([x] * steps) if steps > 1 else x for x in inputs))
        return [y.unflatten(0, (steps, -1)) for y in _all(outputs)]

    def _loss(self, model: nn.Module, batch: np.ndarray, inputs: list[Tensor]) -> Tensor:
        taught: list[Tensor] = []
        kind = self.cluster.device.type
        with torch.autocast(kind, torch.bfloat16) if self.bf16 else contextlib.nullcontext():
            with self.penalty.watching() as spikes, self.hidden.watching():
                steps, *further = self._outputs(model, inputs)
            if self.teacher is not None and (self.distill or self.further):
                with torch.no_grad(), self.convolutions, self.hidden.watching():
                    taught = _all(self.teacher(*self._still(inputs)))
        early = self.recipe.first_step_loss if self.timesteps else 0
        loss = self.recipe.spike_penalty * sum(spikes, steps.new_zeros(()))
        fading = 1 + (self.schedule.steps_taken / _HIDDEN_HALF_LIFE) ** 2
        weight = self.recipe.hidden_loss * self.objective.hidden_weight * self.hidden.depth / fading
        loss = loss + weight * self.hidden()
        for share, logits in [(1 - early, steps.mean(0)), (early, steps[0])][: 1 + bool(early)]:
            if self.distill < 1:
                truth = self.objective.truth(batch, inputs)
                scores = logits / self.temperature if self.objective.smooths else logits
                labelled = self.objective.loss(scores, truth, self.smoothing)
                loss = loss + share * (1 - self.distill) * labelled
            if taught and self.distill:
                loss = loss + share * self.distill * self.objective.distance(logits, taught[0])
        for error, ours, theirs in zip(self.further, further, taught[1:], strict=False):
            loss = loss + _FURTHER * error(ours.mean(0), theirs)
        return loss

    @torch.no_grad()
    def _validate(self) -> list[float]:
        self.model.eval()
        mine, sums = self.validation[self.cluster.rank :: self.cluster.size], np.zeros(2)
        for start in range(0, len(mine), self.batch):
            batch = mine[start : start + self.batch]
            inputs = self._inputs(batch)
            if self.objective.labelled:
                truth = self.objective.truth(batch, inputs)
            else:
                assert self.teacher is not None
                truth = self.objective.as_truth(_all(self.teacher(*self._still(inputs)))[0])
            sums += self.objective.sums(self._outputs(self.model, inputs)[0].mean(0), truth)
        return self.cluster.total(*sums.tolist())
