"""A run's batches: read and augmented on the host, or kept and augmented on a GPU."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from na_compiler.data import Dataset
from na_compiler.data.events.frames import regrouped
from na_compiler.passes.fitting.augment import augment, augment_frames, image_axes
from na_compiler.recipe import Recipe
from na_compiler.torch.training.augmentation import Augmentation

_MEMORY_SHARE = 0.25


class Batches:
    """They are read from the data as they are needed."""

    def __init__(self, data: Dataset, recipe: Recipe, device: torch.device) -> None:
        self.data, self.recipe, self.device = data, recipe, device
        self.augmentation = Augmentation("none", None)
        self.mirrored = np.random.default_rng(recipe.seed).integers(0, 2, len(data), np.int8)
        """With `crop-alternate`, the samples that are mirrored in the even epochs."""

    def positions(self, order: np.ndarray) -> Any:
        """An epoch's order, in the form whose slices `augmented` takes."""
        return order

    def read(self, batch: np.ndarray, frames: int | None = None) -> list[Tensor]:
        """The model's inputs. Events come as so many `frames`, or else as their sum."""
        return self._on_device(self._arrays(batch, frames))

    def augmented(
        self, batch: Any, frames: int | None, rng: np.random.Generator, epoch: int
    ) -> list[Tensor]:
        arrays, (mode, shift, *_) = self._arrays(batch, frames), self.augmentation
        if mode != "none":
            flip = (
                self.mirrored[batch] ^ (epoch % 2) if mode == "crop-alternate" else mode != "crop"
            )
            change = augment_frames if frames else augment
            arrays = [change(x, flip, rng, shift, self.recipe.cutout) for x in arrays]
        return self._on_device(arrays)

    def _arrays(self, batch: np.ndarray, frames: int | None) -> list[np.ndarray]:
        if frames:
            return [regrouped(x, frames) for x in self.data.frames(frames).read(batch).values()]
        return list(self.data.read(batch).values())

    def _on_device(self, arrays: list[np.ndarray]) -> list[Tensor]:
        return [torch.from_numpy(array).to(self.device) for array in arrays]


class Resident(Batches):
    """All samples lie on the device, so that no step waits for the host."""

    @staticmethod
    def suits(data: Dataset, recipe: Recipe, device: torch.device) -> bool:
        if device.type != "cuda" or recipe.events or len(data.ports) > 1 or data.found.is_text:
            return False
        size = len(data) * data.values_per_sample * data.ports[0].dtype.itemsize
        return size < _MEMORY_SHARE * torch.cuda.mem_get_info(device)[0]

    def __init__(self, data: Dataset, recipe: Recipe, device: torch.device) -> None:
        super().__init__(data, recipe, device)
        parts = (self._on_device([*feeds.values()])[0] for feeds in data.batches(1024))
        self.samples = torch.cat(list(parts))
        self.are_mirrored = torch.from_numpy(self.mirrored.astype(bool)).to(device)

    def positions(self, order: np.ndarray) -> Tensor:
        return torch.from_numpy(order).to(self.device)

    def augmented(
        self, batch: Tensor, frames: int | None, rng: np.random.Generator, epoch: int
    ) -> list[Tensor]:
        """As `augment`, with PyTorch's random numbers."""
        images, (mode, shift, *_) = self.samples[batch], self.augmentation
        if mode == "none" or (axes := image_axes(tuple(images.shape))) is None:
            return [images]
        images = images.movedim(axes, (1, 2))
        rows, columns = (self._shifted(len(batch), size, shift) for size in images.shape[1:3])
        if mode != "crop":
            drawn = self._draw(len(batch), 2) > 0
            flips = (
                drawn if mode == "crop-flip" else self.are_mirrored[batch, None] ^ bool(epoch % 2)
            )
            columns = torch.where(flips, columns.flip(1), columns)
        each = torch.arange(len(batch), device=self.device)[:, None, None]
        images = images[each, rows[:, :, None], columns[:, None]]
        if side := self.recipe.cutout:
            down, across = (self._stretch(len(batch), size, side) for size in images.shape[1:3])
            colour = images.float().mean((1, 2), keepdim=True).to(images.dtype)
            images = torch.where((down[:, :, None] & across[:, None])[..., None], colour, images)
        return [images.movedim((1, 2), axes)]

    def _draw(self, count: int, choices: int) -> Tensor:
        return torch.randint(choices, (count, 1), device=self.device)

    def _shifted(self, count: int, size: int, shift: int | None) -> Tensor:
        """For each image, the places along one axis after a shift, with the border reflected."""
        most = size // 8 if shift is None else min(shift, size)
        places = torch.arange(size, device=self.device) + self._draw(count, 2 * most + 1) - most
        return size - 1 - (places % (2 * size - 2) - size + 1).abs()

    def _stretch(self, count: int, size: int, side: int) -> Tensor:
        places = torch.arange(size, device=self.device) - self._draw(count, max(size - side, 0) + 1)
        return (places >= 0) & (places < side)
