"""The noisy quantizer that stands in for a ReLU during training."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from na_compiler.recipe import NOISES
from na_compiler.spiking.neurons.firing import BURSTS, STANDARD, Firing
from na_compiler.torch.quantizer.gradients import (
    UNIFORM_STD,
    Count,
    Fire,
    Noise,
    Quantize,
    fire,
)

_PLAIN = Firing()


class NoiseAdaptor(nn.Module):
    """`step * round(clip(x / step + noise, 0, levels))`, with a learned step.

    `amplitude` scales the noise. At 1, uniform noise spans one step and Gaussian noise has the
    same standard deviation. There is no noise in evaluation mode.
    """

    def __init__(
        self,
        levels: int = 2,
        step: float = 1.0,
        noise: str | None = "uniform",
        amplitude: float = 1.0,
    ) -> None:
        super().__init__()
        noise = noise or "none"
        if int(levels) != levels or levels < 1:
            raise ValueError(f"levels must be a whole number of 1 or more, not {levels!r}")
        if not 0 < step < math.inf:
            raise ValueError(f"step must be above zero, not {step!r}")
        if noise not in NOISES:
            raise ValueError(f"noise must be one of {', '.join(NOISES)}, not {noise!r}")
        if not 0 <= amplitude < math.inf:
            raise ValueError(f"amplitude must be zero or more, not {amplitude!r}")
        self.levels = int(levels)
        self.noise = noise
        self.amplitude = float(amplitude)
        self.step = nn.Parameter(torch.tensor(float(step)))
        self._timesteps: int | None = None
        self._firing = _PLAIN
        self._rounds = True

    def forward(self, x: Tensor) -> Tensor:
        noise = self.noise if self.training and self.amplitude else "none"
        # Half precision cannot tell the levels of a large p apart, nor sum the step's gradient.
        step = self.step.to(torch.promote_types(x.dtype, torch.float32))
        if not self._rounds:
            top = step.detach() * self.levels
            return F.hardtanh(x, 0, top.item()) if x.is_cpu else x.relu().minimum(top.to(x.dtype))
        if self._timesteps and self._firing == _PLAIN:
            return Fire.apply(x, step, self.levels, self._timesteps)
        if self._timesteps:
            return fire(x, step, self.levels, self._timesteps, self._firing)
        if torch.jit.is_tracing() or torch.compiler.is_compiling():
            return _traceable(x.to(step.dtype), step, self.levels, noise, self.amplitude).to(
                x.dtype
            )
        fresh = None if noise == "none" else Noise(noise, self.amplitude)
        return Quantize.apply(x, step, self.levels, fresh)

    def extra_repr(self) -> str:
        return f"levels={self.levels}, noise={self.noise}, amplitude={self.amplitude}"


class ChannelAdaptor(NoiseAdaptor):
    """A NoiseAdaptor whose channels were rescaled in the weights around it, to suit one step.

    Its input and output, times `scale`, are the float model's.
    """

    def __init__(self, levels: int, step: float, noise: str | None, amplitude: float) -> None:
        super().__init__(levels, step, noise, amplitude)
        self.scale: Tensor
        self.register_buffer("scale", torch.ones(()))


class CountingAdaptor(NoiseAdaptor):
    """Neurons whose number of spikes, over all frames of events, is the level.

    While it spikes, the first step of a batch is an empty frame, whose current is the bias.
    """

    def forward(self, x: Tensor) -> Tensor:
        if not self._timesteps:
            return super().forward(x)
        return Count.apply(x, self.step, self._timesteps, self._firing)


@contextmanager
def spiking(
    adaptors: Sequence[NoiseAdaptor], timesteps: int | None, firing: Firing = _PLAIN
) -> Iterator[None]:
    """A context in which each adaptor acts as its neurons. A batch then holds all steps, one after
    another."""
    firing.require("training", *STANDARD, *BURSTS)
    for adaptor in adaptors:
        adaptor._timesteps, adaptor._firing = timesteps, firing
    try:
        yield
    finally:
        for adaptor in adaptors:
            adaptor._timesteps = None


@contextmanager
def clipping(adaptors: Sequence[NoiseAdaptor]) -> Iterator[None]:
    """A context in which each adaptor only clips, which is its mean over the noise."""
    for adaptor in adaptors:
        adaptor._rounds = False
    try:
        yield
    finally:
        for adaptor in adaptors:
            adaptor._rounds = True


def _traceable(x: Tensor, step: Tensor, levels: int, noise: str, amplitude: float) -> Tensor:
    """The same values and gradients from plain operators, for exporters and torch.compile."""
    position = x.detach() / step.detach()
    if noise == "uniform":
        position = position + (torch.rand_like(position) - 0.5) * amplitude
    elif noise == "gaussian":
        position = position + torch.randn_like(position) * (amplitude * UNIFORM_STD)
    level = position.clamp(0, levels).round()
    y = level * step.detach()
    if not torch.is_grad_enabled() or torch.onnx.is_in_onnx_export():
        return y
    inside = (position > 0) & (position < levels)
    slope = (level - position * inside) / (x.numel() * levels) ** 0.5
    return y + (x - x.detach()) * inside + (step - step.detach()) * slope
