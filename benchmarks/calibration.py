"""--calibrate against the recipes of SpikingJelly's ann2snn, on the float ResNet-20."""

from __future__ import annotations

import warnings
from pathlib import Path

import click
import numpy as np
import torch
from common import cifar, cifar_file, data_option, models_option, resnet20
from spikingjelly.activation_based import ann2snn, functional
from torch import nn

import na_compiler as na
from na_compiler.graphs.modelfile import read_model
from na_compiler.graphs.oplist import Op

STEPS = (4, 8, 16, 32)
SAMPLES = 256


class Block(nn.Module):
    def __init__(self, first: nn.Conv2d, second: nn.Conv2d) -> None:
        super().__init__()
        self.first, self.second, self.relu1, self.relu2 = first, second, nn.ReLU(), nn.ReLU()
        self.shortcut: nn.Module = nn.Identity()
        if (narrow := first.in_channels) != first.out_channels:
            # The peer cannot trace slice-and-pad, so it gets the same map as a convolution.
            self.shortcut = nn.Conv2d(narrow, 2 * narrow, 1, 2, bias=False)
            self.shortcut.weight.data = torch.tensor(
                np.eye(2 * narrow, narrow, -narrow // 2, np.float32)
            )[..., None, None]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.relu2(self.second(self.relu1(self.first(x))) + self.shortcut(x))


def as_torch(path: Path) -> tuple[nn.Module, np.ndarray, np.ndarray]:
    """The same ResNet-20 for the peer, and the mean and spread that it needs applied outside."""
    source = read_model(path)
    ops, layers = [Op.from_proto(node) for node in source.proto.graph.node], []
    weights = source.weights | {op.output: op.attrs["value"] for op in ops if op.type == "Constant"}
    for op in ops:
        if op.type in ("Conv", "Gemm"):
            weight, bias = (torch.tensor(weights[name]) for name in op.inputs[1:])
            sizes = weight.shape[1::-1]
            layers.append(
                nn.Conv2d(*sizes, 3, op.attrs["strides"], 1)
                if op.type == "Conv"
                else nn.Linear(*sizes)
            )
            layers[-1].load_state_dict({"weight": weight, "bias": bias})
    blocks = map(Block, layers[1:-1:2], layers[2:-1:2])
    model = nn.Sequential(
        layers[0], nn.ReLU(), *blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), layers[-1]
    )
    mean, std = (
        weights[next(op for op in ops if op.type == kind).inputs[1]] for kind in ("Sub", "Div")
    )
    return model.eval(), mean, std


@torch.no_grad()
def peer_accuracy(
    path: Path, mode: str, train: np.ndarray, test: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    model, mean, std = as_torch(path)
    batches = [(x, None) for x in torch.tensor((train - mean) / std).split(64)]
    recipe = ann2snn.RateCodingRecipe(batches, mode, channel_wise=True, half_threshold=True)
    snn, right = ann2snn.Converter(recipe).convert(model).eval(), np.zeros(max(STEPS))
    for x, y in zip(
        torch.tensor((test - mean) / std).split(25), torch.tensor(labels).split(25), strict=True
    ):
        functional.reset_net(snn)
        x = x.contiguous(memory_format=torch.channels_last)
        right += (torch.stack([snn(x) for _ in right]).cumsum(0).argmax(2) == y).sum(1).numpy()
    return right[np.array(STEPS) - 1] / len(labels)


@click.command(help=__doc__)
@data_option
@models_option
@click.option("--limit", default=1000, help="Test images.")
def main(data: Path, models: Path, limit: int) -> None:
    warnings.simplefilter("ignore")
    path = resnet20(models, "float")
    (train, _), (test, labels) = cifar(data, "train", SAMPLES), cifar(data, "test", limit)

    def show(name: str, accuracies: list[float]) -> None:
        print(f"| {name} | {' | '.join(f'{100 * a:.1f}' for a in accuracies)} |", flush=True)

    print(f"| top-1, % | {' | '.join(f'T={steps}' for steps in STEPS)} |")
    ours = (na.Simulator(na.compile(path, steps, calibrate=train)).run(test)[0] for steps in STEPS)
    show("na-compile --calibrate", [(logits.argmax(1) == labels).mean() for logits in ours])
    for mode in ("99%", "99.9%"):
        show(f"SpikingJelly, {mode}", peer_accuracy(path, mode, train, test, labels).tolist())
    chosen = na.compile(path, "auto", calibrate=na.Data(cifar_file(data, "train"), limit=512))
    ((steps, same),) = na.evaluate(chosen, cifar_file(data, "test"), ann=path)["agreement"].items()
    print(
        f"-T auto takes T = {steps}, which has the source's class for {same:.1%} of all test images"
    )


if __name__ == "__main__":
    main()
