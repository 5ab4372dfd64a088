"""Carrying a scale through an operator that only adds, removes or reorders axes."""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.graph import value


def changes_axes(node: gs.Node) -> bool:
    """True for a Transpose, Squeeze or Unsqueeze that names its axes."""
    if node.op == "Transpose":
        return "perm" in node.attrs
    return node.op in ("Squeeze", "Unsqueeze") and value(node, 1) is not None


def after_axes(node: gs.Node, scale: np.ndarray) -> np.ndarray:
    """A scale that broadcasts to the node's input, laid out for its output."""
    return _moved(node, np.array(scale, ndmin=len(node.inputs[0].shape)), True)


def before_axes(node: gs.Node, scale: np.ndarray) -> np.ndarray:
    """A scale that broadcasts to the node's output, laid out for its input."""
    return _moved(node, np.array(scale, ndmin=len(node.outputs[0].shape)), False)


def _moved(node: gs.Node, scale: np.ndarray, forwards: bool) -> np.ndarray:
    if node.op == "Transpose":
        return scale.transpose(node.attrs["perm"] if forwards else np.argsort(node.attrs["perm"]))
    axes = tuple(node.inputs[1].values.flat)
    removes = (node.op == "Squeeze") == forwards
    return scale.squeeze(axes) if removes else np.expand_dims(scale, axes)
