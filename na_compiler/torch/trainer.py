"""The training loop: epochs that only clip, epochs with quantizers, and epochs on spikes.

All randomness of an epoch comes from the seed and the epoch's number, so a run that is resumed
from a checkpoint ends exactly where an unbroken one does.
"""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from na_compiler.data import Dataset
from na_compiler.data.augment import augment
from na_compiler.errors import DataError, Error, OptionError, warn
from na_compiler.recipe import Recipe
from na_compiler.torch import checkpoints
from na_compiler.torch.adaptor import NoiseAdaptor, clipping, spiking
from na_compiler.torch.cluster import Cluster
from na_compiler.torch.objectives import Classify, SquaredError
from na_compiler.torch.optimizers import optimizer_for
from na_compiler.torch.penalty import SpikePenalty

try:
    from na_compiler.torch.winograd import FasterConvolutions
except ImportError:  # Without llvmlite, training only takes longer.
    FasterConvolutions = contextlib.nullcontext  # type: ignore[assignment,misc]

_WARM_UP = 0.02
_HIGH_LEVELS = 0.2
"""The shares of all steps in which the learning rate rises, and in which `start_levels` holds."""
_SPIKING_RATE = 0.5
"""The epochs on spikes have a schedule of their own. A cosine one starts at this share of the
learning rate, and a linear one where a single line over all the epochs would be."""
_FURTHER = 4.0
"""What a further output's squared error counts. Distillation weighs the first one's about so."""


def _all(outputs: Tensor | Sequence[Tensor]) -> list[Tensor]:
    return [y.float() for y in ([outputs] if isinstance(outputs, Tensor) else outputs)]


