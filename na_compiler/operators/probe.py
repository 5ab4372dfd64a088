"""The shape and type of every tensor of a compiled network, found by running one step of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from na_compiler import limits
from na_compiler.errors import OptionError, blaming_the_data
from na_compiler.graphs.oplist import Arrays, Op, batched_inputs, fixed_batch, last_uses, length
from na_compiler.operators import execute
from na_compiler.spiking.network import TIMESTEPS, Network


class Probe:
    """The shape and type of every tensor, from running one step of one batch in NumPy."""

    def __init__(self, network: Network, feeds: Arrays) -> None:
        values = {**network.constants, **feeds, TIMESTEPS: np.array(network.timesteps)}
        self.batch = length(feeds)
        self.regular = not network.coding.takes_any_model
        """True if a tensor that starts with the batch size can be taken to hold the samples."""
        self.shapes = {name: array.shape for name, array in values.items()}
        self.dtypes = {name: array.dtype for name, array in values.items()}
        spikes = {op.output for op in network.neurons}
        means = [Op("Identity", [x], [mean]) for mean, x in network.readouts.items()]
        ops = [*network.once, *network.step, *means, *network.tail]
        fired = 0.0
        for op, spent in zip(ops, last_uses(ops), strict=True):
            with blaming_the_data():
                results = execute.evaluate(op, [values.get(t) for t in op.inputs], network.opset)
            for name, array in zip(op.outputs, results, strict=True):
                values[name], self.shapes[name], self.dtypes[name] = array, array.shape, array.dtype
            fired += float(results[0].sum()) if op.output in spikes else 0
            for name in spent:
                del values[name]
        self.neurons = sum(self.size(name) for name in spikes)
        self.rate = fired / self.batch / self.neurons

    def size(self, name: str) -> int:
        """The number of the tensor's elements for one sample."""
        return int(np.prod(self.shapes[name])) // self.batch


def probe_of(network: Network) -> Probe | None:
    """A probe of the network, or None if an input has a free size other than the batch."""
    if not all(
        port.shape is not None and all(isinstance(d, int) for d in port.shape[1:])
        for port in network.inputs
    ):
        return None
    batched = batched_inputs(network.inputs)
    batch, feeds = fixed_batch(batched) or 1, {}
    for port in (*batched, *network.inputs):  # The first one gives the probe its batch.
        feeds[port.name] = np.zeros(
            [d if isinstance(d, int) else batch for d in port.shape or ()], port.dtype
        )
    return Probe(network, feeds)


def with_sizes(network: Network, sizes: Mapping[str, Sequence[int]]) -> Network:
    """A copy of the network whose inputs have these shapes. The batch size stays as it is."""
    if unknown := set(sizes) - {port.name for port in network.inputs}:
        names = ", ".join(port.name for port in network.inputs)
        raise OptionError(f"--input-shape names '{min(unknown)}', but the inputs are {names}")
    for port in (port for port in network.inputs if port.name in sizes):
        if excess := limits.sample_excess(sizes[port.name][1:], port.dtype.itemsize):
            raise OptionError(f"--input-shape gives '{port.name}' {excess}; name smaller sizes")
    inputs = [
        replace(p, shape=(*(p.shape or (1,))[:1], *sizes[p.name][1:])) if p.name in sizes else p
        for p in network.inputs
    ]
    return replace(network, inputs=inputs)
