"""Short runs of the CIFAR-10 recipe, each with one setting changed.

They are scored on held-out training images.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import torch
from common import cifar, data_option

import na_compiler as na
from na_compiler.torch import export, fine_tune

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
}


@click.command(help=__doc__)
@click.argument("study", type=click.Choice(list(STUDIES)))
@click.option("--widths", default="32,64,128")
@click.option("--limit", default=20_000, help="Images to train on.")
@data_option
def main(study: str, widths: str, limit: int, data: Path) -> None:
    images, labels = cifar(data, "train", 50_000)
    fitted, scored = (images[:limit], labels[:limit]), (images[-SCORED:], labels[-SCORED:])
    for change in STUDIES[study]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "qat.onnx")
            torch.manual_seed(0)
            pixels = torch.from_numpy(images[:1000])
            model = network("wide6", pixels, widths, "uniform")
            fine_tune(model, fitted, SHAPE, **RECIPE | change)
            export(model, pixels[:2], path)
            snn = na.compile(path, 2, weight_bits=8, integer_input=(0, 255))
            result = na.evaluate(snn, scored, hardware="int45")
        cost = result["cost"]["2"]
        print(
            f"{change}: {result['accuracy']['2']:.1%} at T = 2, {cost['spikes_per_synapse']:.3f} "
            f"spikes for each synapse, {cost['energy_pj'] / result['ann_cost']['energy_pj']:.3f} "
            "of the dense 8-bit ANN's energy, and "
            f"{cost['energy_pj'] / result['sparse_ann_cost']['energy_pj']:.2f} if that skips zeros",
            flush=True,
        )


if __name__ == "__main__":
    main()
