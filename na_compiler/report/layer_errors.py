"""How far each layer of neurons is from the activation that it stands for."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np

from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays
from na_compiler.passes.analysis.checking import run_ops
from na_compiler.passes.analysis.graph import Request
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.passes.fitting.segments import Segments
from na_compiler.passes.pipeline import FRONT_END, GRADED_FRONT_END, front
from na_compiler.runtime.simulator import Simulator
from na_compiler.spiking.network import Network, step_weights
from na_compiler.spiking.neurons.phase import levels_in
from na_compiler.spiking.options import Options


def layer_errors(
    network: Network,
    simulator: Simulator,
    ann: ModelFile,
    samples: Iterable[Arrays],
    pools_first: bool,
) -> list[float]:
    """Per layer, |what it has sent - the activation| / |the activation|, over the samples."""
    graded = network.neuron.on_totals
    options = Options(maxpool="max", coding=network.neuron.coding)
    order = CompileInput(ann, Request(options, takes_float=True, chose_maxpool=not pools_first))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        c = front(order, GRADED_FRONT_END if graded else FRONT_END)
    graph = c.snapshot()
    nodes, sums = c.neurons(), np.zeros((len(network.layers), 2))
    segments = Segments(c, []) if graded else None
    names = [network.renamed.get(node.name, node.name) for node in nodes]
    for feeds in samples:
        if segments:
            activations = [x for _, x in segments.walk(dict(feeds))]
        else:
            wanted = [node.outputs[0].name for node in nodes]
            activations = run_ops(c, graph.ops, graph.constants | feeds, wanted)
        source = dict(zip(names, activations, strict=True))
        spikes = simulator.record(feeds).spikes
        for total, layer, op in zip(sums, network.layers, network.neurons, strict=True):
            x, train = source[layer.name], spikes[layer.name]
            if graded:
                rest, threshold = (network.constants[name] for name in op.inputs[1:3])
                sent = rest + train.sum(0).reshape(x.shape) * threshold
            elif network.neuron.coding == "phase":
                codes = np.tensordot(2.0 ** np.arange(len(train))[::-1], train, 1)
                sent = codes / levels_in(len(train), layer.levels) * layer.spike_value
            else:
                sent = np.tensordot(step_weights(len(train), network.skipped), train, 1)
                sent = sent * layer.spike_value
            total += np.square(sent - x).sum(), np.square(x).sum()
    return np.sqrt(sums[:, 0] / (sums[:, 1] + 1e-30)).tolist()
