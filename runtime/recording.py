"""Every spike and membrane of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from na_compiler.graphs.oplist import Arrays, fixed_batch, length, padded_batches
from na_compiler.operators import execute
from na_compiler.spiking.network import TIMESTEPS, Network


@dataclass
class Recording:
    """Arrays are [T, samples, ...], by layer name. Membranes are in thresholds, after reset."""

    spikes: dict[str, np.ndarray]
    membranes: dict[str, np.ndarray]
    outputs: list[np.ndarray]
    """The answer so far, after each step."""


def stacked(frames: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.stack([frame[name] for frame in frames]) for name in frames[0]}


def record_single_pass(
    network: Network, feeds: Arrays, steps: int, outputs: list[np.ndarray]
) -> Recording:
    """Each layer has its whole charge before it starts. Its steps are those in which it fires."""
    tiles = []
    for tile, count in padded_batches(feeds, length(feeds), fixed_batch(network.inputs)):
        values = network.constants | tile | {TIMESTEPS: np.array(steps)}
        names = [name for op in network.neurons for name in (op.inputs[0], op.output)]
        found = execute.run([*network.once, *network.step], values, names, network.opset)
        values.update(zip(names, found, strict=True))
        fired = (
            network.neuron.spike_train(values[op.output], [values[t] for t in op.inputs], steps)
            for op in network.neurons
        )
        tiles.append([[x[:, :count] for x in both] for both in fired])
    spikes, membranes = (
        {
            op.name: np.concatenate([t[i][which] for t in tiles], 1)
            for i, op in enumerate(network.neurons)
        }
        for which in (0, 1)
    )
    return Recording(spikes, membranes, [np.stack([y] * steps) for y in outputs])