def split(data: Dataset, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the training and the validation samples, the same for every seed."""
    order = np.random.default_rng(0).permutation(len(data))
    held = math.ceil(len(data) * recipe.validation)
    if len(data) - held < 2:
        raise DataError(f"{data.label}: has too few samples to train on; give more")
    return order[held:], order[:held]


class Trainer:
    def __init__(
        self,
        model: nn.Module,
        teacher: nn.Module | None,
        data: Dataset,
        recipe: Recipe,
        cluster: Cluster,
        progress: bool,
        objective: Classify | None = None,
        further: Sequence[SquaredError] = (),
    ) -> None:
        """Without an `objective`, the model gives one row of logits for each sample.

        `further` are the losses of the outputs after the first, which follow the teacher's.
        """
        self.further = further
        self.model, self.teacher, self.data, self.recipe = model, teacher, data, recipe
        self.cluster, self.progress = cluster, progress and cluster.rank == 0
        self.training, self.validation = split(data, recipe)
        self.batch = min(recipe.batch_size, len(self.training))
        if self.batch < cluster.size:
            raise Error(
                f"a batch of {self.batch} is too small for {cluster.size} processes; "
                "raise --batch-size"
            )
        self.steps = len(self.training) // self.batch
        self._mirrored = np.random.default_rng(recipe.seed).integers(0, 2, len(data), np.int8)
        """With `crop-alternate`, the samples that are mirrored in the even epochs."""
        self.adaptors = [m for m in model.modules() if isinstance(m, NoiseAdaptor)]
        self.amplitudes = [adaptor.amplitude for adaptor in self.adaptors]
        self.timesteps: int | None = None
        """Set while the network spikes."""
        self.bf16 = recipe.precision == "bf16" or (
            recipe.precision == "auto" and cluster.has_bf16()
        )
        self.convolutions = FasterConvolutions(recipe.precision == "float32")
        for module in filter(None, (model, teacher)):
            module.to(cluster.device).eval()
            for parameter in module.parameters():
                if parameter.ndim == 4:
                    parameter.data = parameter.data.to(memory_format=torch.channels_last)
        if objective is None:
            with torch.no_grad():
                classes = model(*self._inputs(self.training[:2])).shape[1]
            objective = Classify(None if data.truth is None else data.checked_labels(classes))
        usual = 1.0 if not objective.labelled else 0.5 if teacher is not None else 0.0
        self.objective, self.distill = (
            objective,
            usual if recipe.distill is None else recipe.distill,
        )
        if self.distill < 1 and not objective.labelled:
            raise DataError(f"{data.label}: has no labels; give them with --labels FILE")
        if recipe.label_smoothing and (self.distill == 1 or not objective.smooths):
            raise OptionError("label smoothing needs labels that are classes; leave it out")
        penalised = self.adaptors if recipe.spike_penalty else []
        self.penalty = SpikePenalty(model, penalised, self._inputs(self.training[:2]))
        self.optimizer = optimizer_for(model, recipe, self.bf16)

    def fit(self, checkpoint: Path | None, resume: bool, identity: str) -> list[dict[str, Any]]:
        history: list[dict[str, Any]] = []
        try:
            self._fit(history, checkpoint, resume, identity)
        except KeyboardInterrupt as interrupt:
            if checkpoint and history:
                interrupt.add_note(
                    f"{checkpoint} holds the run up to epoch {len(history)}; "
                    "go on with the same command and --resume"
                )
            raise
        return history

    def _fit(
        self, history: list[dict[str, Any]], checkpoint: Path | None, resume: bool, identity: str
    ) -> None:
        run = {
            **asdict(self.recipe),
            "model": identity,
            "samples": len(self.data),
            "processes": self.cluster.size,
            "further_outputs": len(self.further),
        }
        stored = checkpoints.fetch(checkpoint, self.cluster) if checkpoint and resume else None
        if checkpoint and stored is not None:
            history += checkpoints.restore(checkpoint, stored, self.model, self.optimizer, run)
        elif resume:
            warn(f"there is no checkpoint {checkpoint} to resume from; starting from the beginning")
        parallel = self.model
        if self.cluster.size > 1:
            parallel = nn.parallel.DistributedDataParallel(self.model, find_unused_parameters=True)
        for adaptor in self.adaptors:
            adaptor.levels = self._levels(len(history) * self.steps - 1)
        for epoch in range(len(history), self.recipe.all_epochs):
            self.timesteps = self.recipe.timesteps if epoch >= self.recipe.epochs else None
            clips = epoch < self.recipe.float_epochs
            with clipping(self.adaptors if clips else []):
                loss = self._train_epoch(parallel, epoch)
                self.cluster.share_buffers(self.model)
                above, below = self._validate()
            accuracy = self.objective.score(above, below) if len(self.validation) else None
            entry = {"epoch": epoch + 1, "loss": loss, "validation": accuracy}
            if checkpoint and self.cluster.rank == 0:
                if not history:
                    checkpoints.set_aside(checkpoint)
                checkpoints.write(checkpoint, self.model, self.optimizer, run, [*history, entry])
            history.append(entry)
            if self.progress:
                where = f" at T = {self.timesteps}" if self.timesteps else " in float" * clips
                score = self.objective.describe(above, below, where)
                score = "" if accuracy is None else f", {score} on {len(self.validation)} samples"
                print(
                    f"epoch {epoch + 1}/{self.recipe.all_epochs}: loss {loss:.4f}{score}",
                    file=sys.stderr,
                    flush=True,
                )

    def _levels(self, step: int) -> int:
        early = step < int(_HIGH_LEVELS * self.steps * self.recipe.epochs)
        return (early and self.recipe.start_levels) or self.recipe.levels

    def _train_epoch(self, model: nn.Module, epoch: int) -> float:
        recipe, cluster = self.recipe, self.cluster
        order = np.random.default_rng([recipe.seed, epoch]).permutation(self.training)
        rng = np.random.default_rng([recipe.seed, epoch, cluster.rank + 1])
        torch.manual_seed(int(rng.integers(2**62)))
        model.train()
        total = 0.0
        bar = tqdm(
            range(self.steps),
            f"epoch {epoch + 1}/{recipe.all_epochs}",
            leave=False,
            disable=None if self.progress else True,
        )
        for i in bar:
            self._schedule(epoch * self.steps + i)
            batch = order[i * self.batch : (i + 1) * self.batch][cluster.rank :: cluster.size]
            loss = self._loss(model, batch, self._inputs(batch, rng, epoch))
            self.optimizer.zero_grad()
            loss.backward()
            norm = nn.utils.clip_grad_norm_(self.model.parameters(), 5.0)
            # The gradient is shared, so every process stops at the same step.
            if (
                not math.isfinite(norm.item())
                or not math.isfinite(total := total + loss.item())
                or loss > 1e4
            ):
                raise Error(
                    f"the loss diverged in epoch {epoch + 1}, at step {i + 1}; "
                    "lower --lr, and check the data's scale (--divide, --mean, --std)"
                )
            before = [adaptor.step.detach().clone() for adaptor in self.adaptors]
            self.optimizer.step()
            for adaptor, step in zip(self.adaptors, before, strict=True):
                adaptor.step.data.clamp_(min=step / 2)  # So it can never reach zero.
            bar.set_postfix_str(f"loss {total / (i + 1):.3f}", refresh=False)
        return cluster.total(total)[0] / self.steps / cluster.size

    def _schedule(self, step: int) -> None:
        done, steps, peak = step, self.steps * self.recipe.epochs, self.recipe.lr
        linear = self.recipe.schedule == "linear"
        if self.timesteps:
            done, steps = step - steps, self.steps * self.recipe.all_epochs - steps
            peak *= steps / (self.steps * self.recipe.all_epochs) if linear else _SPIKING_RATE
        warmth = min(1.0, (done + 1) / (_WARM_UP * steps))
        left = 1 - done / steps if linear else (1 + math.cos(math.pi * done / steps)) / 2
        rate = peak * warmth * left
        for group in self.optimizer.param_groups:
            group["lr"] = rate * group["rate"]
        levels = self._levels(step)
        for adaptor, first in zip(self.adaptors, self.amplitudes, strict=True):
            if (final := self.recipe.final_amplitude) is not None and not self.timesteps:
                adaptor.amplitude = first + (final - first) * done / steps
            if adaptor.levels != levels:
                # The best step of a half-normal activation goes about as p ** -0.7.
                adaptor.step.data *= (adaptor.levels / levels) ** 0.7
                adaptor.levels = levels

    def _inputs(
        self, batch: np.ndarray, rng: np.random.Generator | None = None, epoch: int = 0
    ) -> list[Tensor]:
        arrays = list(self.data.read(batch).values())
        mode = self.recipe.augment
        # Several inputs may be aligned with each other, so `auto` leaves them alone.
        if (
            rng is not None
            and mode != "none"
            and (mode != "auto" or (len(arrays) == 1 and self.objective.augments))
        ):
            flip = (
                self._mirrored[batch] ^ (epoch % 2) if mode == "crop-alternate" else mode != "crop"
            )
            arrays = [augment(x, flip, rng, self.recipe.shift, self.recipe.cutout) for x in arrays]
        return [torch.from_numpy(array).to(self.cluster.device) for array in arrays]

    def _outputs(self, model: nn.Module, inputs: list[Tensor]) -> list[Tensor]:
        """Each with a first axis of steps. A network that does not spike has one step."""
        steps, resets = self.timesteps or 1, self.recipe.reset == "zero"
        with self.convolutions, spiking(self.adaptors, self.timesteps, resets):
            outputs = model(*(torch.cat([x] * steps) if steps > 1 else x for x in inputs))
        return [y.unflatten(0, (steps, -1)) for y in _all(outputs)]

    def _loss(self, model: nn.Module, batch: np.ndarray, inputs: list[Tensor]) -> Tensor:
        taught: list[Tensor] = []
        with torch.autocast(self.cluster.device.type, torch.bfloat16, enabled=self.bf16):
            with self.penalty.watching() as spikes:
                steps, *further = self._outputs(model, inputs)
            if self.teacher and (self.distill or self.further):
                with torch.no_grad(), self.convolutions:
                    taught = _all(self.teacher(*inputs))
        early = self.recipe.first_step_loss if self.timesteps else 0
        loss = self.recipe.spike_penalty * sum(spikes, steps.new_zeros(()))
        for share, logits in [(1 - early, steps.mean(0)), (early, steps[0])][: 1 + bool(early)]:
            if self.distill < 1:
                truth = self.objective.truth(batch, inputs)
                labelled = self.objective.loss(logits, truth, self.recipe.label_smoothing)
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
                truth = self.objective.as_truth(_all(self.teacher(*inputs))[0])
            sums += self.objective.sums(self._outputs(self.model, inputs)[0].mean(0), truth)
        return self.cluster.total(*sums.tolist())
