"""The paper's findings, tested by its own workflow: fine-tune a float ResNet, then convert it.

No run has epochs on spikes. Each result is kept in --work, so the script can be stopped and run
again. The table has the mean over the seeds, and their standard deviation.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from common import cifar_file, data_option, models_option, work_option

import na_compiler as na
from na_compiler.torch import train

STEPS = [1, 2, 4, 8, 16]


class Run(NamedTuple):
    depth: int
    levels: int
    noise: str
    seeds: dict[str, int]
    """By correction, on how many seeds it is scored. `offset` takes longer than the training."""


RUNS = [
    Run(20, 2, "uniform", {"none": 3, "negative": 3, "offset": 1}),
    Run(20, 2, "none", {"none": 3}),
    *(Run(20, levels, "uniform", {"none": 3}) for levels in (4, 7)),
    *(Run(56, 2, noise, {"none": 1}) for noise in ("uniform", "none")),
]


def scores(
    run: Run, seed: int, threads: int, data: Path, models: Path, work: Path
) -> dict[str, Any]:
    """By correction, the test set's top-1 for the quantized ANN and at each T."""
    path = work / f"resnet{run.depth}-p{run.levels}-{run.noise}-{seed}.json"
    if not path.exists():
        source, test = models / f"resnet{run.depth}-float.onnx", cifar_file(data, "test")
        settings: dict[str, Any] = {"levels": run.levels, "noise": run.noise, "seed": seed}
        settings |= {"limit": 25_000, "epochs": 1, "batch_size": 64, "threads": threads}
        qat = train(source, cifar_file(data, "train"), **settings)
        found, ann = {}, na.evaluate(qat, test, threads=threads)["accuracy"]["ann"]
        for name in (name for name, count in run.seeds.items() if seed < count):
            result = na.evaluate(na.compile(qat, correction=name), test, STEPS, threads=threads)
            found[name] = [ann, *result["accuracy"].values()]
        work.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return dict(json.loads(path.read_text()))


@click.command(help=__doc__)
@click.option("--threads", default=1)
@data_option
@models_option
@work_option
def main(threads: int, **folders: Path) -> None:
    steps = " | ".join(f"T = {t}" for t in STEPS)
    print(f"| Network | p | Noise | Correction | Quantized ANN | {steps} |")
    for run in RUNS:
        seeds = [scores(run, seed, threads, **folders) for seed in range(run.seeds["none"])]
        for name, count in run.seeds.items():
            cells = [
                f"{column.mean():.1f}" + (f" ± {column.std(ddof=1):.1f}" if count > 1 else "")
                for column in 100 * np.array([each[name] for each in seeds[:count]]).T
            ]
            row = [f"ResNet-{run.depth}", run.levels, run.noise, name, *cells]
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
