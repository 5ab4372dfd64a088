"""The quantizer and the neurons, with their gradients written out.

Plain PyTorch operators serve any tensor on any device. The usual ones on a CPU go to `fused.py`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from na_compiler.spiking.neurons.firing import Firing
from na_compiler.torch.cpu import fused

UNIFORM_STD = 1 / math.sqrt(12)
"""The standard deviation of Uniform(-0.5, 0.5), so that both noises are equally strong."""
_PIECE, _SHARPNESS = 2**16, 4


class Noise:
    """Random noise for one forward pass, in units of the quantizer's step."""

    def __init__(self, kind: str, amplitude: float) -> None:
        self.gaussian, self.amplitude = kind == "gaussian", amplitude
        self.table = _normal_quantiles() if self.gaussian else None
        self.scale = amplitude * (UNIFORM_STD if self.gaussian else 2**-16)

    @functools.cached_property
    def _source(self) -> np.random.BitGenerator:
        # PyTorch's CPU generator would cost more than the rest of the quantizer. It only seeds a
        # faster one, and each 64-bit draw of that is cut into four 16-bit ones.
        return np.random.SFC64(int(torch.randint(2**62, ())))

    def draws(self, count: int) -> Tensor:
        return torch.from_numpy(self._source.random_raw((count + 3) // 4).view(np.int16)[:count])

    def fill(self, out: Tensor) -> Tensor:
        if not out.is_cpu:
            half = self.amplitude / 2
            return out.normal_(0, self.scale) if self.gaussian else out.uniform_(-half, half)
        draws = self.draws(len(out))
        if self.table is not None:
            picks = draws.numpy().view(np.uint16)
            draws = torch.from_numpy(self.table.numpy().take(picks, mode="clip"))
        return out.copy_(draws).mul_(self.scale)


@functools.cache
def _normal_quantiles() -> Tensor:
    return torch.special.ndtri((torch.arange(2**16, device="cpu") + 0.5) / 2**16).float()


def _can_fuse(x: Tensor, steps: int = 1) -> bool:
    real = type(x) is Tensor and x.is_cpu and not torch.compiler.is_compiling()
    return real and fused.takes(x, steps)


def _laid_out_as(layout: Tensor, x: Tensor) -> Tensor:
    return x if x.stride() == layout.stride() else torch.empty_like(layout, dtype=x.dtype).copy_(x)


def _pieces(layout: Tensor, *others: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Matching flat views of a dense tensor and others, each small enough to stay in cache."""
    size = layout.numel()
    piece = _PIECE * torch.get_num_threads() if layout.is_cpu else max(size, 1)
    alike = (_laid_out_as(layout, x) for x in (layout, *others))
    return zip(*(x.as_strided((size,), (1,)).split(piece) for x in alike), strict=True)


class Quantize(torch.autograd.Function):
    """The noisy quantizer, in one pass over memory each way."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, step: Tensor, levels: int, noise: Noise | None) -> Tensor:
        ctx.levels, ctx.fused = levels, _can_fuse(x)
        if ctx.fused:
            drawn = (noise.draws(x.numel()), noise.table, noise.scale) if noise else (None, None, 0)
            y, positions = fused.quantize(x, step.item(), levels, *drawn)
        else:
            y, positions = torch.empty_like(x), torch.empty_like(x, dtype=step.dtype)
            for position, given, out in _pieces(positions, x, y):
                if noise:
                    noise.fill(position).addcdiv_(given.to(step.dtype), step)
                else:
                    position.copy_(given).div_(step)
                out.copy_(position.clamp_(0, levels).round().mul_(step))
        ctx.save_for_backward(positions)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (positions,) = ctx.saved_tensors
        if ctx.fused:
            grad = _laid_out_as(positions, grad)
            grad_x, total = fused.quantize_backward(grad, positions, ctx.levels)
        else:
            grad_x, total = torch.empty_like(positions, dtype=grad.dtype), positions.new_zeros(())
            for position, given, out in _pieces(positions, grad, grad_x):
                given = given.to(position.dtype)
                inside = torch.ops.aten.hardtanh_backward(given, position, 0, ctx.levels)
                out.copy_(inside)
                total += torch.dot(given, position.round()) - torch.dot(inside, position)
        return grad_x, total / math.sqrt(max(positions.numel(), 1) * ctx.levels), None, None


class Fire(torch.autograd.Function):
    """Integrate-and-fire neurons. Backwards, a spike is a ramp as wide as the threshold."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, step: Tensor, levels: int, timesteps: int) -> Tensor:
        ctx.levels, ctx.timesteps, ctx.fused = levels, timesteps, _can_fuse(x, timesteps)
        threshold = step * levels
        if ctx.fused:
            y, membranes = fused.fire(x, threshold.item(), timesteps)
        else:
            y, membranes = torch.empty_like(x), x.to(step.dtype) / threshold
            left: Tensor | float = 0.5
            for charged, out in zip(membranes.chunk(timesteps), y.chunk(timesteps), strict=True):
                spikes = charged.add_(left).floor().clamp_(0, 1)
                left = charged - spikes
                out.copy_(spikes.mul_(threshold))
        ctx.save_for_backward(membranes)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (membranes,), steps = ctx.saved_tensors, ctx.timesteps
        if ctx.fused:
            grad_x, total = fused.fire_backward(_laid_out_as(membranes, grad), membranes, steps)
        else:
            grad_x, total = torch.empty_like(grad), membranes.new_zeros(())
            charge = torch.zeros_like(membranes.chunk(steps)[0])
            for t in reversed(range(steps)):
                charged, surplus = membranes.chunk(steps)[t], grad.chunk(steps)[t] - charge
                # Charge counts at the next step at which the membrane is near the threshold.
                change = torch.ops.aten.hardtanh_backward(surplus, charged, 0.5, 1.5)
                grad_x.chunk(steps)[t].copy_(charge.add_(change))
                total += (surplus * (charged >= 1) - change * charged).sum()
            total += charge.sum() / 2
        scale = math.sqrt(max(membranes.numel() // steps, 1) * ctx.levels)
        return grad_x, total * ctx.levels / scale, None, None


def fire(x: Tensor, step: Tensor, levels: int, timesteps: int, firing: Firing) -> Tensor:
    """Neurons as `firing` describes them, with the same ramp as `Fire` has backwards."""
    slowed = step / math.sqrt(max(x.numel() // timesteps, 1) * levels)
    most = firing.largest_spike
    threshold = (slowed + (step - slowed).detach()) * (levels / most)
    membrane: Tensor | float = firing.start
    spikes = []
    for current in (x.to(step.dtype) / threshold).chunk(timesteps):
        charged = current + membrane
        if firing.floor is not None:
            charged = charged.clamp_min(firing.floor)
        if firing.fires_only_above:
            fired = (charged > 1).to(charged.dtype)
        else:
            fired = charged.detach().floor().clamp_(0, most)
        ramp = F.hardtanh(charged, 0.5, most + 0.5)
        spikes.append(fired + (ramp - ramp.detach()))
        membrane = charged * (1 - fired) if firing.reset_to_zero else charged - spikes[-1]
    return (torch.cat(spikes) * threshold).to(x.dtype)


class Count(torch.autograd.Function):
    """Neurons that count events. Their bias is the first step's current, at which none fires.

    Backwards, a burst is a softplus, so a neuron that is near its threshold learns too.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, step: Tensor, steps: int, firing: Firing) -> Tensor:
        charges = x.float() / step
        (bias, *frames), y = charges.chunk(steps), torch.zeros_like(charges)
        membrane = bias + firing.start
        for charged, spikes in zip(frames, y.chunk(steps)[1:], strict=True):
            charged.sub_(bias).add_(membrane)
            torch.floor(charged, out=spikes).clamp_(0, firing.largest_spike)
            torch.sub(charged, spikes, out=membrane)
            if firing.floor is not None:
                membrane.clamp_min_(firing.floor)
        ctx.steps, ctx.firing = steps, firing
        ctx.save_for_backward(charges)
        return y.mul_(step)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        (charges,), steps, firing = ctx.saved_tensors, ctx.steps, ctx.firing
        grad_x, within = torch.zeros_like(charges), torch.ops.aten.hardtanh_backward
        (of_bias, *of_frames), floor = grad_x.chunk(steps), firing.floor
        later = torch.zeros_like(of_bias)
        frames = zip(charges.chunk(steps)[1:], grad.chunk(steps)[1:], of_frames, strict=True)
        for charged, given, out in reversed(list(frames)):
            later = later if floor is None else within(later, charged, floor, math.inf)
            slope = (charged - 0.5).mul_(_SHARPNESS).sigmoid_()
            slope = within(slope, charged, -math.inf, firing.largest_spike + 0.5)
            later = torch.lerp(later, given.float(), slope, out=out)
            of_bias.sub_(later)
        of_bias.add_(later)
        return grad_x.to(grad.dtype), None, None, None


def rounded_weights(weight: Tensor, bits: int | None, axis: int = 0) -> Tensor:
    """Fake-quantize weights with a scale for each channel along `axis`, and a straight-through
    gradient."""
    if bits is None:
        return weight
    top, others = 2 ** (bits - 1) - 1, [i for i in range(weight.ndim) if i != axis]
    free = weight.detach()
    # About where clipping a bell-shaped spread of weights costs least.
    reach = free.square().mean(others, keepdim=True).sqrt() * (0.65 * bits - 0.1)
    step = reach.minimum(free.abs().amax(others, keepdim=True)).clamp_min(1e-12) / top
    return (free / step).round().clamp(-top, top) * step + (weight - free)
