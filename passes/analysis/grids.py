"""Recognises weights that the source quantized, and finds their quantization step (the unit)."""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import Compilation, has_weights, is_neurons, upstream

HARMLESS_BITS = 7
"""With this many bits or more, rounding weights a second time costs next to nothing."""
_FIXED_POINT_BITS = 15
_TOLERANCE = 2e-4
"""How far, in units, a weight may be off its grid. Folding scales into float32 weights moves them.
"""
_FEWEST_WEIGHTS, _TRIED_WEIGHTS = 3, 32
"""The fewest weights in a row that can show a grid, and the most that are tried."""


def is_fixed_point(c: Compilation) -> bool:
    """True if most layers before quantizers have few bits, in units of a power of two.

    Such a model's sums are exact in float32, and so they often lie exactly on a tie.
    """
    rounded = upstream(c.graph.nodes, lambda node: operator(node.op).rounds)
    layers = (n for n in c.graph.nodes if has_weights(n) and n.outputs[0].name in rounded)
    weights = [t.values for n in layers for t in n.inputs[:2] if isinstance(t, gs.Constant)]
    return 0 < len(weights) <= 2 * sum(map(_has_few_bits, weights))


def _has_few_bits(weight: np.ndarray) -> bool:
    some = weight.reshape(-1)[:: weight.size // 4096 + 1].astype(np.float64)
    codes = np.ldexp(some, _FIXED_POINT_BITS - np.frexp(np.abs(some).max(initial=0))[1])
    return bool((codes == np.rint(codes)).all())


def before_narrow_grids(c: Compilation) -> set[str]:
    """The layers of neurons that need one threshold for all their channels, by name.

    A threshold is folded into the weights that read its spikes. So one for each channel would take
    weights of few bits, such as binary ones, off their grid.
    """
    if (c.options.weight_bits or HARMLESS_BITS) >= HARMLESS_BITS:
        return set()
    read: set[str] = set()
    for node in reversed(c.graph.nodes):
        if node.name in c.on_grid:
            mixes_channels = node.op != "Conv" or node.inputs[1].shape[1] > 1
            read.update([node.inputs[0].name] if mixes_channels else [])
        elif not (has_weights(node) or is_neurons(node)) and any(
            tensor.name in read for tensor in node.outputs
        ):
            read.update(tensor.name for tensor in node.inputs)
    return {node.name for node in c.neurons() if node.outputs[0].name in read}


def grid_units(rows: np.ndarray, bits: int) -> np.ndarray | None:
    """For each row, the coarsest unit in which it has signed integers of at most so many bits.

    None if some row has no such unit. The lowest integer has no positive twin, so a row that needs
    one gets a negative unit. A row of zeros gets 0.
    """
    if rows.shape[1] < _FEWEST_WEIGHTS:
        return None
    counts, units = np.arange(1, 2 ** (bits - 1) + 1), np.zeros(len(rows), np.float32)
    for i, row in enumerate(rows):
        if not (largest := np.abs(row).max()):
            continue
        tried = row[np.flatnonzero(row)[:_TRIED_WEIGHTS]] / largest
        possible = counts[_are_integers(counts[:, None] * tried)]
        count = next((n for n in possible if _are_integers(row * (n / largest))), None)
        needs_twin = count == counts[-1] and row.max() > largest * (1 - 0.5 / count)
        if count is None or (needs_twin and row.min() < -largest * (1 - 0.5 / count)):
            return None
        units[i] = largest / count * (-1 if needs_twin else 1)
    return units


def _are_integers(codes: np.ndarray) -> np.ndarray:
    return np.abs(codes - np.rint(codes)).max(-1) <= _TOLERANCE
