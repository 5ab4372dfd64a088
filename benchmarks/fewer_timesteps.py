"""Corrections, tuning and early exit on ResNet-20: accuracy, latency and spikes, as Markdown."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import click
from common import cifar_file, data_option, models_option, resnet20

import na_compiler as na
from na_compiler.evaluation.quantities import quantity

STEPS = (1, 2, 4, 8, 16)
ROWS = ("none", "plain-model", "negative", "offset", "exact", "tune", "early-exit", "float")


def show(name: str, result: dict[str, Any]) -> None:
    for key, accuracy in result["accuracy"].items():
        steps = result.get("mean_timesteps", result["latency"])[key]
        print(
            f"| {name} | {key} | {100 * accuracy:.2f} | {steps:.3g} | "
            f"{quantity(result['cost'][key]['spikes'])} |",
            flush=True,
        )


@click.command(help=__doc__)
@data_option
@models_option
@click.option("--only", type=click.Choice(ROWS), multiple=True)
@click.option("--threads", type=int)
def main(data: Path, models: Path, only: tuple[str, ...], threads: int | None) -> None:
    noisy, plain, floats = (resnet20(models, name) for name in ("qat-noisy", "qat-plain", "float"))
    test, train = (
        cifar_file(data, "test"),
        na.Data(cifar_file(data, "train"), limit=1000),
    )
    print("| method | T | top-1, % | latency, steps | spikes an image |")
    for row in only or ROWS:
        if row == "tune":
            for steps in STEPS[:3]:
                start = time.process_time()
                tuned = na.compile(noisy, steps, tune=train, threads=threads)
                name = f"{row}, in {time.process_time() - start:.0f} CPU seconds"
                show(name, na.evaluate(tuned, test, threads=threads))
        elif row == "float":
            for steps in STEPS[3:]:
                show(
                    row,
                    na.evaluate(
                        na.compile(floats, steps, calibrate=train, tune=train),
                        test,
                        threads=threads,
                    ),
                )
        elif row == "early-exit":
            for confidence in (0.8, 0.9, 0.97):
                show(
                    f"{row} {confidence}",
                    na.evaluate(
                        na.compile(noisy, 16), test, early_exit=confidence, threads=threads
                    ),
                )
        else:
            snn = na.compile(plain) if row == "plain-model" else na.compile(noisy, correction=row)
            show(row, na.evaluate(snn, test, STEPS, threads=threads))


if __name__ == "__main__":
    main()
