"""A NIR graph, simulated from NIR's definitions and our documented metadata alone."""

import graphlib

import nir
import numpy as np
import torch
from torch.nn import functional as F


def simulate(path, x, steps):
    """The mean of each output."""
    graph, membranes, means = nir.read(path), {}, {}
    sources = {key: [a for a, b in graph.edges if b == key] for key in graph.nodes}
    for _ in range(steps):
        values = {}
        for key in graphlib.TopologicalSorter(sources).static_order():
            node = graph.nodes[key]
            y = x if isinstance(node, nir.Input) else sum(values[k] for k in sources[key])
            if isinstance(node, nir.IF):
                v = membranes.get(key, node.metadata.get("v_initial", 0)) + node.r * y
                subtracts = node.metadata.get("reset") == "subtract"
                y = np.float32(v >= node.v_threshold if subtracts else v > node.v_threshold)
                if most := node.metadata.get("max_spikes"):
                    y = np.float32(np.clip(np.floor(v / node.v_threshold), 0, most))
                membranes[key] = v - y * node.v_threshold if subtracts else v * (1 - y)
            elif isinstance(node, nir.Output):
                means[key] = means.get(key, 0) + y / steps
            values[key] = linear(node, y)
    return [means[key] for key in sorted(means)]


def linear(node, y):
    def sizes(*values):
        return [np.ravel(value).tolist() for value in values]

    if isinstance(node, nir.Conv2d):
        tensors = map(torch.tensor, (y, node.weight, node.bias))
        return F.conv2d(*tensors, *sizes(node.stride, node.padding, node.dilation)).numpy()
    if isinstance(node, nir.SumPool2d):
        window = sizes(node.kernel_size, node.stride)
        return F.avg_pool2d(torch.tensor(y), *window, divisor_override=1).numpy()
    if isinstance(node, nir.Affine):
        return y @ node.weight.T + node.bias
    if isinstance(node, nir.Flatten):
        return y.reshape(len(y), -1)
    return y * node.scale if isinstance(node, nir.Scale) else y
