"""Graded spikes on pretrained models: accuracy, energy, and what calibration takes."""

from __future__ import annotations

import multiprocessing
from pathlib import Path
from typing import Any

import click
from common import compiled, data_option, work_option

import na_compiler as na

STEPS = {"resnet18": 3, "resnet50": 4, "vit": 2, "distilbert": 2, "distilgpt2": 4}


def score(result: dict[str, Any], key: str) -> str:
    if "perplexity" in result:
        return f"{result['perplexity'][key]:.1f}"
    return f"{100 * result['accuracy'][key]:.1f}"


@click.command(help=__doc__)
@click.argument("models", nargs=-1, type=click.Choice(list(STEPS)))
@data_option
@work_option
@click.option("--fit", default=256, help="Samples to calibrate on.")
@click.option("--limit", type=int, help="Samples to score on.  [default: all]")
@click.option("--more", default=0, help="Steps to go on for after the compiled T.")
def main(models: list[str], data: Path, work: Path, fit: int, limit: int | None, more: int) -> None:
    from pretrained import exported
    from samples import samples

    for key in models or STEPS:
        source, snn = exported(key, work), work / f"{key}-graded.onnx"
        fitted, scored = samples(key, data, True, fit), samples(key, data, False, limit)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(
                compiled, (source, snn, STEPS[key]), {"coding": "graded", "calibrate": fitted}
            )
        fidelity = na.inspect(snn)["fidelity"]
        print(f"{key}: compiling took {seconds:.0f} CPU seconds and {memory:.1f} GB; {fidelity}")
        result = na.evaluate(snn, scored, range(1, STEPS[key] + more + 1), ann=source)
        print(f"  source: {score(result, 'ann')} on {result['samples']} samples")
        for steps, cost in result["cost"].items():
            share = cost["energy_pj"] / result["ann_cost"]["energy_pj"]
            same = f"the source's class for {result['agreement'][steps]:.1%}"
            print(
                f"  T={steps}: {score(result, steps)}, {same}, {share:.3f} of the energy",
                flush=True,
            )


if __name__ == "__main__":
    main()
