"""The experiments of Li and Rajendran's Noise Adaptor paper, with its settings.

\b
    python examples/paper_recipes.py cifar10-resnet18 cifar10-train.npz -o qat.onnx
    torchrun --nproc-per-node 8 examples/paper_recipes.py imagenet-resnet50 imagenet/train \\
        -o qat.onnx --weights resnet50.safetensors --device cuda

Without --weights the float network is trained first. The weights are a state dict with
torchvision's names, saved with safetensors. The result takes pixels from 0 to 255.
"""

from __future__ import annotations

import os
from collections import OrderedDict
from pathlib import Path
from typing import Any

import click
import torch
from safetensors.torch import load_file
from torch import Tensor, distributed, nn

from na_compiler import Data
from na_compiler.torch import export, fine_tune, prepare

BLOCKS = {
    18: (2, 2, 2, 2),
    34: (3, 4, 6, 3),
    50: (3, 4, 6, 3),
    101: (3, 4, 23, 3),
    152: (3, 8, 36, 3),
}
# The paper gives no batch size; these are the usual ones.
CIFAR = {"lr": 0.05, "weight_decay": 5e-4, "epochs": 400, "batch_size": 128}
IMAGENET = {"lr": 0.05, "weight_decay": 2.5e-5, "epochs": 600, "batch_size": 256}
RECIPES = ["cifar10-resnet18", *(f"imagenet-resnet{depth}" for depth in (34, 50, 101, 152))]


class Block(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int, bottleneck: bool) -> None:
        super().__init__()
        self.outputs = 4 * width if bottleneck else width
        layers = [(inputs, width, 3, stride), (width, width, 3, 1)]
        if bottleneck:
            layers = [(inputs, width, 1, 1), (width, width, 3, stride), (width, self.outputs, 1, 1)]
        self.depth = len(layers)
        for i, (a, b, kernel, step) in enumerate(layers, 1):
            self.add_module(f"conv{i}", nn.Conv2d(a, b, kernel, step, kernel // 2, bias=False))
            self.add_module(f"bn{i}", nn.BatchNorm2d(b))
        self.downsample: nn.Module = nn.Identity()
        if stride > 1 or inputs != self.outputs:
            self.downsample = nn.Sequential(
                nn.Conv2d(inputs, self.outputs, 1, stride, bias=False), nn.BatchNorm2d(self.outputs)
            )

    def forward(self, x: Tensor) -> Tensor:
        y = x
        for i in range(1, self.depth + 1):
            y = getattr(self, f"bn{i}")(getattr(self, f"conv{i}")(y.relu() if i > 1 else y))
        return (y + self.downsample(x)).relu()


class Normalise(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        for name, values in (("mean", [0.485, 0.456, 0.406]), ("std", [0.229, 0.224, 0.225])):
            self.register_buffer(name, 255 * torch.tensor(values).view(3, 1, 1), persistent=False)

    def forward(self, pixels: Tensor) -> Tensor:
        return (pixels - self.mean) / self.std


def resnet(depth: int, cifar: bool) -> nn.Module:
    stem = nn.Conv2d(3, 64, 3, 1, 1, bias=False) if cifar else nn.Conv2d(3, 64, 7, 2, 3, bias=False)
    parts = OrderedDict[str, nn.Module](
        normalise=Normalise(), conv1=stem, bn1=nn.BatchNorm2d(64), relu=nn.ReLU()
    )
    parts["maxpool"], channels = nn.Identity() if cifar else nn.MaxPool2d(3, 2, 1), 64
    for stage, count in enumerate(BLOCKS[depth]):
        blocks = []
        for i in range(count):
            blocks.append(Block(channels, 64 << stage, 2 if stage and not i else 1, depth >= 50))
            channels = blocks[-1].outputs
        parts[f"layer{stage + 1}"] = nn.Sequential(*blocks)
    parts.update(
        avgpool=nn.AdaptiveAvgPool2d(1),
        flatten=nn.Flatten(),
        fc=nn.Linear(channels, 10 if cifar else 1000),
    )
    return nn.Sequential(parts)


@click.command(help=__doc__)
@click.argument("recipe", type=click.Choice(RECIPES))
@click.argument("data")
@click.option("-o", "--output", required=True)
@click.option("--weights", help="The trained float network.")
@click.option("--float-epochs", default=100, help="Without --weights.")
@click.option("--noise", default="uniform")
@click.option("--epochs", type=int, help="Instead of the paper's.")
@click.option("--size", type=int, help="Instead of 224, for ImageNet.")
@click.option("--limit", type=int)
@click.option("--device", default="cpu")
@click.option("--resume", is_flag=True)
def main(
    recipe: str,
    data: str,
    output: str,
    weights: str | None,
    float_epochs: int,
    noise: str,
    epochs: int | None,
    size: int | None,
    limit: int | None,
    **running: Any,
) -> None:
    cifar = recipe.startswith("cifar")
    settings: dict[str, Any] = {**(CIFAR if cifar else IMAGENET), **running, "progress": True}
    size = 32 if cifar else size or 224
    scaling = {"resize": size * 8 // 7, "crop": size} if Path(data).is_dir() and not cifar else {}
    images, shape = Data(data, limit=limit, **scaling), (3, size, size)
    if "WORLD_SIZE" in os.environ:  # One group for both runs.
        distributed.init_process_group("gloo" if running["device"] == "cpu" else "nccl")
    torch.manual_seed(0)
    model = resnet(int(recipe.rpartition("resnet")[2]), cifar)
    if weights:
        model.load_state_dict(load_file(weights))
    else:
        fine_tune(
            model,
            images,
            shape,
            checkpoint=f"{output}.float.ckpt",
            **settings | {"epochs": float_epochs, "lr": 0.1},
        )
    batch = torch.from_numpy(images.batch(shape, 64))
    qat = prepare(model.cpu(), batch, levels=2 if cifar else 3, noise=noise, recipe="plain")
    fine_tune(
        qat,
        images,
        shape,
        checkpoint=f"{output}.ckpt",
        **settings | {"epochs": epochs or settings["epochs"]},
    )
    if os.environ.get("RANK", "0") == "0":
        export(qat, batch[:2], output, input_names=["image"], output_names=["logits"])


if __name__ == "__main__":
    main()
