"""Short runs on CIFAR-10, each with one setting changed, scored on held-out training images.

`options` and `penalty` train the recipe's network from nothing. `fine-tuning` starts from a float
model, with the defaults of `na-compile train`.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import torch
from common import cifar, data_option, models_option

import na_compiler as na
from na_compiler.torch import export, fine_tune, train

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from cifar10_recipe import SETTINGS, SHAPE, network

SCORED = 5000
RECIPE = SETTINGS | {"lr": 0.07, "shift": 2, "epochs": 2, "float_epochs": 1}
STUDIES: dict[str, list[dict[str, Any]]] = {
    "options": [
        {},
        {"optimizer": "muon", "lr": 0.02},
        {"float_epochs": 0},
        {"label_smoothing": 0},
        {"schedule": "cosine"},
        {"shift": 4, "cutout": 8},
    ],
    "penalty": [{"spike_penalty": weight} for weight in (0, 0.5, 2, 8)],
    "fine-tuning": [
        {},
        {"seed": 1},
        {"optimizer": "muon"},
        {"optimizer": "muon-adam"},
        {"float_epochs": 1},
        {"label_smoothing": 0.15},
        {"schedule": "linear"},
    ],
}


@click.command(help=__doc__)
@click.argument("study", type=click.Choice(list(STUDIES)))
@click.option("--widths", default="32,64,128")
@click.option("--limit", default=20_000, help="Images to train on.")
@click.option("--source", default="resnet8-keras-float.onnx", help="The model to fine-tune.")
@data_option
@models_option
def main(study: str, widths: str, limit: int, source: str, data: Path, models: Path) -> None:
    images, labels = cifar(data, "train", 50_000)
    fitted, scored = (images[:limit], labels[:limit]), (images[-SCORED:], labels[-SCORED:])
    for change in STUDIES[study]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "qat.onnx")
            if study == "fine-tuning":
                train(models / source, fitted, path, epochs=2, **change)
            else:
                torch.manual_seed(0)
                pixels = torch.from_numpy(images[:1000])
                model = network("wide6", pixels, widths, "uniform")
                fine_tune(model, fitted, SHAPE, **RECIPE | change)
                export(model, pixels[:2], path)
            result = na.evaluate(na.compile(path, 2, weight_bits=8), scored, hardware="int45")
        cost = result["cost"]["2"]
        print(
            f"{change}: {result['accuracy']['2']:.1%} at T = 2, {cost['spikes_per_synapse']:.3f} "
            f"spikes for each synapse, {cost['energy_pj'] / result['ann_cost']['energy_pj']:.3f} "
            "of the 8-bit ANN's energy",
            flush=True,
        )


if __name__ == "__main__":
    main()
