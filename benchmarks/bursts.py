"""Pretrained CIFAR-10 ResNets with bursts, and the four kinds of spike side by side."""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from typing import Any

import click
from common import cifar_file, data_option, models_option, resnet20, work_option

import na_compiler as na
from na_compiler.torch import train as fine_tune

RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "resnet20-1": ("resnet20", {"limit": 25000, "epochs": 1}),
    "resnet20-4": ("resnet20", {"limit": 25000, "epochs": 1, "max_spikes": 4}),
    "resnet20-8": ("resnet20", {"limit": 25000, "epochs": 1, "max_spikes": 8}),
    "resnet56-4": ("resnet56", {"epochs": 3, "max_spikes": 4}),
}
KINDS: dict[str, tuple[int, dict[str, Any]]] = {
    "single spikes": (32, {"coding": "rate"}),
    "bursts of 8": (4, {"max_spikes": 8}),
    "phase": (5, {"coding": "phase"}),
    "graded": (2, {"coding": "graded"}),
}


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore")


def _show(name: str, result: dict[str, Any]) -> None:
    for steps, cost in result["cost"].items():
        print(
            f"{name}, T = {steps}: {result['accuracy'][steps]:.2%}, latency "
            f"{result['latency'][steps]}, {cost['synaptic_operations'] / 1e6:.1f} M operations",
            flush=True,
        )


def _trained(name: str, data: Path, models: Path, work: Path) -> Path:
    (model, settings), path = RUNS[name], work / f"bursts-{name}.onnx"
    if not path.exists():
        work.mkdir(exist_ok=True)
        start = time.process_time()
        fine_tune(models / f"{model}-float.onnx", cifar_file(data, "train"), path, **settings)
        print(f"{name}: trained in {(time.process_time() - start) / 60:.1f} core-minutes")
    return path


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(RUNS)))
@data_option
@models_option
@work_option
def train(names: list[str], data: Path, models: Path, work: Path) -> None:
    """Fine-tune, and then score the whole test set."""
    for name in names or RUNS:
        snn = na.compile(_trained(name, data, models, work))
        _show(name, na.evaluate(snn, cifar_file(data, "test"), (1, 2, 4)))


@main.command()
@data_option
@models_option
def kinds(data: Path, models: Path) -> None:
    """The float ResNet-20, calibrated and untrained, with each kind of spike."""
    for name, (steps, options) in KINDS.items():
        fit = na.Data(cifar_file(data, "train"), limit=512)
        snn = na.compile(resnet20(models, "float"), steps, calibrate=fit, **options)
        _show(name, na.evaluate(snn, cifar_file(data, "test"), limit=2000))


@main.command()
@data_option
@models_option
@work_option
def speed(data: Path, models: Path, work: Path) -> None:
    """The event engine on one thread: bursts of 4 at T = 2, beside single spikes at T = 8."""
    images, _ = na.Data(cifar_file(data, "test"), limit=256).arrays((3, 32, 32))
    simulators = {
        name: na.Simulator(na.compile(_trained(name, data, models, work), steps), "event", 1)
        for name, steps in (("resnet20-1", 8), ("resnet20-4", 2))
    }
    best = dict.fromkeys(simulators, float("inf"))
    for name in [*simulators] * 6:
        start = time.perf_counter()
        simulators[name].run(images)
        best[name] = min(best[name], (time.perf_counter() - start) / len(images))
    single, bursts = best.values()
    print(f"{bursts * 1e3:.2f} ms an image with bursts, {bursts / single:.2f} of single spikes'")


if __name__ == "__main__":
    main()
