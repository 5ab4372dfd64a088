"""A stock ONNX Runtime, with and without the library, and our engines, all in one run.

The peer is SpikingJelly at its best, on the same weights at T = 8. For the CIFAR-10 network, the
spoken digits and phase coding it is the float ANN in ONNX Runtime. Every row also has the 8-bit ANN
of int8.py. Each entrant gets the batch size that suits it best. SpikingJelly has no max-pool on
spikes, so its own always stands before the first neurons.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
import onnxruntime
import torch
from common import cifar, data_option, models_option, race, resnet20, work_option
from int8 import quantized, with_relus
from peer import SpikingJelly
from pretrained import exported
from samples import samples

import na_compiler as na

STEPS = 8
CONTESTS = ["resnet20", "single", "resnet18", "resnet18-max", "cifar10", "cifar10-single"]
CONTESTS += ["digits", "phase"]
Entrant = Callable[[np.ndarray], np.ndarray]
CIFAR10 = Path(__file__).parents[1] / "examples/cifar10-qat.onnx"


@dataclass
class Contest:
    build: Callable[..., onnx.ModelProto]
    ann: onnx.ModelProto
    """The float ANN from which the 8-bit one is made."""
    calibration: np.ndarray
    images: np.ndarray
    sizes: list[int]
    """The batch sizes that are tried."""
    peer: Path | None = None
    """The model that is the peer. Without one, that is SpikingJelly."""


def in_batches(run: Entrant, size: int, images: np.ndarray) -> np.ndarray:
    return np.concatenate([run(images[i : i + size]) for i in range(0, len(images), size)])


def at_best(ways: list[Entrant], images: np.ndarray) -> Entrant:
    for way in ways:
        way(images[:1])
    times = race({way: partial(way, images) for way in ways}, 3 if len(images) > 2 else 1)
    return min(ways, key=times.__getitem__)


def stock(model: onnx.ModelProto, threads: int, library: bool = False) -> Entrant:
    """A session of ONNX Runtime."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # A session's threads spin for a while after its run, which would slow the next entrant.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        na.save(model, path := f"{folder}/model.onnx")
        if library:
            command = ["-m", "na_compiler", "export", path, "-o", path := f"{folder}/fast.onnx"]
            command += ["--library", "snn.so"]
            subprocess.run([sys.executable, *command], cwd=folder, capture_output=True, check=True)
            options.register_custom_ops_library(f"{folder}/snn.so")
        session = onnxruntime.InferenceSession(path, options)
    return lambda x: session.run(None, {session.get_inputs()[0].name: x})[0]


