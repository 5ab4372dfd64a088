"""Train a spiking network for CIFAR-10 from nothing, on a CPU.

\b
    python examples/cifar10_recipe.py cifar10-train.npz -o qat.onnx
    na-compile qat.onnx -o snn.onnx
    na-compile eval snn.onnx cifar10-test.npz -T 1,2,4

In the first half of the epochs the activations only clip, and in the second they are noisy
quantizers. The spiking epochs follow. The result takes pixels from 0 to 255. Run the same command
again to go on after an interruption.

The whitened first layer, the alternating flips and the optimiser follow Keller Jordan's CIFAR-10
speed runs (2024).
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
import torch
from paper_recipes import Block, Normalise
from torch import Tensor, nn
from torch.nn import functional as F

from na_compiler import Data
from na_compiler.torch import NoiseAdaptor, export, fine_tune, prepare

SHAPE = (3, 32, 32)
CHAINS = {"wide6": ((2, 2, 2), "64,192,256"), "wide8": ((2, 3, 3), "160,320,384")}
"""The layers of neurons at 16, 8 and 4 pixels a side, and their usual widths."""
SETTINGS = {
    "optimizer": "muon-adam",
    "schedule": "linear",
    "label_smoothing": 0.15,
    "augment": "crop-alternate",
    "batch_size": 200,
}


class Stem(nn.Module):
    """A learned mix of whitened 3 x 3 patches, and a max-pool. It exports as one convolution."""

    def __init__(self, pixels: Tensor, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", pixels.mean((0, 2, 3)).view(3, 1, 1))
        patches = F.unfold(pixels - self.mean, 3).transpose(0, 1).flatten(1)
        variances, directions = torch.linalg.eigh(patches.cov())
        # The faintest directions are mostly noise, so they are not stretched all the way.
        self.register_buffer("whitening", directions.T * (variances[:, None] + 20).rsqrt())
        self.mix = nn.Parameter(torch.randn(width, len(variances), 1, 1) / 9)

    def forward(self, pixels: Tensor) -> Tensor:
        kernels = (self.mix.flatten(1) @ self.whitening).view(-1, 3, 3, 3)
        return F.max_pool2d(F.conv2d(pixels - self.mean, kernels, padding=1), 2)


def chain(pixels: Tensor, depths: tuple[int, ...], widths: list[int], noise: str) -> nn.Module:
    """It has no shortcuts, so only spikes travel between its layers."""

    def neurons(width: int) -> list[nn.Module]:
        quantizer = NoiseAdaptor(levels=2, step=0.8, noise=noise)
        quantizer.step.requires_grad_(False)  # BatchNorm's scale does its learning.
        return [nn.BatchNorm2d(width, momentum=0.3), quantizer]

    layers, channels = [Stem(pixels, widths[0]), *neurons(widths[0])], widths[0]
    for stage, (depth, width) in enumerate(zip(depths, widths, strict=True)):
        layers += [nn.AvgPool2d(2)] if stage else []
        for _ in range(depth if stage else depth - 1):
            convolution = nn.Conv2d(channels, width, 3, padding=1, bias=False)
            nn.init.dirac_(convolution.weight[:channels])  # At first it passes its input on.
            layers, channels = [*layers, convolution, *neurons(width)], width
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 10))


def resnet18(pixels: Tensor, widths: list[int], noise: str) -> nn.Module:
    """The paper's architecture."""
    layers = [Normalise(), nn.Conv2d(3, widths[0], 3, padding=1, bias=False)]
    layers += [nn.BatchNorm2d(widths[0]), nn.ReLU()]
    for stage, (inputs, width) in enumerate(zip([widths[0], *widths], widths, strict=False)):
        layers += [Block(inputs, width, 2 if stage else 1, False), Block(width, width, 1, False)]
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], 10))
    with torch.no_grad():
        for _ in range(20):  # BatchNorm needs its statistics before the steps can be set.
            model(pixels[:32])
    return prepare(model, pixels[:128], levels=2, noise=noise, recipe="plain")


def network(name: str, pixels: Tensor, widths: str | None, noise: str) -> nn.Module:
    depths, usual = CHAINS.get(name, ((), "32,64,128,256"))
    sizes = [int(size) for size in (widths or usual).split(",") if size.strip().isdecimal()]
    if len(sizes) != len(usual.split(",")) or not min(sizes):
        raise click.BadParameter(f"{name} takes a list like {usual}", param_hint="--widths")
    return chain(pixels, depths, sizes, noise) if depths else resnet18(pixels, sizes, noise)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("data")
@click.option("-o", "--output", required=True)
@click.option("--network", "name", type=click.Choice([*CHAINS, "resnet18"]), default="wide6")
@click.option("--widths", metavar="A,B,C", help="The channels at each size of the image.")
@click.option("--epochs", default=10)
@click.option("--spiking-epochs", default=1, help="At T = 2.")
@click.option("--lr", default=0.07)
@click.option("--shift", default=2, help="In pixels. A long run gains from more.")
@click.option("--cutout", default=0, help="In pixels. A long run gains from it.")
@click.option("--noise", default="uniform")
@click.option("--final-amplitude", type=float, help="Let the noise fall to this.")
@click.option("--spike-penalty", default=0.0, help="Trades accuracy for fewer spikes.")
@click.option("--limit", type=int)
def main(
    data: str,
    output: str,
    name: str,
    widths: str | None,
    noise: str,
    spiking_epochs: int,
    limit: int | None,
    **settings: Any,
) -> None:
    torch.manual_seed(0)
    images, checkpoint = Data(data, limit=limit), Path(f"{output}.ckpt")
    pixels = torch.from_numpy(images.batch(SHAPE, 1000))
    model = network(name, pixels, widths, noise)
    settings |= SETTINGS | {"float_epochs": settings["epochs"] // 2}
    if spiking_epochs:
        settings |= {"timesteps": 2, "spiking_epochs": spiking_epochs, "first_step_loss": 1 / 3}
    resume = checkpoint.exists()
    fine_tune(model, images, SHAPE, checkpoint=checkpoint, resume=resume, progress=True, **settings)
    export(model, pixels[:2], output, input_names=["image"], output_names=["logits"], compact=True)


if __name__ == "__main__":
    main()
