"""Integer weights and the neuron that resets to zero, on ResNet-20."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import click
import onnx
from common import cifar_file, data_option, models_option, resnet20, work_option

import na_compiler as na

STEPS = (1, 2, 4, 8, 16)
ROWS: dict[str, dict[str, Any]] = {
    "float": {},
    "8-bit": {"weight_bits": 8},
    "4-bit": {"weight_bits": 4},
    "zero": {"reset": "zero"},
    "4-bit-tuned": {"weight_bits": 4, "timesteps": 4},
    "zero-tuned": {"reset": "zero", "timesteps": 16},
}
"""A row that names its T is tuned for it."""
TRAINED: dict[str, dict[str, Any]] = {
    "trained": {},
    "4-bit-trained": {"weight_bits": 4},
    "zero-trained": {"reset": "zero"},
}
RECIPE: dict[str, Any] = {"timesteps": 4, "epochs": 1, "spiking_epochs": 2}
RECIPE |= {"recipe": "plain", "optimizer": "muon"}


def network(row: str, data: Path, models: Path) -> onnx.ModelProto:
    images = cifar_file(data, "train")
    if row in TRAINED:
        from na_compiler.torch import train

        source, settings = resnet20(models, "float"), RECIPE | TRAINED[row]
        return na.compile(train(source, images, limit=25_000, progress=True, **settings))
    tune = na.Data(images, limit=1000) if "timesteps" in ROWS[row] else None
    return na.compile(resnet20(models, "qat-noisy"), tune=tune, **ROWS[row])


@click.command(help=__doc__)
@click.argument("rows", nargs=-1, type=click.Choice([*ROWS, *TRAINED]))
@data_option
@models_option
@work_option
@click.option("--limit", type=int, help="Test images.  [default: all]")
def main(rows: list[str], data: Path, models: Path, work: Path, limit: int | None) -> None:
    warnings.simplefilter("ignore")
    test = na.Data(cifar_file(data, "test"), limit=limit)
    work.mkdir(parents=True, exist_ok=True)
    for row in rows or [*ROWS, *TRAINED]:
        na.save(snn := network(row, data, models), work / f"resnet20-{row}.onnx")
        fitted = row in TRAINED or "timesteps" in ROWS[row]
        accuracy = na.evaluate(snn, test, () if fitted else STEPS)["accuracy"]
        print(row, *(f"T={steps}: {100 * a:.2f}" for steps, a in accuracy.items()), flush=True)


if __name__ == "__main__":
    main()
