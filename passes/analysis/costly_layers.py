"""The first and the last layers of a graded network that are cheaper without neurons.

A depthwise layer does a few products for each input. A neuron on that input, and the operators
around it, cost more than that at every step. Only at either end of the network does it pay to leave
them out, since a layer there can run once. In the middle it would run in full at every step.
"""

from __future__ import annotations

import math

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.work import float_operations
from na_compiler.passes.analysis.graph import (
    Compilation,
    example_shapes,
    multiply_accumulates,
    to_op,
)

_ADDITION = 0.2
"""The energy of an addition, in multiply-accumulates."""
_SPIKES_PER_SYNAPSE = 1.5
_SMALLEST, _MOST_LEFT_OUT, _WORTH = 10**7, 0.5, 0.03
"""Layers are left out only in a model of at least _SMALLEST multiply-accumulates, up to a share
_MOST_LEFT_OUT of them, and if that saves a share _WORTH of the energy."""


def costly_end_layers(c: Compilation, products: list[gs.Node], varying: set[str]) -> set[str]:
    work = np.array(list(map(multiply_accumulates, products)))
    grouped = any(node.attrs.get("group", 1) > 1 for node in products)
    if not (grouped and c.request.takes_float and work.sum() > _SMALLEST):
        return set()
    steps, places = c.options.nominal_timesteps, {node.name: i for i, node in enumerate(products)}
    savings, at = work * (_SPIKES_PER_SYNAPSE * _ADDITION - 1), 0
    for node in c.graph.nodes:
        shapes, at = example_shapes(node), places.get(node.name, at)
        if len(shapes) < len({t.name for t in (*node.inputs, *node.outputs) if t.name}):
            continue
        if node.name in places:
            savings[at] += steps * (1 + _ADDITION) * math.prod(shapes[node.inputs[0].name])
        elif node.outputs[0].name in varying and node.op != "BatchNormalization":
            savings[at] += (steps - 1) * float_operations(to_op(node), shapes)
    # Layers first..last keep their neurons.
    saved, kept = (np.cumsum([0, *x]) for x in (savings, work))
    spent = np.where(
        kept - kept[:, None] >= (1 - _MOST_LEFT_OUT) * kept[-1], saved - saved[:, None], np.inf
    )
    first, last = np.unravel_index(spent.argmin(), spent.shape)
    if spent[1, -1] - spent[first, last] < _WORTH * kept[-1]:
        return set()
    return {node.name for node in (*products[:first], *products[last:])}
