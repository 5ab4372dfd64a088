"""What the compiler chooses with no flags for other people's models, and how close that is."""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnxruntime as ort
from common import cifar, cifar_file, data_option, models_option, resnet20
from PIL import Image

import na_compiler as na


def classes(model: bytes | Path, samples: np.ndarray) -> np.ndarray:
    """A compiled model runs in a stock session. A source runs as it is written, since ONNX
    Runtime's fused 8-bit kernels overflow on some CPUs."""
    options = ort.SessionOptions()
    options.log_severity_level = 4
    options.add_session_config_entry("session.disable_quant_qdq", str(int(isinstance(model, Path))))
    session = ort.InferenceSession(model, options)
    batches = np.array_split(samples, len(samples) // 50)
    name = session.get_inputs()[0].name
    return np.concatenate([session.run(None, {name: x})[0].argmax(1) for x in batches])


def as_int8(pixels: np.ndarray) -> np.ndarray:
    return (pixels.astype(np.int16) - 128).astype(np.int8)


def first_array(path: Path) -> np.ndarray:
    return next(iter(np.load(path).values()))


@click.command(help=__doc__)
@data_option
@models_option
@click.option("--limit", default=10_000, help="Test images of CIFAR-10.")
def main(data: Path, models: Path, limit: int) -> None:
    images, labels = cifar(data, "test", limit)
    paths = sorted((data / "imagenet-val").iterdir())
    photos = np.array([Image.open(path).convert("RGB").resize((96, 96)) for path in paths])
    tiny, train = models / "tiny", cifar_file(data, "train")
    cases: list[tuple[Path, np.ndarray, dict[str, Any]]] = [
        (tiny / "images-int8.onnx", as_int8(images.transpose(0, 2, 3, 1)), {}),
        (tiny / "keywords-int8.onnx", first_array(data / "tiny/keywords-test.npz"), {}),
        (tiny / "streaming-int8.onnx", first_array(data / "tiny/streaming.npz"), {}),
        (tiny / "wake-words-int8.onnx", as_int8(photos), {}),
        (models / "cifar10-maxpool-qat.onnx", images, {}),
        (resnet20(models, "float"), images, {"calibrate": train}),
    ]
    for path, samples, options in cases:
        start = time.perf_counter()
        snn = na.compile(path, **options)
        seconds = time.perf_counter() - start
        stored = {
            entry.key.removeprefix("na_compiler."): entry.value for entry in snn.metadata_props
        }
        chosen = json.loads(stored["options"])
        ours, theirs = classes(snn.SerializeToString(), samples), classes(path, samples)
        line = (
            f"{path.name}: {chosen.get('coding', 'rate')}, T = {chosen['timesteps']}, in "
            f"{seconds:.0f} s; the source's class for {(ours == theirs).mean():.1%} of {len(ours)}"
        )
        if samples is images:
            line += f"; top-1 {(ours == labels).mean():.1%} against {(theirs == labels).mean():.1%}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
