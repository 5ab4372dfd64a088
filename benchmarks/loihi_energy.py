"""The `loihi` profile's energy beside SANA-FE's, on three networks of different shapes."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
from common import cifar_file, data_option, models_option

import na_compiler as na
from na_compiler import demo

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))


def row(snn: Any, samples: na.Data) -> str:
    from loihi_in_sanafe import load, run
    from loihi_layers import Network

    with tempfile.TemporaryDirectory() as folder:
        na.save(snn, path := f"{folder}/snn.onnx")
        network, (port,) = Network(path), na.inspect(path)["inputs"]
        (x, labels), (chip, cores) = samples.arrays(port["shape"][1:]), load(network)
        counts, spent = [], []
        for sample in ({port["name"]: each[None]} for each in x):
            fired, joules_and_seconds = run(chip, network, sample)
            counts.append(network.compare(sample, fired))
            spent.append(joules_and_seconds)
    (spikes, differing), (joules, seconds) = np.sum(counts, 0), np.mean(spent, 0)
    (cost,) = na.evaluate(snn, (x, labels), hardware="loihi")["cost"].values()
    ours, theirs = cost["energy_pj"] / 1e6, joules * 1e6
    return (
        f"{cores} | {differing} of {spikes:,} | {theirs:.3g} | {ours:.3g} | {ours / theirs:.2f} | "
        f"{seconds * 1e3:.2g} ms"
    )


@click.command(help=__doc__)
@click.option("--limit", default=10, help="The samples for each network.")
@data_option
@models_option
def main(limit: int, data: Path, models: Path) -> None:
    digits = na.Data(data / "spoken-digits/test", crop=8000, shuffle=0, limit=limit)
    fitting = na.Data(cifar_file(data, "train"), limit=512)
    networks: dict[str, tuple[Path, dict[str, Any], na.Data]] = {
        "The demo": (demo.MODEL, {}, na.Data(demo.DATA, limit=limit)),
        "Spoken digits": (EXAMPLES / "mcu/keywords-qat.onnx", {}, digits),
        "ResNet-8": (
            models / "resnet8-keras-float.onnx",
            {"calibrate": fitting, "timesteps": 16},
            na.Data(cifar_file(data, "test"), limit=limit),
        ),
    }
    for name, (source, options, samples) in networks.items():
        snn = na.compile(source, weight_bits=8, **options)
        print(f"| {name} | {row(snn, samples)} |", flush=True)


if __name__ == "__main__":
    main()
