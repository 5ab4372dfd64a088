"""Which crops and flips a run uses. `--augment auto` tries them on the float model first.

A mirrored photograph has the same class, and a mirrored spectrogram or digit does not. Both look
alike as arrays, but the float model can tell: it gives a changed sample another class.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from na_compiler.passes.fitting.augment import augment, image_axes
from na_compiler.recipe import Recipe

_SURVIVE = 0.9
"""A change is harmless if at least this share of the float model's right answers stay right."""
_SHIFTS = (8, 16)
"""The shifts to try, as divisors of the image's size. The first harmless one is taken."""


class Augmentation(NamedTuple):
    mode: str
    """A value of `--augment` other than `auto`."""
    shift: int | None
    reason: str = ""

    def __str__(self) -> str:
        moves = "an eighth of the size" if self.shift is None else f"{self.shift} pixel"
        moves += "s" if (self.shift or 0) > 1 else ""
        parts = [f"crops that move by up to {moves}"] if self.shift != 0 else []
        parts += ["flips"] if self.mode != "crop" else []
        chosen = "none" if self.mode == "none" or not parts else ", and ".join(parts)
        return f"augmentation: {chosen}" + (f" ({self.reason})" if self.reason else "")


def choose(
    recipe: Recipe,
    images: np.ndarray,
    labels: np.ndarray | None,
    classify: Callable[[np.ndarray], np.ndarray] | None,
) -> Augmentation:
    """Choose the augmentation for a classifier. `classify` gives the float model's classes, if
    known."""
    if (axes := image_axes(images.shape)) is None:
        return Augmentation("none", None, "the samples are not images")
    colour = images.shape[1 if axes == (2, 3) else 3] == 3
    guess = Augmentation(
        "crop-flip" if colour else "crop",
        recipe.shift,
        f"a guess for {'colour photographs' if colour else 'images that are not in colour'}, "
        "since no float model tells the classes apart",
    )
    if classify is None:
        return guess
    answers = classify(images)
    wanted = answers if labels is None else labels
    right, usual = answers == wanted, np.bincount(wanted).max() / len(wanted)
    if right.mean() < usual + (1 - usual) / 5 or usual > 0.9:
        return guess

    def surviving(flip: bool, shift: int | None) -> float:
        changed = augment(images, np.array(flip), np.random.default_rng(0), shift)
        return float((classify(changed) == wanted).sum() / right.sum())

    side = min(images.shape[axis] for axis in axes)
    shifts = [None, *(side // part for part in _SHIFTS[1:] if side >= part)]
    shifts = shifts[-1:] if recipe.events else shifts  # Events learn best with small crops.
    for shift in shifts if recipe.shift is None else [recipe.shift]:
        if (cropped := surviving(False, shift)) >= _SURVIVE or recipe.shift is not None:
            break
    else:
        shift = 0
    flipped = surviving(True, 0)
    reason = (
        f"on {len(images)} samples, the float model keeps {min(cropped, 1):.0%} of its "
        f"{'answers' if labels is None else 'score'} under a crop, "
        f"and {min(flipped, 1):.0%} under a flip"
    )
    return Augmentation("crop-flip" if flipped >= _SURVIVE else "crop", shift, reason)
