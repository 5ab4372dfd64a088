"""The experiments of Li and Rajendran's Noise Adaptor paper, with its settings.

\b
    python examples/paper_recipes.py cifar10-resnet18 cifar10-train.npz -o qat.onnx
    torchrun --nproc-per-node 8 examples/paper_recipes.py imagenet-resnet50 imagenet/train \\
        -o qat.onnx --weights resnet50.safetensors

Without --weights the float network is trained first. The weights are a state dict with
torchvision's names, saved with safetensors. The result takes pixels from 0 to 255.

A run stops after --minutes, and the same command goes on from there. For CIFAR-10 it trains with
noise and without, and ends with the paper's tables on the test images.
"""

from __future__ import annotations

import json
import os
import sys
import time
from collections import OrderedDict
from pathlib import Path
from typing import Any, NoReturn

import click
import onnxruntime
import torch
from safetensors.torch import load_file, save_file
from tabulate import tabulate
from torch import Tensor, distributed, nn

import na_compiler as na
from na_compiler import Data
from na_compiler.torch import export, fine_tune, prepare

BLOCKS = {
    18: (2, 2, 2, 2),
    34: (3, 4, 6, 3),
    50: (3, 4, 6, 3),
    101: (3, 4, 23, 3),
    152: (3, 8, 36, 3),
}
# The paper gives no batch size. These are the usual ones, but CIFAR's would leave a GPU idle.
GPU_BATCH = 512
CIFAR = {"lr": 0.05, "weight_decay": 5e-4, "epochs": 400, "batch_size": 128}
IMAGENET = {"lr": 0.05, "weight_decay": 2.5e-5, "epochs": 600, "batch_size": 256}
STEPS = (1, 2, 4, 8, 16)
PAPER: dict[tuple[str, str], tuple[float | None, ...]] = {
    ("none", "none"): (95.50, 91.62, 93.65, 95.18, 96.08, 96.38),
    ("uniform", "none"): (94.97, 93.71, 95.26, 95.95, 96.61, 96.72),
    ("uniform", "negative"): (None, 93.71, 95.87, 96.55, 96.70, 96.71),
    ("uniform", "offset"): (None, 95.82, 96.25, 96.33, 96.66, 96.67),
}
"""By noise and correction, the paper's top-1 on CIFAR-10: the quantized ANN's, then at each T."""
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


class Leg:
    """One call of this script. Each stage keeps its state in a file beside the output."""

    def __init__(self, minutes: float, device: str) -> None:
        self.ends, self.device, self.has_worked = time.monotonic() + 60 * minutes, device, False

    def pause(self) -> NoReturn:
        print("this leg is over; run the same command again to go on")
        sys.exit(0)

    def begin_stage(self) -> float:
        """The minutes that are left. Every leg does some work, however short it is."""
        left = (self.ends - time.monotonic()) / 60
        if left <= 0 and self.has_worked and "WORLD_SIZE" not in os.environ:
            self.pause()
        self.has_worked = True
        return left

    def train(self, model: nn.Module, checkpoint: Path, **settings: Any) -> None:
        settings |= {"device": self.device, "progress": True, "resume": checkpoint.exists()}
        history = fine_tune(
            model, checkpoint=checkpoint, leg_minutes=self.begin_stage(), **settings
        )
        if len(history) < settings["epochs"]:
            self.pause()


def show_tables(leg: Leg, models: dict[str, Path], test: Data, kept: Path) -> None:
    has_cuda = "CUDAExecutionProvider" in onnxruntime.get_available_providers()
    device = leg.device if has_cuda else "cpu"
    scores, rows = json.loads(kept.read_text()) if kept.exists() else {}, []
    for (noise, correction), theirs in PAPER.items():
        if noise not in models:
            continue
        name = f"{'without' if noise == 'none' else 'with'} noise"
        name += "" if correction == "none" else f", {correction} spikes"
        if (key := f"{name} on {test.source}, limit {test.limit}") not in scores:
            leg.begin_stage()
            snn = na.compile(models[noise], STEPS[-1], correction=correction)
            found = na.evaluate(snn, test, STEPS, device=device)["accuracy"]
            ann = na.evaluate(models[noise], test, device=device)["accuracy"]["ann"]
            scores[key] = [100 * x for x in (ann, *(found[str(steps)] for steps in STEPS))]
            kept.write_text(json.dumps(scores))
        rows += [[name, *scores[key]], ["    the paper's", *theirs]]
    headers = ["top-1, %", "ANN", *(f"T = {steps}" for steps in STEPS)]
    print(tabulate(rows, headers, floatfmt=".2f"), f"scored on {device}", sep="\n")


