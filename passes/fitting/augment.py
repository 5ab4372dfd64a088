"""Random crops, flips and cutouts of a batch of images."""

from __future__ import annotations

import numpy as np


def image_axes(shape: tuple[int, ...]) -> tuple[int, int] | None:
    """The height and width axes, if `shape` looks like a batch of images."""
    if len(shape) == 4 and shape[1] <= 4 and min(shape[2:]) >= 8:
        return 2, 3
    if len(shape) == 4 and shape[3] <= 4 and min(shape[1:3]) >= 8:
        return 1, 2
    return None


def augment(
    images: np.ndarray,
    flip: bool | np.ndarray,
    rng: np.random.Generator,
    shift: int | None = None,
    cutout: int = 0,
) -> np.ndarray:
    """Shift each image by up to `shift` pixels, or an eighth of its size, and mirror some.

    `flip` says which to mirror, or whether to draw half of them. The value of black is not known
    in a model's input scale, so the border is reflected, and a cutout has the image's mean colour.
    """
    axes = image_axes(images.shape)
    if axes is None:
        return images
    images = np.moveaxis(images, axes, (1, 2))
    count, height, width, _ = images.shape
    dy, dx = (size // 8 if shift is None else min(shift, size) for size in (height, width))
    padded = np.pad(images, [(0, 0), (dy, dy), (dx, dx), (0, 0)], "reflect")
    tops, lefts = (rng.integers(0, 2 * most + 1, (count,)) for most in (dy, dx))
    mirrored = rng.choice([False, True], count) if flip is True else np.broadcast_to(flip, count)
    crops = np.stack(
        [
            image[top : top + height, left : left + width][:, :: -1 if mirror else 1]
            for image, top, left, mirror in zip(padded, tops, lefts, mirrored, strict=True)
        ]
    )
    for crop in crops if cutout else ():
        top, left = (rng.integers(max(size - cutout, 0) + 1) for size in (height, width))
        crop[top : top + cutout, left : left + cutout] = crop.mean((0, 1))
    return np.moveaxis(crops, (1, 2), axes)


def augment_frames(
    frames: np.ndarray,
    flip: bool | np.ndarray,
    rng: np.random.Generator,
    shift: int | None = None,
    cutout: int = 0,
) -> np.ndarray:
    """The same for [samples, frames, ...]. All of a sample's frames move together."""
    seed = rng.integers(2**62)
    each = (
        augment(x, flip, np.random.default_rng(seed), shift, cutout) for x in frames.swapaxes(0, 1)
    )
    return np.stack(list(each), 1)
