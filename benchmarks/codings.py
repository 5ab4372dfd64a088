"""A pretrained ImageNet network in one coding, without training and without labels."""

from __future__ import annotations

import multiprocessing
import time
import warnings
from pathlib import Path
from typing import Any

import click
from common import compiled, data_option, work_option

import na_compiler as na

CODINGS: dict[str, dict[str, Any]] = {
    "rate": {},
    "negative": {"correction": "negative"},
    **{f"bursts-{most}": {"max_spikes": most} for most in (4, 8, 16)},
    "phase": {"coding": "phase"},
}


@click.command(help=__doc__)
@click.argument("coding", type=click.Choice(list(CODINGS)))
@click.argument("timesteps", nargs=-1, type=int, required=True)
@data_option
@work_option
@click.option("--model", type=click.Choice(["resnet18", "resnet50"]), default="resnet18")
@click.option("--fit", default=256, help="Images to calibrate on.")
@click.option("--limit", type=int, help="Images to score on.  [default: all]")
def main(
    coding: str,
    timesteps: list[int],
    data: Path,
    work: Path,
    model: str,
    fit: int,
    limit: int | None,
) -> None:
    from pretrained import exported
    from samples import samples

    warnings.simplefilter("ignore")
    source, fitted = exported(model, work), samples(model, data, True, fit)
    start = time.process_time()
    na.run(source, fitted, work / "outputs.npz", threads=1)
    once = time.process_time() - start
    for steps in timesteps:
        snn, options = (
            work / f"{model}-{coding}-{steps}.onnx",
            CODINGS[coding] | {"calibrate": fitted},
        )
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(compiled, (source, snn, steps), options)
        result, key = na.evaluate(snn, samples(model, data, False, limit), ann=source), str(steps)
        energy = result["cost"][key]["energy_pj"] / result["ann_cost"]["energy_pj"]
        print(
            f"{model}, {coding}, T={steps}: {result['accuracy'][key]:.1%} against "
            f"{result['accuracy']['ann']:.1%}, the same class for {result['agreement'][key]:.1%}, "
            f"latency {result['latency'][key]}, {energy:.3f} of the energy; compiling took "
            f"{seconds / once:.1f} times the source's CPU time, and {memory:.1f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
