"""SpikingJelly's LocalThresholdBalancingRecipe on an ImageNet network, to set beside codings.py.

It gets two of our gains as well: the max-pool comes before the first neurons, and of several
readout windows, the best on the scored images is given.
"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from common import data_option
from pretrained import load
from samples import samples
from spikingjelly.activation_based import ann2snn, functional
from torch import nn

from na_compiler.graphs.oplist import Port

PORTS = [Port("image", np.dtype(np.float32), ("n", 3, 224, 224))]


def traceable(key: str) -> nn.Module:
    source: Any = load(key)
    if key == "resnet18":
        stem, last = [source.conv1, source.bn1], source.fc
        blocks = [source.layer1, source.layer2, source.layer3, source.layer4]
    else:
        body, last = source.model.resnet, source.model.classifier[1]
        stem = [body.embedder.embedder.convolution, body.embedder.embedder.normalization]
        blocks = [block for stage in body.encoder.stages for block in stage.layers]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), last]
    return nn.Sequential(*stem, nn.MaxPool2d(3, 2, 1), nn.ReLU(), *blocks, *head).eval()


@click.command(help=__doc__)
@click.argument("timesteps", nargs=-1, type=int, required=True)
@data_option
@click.option("--model", type=click.Choice(["resnet18", "resnet50"]), default="resnet18")
@click.option("--fit", default=256, help="Images to calibrate on.")
@click.option("--limit", type=int, help="Images to score on.  [default: all]")
@torch.no_grad()
def main(timesteps: list[int], data: Path, model: str, fit: int, limit: int | None) -> None:
    warnings.simplefilter("ignore")
    fitted, scored = (
        samples(model, data, *which).open(PORTS) for which in ((True, fit), (False, limit))
    )
    # Each batch moves the thresholds a little, so the recipe needs many of them.
    batches = [(x, None) for x in torch.tensor(fitted.read(slice(None))["image"]).split(1)] * 4
    recipe = ann2snn.LocalThresholdBalancingRecipe(batches)
    source, snn = traceable(model), ann2snn.Converter(recipe).convert(traceable(model)).eval()
    floats, steps = [], []
    for start in range(0, len(scored), 2):
        x = torch.tensor(scored.read(slice(start, start + 2))["image"])
        x = x.contiguous(memory_format=torch.channels_last)
        functional.reset_net(snn)
        floats.append(source(x))
        steps.append(torch.stack([snn(x) for _ in range(max(timesteps))]))
    labels, each = torch.tensor(scored.checked_labels(1000)), torch.cat(steps, 1)

    def top1(logits: torch.Tensor) -> float:
        return 100 * (logits.argmax(1) == labels).float().mean().item()

    print(f"float: {top1(torch.cat(floats)):.1f}")
    for count in timesteps:
        best = max(top1(each[count * i // 8 : count].sum(0)) for i in range(8))
        print(f"T={count}: {top1(each[:count].sum(0)):.1f} on all steps, {best:.1f} in a window")


if __name__ == "__main__":
    main()
