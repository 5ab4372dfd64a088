"""The parts of an ONNX model that have parameters, as PyTorch modules."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from na_compiler.graphs.oplist import Op
from na_compiler.torch.from_onnx.operators import LAYERS
from na_compiler.torch.quantizer.adaptor import CountingAdaptor, NoiseAdaptor
from na_compiler.torch.quantizer.gradients import rounded_weights

_EPSILON = 1e-5


class Layer(nn.Module):
    """A Conv, ConvTranspose, Gemm or MatMul, with a BatchNorm put back after it if asked."""

    def __init__(self, op: Op, weight: np.ndarray, bias: np.ndarray | None, channels: int) -> None:
        super().__init__()
        self.op = op
        self.weight = nn.Parameter(torch.tensor(weight))
        self.bias = nn.Parameter(torch.zeros(channels) if bias is None else torch.tensor(bias))
        self.gamma: nn.Parameter | None = None
        self.bits: int | None = None
        self.one_scale = False
        """True if all channels are rounded with one scale, after BatchNorm is folded in."""
        self.had_bias, self.is_biased = bias is not None, True
        self.mean: Tensor
        self.variance: Tensor

    def forward(self, x: Tensor) -> Tensor:
        if self.op.type == "MatMul":
            return x @ self._used() + self.bias
        if self.gamma is None:
            return LAYERS[self.op.type](self.op.attrs, x, self._used(), self.bias)
        y = LAYERS[self.op.type](self.op.attrs, x, self._used())
        learning = self.training and y.numel() > y.shape[1]
        if not self.is_biased:  # It is only scaled, by its root mean square.
            square = self.variance
            if learning:
                square = y.float().square().mean([0, *range(2, y.ndim)])
                self.variance.lerp_(square.detach(), 0.1)
            return y * (self.gamma / (square + _EPSILON).sqrt()).view(-1, *[1] * (y.ndim - 2))
        return F.batch_norm(
            y, self.mean, self.variance, self.gamma, self.bias, learning, 0.1, _EPSILON
        )

    def drop_bias(self) -> None:
        self.is_biased = False
        self.bias.requires_grad_(False).zero_()

    def add_batch_norm(self, x: Tensor) -> None:
        """Split the layer into filters of unit norm and a BatchNorm, without changing its output.

        Under BatchNorm a filter's norm only sets its learning rate, so making all norms equal
        lets one learning rate serve models from any framework.
        """
        norm = self.weight.flatten(1).norm(dim=1).clamp_min(1e-12)
        self.weight /= self._per_filter(norm)
        self.measure(x)
        self.gamma = nn.Parameter(norm * (self.variance + _EPSILON).sqrt())
        self.bias += norm * self.mean

    def measure(self, x: Tensor) -> None:
        """Set BatchNorm's statistics to those of this input."""
        y = LAYERS[self.op.type](self.op.attrs, x, self.weight)
        variance, mean = torch.var_mean(y, [0, *range(2, y.ndim)], correction=0)
        if not self.is_biased:
            variance, mean = variance + mean.square(), torch.zeros_like(mean)
        self.register_buffer("mean", mean)
        self.register_buffer("variance", variance)

    def folded(self) -> tuple[np.ndarray, np.ndarray]:
        weight, bias = self._used().detach(), self.bias.detach()
        if self.gamma is not None:
            scale = self._batch_norm_scale()
            weight, bias = weight * self._per_filter(scale), bias - self.mean * scale
        return weight.cpu().contiguous().numpy(), bias.cpu().numpy()

    def _batch_norm_scale(self) -> Tensor:
        assert self.gamma is not None
        return self.gamma.detach() / (self.variance + _EPSILON).sqrt()

    def _used(self) -> Tensor:
        if self.one_scale:
            scale = 1.0 if self.gamma is None else self._per_filter(self._batch_norm_scale())
            scale = torch.as_tensor(scale).abs().clamp_min(1e-12)
            folded = (self.weight * scale).reshape(1, -1)
            return rounded_weights(folded, self.bits).reshape(self.weight.shape) / scale
        return rounded_weights(
            self.weight, self.bits, int(self.op.type in ("MatMul", "ConvTranspose"))
        )

    def _per_filter(self, vector: Tensor) -> Tensor:
        return vector.reshape(-1, *[1] * (self.weight.ndim - 1))


class Affine(nn.Module):
    """A Mul or an Add with a constant that is learned, such as the weight of a shortcut."""

    def __init__(self, op: Op, constant: np.ndarray) -> None:
        super().__init__()
        self.multiplies, self.shape = op.type == "Mul", constant.shape
        self.vector = nn.Parameter(torch.tensor(constant).flatten())

    def forward(self, x: Tensor) -> Tensor:
        constant = self.vector.view(self.shape).to(x.dtype)
        return x * constant if self.multiplies else x + constant


class Activation(nn.Module):
    """The source's ReLU until the model is prepared, and a NoiseAdaptor after that."""

    def __init__(self, ceiling: np.ndarray, last: bool) -> None:
        super().__init__()
        self.last = last
        self.ceiling = torch.tensor(ceiling) if np.isfinite(ceiling).any() else None
        self.adaptor: NoiseAdaptor | None = None

    def forward(self, x: Tensor) -> Tensor:
        if self.adaptor is not None:
            y, steps = self.adaptor(x), self.adaptor._timesteps
            if self.last and steps:  # What follows the last neurons sees their rates or counts.
                join = torch.sum if isinstance(self.adaptor, CountingAdaptor) else torch.mean
                return torch.cat([join(torch.stack(y.chunk(steps)), 0)] * steps)
            return y
        return x.relu() if self.ceiling is None else x.relu().minimum(self.ceiling.to(x))
