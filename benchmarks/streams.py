"""ResNet-18 at 8 bits on a video: its error early, late and after a cut, its energy and time."""

from __future__ import annotations

from collections import deque
from pathlib import Path

import click
import numpy as np
import onnxruntime
from common import data_option, race, work_option
from pretrained import IMAGENET
from samples import integer_resnet18, samples

import na_compiler as na

SHAPE, SPAN = (3, 224, 224), 40


@click.command(help=__doc__)
@click.argument("video", type=Path)
@click.option("--timed/--whole", help="Time the first frames, or score all.")
@click.option("-T", "steps", default="auto", help="For each frame: a number, or auto.")
@data_option
@work_option
def main(video: Path, timed: bool, steps: str, data: Path, work: Path) -> None:
    source, snn = integer_resnet18(data, work)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, stream = (
        onnxruntime.InferenceSession(source, options),
        na.Stream(snn, int(steps) if steps.isdecimal() else steps, threads=1, hardware="int45"),
    )
    frames = na.Data(video, limit=SPAN if timed else None, resize=224, crop=224, **IMAGENET).batch(
        SHAPE, 10**6
    )

    def wanted(batch: np.ndarray) -> np.ndarray:
        return np.concatenate([session.run(None, {"pixel_values": x[None]})[0] for x in batch])

    if timed:
        stream.push(frames[0])
        there_and_back = np.concatenate([frames[1:], frames[-2::-1]])
        times = race(
            {
                "source": lambda: wanted(there_and_back),
                "stream": lambda: deque(map(stream.push, there_and_back), 0),
            },
            3,
        )
        each, share = times["stream"] / len(there_and_back), times["stream"] / times["source"]
        print(f"{each * 1e3:.1f} ms a frame, {share:.2f} of the source's time")
        return
    other = samples("resnet18", data, False, 1).batch(SHAPE, 1)
    end, frames = len(frames), np.concatenate([frames, *[other] * 4])
    results, fresh = list(map(stream.push, frames)), na.Simulator(snn)
    spans = {
        "the first frames": range(1, SPAN),
        "the last frames": range(end - SPAN, end),
        "every tenth frame": range(5, end, 10),
    }
    for name, span in (spans | {f"frame {i + 1} after a cut": [end + i] for i in range(4)}).items():
        theirs, costs = wanted(frames[span]), [results[i].cost for i in span]
        ours = np.concatenate([results[i].outputs[0] for i in span])
        size = np.linalg.norm(theirs - theirs.mean(1, keepdims=True))
        error, usual = (
            np.linalg.norm(y - theirs) / size for y in (ours, fresh.run(frames[span])[0])
        )
        energy = np.mean([cost.energy_pj / cost.ann_energy_pj for cost in costs])
        print(
            f"{name}: error {error:.3f}, a fresh start's {usual:.3f}; "
            f"{energy:.3f} of the 8-bit ANN's energy, "
            f"{np.mean([results[i].timesteps for i in span]):.2f} steps"
        )


if __name__ == "__main__":
    main()
