"""The instructions that exported C takes for a sample, on emulated Cortex-M cores.

Each network is built by examples/mcu/Makefile and run in QEMU, which counts instructions and not
cycles. The top-1 is the compiled file's, on the whole test set. The emulated scores must give the
same classes. The baseline's figures are stated, and not measured here.
"""

from __future__ import annotations

import re
import runpy
import subprocess
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
from common import cifar_file, data_option, models_option, work_option

import na_compiler as na

EXAMPLE = Path(__file__).parents[1] / "examples/mcu"
input_bytes = runpy.run_path(str(EXAMPLE / "samples.py"))["input_bytes"]
CORES = ("cortex-m4", "cortex-m0plus")
BASELINE = "| ResNet-8 in CMSIS-NN, convolutions alone (stated) | 87 | 27.4 M | 90.6 M | | 78 kB |"


def measured(snn: Any, test: na.Data, count: int, build: Path) -> list[str]:
    build.mkdir(parents=True, exist_ok=True)
    na.save(snn, build / "snn.onnx")
    built = na.export_c(snn, build / "network.c")
    (port,) = na.inspect(snn)["inputs"]
    x, _ = test.arrays(port["shape"][1:])
    x = x[:: len(x) // count][:count].astype(port["type"])
    (build / "samples.bin").write_bytes(input_bytes(build, x).tobytes())
    (wanted,), cells = na.Simulator(snn).run(x), []
    for core in CORES:
        command = ["make", "-C", str(EXAMPLE), f"BUILD={build}", f"CPU={core}", "MODEL="]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        counts = [int(n) for n in re.findall(r"class \d+, in (\d+)", printed)]
        classes = np.fromfile(build / "scores.bin", np.float32).reshape(count, -1).argmax(1)
        assert (wanted[np.arange(count), classes] == wanted.max(1)).all()
        cells.append(f"{np.mean(counts) / 1e6:.3g} M")
    (top1,) = na.evaluate(snn, test)["accuracy"].values()
    return [f"{100 * top1:.1f}", *cells, *(f"{built[k] / 1e3:.3g} kB" for k in ("arena", "flash"))]


@click.command(help=__doc__)
@click.option("--count", default=100, help="The test samples that are emulated.")
@data_option
@models_option
@work_option
def main(count: int, data: Path, models: Path, work: Path) -> None:
    warnings.simplefilter("ignore", na.ConversionWarning)
    images, labels = na.Data(cifar_file(data, "test")).arrays((32, 32, 3))
    cifar, signed = na.Data((images, labels)), na.Data(((images - 128).astype(np.int8), labels))
    sounds, heard = (na.Data(data / "spoken-digits" / s, crop=8000) for s in ("train", "test"))
    small, phase = EXAMPLE.parent / "cifar10-small-qat.onnx", {"coding": "phase"}
    pixels, fitted = {"integer_input": (0, 255)}, {"integer_input": sounds, "calibrate": sounds}
    rows: dict[str, tuple[Path, na.Data, dict[str, Any]]] = {
        "Our CIFAR-10 network": (small, cifar, pixels),
        "The same at 4 bits": (small, cifar, pixels | {"weight_bits": 4}),
        "ResNet-8, phase coding": (
            models / "resnet8-keras-int8.onnx",
            signed,
            phase | {"integer_input": (-128, 127)},
        ),
        "Spoken digits, float CNN, phase coding": (
            models / "digits-stft.onnx",
            heard,
            phase | fitted | {"timesteps": 6},
        ),
        "Spoken digits, our keyword spotter": (
            EXAMPLE / "keywords-qat.onnx",
            heard,
            {"integer_input": (-9.3, 8)},
        ),
    }
    print("| Network | Top-1, % | Cortex-M4 | Cortex-M0+ | Arena | Weights and constants |")
    print(BASELINE)
    for i, (name, (model, test, options)) in enumerate(rows.items()):
        snn = na.compile(model, **{"weight_bits": 8} | options)
        cells = measured(snn, test, count, work.resolve() / f"mcu-{i}")
        print(f"| {name}, T = {na.inspect(snn)['timesteps']} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
