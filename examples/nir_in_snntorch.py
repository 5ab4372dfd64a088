"""Run an exported NIR file in snnTorch's neurons, through nirtorch, and compare with na-compile.

na-compile export snn.onnx -o snn.nir --reader metadata
python examples/nir_in_snntorch.py snn.onnx snn.nir cifar10-test.npz
"""

from __future__ import annotations

from typing import Any

import click
import nir
import nirtorch
import numpy as np
import snntorch
import torch
from torch import nn

import na_compiler


class Subtracting(nn.Module):
    """As the node's metadata asks. snnTorch fires the neurons, and the subtraction is done here."""

    def __init__(self, node: nir.IF) -> None:
        super().__init__()
        self.threshold = torch.tensor(node.v_threshold)
        self.cell = snntorch.Leaky(beta=1.0, threshold=self.threshold)
        self.membrane = torch.tensor(node.metadata["v_initial"])

    def forward(self, current: torch.Tensor) -> torch.Tensor:
        # Leaky would take a membrane that is still above the threshold for one not yet reset.
        spikes = self.cell.fire(self.membrane + current)
        self.membrane = self.membrane + current - spikes * self.threshold
        return spikes


def neurons(node: nir.IF, honour: bool) -> nn.Module:
    """Without metadata, this is NIR's IF in snnTorch's own neuron, with no code of ours."""
    if honour and "reset" in node.metadata:
        return Subtracting(node)
    threshold = torch.tensor(node.v_threshold)
    return snntorch.Leaky(1.0, threshold, reset_mechanism="zero", init_hidden=True)


class Scale(nn.Module):
    def __init__(self, node: nir.Scale) -> None:
        super().__init__()
        self.scale = torch.tensor(node.scale)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * self.scale


def affine(node: nir.Affine) -> nn.Module:
    """nirtorch's own mapping leaves the bias out."""
    layer = nn.Linear(*node.weight.shape[::-1])
    layer.load_state_dict({"weight": torch.tensor(node.weight), "bias": torch.tensor(node.bias)})
    return layer


def conv1d(node: nir.Conv1d) -> nn.Module:
    layer = nn.Conv1d(
        *node.weight.shape[1::-1],
        node.weight.shape[2],
        int(node.stride),
        int(node.padding),
        int(node.dilation),
    )
    layer.load_state_dict({"weight": torch.tensor(node.weight), "bias": torch.tensor(node.bias)})
    return layer


@torch.no_grad()
def simulate(path: str, x: np.ndarray, timesteps: int, honour: bool = True) -> np.ndarray:
    modules: dict[Any, Any] = {
        nir.IF: lambda node: neurons(node, honour),
        nir.Scale: Scale,
        nir.Affine: affine,
        nir.Conv1d: conv1d,
        nir.Flatten: lambda node: nn.Flatten(),
    }
    network = nirtorch.nir_to_torch(nir.read(path), modules)
    return np.mean([network(torch.from_numpy(x))[0].numpy() for _ in range(timesteps)], 0)


@click.command(help=__doc__)
@click.argument("snn")
@click.argument("exported")
@click.argument("data")
@click.option("--limit", default=200)
def main(snn: str, exported: str, data: str, limit: int) -> None:
    sim = na_compiler.Simulator(snn)
    shape = na_compiler.inspect(snn)["inputs"][0]["shape"][1:]
    x, labels = na_compiler.Data(data, limit=limit).arrays(shape)
    ours = sim.run(x)[0]
    print(f"na-compile: top-1 {(ours.argmax(1) == labels).mean():.1%}")
    for honour in (False,) if "reset" in na_compiler.inspect(snn)["options"] else (True, False):
        theirs = np.concatenate(
            [
                simulate(exported, part, sim.timesteps, honour)
                for part in np.array_split(x, 1 + len(x) // 40)
            ]
        )
        print(
            f"{'with' if honour else 'without'} the metadata: top-1 "
            f"{(theirs.argmax(1) == labels).mean():.1%}, "
            f"same class {(theirs.argmax(1) == ours.argmax(1)).mean():.1%}, "
            f"outputs within 1e-4 {(np.abs(theirs - ours).max(1) < 1e-4).mean():.1%}"
        )


if __name__ == "__main__":
    main()
