"""Three networks at 8 bits under every hardware profile, as shares of two ANNs' energy.

The first is dense, and the second skips zeros. In brackets is where the dense one breaks even.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
from common import cifar_file, data_option, work_option
from pretrained import IMAGENET
from samples import integer_resnet18, samples

import na_compiler as na

PROFILES = ("float45", "int45", "memory45", "loihi")


@click.command(help=__doc__)
@click.argument("video", type=Path)
@data_option
@work_option
def main(video: Path, data: Path, work: Path) -> None:
    source = Path(__file__).parents[1] / "examples/cifar10-qat.onnx"
    small = na.compile(source, weight_bits=8, integer_input=(0, 255))
    _, large = integer_resnet18(data, work)
    frames = na.Data(video, limit=200, resize=224, crop=224, **IMAGENET)
    rows: dict[str, tuple[Any, ...]] = {
        "CIFAR-10": (small, na.Data(cifar_file(data, "test"), limit=1000), False),
        "ResNet-18 on images": (large, samples("resnet18", data, False, 50), False),
        "ResNet-18 on video": (large, frames, True),
    }
    for name, (model, given, stream) in rows.items():
        cells = []
        for profile in PROFILES:
            result = na.evaluate(model, given, hardware=profile, stream=stream, engine="event")
            (cost,) = result["cost"].values()
            dense, sparse = (
                cost["energy_pj"] / result[key]["energy_pj"]
                for key in ("ann_cost", "sparse_ann_cost")
            )
            cells.append(f"{dense:.2f} / {sparse:.2f} ({cost['break_even']:.2f})")
        print(f"| {name} | {cost['spikes_per_synapse']:.2f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
