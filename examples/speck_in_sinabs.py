"""Load a NIR export into sinabs' DynapcnnNetwork, and hold its output spikes against ours.

The network is then ready for `network.to("speck2fdevkit:0")`. This script runs no chip.
"""

from __future__ import annotations

import importlib.util
import sys
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock

import click
import nir
import numpy as np
import torch

import na_compiler as na

_DRIVER = [f"samna.{chip}" for chip in ("dynapcnn", "speck2e", "speck2f")]
_DRIVER += ["samna", "samnagui", *(f"{name}.configuration" for name in _DRIVER)]


def import_sinabs() -> Any:
    """sinabs imports the chip's driver, samna, although its simulator never calls it."""
    for package, names in (("samna", _DRIVER), ("pbr", ["pbr", "pbr.version"])):
        if package not in sys.modules and importlib.util.find_spec(package) is None:
            sys.modules.update({name: MagicMock() for name in names})
    import sinabs.backend.dynapcnn

    return sinabs


def for_speck(path: Path) -> Any:
    sinabs, graph = import_sinabs(), nir.read(path)
    loaded, layers = dict(sinabs.from_nir(graph, batch_size=1).named_children()), []
    for name in sorted(graph.nodes)[1:-1]:  # The names are in the order of the layers.
        layer = loaded[name]
        if isinstance(layer, sinabs.layers.IAF):  # NIR has a threshold for each neuron.
            threshold = torch.tensor(graph.nodes[name].v_threshold.max())
            layer = sinabs.layers.IAFSqueeze(
                batch_size=1, spike_threshold=threshold, min_v_mem=-threshold
            )
        elif getattr(layer, "bias", None) is not None and not layer.bias.any():
            layer.bias = None
        layers.append(layer)
    (shape,) = graph.input_type.values()
    # The weights are integers already, so sinabs need not round them again.
    return sinabs.backend.dynapcnn.DynapcnnNetwork(
        torch.nn.Sequential(*layers), tuple(shape.tolist()), batch_size=1, discretize=False
    )


@click.command(help=__doc__)
@click.argument("model", type=Path)
@click.argument("data", type=Path)
@click.option("-o", "--output", type=Path, default=Path("snn.nir"), help="The export to write.")
@click.option("-T", "--timesteps", default=150, help="The frames of a recording.")
@click.option("--limit", default=20, help="The recordings to run.")
def main(model: Path, data: Path, output: Path, timesteps: int, limit: int) -> None:
    na.export_nir(model, output, reader="sinabs")
    network, ours = for_speck(output), na.Simulator(model)
    shape = na.inspect(model)["inputs"][0]["shape"][-3:]
    spikes = differing = 0
    for frames in na.Data(data, limit=limit).frames(shape, timesteps):
        *_, wanted = ours.record(frames[None]).spikes.values()
        import_sinabs().reset_states(network)
        with torch.no_grad():
            found = network(torch.from_numpy(frames)).numpy().reshape(wanted.shape)
        spikes, differing = spikes + wanted.sum(), differing + np.abs(found - wanted).sum()
    print(f"{differing:.0f} of {spikes:.0f} output spikes differ")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
