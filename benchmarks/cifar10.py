"""CIFAR-10 networks from examples/cifar10_recipe.py, as a table, and beside the paper's in a plot.

Each argument is NAME=MODEL.onnx, or NAME=MODEL.onnx,CORRECTION.
"""

from __future__ import annotations

from pathlib import Path

import click
import numpy as np
import onnxruntime
from common import cifar, cifar_file, data_option
from matplotlib.figure import Figure

import na_compiler as na

STEPS = (1, 2, 4)
PAPER = {
    "The paper, with noise": [93.71, 95.26, 95.95],
    "The paper, without": [91.62, 93.65, 95.18],
}
"""Li and Rajendran's ResNet-18, after 400 epochs."""


def in_stock_session(model: str, correction: str, steps: int, data: Path) -> float:
    images, labels = cifar(data, "test", 10_000)
    snn = na.compile(model, steps, correction=correction)
    session = onnxruntime.InferenceSession(snn.SerializeToString())
    logits = [session.run(None, {"image": batch})[0] for batch in np.array_split(images, 500)]
    return 100 * float((np.concatenate(logits).argmax(1) == labels).mean())


def plot(rows: dict[str, list[float]], path: Path) -> None:
    figure = Figure((7.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, scores in (PAPER | rows).items():
        axes.plot(STEPS, scores, "s--" if name in PAPER else "o-", label=name)
    axes.set_xscale("log", base=2)
    axes.set_xticks(STEPS, map(str, STEPS))
    axes.set(xlabel="timesteps T", ylabel="top-1 on CIFAR-10, %")
    figure.legend(frameon=False, loc="outside right center")
    figure.savefig(path, dpi=110)


@click.command(help=__doc__)
@click.argument("rows", nargs=-1, required=True)
@click.option("-o", "--output", type=Path, default="cifar10.png")
@click.option("--stock", is_flag=True, help="Score in a stock ONNX Runtime session.")
@data_option
def main(rows: tuple[str, ...], output: Path, stock: bool, data: Path) -> None:
    plain = {}
    for name, _, given in (row.rpartition("=") for row in rows):
        model, _, correction = given.partition(",")
        if stock:
            scores = [in_stock_session(model, correction or "none", t, data) for t in STEPS]
        else:
            snn = na.compile(model, correction=correction or "none")
            result = na.evaluate(snn, cifar_file(data, "test"), STEPS)
            scores = [100 * score for score in result["accuracy"].values()]
        plain |= {} if correction else {name: scores}
        print(f"| {name} | {' | '.join(f'{score:.2f}' for score in scores)} |", flush=True)
    plot(plain, output)


if __name__ == "__main__":
    main()