@click.command(help=__doc__)
@click.argument("recipe", type=click.Choice(RECIPES))
@click.argument("data")
@click.option("-o", "--output", type=Path, required=True)
@click.option("--test", help="CIFAR-10's test images.  [default: DATA, with `test` for `train`]")
@click.option("--weights", help="The trained float network.")
@click.option("--float-epochs", default=100, help="Without --weights.")
@click.option(
    "--noise", help="Train only with this one.  [default: uniform, and none for CIFAR-10]"
)
@click.option("--epochs", type=int, help="Instead of the paper's.")
@click.option("--size", type=int, help="Instead of 224, for ImageNet.")
@click.option("--limit", type=int, help="Train and score on so many images.")
@click.option("--device", help="[default: cuda if there is a GPU]")
@click.option("--minutes", default=8.0, help="No epoch or table row begins after this long.")
def main(
    recipe: str,
    data: str,
    output: Path,
    test: str | None,
    weights: str | None,
    float_epochs: int,
    noise: str | None,
    epochs: int | None,
    size: int | None,
    limit: int | None,
    device: str | None,
    minutes: float,
) -> None:
    cifar, has_gpu = recipe.startswith("cifar"), torch.cuda.is_available()
    leg = Leg(minutes, device or ("cuda" if has_gpu else "cpu"))
    print(torch.cuda.get_device_name() if has_gpu else "No GPU was found, so this runs on the CPU.")
    torch.backends.cudnn.benchmark = True
    size = 32 if cifar else size or 224
    scaling = {"resize": size * 8 // 7, "crop": size} if Path(data).is_dir() and not cifar else {}
    images, shape = Data(data, limit=limit, **scaling), (3, size, size)
    settings: dict[str, Any] = {**(CIFAR if cifar else IMAGENET), "data": images}
    settings |= {"input_shape": shape, "epochs": epochs or settings["epochs"]}
    settings |= {"batch_size": GPU_BATCH} if cifar and leg.device != "cpu" else {}
    if "WORLD_SIZE" in os.environ:  # One group for all runs.
        distributed.init_process_group("gloo" if leg.device == "cpu" else "nccl")
    torch.manual_seed(0)
    model, trained = resnet(int(recipe.rpartition("resnet")[2]), cifar), Path(f"{output}.float")
    if weights or trained.exists():
        model.load_state_dict(load_file(weights or trained))
    else:
        leg.train(model, Path(f"{trained}.ckpt"), **settings | {"epochs": float_epochs, "lr": 0.1})
        if os.environ.get("RANK", "0") == "0":
            save_file({k: x.cpu().contiguous() for k, x in model.state_dict().items()}, trained)
    models = {noise or "uniform": output}
    models |= {"none": output.with_stem(f"{output.stem}-no-noise")} if cifar and not noise else {}
    batch = torch.from_numpy(images.batch(shape, 64))
    for kind, path in models.items():
        if not (path.exists() and Path(f"{path}.ckpt").exists()):
            qat = prepare(model.cpu(), batch, levels=2 if cifar else 3, noise=kind, recipe="plain")
            leg.train(qat, Path(f"{path}.ckpt"), **settings)
            if os.environ.get("RANK", "0") == "0":
                export(qat.cpu(), batch[:2], path, input_names=["image"], output_names=["logits"])
    if not cifar or os.environ.get("RANK", "0") != "0":
        return
    scored = Path(test) if test else Path(data).with_name(Path(data).name.replace("train", "test"))
    if not test and not (
        scored.exists() and (scored != Path(data) or (scored / "test_batch.bin").exists())
    ):
        raise click.UsageError(
            "the models are trained; for the tables, give the test images by --test"
        )
    show_tables(leg, models, Data(scored, limit=limit), Path(f"{output}.scores.json"))


if __name__ == "__main__":
    main()
