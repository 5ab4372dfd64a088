"""What the benchmarks share."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np

from na_compiler import Data, compile, save
from na_compiler.graphs.oplist import Port

_Key = TypeVar("_Key", bound=Hashable)
data_option = click.option(
    "--data",
    type=Path,
    default=Path(__file__).parents[2] / "shared/data",
    help="The folder with the data sets. docs/benchmarks.md says what goes in it.",
)
work_option = click.option(
    "--work",
    type=Path,
    default=Path("benchmark-models"),
    help="Where exported and compiled models are kept between runs.",
)
models_option = click.option(
    "--models",
    type=Path,
    default=Path(__file__).parents[2] / "shared/models",
    help="The folder with the ResNet-20 models. docs/benchmarks.md says how to make them.",
)


def resnet20(folder: Path, kind: str) -> Path:
    """`kind` is float, qat-noisy or qat-plain."""
    path = folder / f"resnet20-{kind}.onnx"
    if not path.exists():
        raise click.ClickException(
            f"{path} is missing; make it with: python examples/resnet20.py CIFAR_FOLDER -o {folder}"
        )
    return path


def cifar_file(folder: Path, part: str) -> Path:
    """The training or test split: an .npz, or the binary version as its makers publish it."""
    batches = next(
        (f for f in (folder / "cifar-10-batches-bin", folder) if (f / "test_batch.bin").exists()),
        None,
    )
    if (folder / f"cifar10-{part}.npz").exists():
        return folder / f"cifar10-{part}.npz"
    if batches is None:
        raise click.ClickException(
            f"{folder} has no CIFAR-10; unpack the binary version from "
            "https://www.cs.toronto.edu/~kriz/cifar.html, and give its folder with --data"
        )
    return batches if part == "train" else batches / "test_batch.bin"


def cifar(folder: Path, part: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    port = Port("image", np.dtype(np.float32), ("batch", 3, 32, 32))
    data = Data(cifar_file(folder, part), limit=count).open([port], training=part == "train")
    return data.read(slice(None))["image"], data.checked_labels(10)


def compiled(source: Path, output: Path, steps: int, **options: Any) -> tuple[float, float]:
    """To be run in a process of its own. Gives its CPU seconds and its peak memory in GB."""
    start = time.process_time()
    save(compile(source, steps, **options), output)
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return time.process_time() - start, int(peak) / 1e6


def race(entrants: dict[_Key, Callable[[], object]], rounds: int) -> dict[_Key, float]:
    """Each entrant's best time in seconds. They take turns, so a slow spell hits all alike."""
    best = dict.fromkeys(entrants, float("inf"))
    for _ in range(rounds):
        for name, work in entrants.items():
            start = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def in_fresh_process(setup: str, work: str, **env: str) -> tuple[float, float]:
    """The seconds that `work` takes, and the peak memory of the whole process in MB (Linux)."""
    code = (
        f"import time\n{setup}\nstart = time.perf_counter()\n{work}\n"
        "print(time.perf_counter() - start, "
        "open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    out = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, check=True, stdout=subprocess.PIPE
    )
    seconds, kilobytes = map(float, out.stdout.split()[-2:])
    return seconds, kilobytes * 1024 / 1e6