def entrants_of(title: str, c: Contest, threads: int) -> dict[str, Entrant]:
    snn, integer = c.build(), c.build(weight_bits=8)
    trial = c.images[: max(2, len(c.images) // 4)]

    def batched(model: onnx.ModelProto, library: bool = False) -> Entrant:
        run = stock(model, threads, library)
        return at_best([partial(in_batches, run, size) for size in c.sizes], trial)

    def engine(model: onnx.ModelProto, name: str) -> Entrant:
        simulator = na.Simulator(model, name, threads=threads)
        at_once = len(c.images) if len(c.sizes) > 1 else 1
        return partial(in_batches, lambda x: simulator.run(x)[0], at_once)

    if c.peer is None:
        jelly = SpikingJelly(c.build(maxpool=None) if "max" in title else snn)
        settings = [(n, multi) for n in c.sizes for multi in (False, True)[: 1 + (n <= 8)]]
        peer = at_best([partial(_jelly, jelly, setting) for setting in settings], trial)
    else:
        peer = batched(onnx.load(c.peer))
    libraries = {"": snn, ", 8 bits": integer}
    if c.peer:
        libraries[", 4 bits"] = c.build(weight_bits=4)
    entrants = {"peer": peer, "8-bit ANN": batched(quantized(c.ann, c.calibration))}
    entrants["plain file"] = batched(snn)
    for name, model in libraries.items():
        entrants[f"library{name}"] = batched(model, library=True)
    for bits in (8, 4) if c.peer else ():
        ends = float(c.calibration.min()), float(c.calibration.max())
        model = c.build(weight_bits=bits, integer_input=ends)
        entrants[f"library, {bits} bits, integer input"] = batched(model, library=True)
    return entrants | {
        "ort": engine(snn, "ort"),
        "event": engine(snn, "event"),
        "event, 8 bits": engine(integer, "event"),
    }


def _jelly(peer: SpikingJelly, setting: Any, images: np.ndarray) -> np.ndarray:
    return peer.run(images, STEPS, *setting)


def digits(data: Path, models: Path, work: Path) -> Contest:
    """The CNN of digits-stft.onnx, on the spectrograms that its front end makes."""
    source, cnn = models / "digits-stft.onnx", work / "digits-cnn.onnx"
    graph = onnx.load(source).graph
    cut = next(node.input[0] for node in graph.node if node.op_type == "Conv")
    work.mkdir(parents=True, exist_ok=True)
    onnx.utils.extract_model(source, cnn, [cut], [graph.output[0].name])
    onnx.utils.extract_model(source, work / "digits-front.onnx", [graph.input[0].name], [cut])
    front = stock(onnx.load(work / "digits-front.onnx"), 1)
    parts = (na.Data(data / "spoken-digits" / s, crop=8000, shuffle=0) for s in ("train", "test"))
    fit, test = (front(part.batch((8000,), 128)) for part in parts)
    return Contest(partial(na.compile, cnn, 4, calibrate=fit), onnx.load(cnn), fit, test, [1], cnn)


def contest(name: str, data: Path, models: Path, work: Path) -> Contest:
    if name == "digits":
        return digits(data, models, work)
    if name.startswith("resnet18"):
        source, fit = exported("resnet18", work), samples("resnet18", data, True, 8)
        pool = "max" if "max" in name else None
        build = partial(na.compile, source, STEPS, calibrate=fit, maxpool=pool)
        both = (each.batch((3, 224, 224), 8) for each in (fit, samples("resnet18", data, False, 8)))
        return Contest(build, onnx.load(source), next(both), next(both), [1, 2, 8])
    images = cifar(data, "train", 32)[0], cifar(data, "test", 256)[0]
    peer: Path | None
    if name.startswith("cifar10"):
        build, ann, peer = partial(na.compile, CIFAR10), with_relus(na.compile(CIFAR10)), CIFAR10
    elif name == "phase":  # It has kernels only with integer weights.
        ann = onnx.load(peer := resnet20(models, "float"))
        build = partial(na.compile, peer, 6, coding="phase", calibrate=images[0], weight_bits=8)
    else:
        build, peer = partial(na.compile, resnet20(models, "qat-noisy"), STEPS), None
        ann = onnx.load(resnet20(models, "float"))
    found = Contest(build, ann, *images, [2, 4, 8, 16, 64], peer)
    return replace(found, images=found.images[:32], sizes=[1]) if "single" in name else found


@click.command(help=__doc__)
@data_option
@models_option
@work_option
@click.option("--rounds", default=3)
@click.option("--threads", default=2)
@click.argument("contests", nargs=-1, type=click.Choice(CONTESTS))
def main(rounds: int, threads: int, contests: list[str], **folders: Path) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", na.ConversionWarning)
    for title in contests or CONTESTS:
        c = contest(title, **folders)
        entrants, trial = entrants_of(title, c, threads), c.images[:64]
        classes = {name: run(trial).argmax(1) for name, run in entrants.items()}
        # Short turns have a better chance to meet a quiet moment.
        turns = (c.images[i : i + 64] for i in range(0, len(c.images), 64))
        laps = [race({k: partial(run, x) for k, run in entrants.items()}, rounds) for x in turns]
        times = {name: sum(lap[name] for lap in laps) for name in entrants}
        print(f"{title}: {len(c.images)} samples")
        for name, seconds in times.items():
            print(
                f"  {name:32}{seconds / len(c.images) * 1e3:8.3f} ms a sample"
                f"{times['peer'] / seconds:7.2f} x the peer's speed"
                f"{seconds / times['8-bit ANN']:7.2f} of the 8-bit ANN's time"
                f"   the peer's class for {(classes[name] == classes['peer']).mean():.0%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
