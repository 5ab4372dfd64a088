"""What a training step costs.

First ResNet-20 with the noisy quantizer, against the same step with ReLU. Then the CIFAR-10
recipe's `wide8` with our convolutions at each precision, against the same step with PyTorch's.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import click
import torch
from common import cifar, data_option, models_option, race, resnet20

from na_compiler.graphs.modelfile import read_model
from na_compiler.torch.onnx_module import OnnxModule
from na_compiler.torch.winograd import FasterConvolutions

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from cifar10_recipe import network


def step(
    model: torch.nn.Module, x: torch.Tensor, y: torch.Tensor, mode: AbstractContextManager
) -> Callable[[], None]:
    model.train().to(memory_format=torch.channels_last)
    optimizer = torch.optim.SGD(model.parameters(), 1e-3, 0.9)

    def take() -> None:
        optimizer.zero_grad()
        with mode:
            logits = model(x)
        torch.nn.functional.cross_entropy(logits, y.long()).backward()
        optimizer.step()

    return take


def compare(entrants: dict[str, Callable[[], None]], rounds: int) -> None:
    times = race(dict(entrants), rounds)
    for name, seconds in times.items():
        print(f"{name:9}{seconds * 1e3:6.0f} ms  {seconds / next(iter(times.values())):.2f} x")


@click.command(help=__doc__)
@data_option
@models_option
def main(data: Path, models: Path) -> None:
    x, y = map(torch.tensor, cifar(data, "train", 128))
    x, source, entrants = (
        x.contiguous(memory_format=torch.channels_last),
        read_model(resnet20(models, "float")),
        {},
    )
    for noise in ("relu", "uniform", "gaussian", "none"):
        model = OnnxModule(source)
        model.prepare([x], 2, "none" if noise == "relu" else noise, 1)
        for part in model.parts.values():
            if noise == "relu" and hasattr(part, "adaptor"):
                part.adaptor = None
        entrants[noise] = step(model, x, y, nullcontext())
    compare(entrants, 20)
    modes = {
        "pytorch": nullcontext(),
        "float32": FasterConvolutions(exact=True),
        "auto": FasterConvolutions(exact=False),
    }
    wide = network("wide8", x, None, "uniform")
    compare({name: step(wide, x, y, mode) for name, mode in modes.items()}, 4)


if __name__ == "__main__":
    main()
