"""How far each layer of neurons is from the activation that it stands for."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from itertools import chain

import numpy as np

from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays
from na_compiler.passes.analysis.checking import evaluate
from na_compiler.passes.analysis.graph import Request
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.passes.fitting.segments import Segments
from na_compiler.passes.pipeline import front, front_end
from na_compiler.runtime.simulator import Simulator
from na_compiler.spiking.layer_names import meaningful_names
from na_compiler.spiking.network import Network, step_weights
from na_compiler.spiking.options import Options


def layer_errors(
    network: Network,
    simulator: Simulator,
    ann: ModelFile,
    samples: Iterable[Arrays],
    pools_first: bool,
) -> list[float]:
    """Per layer, |what it has sent - the activation| / |the activation|, over the samples."""
    options = Options(maxpool="max", coding=network.coding.name)
    order = CompileInput(ann, Request(options, takes_float=True, chose_maxpool=not pools_first))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        c = front(order, list(chain(*front_end(options))))
    segments, sums = Segments(c, []), np.zeros((len(network.layers), 2))
    names = meaningful_names(c.snapshot().ops, [op.name for op in segments.layers])
    for feeds in samples:
        values, source = dict(feeds), {}
        for i, x in segments.walk(values):
            op = segments.layers[i]
            source[names.get(op.name, op.name)] = values[op.output] = evaluate(c, op, [x])[0]
        spikes = simulator.record(feeds).spikes
        for total, layer, op in zip(sums, network.layers, network.neurons, strict=True):
            x, train = source[layer.name], spikes[layer.name]
            if layer.spike_value is None:  # Its spikes add up from a rest, in thresholds.
                rest, threshold = network.constants_of(op)[1:3]
                sent = rest + train.sum(0).reshape(x.shape) * threshold
            else:
                weights = step_weights(len(train), network.skipped)
                sent = network.coding.decode(train, layer.levels, weights) * layer.spike_value
            total += np.square(sent - x).sum(), np.square(x).sum()
    return np.sqrt(sums[:, 0] / (sums[:, 1] + 1e-30)).tolist()
