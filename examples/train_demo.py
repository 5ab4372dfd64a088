"""Train the models of `na-compile demo` on Fashion-MNIST: one with ReLU, one with NoiseAdaptor.

    apt-get install dataset-fashion-mnist
    python examples/train_demo.py

Fashion-MNIST is by Zalando Research (Xiao, Rasul and Vollgraf, 2017; MIT licence).
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import torch
from torch import nn

from na_compiler import Data
from na_compiler.torch import NoiseAdaptor, export, fine_tune

FOLDER = Path("/usr/share/datasets/fashion-mnist")
SOURCE = "https://github.com/zalandoresearch/fashion-mnist"
SHAPE = (1, 28, 28)


class Normalise(nn.Module):
    def forward(self, pixels: torch.Tensor) -> torch.Tensor:
        return (pixels - 73) / 90


def small_cnn(activation: Callable[[], nn.Module]) -> nn.Module:
    def conv(i: int, inputs: int, outputs: int, stride: int) -> dict[str, nn.Module]:
        layer = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        return {f"conv{i}": layer, f"norm{i}": nn.BatchNorm2d(outputs), f"act{i}": activation()}

    layers = {
        "normalise": Normalise(),
        **conv(1, 1, 16, 1),
        **conv(2, 16, 32, 2),
        **conv(3, 32, 32, 2),
    }
    layers |= {"flatten": nn.Flatten(), "dense": nn.Linear(32 * 7 * 7, 96, bias=False)}
    layers |= {"norm4": nn.BatchNorm1d(96), "act4": activation(), "classify": nn.Linear(96, 10)}
    return nn.Sequential(OrderedDict(layers))


def fashion(folder: Path, part: str, limit: int | None = None) -> Data:
    images, labels = (folder / f"{part}-{kind}-ubyte.gz" for kind in ("images-idx3", "labels-idx1"))
    return Data(images, labels, limit)


@click.command(help=__doc__)
@click.option("--data", type=Path, default=FOLDER)
@click.option("--output", type=Path, default=Path(__file__).parents[1] / "na_compiler" / "demo")
@click.option("--epochs", default=3)
@click.option("--limit", type=int)
def main(data: Path, output: Path, epochs: int, limit: int | None) -> None:
    if not data.is_dir():
        raise click.ClickException(f"{data} is missing; get the four IDX files from {SOURCE}")
    kinds = {"fashion": lambda: NoiseAdaptor(levels=3, step=0.7), "fashion-float": nn.ReLU}
    for name, activation in kinds.items():
        torch.manual_seed(0)
        model, samples = small_cnn(activation), fashion(data, "train", limit)
        fine_tune(model, samples, SHAPE, epochs=epochs, lr=0.08, augment="none", progress=True)
        path, example = output / f"{name}.onnx", torch.zeros(2, *SHAPE)
        export(model, example, path, input_names=["image"], output_names=["logits"])
    for name, part, count in (("fashion", "t10k", 500), ("fashion-train", "train", 1500)):
        images, labels = (np.uint8(array) for array in fashion(data, part, count).arrays(SHAPE))
        np.savez_compressed(output / f"{name}.npz", images=images, labels=labels)


if __name__ == "__main__":
    main()
