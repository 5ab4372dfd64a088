"""A sample and its outputs, with which a user can prove the build on their own board."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node
from na_compiler.graphs.oplist import Port, needed
from na_compiler.operators import execute
from na_compiler.runtime.engines.numpy_engine import NumpyEngine
from na_compiler.runtime.protocol import Job
from na_compiler.spiking.network import TOP_CODE, statics_of

_PATCH, _NOISE = 4, 16
"""The sample is random patches of this size with a little noise, so that most layers respond."""


def sample_and_outputs(
    circuit: Circuit, codes: Node, results: Sequence[Node]
) -> tuple[np.ndarray, np.ndarray]:
    """The sample's bytes, and the `results` that the compiled file's own operators give for it."""
    network, rng, (channels, height, width) = circuit.network, np.random.default_rng(0), codes.shape
    patches = rng.uniform(0, TOP_CODE, (channels, height // _PATCH + 1, width // _PATCH + 1))
    smooth = patches.repeat(_PATCH, 1).repeat(_PATCH, 2)[:, :height, :width]
    maps = np.rint(np.clip(smooth + rng.normal(0, _NOISE, codes.shape), 0, TOP_CODE))
    shape = circuit.probe.shapes[codes.tensor]
    sample = np.broadcast_to(codes.layout.to_tensor(maps[None], shape), shape).astype(np.float32)
    once = needed(network.once, statics_of(network, network.step), [codes.tensor])
    cut = replace(
        network, inputs=[Port(codes.tensor, sample.dtype)], once=once, tail=[], outputs=[]
    )
    means = (
        NumpyEngine(cut, circuit.probe)
        .start({codes.tensor: sample}, Job())
        .advance(network.timesteps)
    )
    names = [node.tensor for node in results]
    outputs = execute.run(
        needed(network.tail, names), network.constants | means, names, network.opset
    )
    return sample[0].astype(np.uint8), np.concatenate([y[0].reshape(-1) for y in outputs])
