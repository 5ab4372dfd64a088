"""Refitting a layer's weights and bias, by ridge regression, to the spikes that it really gets."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.windows import Window
from na_compiler.passes.analysis.affine import is_layer, set_input
from na_compiler.passes.analysis.graph import value
from na_compiler.passes.fitting.sweep import Sweep

_MAX_INPUTS = 4608
"""The most inputs of one filter. Past this the regression is too large, and only the bias is
fitted."""
_MAX_ROWS = 2**17


def fit_weights(sweep: Sweep, node: gs.Node, chunks: int) -> None:
    """Make the layer's mean output over time as close as it can be to the source's."""
    if not is_layer(node) or node.op not in ("Conv", "Gemm"):
        return
    weight, bias = node.inputs[1].values, value(node, 2)
    groups = node.attrs.get("group", 1)
    filters = weight.reshape(groups, len(weight) // groups, -1)
    is_biased = sweep.has_biases or bias is not None
    inputs, targets = sweep.spiking[node.inputs[0].name], sweep.source[node.outputs[0].name]
    other = _skip_connection(sweep, node.outputs[0])
    width, rng = filters.shape[2], np.random.default_rng(0)
    rows = min(_MAX_ROWS, 2**27 // (width * groups)) // chunks + 1
    xs, ys = [], []
    for i in range(chunks):
        x, y = inputs.mean(i, sweep.weights), targets[i][0]
        if other:
            y = y + sweep.source[other][i][0] - sweep.spiking[other].mean(i, sweep.weights)
        places = (len(y), *y.shape[2:])
        chosen = np.sort(rng.choice(math.prod(places), min(rows, math.prod(places)), replace=False))
        n, *at = np.unravel_index(chosen, places)
        index: Any = (n, slice(None), *at)
        taps = (
            Window.of(node.attrs, x.shape[2:], weight.shape[2:]).taps(x)
            if node.op == "Conv"
            else [x]
        )
        xs.append(np.stack([tap[index] for tap in taps], -1).reshape(len(n), groups, width))
        ys.append(y[index].reshape(len(n), groups, -1))
    x, y = np.concatenate(xs).transpose(1, 0, 2), np.concatenate(ys).transpose(1, 0, 2)
    x_mean, y_mean = (a.mean(1, keepdims=True, dtype=np.float64).astype(np.float32) for a in (x, y))
    if is_biased:
        x -= x_mean
        y -= y_mean
    if width <= _MAX_INPUTS:
        gram = (x.mT @ x).astype(np.float64)
        # The fewer rows there are for each weight, the closer the weights stay to the source's.
        ridge = np.trace(gram, axis1=1, axis2=2) / width * (0.01 + 4 * width / x.shape[1]) + 1e-12
        change = np.linalg.solve(
            gram + ridge[:, None, None] * np.eye(width), x.mT @ (y - x @ filters.mT)
        )
        filters = (filters + change.mT).astype(np.float32)
    set_input(sweep.c, node, 1, filters.reshape(weight.shape))
    if is_biased:
        set_input(sweep.c, node, 2, (y_mean - x_mean @ filters.mT).reshape(-1))


def _skip_connection(sweep: Sweep, output: gs.Tensor) -> str | None:
    """The tensor that is added to `output`, whose error the layer can make up for too."""
    reader = sweep.c.only_reader(output)
    if reader is None or reader.op != "Add":
        return None
    known = (t for t in reader.inputs if t is not output and t.name in sweep.spiking)
    return next((t.name for t in known if t.shape == output.shape), None)
