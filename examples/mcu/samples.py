"""Write DATA as the bytes that an exported network takes, to samples.bin in its BUILD folder.

On a device, a camera or your own code for the front end gives these bytes.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnxruntime

import na_compiler


def input_bytes(build: Path, x: np.ndarray) -> np.ndarray:
    """For samples as the model takes them, the bytes that its C export in `build` takes."""
    header, front = (build / "network.h").read_text(), build / "network-front.onnx"
    if front.name in header:  # The file itself may be left from an earlier export.
        session = onnxruntime.InferenceSession(front)
        return np.asarray(session.run(None, {session.get_inputs()[0].name: x})[0])
    numbers = re.findall(r"_INPUT_(?:SCALE|OFFSET) \((.*)f\)", header)
    scale, offset = map(float, numbers)
    return np.rint((x - offset) / scale).clip(0, 255).astype(np.uint8)


@click.command(help=__doc__)
@click.argument("build", type=Path)
@click.argument("data")
@click.option("--limit", type=int)
@click.option("--crop", type=int)
def main(build: Path, data: str, **reading: Any) -> None:
    shape = na_compiler.inspect(build / "snn.onnx")["inputs"][0]["shape"][1:]
    x, labels = na_compiler.Data(data, shuffle=0, **reading).arrays(shape)
    (build / "samples.bin").write_bytes(input_bytes(build, x).tobytes())
    if labels is not None:
        print("the samples' labels:", *labels)


if __name__ == "__main__":
    main()
