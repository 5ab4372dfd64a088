"""What a training step costs.

First ResNet-20 with the noisy quantizer, against the same step with ReLU. Then the CIFAR-10
recipe's `wide8` with our convolutions at each precision, against the same step with PyTorch's.
Last, whole epochs of ResNet-20 in the default recipe, against those of the plain one.
"""

from __future__ import annotations

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest import mock

import click
import numpy as np
import torch
from common import cifar, data_option, models_option, race, resnet20

from na_compiler.graphs.modelfile import read_model
from na_compiler.torch import train
from na_compiler.torch.cpu.winograd import FasterConvolutions
from na_compiler.torch.from_onnx.onnx_module import OnnxModule
from na_compiler.torch.training.trainer import Trainer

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


def compare_epochs(source: Path, samples: tuple[np.ndarray, np.ndarray], batch: int) -> None:
    """The best of two epochs with quantizers, and of two on spikes at T = 2."""
    real, seconds = Trainer._train_epoch, defaultdict(list)

    def timed(trainer: Trainer, model: torch.nn.Module, epoch: int) -> float:
        start, loss = time.perf_counter(), real(trainer, model, epoch)
        seconds[trainer.timesteps, trainer.recipe.plain].append(time.perf_counter() - start)
        return loss

    settings = {"epochs": 2, "timesteps": 2, "spiking_epochs": 2, "batch_size": batch}
    with mock.patch.object(Trainer, "_train_epoch", timed):
        for recipe in ({}, {"recipe": "plain"}):
            train(source, samples, **settings | recipe)
    for steps, title in ((None, "with quantizers"), (2, "on spikes")):
        ours, plain = (min(seconds[steps, is_plain]) for is_plain in (False, True))
        print(f"an epoch {title}, in batches of {batch}: {ours / plain:.2f} x the plain recipe's")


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
    for batch in (64, 128):
        compare_epochs(resnet20(models, "float"), cifar(data, "train", 2560), batch)


if __name__ == "__main__":
    main()
