"""A stock ONNX Runtime, with and without the library, and our engines: two threads, one run.

The peer is SpikingJelly at its best, on the same weights at T = 8. For the CIFAR-10 network at
T = 2 it is the source ANN in ONNX Runtime. Each entrant gets the batch size that suits it best.
The peer has no max-pool on spikes, so its own always stands before the first neurons.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
import onnxruntime
import torch
from common import cifar, data_option, models_option, race, resnet20, work_option
from peer import SpikingJelly
from pretrained import exported
from samples import samples

import na_compiler as na

STEPS = 8
CONTESTS = ("resnet20", "single", "cifar10", "resnet18", "resnet18-max")
Entrant = Callable[[np.ndarray], np.ndarray]
CIFAR10 = Path(__file__).parents[1] / "examples/cifar10-qat.onnx"


def in_batches(run: Entrant, size: int, images: np.ndarray) -> np.ndarray:
    return np.concatenate([run(images[i : i + size]) for i in range(0, len(images), size)])


def at_best(ways: list[Entrant], images: np.ndarray) -> Entrant:
    for way in ways:
        way(images[:1])
    times = race({way: partial(way, images) for way in ways}, 3 if len(images) > 2 else 1)
    return min(ways, key=times.__getitem__)


def stock(model: onnx.ModelProto, library: bool = False) -> Entrant:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 2
    # A session's threads spin for a while after its run, which would slow the next entrant.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        if library:
            na.export_library(model, f"{folder}/model.onnx", f"{folder}/snn.so")
            options.register_custom_ops_library(f"{folder}/snn.so")
        else:
            na.save(model, f"{folder}/model.onnx")
        session = onnxruntime.InferenceSession(f"{folder}/model.onnx", options)
    return lambda x: session.run(None, {session.get_inputs()[0].name: x})[0]


def engine(model: onnx.ModelProto, name: str) -> Entrant:
    simulator = na.Simulator(model, name, threads=2)
    return lambda x: simulator.run(x)[0]


def contest(
    title: str,
    build: Callable[..., onnx.ModelProto],
    images: np.ndarray,
    sizes: list[int],
    rounds: int,
    ann: Path | None = None,
) -> None:
    snn, integer, trial = build(), build(weight_bits=8), images[: max(2, len(images) // 4)]

    def batched(run: Entrant) -> Entrant:
        return at_best([partial(in_batches, run, size) for size in sizes], trial)

    if ann is None:
        jelly, settings = (
            SpikingJelly(build(maxpool=None) if "max" in title else snn),
            [(n, multi) for n in sizes for multi in (False, True)[: 1 + (n <= 8)]],
        )
        peer = at_best([partial(_jelly, jelly, setting) for setting in settings], trial)
    else:
        peer = batched(stock(onnx.load(ann)))
    at_once = len(images) if len(sizes) > 1 else 1
    entrants = {
        "peer": peer,
        "plain file": batched(stock(snn)),
        "library": batched(stock(snn, True)),
        "library, 8 bits": batched(stock(integer, True)),
        "ort": partial(in_batches, engine(snn, "ort"), at_once),
        "event": partial(in_batches, engine(snn, "event"), at_once),
        "event, 8 bits": partial(in_batches, engine(integer, "event"), at_once),
    }
    classes = {name: run(trial).argmax(1) for name, run in entrants.items()}
    times = race({name: partial(run, images) for name, run in entrants.items()}, rounds)
    print(f"{title}: {len(images)} images")
    for name, seconds in times.items():
        same = (classes[name] == classes["peer"]).mean()
        print(
            f"  {name:16}{seconds / len(images) * 1e3:8.2f} ms an image"
            f"{times['peer'] / seconds:7.2f} x   the peer's class for {same:.0%}",
            flush=True,
        )


def _jelly(peer: SpikingJelly, setting: Any, images: np.ndarray) -> np.ndarray:
    return peer.run(images, STEPS, *setting)


@click.command(help=__doc__)
@data_option
@models_option
@work_option
@click.option("--rounds", default=3)
@click.argument("contests", nargs=-1, type=click.Choice(CONTESTS))
def main(data: Path, models: Path, work: Path, rounds: int, contests: list[str]) -> None:
    torch.set_num_threads(2)
    small, sizes = cifar(data, "test", 256)[0], [2, 4, 8, 16, 64]
    for name in contests or CONTESTS:
        if name.startswith("resnet18"):
            fit, pool = samples("resnet18", data, True, 8), "max" if "max" in name else None
            build = partial(
                na.compile, exported("resnet18", work), STEPS, calibrate=fit, maxpool=pool
            )
            contest(
                name,
                build,
                samples("resnet18", data, False, 8).batch((3, 224, 224), 8),
                [1, 2],
                rounds,
            )
        elif name == "cifar10":
            contest(name, partial(na.compile, CIFAR10), small, sizes, 2 * rounds, CIFAR10)
        else:
            build, single = (
                partial(na.compile, resnet20(models, "qat-noisy"), STEPS),
                name == "single",
            )
            contest(name, build, small[:32] if single else small, [1] if single else sizes, rounds)


if __name__ == "__main__":
    main()
