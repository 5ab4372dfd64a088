"""The first values of quantizers' steps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from na_compiler.passes.fitting.step_search import closest_steps

_SAMPLES, _SAMPLES_OF_A_CHANNEL = 2**16, 2**12
_LEAST_RANGE = 0.3
"""A channel's top level is at least this share of the root mean square of its input."""


def best_step(activation: Tensor, levels: int) -> float:
    """The quantizer's step with the least squared error on a float activation."""
    positive = activation.detach().flatten().float()
    positive = positive[positive > 0].sort().values
    stride = max(1, len(positive) // _SAMPLES)
    quantiles = positive[stride // 2 :: stride].cpu().numpy()
    return float(closest_steps(quantiles[None], levels)[0]) if len(quantiles) else 1.0


def channel_steps(current: Tensor, activation: Tensor, axis: int | None, levels: int) -> Tensor:
    """The best step for each channel along `axis`, shaped to broadcast. With None, for all.

    `current` is the activation's input. A channel that is seldom or never active gets a step that
    suits its input, so that its weights stay of the same size as the others'.
    """
    inputs, rows = (
        x.detach().float().movedim(axis, 0).flatten(1)
        if axis
        else x.detach().float().reshape(1, -1)
        for x in (current, activation)
    )
    if rows.shape[1] > _SAMPLES_OF_A_CHANNEL:
        picks = np.random.default_rng(0).integers(rows.shape[1], size=_SAMPLES_OF_A_CHANNEL)
        rows = torch.cat([rows[:, torch.from_numpy(picks)], rows.amax(1, keepdim=True)], 1)
    steps = torch.from_numpy(closest_steps(rows.cpu().numpy(), levels)).to(inputs)
    least = _LEAST_RANGE * inputs.square().mean(1).sqrt() / levels
    steps = steps.maximum(torch.where(steps > 0, least.minimum(rows.amax(1)), least))
    steps = steps.clamp_min(1e-3 * steps.max()) if steps.any() else torch.ones_like(steps)
    return steps.reshape([-1 if i == axis else 1 for i in range(1, current.ndim)] if axis else [])
