"""What training needs to know of an ONNX graph: its front end, and where its channels lie."""

from __future__ import annotations

import math

import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.affine import channel_axis, is_layer
from na_compiler.passes.analysis.graph import (
    Compilation,
    downstream,
    example_shape,
    has_weights,
    is_neurons,
    producer,
    upstream,
)

_RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze")


def front_end(c: Compilation) -> set[str]:
    """The nodes before the layers that feed the first neurons, such as a DFT and a mel filter."""
    spiking = downstream(c.graph.nodes, is_neurons)
    pending = [node.inputs[0] for node in c.neurons() if node.inputs[0].name not in spiking]
    first_layers, seen = set(), set()
    while pending:
        if (node := producer(pending.pop())) is not None and node.name not in seen:
            seen.add(node.name)
            if has_weights(node):
                first_layers.add(node.name)
            else:
                pending += node.inputs
    before = upstream(c.graph.nodes, lambda node: node.name in first_layers)
    return {n.name for n in c.graph.nodes if any(t.name in before for t in n.outputs)} - seen


def channel_axes(c: Compilation) -> dict[str, int]:
    """For each tensor in which some layer's output channels still have an axis, that axis."""
    axes: dict[str, int] = {}
    for node in c.graph.nodes:
        source = next((t for t in node.inputs if t.name in axes), None)
        for output in (t for t in node.outputs if t.shape is not None):
            if is_layer(node):
                axes[output.name] = channel_axis(node) % len(output.shape)
            elif source and (axis := _moved(node, source, output, axes[source.name])):
                axes[output.name] = axis
    return {name: axis for name, axis in axes.items() if axis}


def _moved(node: gs.Node, source: gs.Tensor, output: gs.Tensor, axis: int) -> int | None:
    before, after = example_shape(source), example_shape(output)
    if node.op == "Transpose":
        return list(node.attrs.get("perm", range(len(before))[::-1])).index(axis)
    if node.op not in _RESHAPES and len(before) == len(after):
        return axis
    same = (
        i
        for i, size in enumerate(after)
        if size == before[axis] and math.prod(after[:i]) == math.prod(before[:axis])
    )
    return next(same, None)
