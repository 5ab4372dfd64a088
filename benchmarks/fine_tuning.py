"""Short fine-tunings of several kinds of model, with the default recipe and with plain SGD.

Each is scored on training samples that the fine-tuning did not see. No test set is read.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
import small_models
from common import cifar, data_option, models_option, work_option
from small_models import Samples

import na_compiler as na
from na_compiler.torch import train

RECIPES: dict[str, dict[str, Any]] = {"default": {}, "plain": {"recipe": "plain"}}


def _pixels(data: Path) -> Samples:
    return cifar(data, "train", 15_000)


PRETRAINED: dict[str, tuple[str, Callable[[Path], Samples], int]] = {
    "resnet20": ("resnet20-float.onnx", _pixels, 1),
    "resnet8": ("resnet8-keras-float.onnx", _pixels, 1),
    "no-labels": ("resnet8-keras-float.onnx", _pixels, 1),
    "digits": ("digits-conv.onnx", small_models.sounds, 4),
}
"""The file, its data, and the epochs of fine-tuning."""
NAMES = [*PRETRAINED, *small_models.MODELS]


def case(name: str, data: Path, models: Path, work: Path) -> tuple[Path, Any, Samples, int]:
    """The float model, the samples to fit, the last fifth to score, and the epochs."""
    _, read, epochs = PRETRAINED.get(name) or small_models.MODELS[name]
    x, y = read(data)
    cut = len(x) * 4 // 5
    fitted, scored = (x[:cut], y[:cut]), (x[cut:], y[cut:])
    if name in PRETRAINED:
        fitted_as_given = fitted[0] if name == "no-labels" else fitted
        return models / PRETRAINED[name][0], fitted_as_given, scored, epochs
    return small_models.trained(name, fitted, work), fitted, scored, epochs // 3


def scores(result: dict[str, Any]) -> list[float]:
    """Top-1 in percent, or the RMS error, for each T."""
    errors = [error["rmse"] for error in result.get("error", {}).values()]
    return errors or [100 * share for share in result["accuracy"].values()]


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--seeds", default=1)
@click.option("--settings", "changes", multiple=True, help="JSON for `train`, in place of both.")
@click.option("--threads", default=1)
@data_option
@models_option
@work_option
def main(
    names: tuple[str, ...], seeds: int, changes: tuple[str, ...], threads: int, **folders: Path
) -> None:
    print("| Model | Source | Recipe | T = 1 | T = 2 | T = 4 | Seconds |")
    for name in names or NAMES:
        source, fitted, scored, epochs = case(name, **folders)
        (floats,) = scores(na.evaluate(source, scored, threads=threads))
        for title, settings in ({text: json.loads(text) for text in changes} or RECIPES).items():
            rows = []
            for seed in range(seeds):
                start = time.process_time()
                qat = train(
                    source, fitted, threads=threads, **{"epochs": epochs, "seed": seed} | settings
                )
                seconds, snn = time.process_time() - start, na.compile(qat)
                rows.append(
                    [*scores(na.evaluate(snn, scored, [1, 2, 4], threads=threads)), seconds]
                )
            cells = " | ".join(f"{cell:.3g}" for cell in np.mean(rows, 0))
            print(f"| {name} | {floats:.3g} | {title} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
