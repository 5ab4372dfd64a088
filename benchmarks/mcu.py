"""The cycles that exported C takes for a sample on emulated Cortex-M cores, beside CMSIS-NN.

The networks are MLPerf Tiny's five int8 models, its ResNet-8 after `train`, and our own two.
cortex_m.py says how cycles are counted. They are means over some test samples, for which the C
must give the compiled file's outputs. The scores are the file's, on the whole test set.
CMSIS-NN's figures are stated, and not measured here; docs/mcu.md says how they were made.
"""

from __future__ import annotations

import runpy
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import click
import cortex_m
import numpy as np
from common import cifar_file, data_option, models_option, work_option
from PIL import Image

import na_compiler as na
from na_compiler.exports.plain_c import terms

EXAMPLE = Path(__file__).parents[1] / "examples/mcu"
input_bytes = runpy.run_path(str(EXAMPLE / "samples.py"))["input_bytes"]
CORES = ("cortex-m4", "cortex-m0plus")
CMSIS_NN = {
    "keywords": (9.17e6, 39.6e6, 50e3),
    "wake-words": (29.3e6, 119e6, 266e3),
    "images": (36.4e6, 137e6, 99e3),
    "streaming": (2.67e6, 12.7e6, 77e3),
    "anomalies": (0.72e6, 2.35e6, 277e3),
}
"""Cycles on each core, and bytes of flash."""


class Row(NamedTuple):
    name: str
    source: Path
    snn: Any
    test: na.Data


def samples(name: str, data: Path) -> tuple[np.ndarray, na.Data]:
    """The samples to fit on, and those to score. All are the model's int8 values."""
    if name == "images":
        (fit, _), (x, y) = (
            na.Data(cifar_file(data, part), mean=128).arrays((32, 32, 3))
            for part in ("train", "test")
        )
        return fit[:2000].astype(np.int8), na.Data((x.astype(np.int8), y))
    if name == "keywords":
        return np.load(data / "tiny/keywords-fit.npz")["x"], na.Data(
            data / "tiny/keywords-test.npz"
        )
    if name == "wake-words":
        fit, x = (
            np.stack(
                [Image.open(f).convert("RGB").resize((96, 96)) for f in sorted(folder.iterdir())]
            )
            for folder in (data / "imagenet-fit", data / "imagenet-val")
        )
        return (fit ^ 128).view(np.int8), na.Data((x ^ 128).view(np.int8))
    fit, x = np.split(np.load(data / f"tiny/{name}.npz")["x"], 2)
    return fit, na.Data(x)


def rows(names: tuple[str, ...], data: Path, models: Path, work: Path) -> Iterator[Row]:
    for name in (name for name in names if name in CMSIS_NN):
        (fit, test), source = samples(name, data), models / f"tiny/{name}-int8.onnx"
        steps = 8 if name == "anomalies" else 6
        yield Row(name, source, na.compile(source, steps, chip=CORES[0], calibrate=fit), test)
    if "trained" in names:
        source, qat = models / "tiny/images-int8.onnx", work / "images-for-cortex-m4.onnx"
        if not qat.exists():
            from na_compiler.torch import train

            train(source, cifar_file(data, "train"), qat, chip=CORES[0], epochs=4, mean=128)
        yield Row("images, trained", source, na.compile(qat), samples("images", data)[1])
    if "ours" in names:
        source, bits = EXAMPLE.parent / "cifar10-small-qat.onnx", {"weight_bits": 8}
        snn = na.compile(source, integer_input=(0, 255), **bits)
        yield Row(source.name, source, snn, na.Data(cifar_file(data, "test")))
        source = EXAMPLE / "keywords-qat.onnx"
        snn = na.compile(source, integer_input=(-9.3, 8), **bits)
        yield Row(source.name, source, snn, na.Data(data / "spoken-digits/test", crop=8000))


def emulated(row: Row, count: int, folder: Path, core: str) -> cortex_m.Measured:
    folder.mkdir(parents=True, exist_ok=True)
    na.save(row.snn, folder / "snn.onnx")
    na.export_c(row.snn, folder / "network.c")
    (port,) = na.inspect(row.snn)["inputs"]
    x, _ = row.test.arrays(port["shape"][1:])
    x = x[:: max(len(x) // count, 1)][:count].astype(port["type"])
    wanted = na.Simulator(row.snn).run(x)[0].reshape(len(x), -1)
    program = cortex_m.build(folder / "network.c", core, "network_run")
    found = cortex_m.run(program, core, input_bytes(folder, x), wanted.shape[1])
    np.testing.assert_allclose(
        found.outputs.view(np.float32), wanted, atol=1e-5 * np.abs(wanted).max()
    )
    return found


def scored(row: Row) -> str:
    result = na.evaluate(row.snn, row.test, ann=row.source)
    (key,) = result["cost"]
    if result["accuracy"]:
        return f"{result['accuracy'][key]:.1%}, of its source's {result['accuracy']['ann']:.1%}"
    if "agreement" in result:
        return f"its source's class for {result['agreement'][key]:.1%}"
    return f"an error of {max(x['error'] for x in result['outputs'][key].values()):.3f}"


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--count", default=20, help="The test samples that are emulated.")
@click.option("--layers", is_flag=True, help="Hold each layer's estimate against the emulator.")
@data_option
@models_option
@work_option
def main(
    names: tuple[str, ...], count: int, layers: bool, data: Path, models: Path, work: Path
) -> None:
    warnings.simplefilter("ignore", na.ConversionWarning)
    work.mkdir(exist_ok=True)
    for row in rows(names or (*CMSIS_NN, "trained", "ours"), data, models, work):
        peer, folder = CMSIS_NN.get(row.name.split(",")[0]), work / "mcu"
        print(f"{row.name}, T = {na.inspect(row.snn)['timesteps']}: {scored(row)}")
        for i, core in enumerate(CORES):
            found, said = emulated(row, count, folder, core), na.inspect(row.snn, chip=core)["chip"]
            beside = f" ({found.cycles / peer[i]:.2f} of CMSIS-NN)" if peer else ""
            print(
                f"  {core}: {found.cycles / 1e6:.3g} M cycles{beside}, estimated at "
                f"{said['cycles'] / found.cycles:.2f} of that; flash {found.flash / 1e3:.3g} kB, "
                f"arena {said['arena'] / 1e3:.3g} kB, stack {found.stack} bytes"
            )
            for k, layer in enumerate(said["layers"] if layers else (), 1):
                cycles, kernels = found.by_layer[f"layer_{k}"], ", ".join(layer["kernels"])
                print(f"    {kernels}: {cycles:,.0f}, estimated at {layer['cycles'] / cycles:.2f}")
        if peer:
            with mock.patch.object(terms, "_SKIPPING", ()):
                cycles = emulated(row, 2, folder, CORES[0]).cycles
            print(
                f"  if no spike is skipped: {cycles / 1e6:.3g} M ({cycles / peer[0]:.2f})",
                flush=True,
            )


if __name__ == "__main__":
    main()
