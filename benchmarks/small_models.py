"""Small float models of several kinds, each trained once on real data, to fine-tune from."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import cifar
from torch import Tensor, nn
from torch.nn import functional as F

from na_compiler import Data
from na_compiler.torch import export

Samples = tuple[np.ndarray, np.ndarray]
"""Inputs, and their labels or targets."""


def images(data: Path) -> Samples:
    x, y = cifar(data, "train", 15_000)
    return (x - 120) / 64, y


def thumbnails(data: Path) -> Samples:
    x, y = images(data)
    return F.avg_pool2d(torch.from_numpy(x), 2).flatten(1).numpy(), y


def noisy_images(data: Path) -> Samples:
    clean = images(data)[0][:6000, :, 8:24, 8:24].copy()
    return clean + np.random.default_rng(0).normal(0, 0.6, clean.shape).astype("f"), clean


def holed_patches(data: Path) -> Samples:
    """The mean colour of a hole of 4 x 4 pixels, from 0 to 255, is to be told from its border."""
    x = images(data)[0][:, :, 12:20, 12:20].copy()
    colour = x[:, :, 2:6, 2:6].mean((2, 3)) * 64 + 120
    x[:, :, 2:6, 2:6] = 0
    return x.reshape(len(x), -1), colour


def sounds(data: Path) -> Samples:
    x, y = Data(data / "spoken-digits/train", crop=8000, shuffle=0).arrays((8000,))
    assert y is not None
    return x, y


def spectra(data: Path) -> Samples:
    x, y = sounds(data)
    power = torch.stft(
        torch.from_numpy(x), 128, 128, window=torch.hann_window(128), return_complex=True
    )
    return ((power.abs().square() + 1e-6).log().numpy() + 8) / 4, y


def _conv(inputs: int, width: int, size: int = 3, relu: type = nn.ReLU, **more: int) -> nn.Module:
    conv = nn.Conv2d(inputs, width, size, padding=size // 2, bias=False, **more)
    return nn.Sequential(conv, nn.BatchNorm2d(width), relu())


def _classifier(width: int, *layers: nn.Module) -> nn.Module:
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 10))


def _dense(*widths: int) -> nn.Module:
    layers = [m for a, b in itertools.pairwise(widths) for m in (nn.Linear(a, b), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def chain() -> nn.Module:
    first, second = [_conv(3, 16), nn.MaxPool2d(2)], [_conv(16, 32), _conv(32, 32), nn.MaxPool2d(2)]
    return _classifier(64, *first, *second, _conv(32, 64), _conv(64, 64))


def depthwise() -> nn.Module:
    layers = [_conv(3, 32, relu=nn.ReLU6, stride=2)]
    for inputs, width, stride in ((32, 64, 2), (64, 64, 1), (64, 128, 2), (128, 128, 1)):
        layers += [_conv(inputs, inputs, 3, nn.ReLU6, stride=stride, groups=inputs)]
        layers += [_conv(inputs, width, 1, nn.ReLU6)]
    return _classifier(128, *layers)


def one_dimension() -> nn.Module:
    layers = [m for n in (65, 48, 48) for m in (nn.Conv1d(n, 48, 5, 2, 2), nn.ReLU())]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(48, 10))


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.top = nn.Sequential(_conv(3, 32), _conv(32, 32))
        down = [_conv(32, 48, stride=2), _conv(48, 48)]
        self.bottom = nn.Sequential(*down, nn.ConvTranspose2d(48, 32, 2, 2), nn.ReLU())
        self.out = nn.Sequential(_conv(64, 32), nn.Conv2d(32, 3, 3, padding=1))

    def forward(self, x: Tensor) -> Tensor:
        top = self.top(x)
        return self.out(torch.cat([top, self.bottom(top)], 1))


class Colour(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = _dense(192, 128, 64, 3)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x) * 64 + 120


MODELS: dict[str, tuple[Callable[[], nn.Module], Callable[[Path], Samples], int]] = {
    "chain": (chain, images, 6),
    "depthwise": (depthwise, images, 6),
    "dense": (lambda: _dense(768, 256, 128, 10), thumbnails, 6),
    "1-d": (one_dimension, spectra, 25),
    "u-net": (UNet, noisy_images, 6),
    "regression": (Colour, holed_patches, 10),
}
"""The network, its data, and its epochs in floating point."""


def trained(name: str, samples: Samples, work: Path) -> Path:
    """The model as an ONNX file in `work`. It is trained with plain Adam, if it is not there."""
    if (path := work / f"{name}-float.onnx").exists():
        return path
    torch.manual_seed(0)
    (build, _, epochs), (x, y) = MODELS[name], map(torch.from_numpy, samples)
    model, loss = build(), F.mse_loss if y.is_floating_point() else F.cross_entropy
    batches = [batch for _ in range(epochs) for batch in torch.randperm(len(x)).split(50)]
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.006, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        loss(model(x[batch]), y[batch]).backward()
        optimizer.step()
        schedule.step()
    work.mkdir(parents=True, exist_ok=True)
    export(model, x[:2], path)
    return path
