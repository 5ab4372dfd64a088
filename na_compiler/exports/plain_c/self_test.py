"""Made-up samples and their outputs, with which a user can prove the build on their own board."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node
from na_compiler.graphs.oplist import Port, needed
from na_compiler.operators import execute
from na_compiler.runtime.engines.numpy_engine import NumpyEngine
from na_compiler.runtime.protocol import Job
from na_compiler.spiking.network import TOP_CODE, Network, statics_of

_PATCHES, _SPREAD, _OWN = (1, 2, 4, 8, 16), 50, 0.4
"""A sample is random patches of all these sizes, as a photograph has. This is the standard
deviation of its bytes, and how much its channels differ."""


def made_up_samples(circuit: Circuit, codes: Node, count: int) -> np.ndarray:
    rng, (channels, height, width) = np.random.default_rng(0), codes.shape
    maps = np.zeros((count, *codes.shape))
    for size in _PATCHES:
        shape = height // size + 1, width // size + 1
        patches = rng.normal(0, 1, (count, 1, *shape)) + rng.normal(
            0, _OWN, (count, channels, *shape)
        )
        maps += size**0.5 * patches.repeat(size, 2).repeat(size, 3)[..., :height, :width]
    maps -= maps.mean((1, 2, 3), keepdims=True)
    maps = np.rint(np.clip(TOP_CODE / 2 + maps * _SPREAD / (maps.std() or 1), 0, TOP_CODE))
    return codes.layout.to_tensor(maps, circuit.probe.shapes[codes.tensor]).astype(np.float32)


def from_codes(network: Network, codes: Node) -> Network:
    """The network from its input's codes to its readouts."""
    once = needed(network.once, statics_of(network, network.step), [codes.tensor])
    inputs = [Port(codes.tensor, np.dtype(np.float32))]
    return replace(network, inputs=inputs, once=once, tail=[], outputs=[])


def sample_and_outputs(circuit: Circuit, codes: Node) -> tuple[np.ndarray, np.ndarray]:
    """A sample's bytes, and the outputs that the compiled file's own operators give for it."""
    network, shape = circuit.network, circuit.probe.shapes[codes.tensor]
    sample = np.broadcast_to(made_up_samples(circuit, codes, 1), shape)
    run = NumpyEngine(from_codes(network, codes), circuit.probe).start(
        {codes.tensor: sample}, Job()
    )
    given, names = run.advance(network.timesteps), [port.name for port in network.outputs]
    outputs = execute.run(
        needed(network.tail, names), network.constants | given, names, network.opset
    )
    flat = np.concatenate([y[0].reshape(-1).astype(np.float32) for y in outputs])
    return sample[0].astype(np.uint8), flat
