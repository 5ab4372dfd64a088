"""Hold the `ort` engine and training on CUDA against the CPU, and print the speeds of both.

Without a GPU, the CPU's side still runs. The exit status is 1 only if a part that ran is wrong.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnxruntime
import torch

import na_compiler as na
from na_compiler import demo
from na_compiler.torch import train

_SMALL = Path(__file__).parents[1] / "examples/cifar10-small-qat.onnx"
_FLOAT, _TRAINING = (demo.MODEL.with_name(x) for x in ("fashion-float.onnx", "fashion-train.npz"))
_INTEGER = {"weight_bits": 8, "integer_input": (0, 255)}
NETWORKS: dict[str, tuple[int, dict[str, Any]]] = {
    "rate": (4, {}),
    "rate, negative spikes": (4, {"correction": "negative"}),
    "rate, offset spikes": (4, {"correction": "offset"}),
    "bursts": (2, {"max_spikes": 2}),
    "phase": (2, {"coding": "phase"}),
    "graded": (2, {"coding": "graded"}),
    "rate, integers": (4, _INTEGER),
    "bursts, integers": (2, _INTEGER | {"max_spikes": 2}),
    "phase, integers": (2, _INTEGER | {"coding": "phase"}),
}
_TIE_ERROR, _TOP_1_SLACK = 0.1, 0.1
"""In floats, the error over the spread that spikes flipped by ties can explain. And how far below
the CPU's top-1 a run on CUDA may end, with its other random numbers."""


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def engine(count: int, on_cuda: bool) -> list[str]:
    """Returns the networks whose outputs on CUDA are wrong. Integers must be equal."""
    rng, wrong = np.random.default_rng(0), []
    coarse = rng.integers(0, 200, (count, 3, 8, 8)).repeat(4, 2).repeat(4, 3)
    images = (coarse + rng.integers(0, 56, coarse.shape)).astype(np.float32)
    for name, (steps, options) in NETWORKS.items():
        snn, results = na.compile(_SMALL, steps, **options), []
        for device in ("cpu", "cuda")[: 1 + on_cuda]:
            (simulator := na.Simulator(snn, "ort", device=device)).run(images)
            results.append(_timed(lambda s=simulator: s.run(images)[0]))  # type: ignore[misc]
        (wanted, seconds), line = results[0], f"{name}, T = {steps}:"
        line += f" {count / seconds:,.0f} images/s on the CPU"
        for found, taken in results[1:]:
            error = np.sqrt(np.mean((found - wanted) ** 2)) / wanted.std(0).mean()
            is_right = error <= (1e-6 if "weight_bits" in options else _TIE_ERROR)
            wrong += [] if is_right else [name]
            line += (
                f", {count / taken:,.0f} on CUDA ({seconds / taken:.1f} times), error {error:.2g}"
            )
        print(line, flush=True)
    return wrong


def training(count: int, on_cuda: bool) -> list[str]:
    scores = []
    for device in ("cpu", "cuda")[: 1 + on_cuda]:
        settings = {"limit": count, "epochs": 2, "timesteps": 2, "device": device}
        train(_FLOAT, _TRAINING, **settings | {"limit": 32, "epochs": 1})  # It loads the kernels.
        qat, seconds = _timed(lambda given=settings: train(_FLOAT, _TRAINING, **given))  # type: ignore[misc]
        scores.append(na.evaluate(na.compile(qat), demo.DATA, limit=count)["accuracy"]["2"])
        print(f"training on {device}: {seconds:.1f} s for three epochs, top-1 {scores[-1]:.1%}")
    return ["training"] if scores[-1] < scores[0] - _TOP_1_SLACK else []


@click.command(help=__doc__)
@click.option("--samples", default=1024, help="How many to run, and to train on.")
def main(samples: int) -> None:
    warnings.simplefilter("ignore", na.ConversionWarning)
    has_gpu = torch.cuda.is_available()
    versions = f"PyTorch {torch.__version__}, ONNX Runtime {onnxruntime.__version__}"
    print(f"{torch.cuda.get_device_name() if has_gpu else 'No GPU was found'}; {versions}")
    has_provider = "CUDAExecutionProvider" in onnxruntime.get_available_providers()
    wrong = engine(samples, has_gpu and has_provider) + training(samples, has_gpu)
    if not has_gpu:
        print("not run: the engine and training on CUDA, since PyTorch found no GPU")
    elif not has_provider:
        print("not run: the engine on CUDA, which needs the package onnxruntime-gpu")
    if wrong:
        sys.exit(f"wrong on CUDA: {'; '.join(wrong)}")


if __name__ == "__main__":
    main()
