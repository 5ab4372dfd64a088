"""Make the three ResNet-20 models that the benchmarks read, from CIFAR-10 alone.

\b
    python examples/resnet20.py cifar-10-batches-bin -o models
    python benchmarks/speed.py --data cifar-10-batches-bin --models models
"""

from __future__ import annotations

import itertools
from pathlib import Path

import click
import torch
from paper_recipes import Normalise
from torch import Tensor, nn
from torch.nn import functional as F

from na_compiler.torch import export, fine_tune, train


def layer(inputs: int, width: int) -> nn.Module:
    conv = nn.Conv2d(inputs, width, 3, 2 if 3 < inputs < width else 1, 1, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(width))


class Block(nn.Module):
    """Its shortcut has no weights: where the shape changes, it slices and pads."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.first, self.second, self.pad = (
            layer(inputs, width),
            layer(width, width),
            (width - inputs) // 2,
        )

    def forward(self, x: Tensor) -> Tensor:
        shortcut = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.pad, self.pad)) if self.pad else x
        return (self.second(self.first(x).relu()) + shortcut).relu()


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("data", type=click.Path(exists=True))
@click.option("-o", "--output", type=Path, required=True)
@click.option("--float-epochs", default=60)
@click.option("--epochs", default=6, help="With quantizers.")
@click.option("--limit", type=int)
def main(data: str, output: Path, float_epochs: int, epochs: int, limit: int | None) -> None:
    torch.manual_seed(0)
    blocks = itertools.starmap(Block, itertools.pairwise([16] * 4 + [32] * 3 + [64] * 3))
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)]
    model = nn.Sequential(Normalise(), layer(3, 16), nn.ReLU(), *blocks, *head)
    fine_tune(model, data, (3, 32, 32), epochs=float_epochs, lr=0.1, limit=limit, progress=True)
    output.mkdir(parents=True, exist_ok=True)
    floats = output / "resnet20-float.onnx"
    export(model, torch.zeros(2, 3, 32, 32), floats, input_names=["image"], output_names=["logits"])
    for name, noise in (("noisy", "uniform"), ("plain", "none")):
        path = output / f"resnet20-qat-{name}.onnx"
        train(
            floats,
            data,
            path,
            epochs=epochs,
            recipe="plain",
            noise=noise,
            limit=limit,
            progress=True,
        )


if __name__ == "__main__":
    main()
