"""The range of the 256 levels to which `--integer-input` rounds a tensor.

The source's own quantizer decides it, if there is one. Otherwise it is measured, for the whole
tensor or, where its channels or columns have units of their own, for each of those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.data import Data
from na_compiler.errors import DataError
from na_compiler.graphs.oplist import Arrays, compact, needed, padded_batches
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.checking import evaluate, run_ops
from na_compiler.passes.analysis.graph import (
    NEURONS,
    Compilation,
    FreeSize,
    downstream,
    example_shape,
    has_weights,
    to_op,
    value,
)
from na_compiler.passes.fitting.outliers import without_outliers
from na_compiler.passes.fitting.segments import in_batches
from na_compiler.spiking.network import TOP_CODE
from na_compiler.spiking.options import SEQUENCE

VIEWS = ("Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze")
_SAMPLES, _TRIED_SAMPLES = 2048, 16
_FINE_ENOUGH, _WORTH_IT = 0.02, 2
"""One range serves all if its rounding moves the first layer by less than this share of its spread.
Finer ranges must divide that error by this much."""
_MANY_VALUES, _MARGIN, _WIDEST_MARGIN = 2000, 6, 0.4
"""A range that was measured on fewer values than this is widened at either end, by a share of
_MARGIN over the root of their number."""


class Range(NamedTuple):
    """The values of the lowest and of the highest level. Both broadcast to the tensor."""

    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(low: object, high: object) -> Range:
        ends = np.broadcast_arrays(*(compact(np.asarray(end, np.float64)) for end in (low, high)))
        return Range(*(end.reshape(()) if end.size == 1 else end for end in ends))


class SourceQuantizer(NamedTuple):
    range: Range
    levels: int


def source_quantizer(c: Compilation, x: gs.Tensor, region: list[gs.Node]) -> SourceQuantizer | None:
    """The quantizer in `region` that reads `x` through views and a normalisation, if there is one.
    Its range is given in the units and the layout of `x`."""
    shape = example_shape(x)
    places = np.arange(np.prod(shape)).reshape(shape)
    gain, offset, names = np.ones(shape), np.zeros(shape), {node.name for node in region}
    while (node := c.only_reader(x)) is not None and node.name in names:
        constant, x = value(node, 1), node.outputs[0]
        if node.op == "QuantizeLinear" and constant is not None and gain.all():
            codes, zero = np.iinfo(x.dtype), value(node, 2)
            levels = np.array([codes.min, codes.max]) - (0 if zero is None else int(zero.item()))
            ends = np.empty((2, places.size))
            ends[:, places] = [(level * constant.item() - offset) / gain for level in levels]
            found = Range.of(*np.sort(ends, 0).reshape(2, *shape))
            return SourceQuantizer(found, codes.max - codes.min)
        if node.op in VIEWS and all(value(node, i) is not None for i in range(1, len(node.inputs))):
            parameters = [tensor.values for tensor in node.inputs[1:]]
            places, gain, offset = (
                evaluate(c, to_op(node), [each, *parameters])[0] for each in (places, gain, offset)
            )
        elif node.op == "Mul" and constant is not None:
            gain, offset = gain * constant, offset * constant
        elif node.op == "Add" and constant is not None:
            offset = offset + constant
        else:
            break
    return None


def measured_range(c: Compilation, x: gs.Tensor, data: Data) -> Range:
    graph = c.snapshot()
    ops, free = needed(graph.ops, [x.name]), _free_axes(x)

    def extremes(feeds: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        if c.options.form == SEQUENCE:  # Each frame is rounded, and not their mean.
            frames = zip(*(given.swapaxes(0, 1) for given in feeds.values()), strict=True)
            every = [dict(zip(feeds, each, strict=True)) for each in frames]
        else:
            every = [feeds]
        y = np.concatenate([run_ops(c, ops, graph.constants | f, [x.name])[0] for f in every])
        low, high = y.min(free, keepdims=True), y.max(free, keepdims=True)
        few = len(np.unique(y.flat[: 2**12])) <= TOP_CODE + 1
        return low, high, np.unique(y) if few else np.array([np.nan]), y.size

    samples = without_outliers(c, c.fitted(data).evenly(_SAMPLES))
    given = samples if c.options.form != SEQUENCE else samples.frames()
    lows, highs, values, sizes = zip(*in_batches(c, given, extremes, "input range"), strict=True)
    low, high = np.min(lows, 0).astype(np.float64), np.max(highs, 0).astype(np.float64)
    if not 0 < high.max() - low.min() < np.inf:
        raise DataError(
            f"{samples.label}: gives '{x.name}' the range {low.min():g} to {high.max():g}, which "
            "cannot be rounded; give other samples, or --integer-input LO,HI"
        )
    feeds = next(padded_batches(samples.spread(_TRIED_SAMPLES), _TRIED_SAMPLES, c.batch))[0]
    axes = _axes_with_units(c, x, low, high, feeds)
    if not axes and (grid := _on_grid(np.unique(np.concatenate(values)))):
        return grid
    low, high = _along(axes, low, high)
    count = sum(sizes) / low.size
    margin = (high - low) * (
        min(_MARGIN / count**0.5, _WIDEST_MARGIN) if count < _MANY_VALUES else 0
    )
    return Range.of(np.where(low == 0, 0, low - margin), high + margin)


def _free_axes(x: gs.Tensor) -> tuple[int, ...]:
    return tuple(i for i, size in enumerate(x.shape) if not i or isinstance(size, FreeSize))


def _along(axes: tuple[int, ...], low: np.ndarray, high: np.ndarray) -> Range:
    """A range for each place along `axes`. One that never varied gets room for its own size."""
    others = tuple(set(range(low.ndim)) - set(axes))
    low, high = low.min(others, keepdims=True), high.max(others, keepdims=True)
    spans = high - low
    room = np.where(low != 0, np.abs(low), spans[spans > 0].min(initial=spans.max() or 1))
    return Range(low, np.where(spans > 0, high, low + room))


def _axes_with_units(
    c: Compilation, x: gs.Tensor, low: np.ndarray, high: np.ndarray, feeds: Arrays
) -> tuple[int, ...]:
    """The axes along which the range should vary, by what its rounding does to the first layers."""
    after = downstream(c.graph.nodes, lambda node: any(t is x for t in node.inputs))
    later = downstream(c.graph.nodes, lambda n: has_weights(n) and n.outputs[0].name in after)
    layers = [
        node
        for node in c.graph.nodes
        if is_layer(node) and node.outputs[0].name in after and node.inputs[0].name not in later
    ]
    graph, names = c.snapshot(), [node.outputs[0].name for node in layers]
    ops, given = needed(graph.ops, names, [x.name]), graph.constants | feeds
    if not layers or any(op.type == NEURONS for op in ops):
        return ()
    (values,) = run_ops(c, needed(graph.ops, [x.name]), given, [x.name])
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, values.shape) / TOP_CODE

    def response(y: np.ndarray) -> np.ndarray:
        sums = run_ops(c, ops, given | {x.name: y.astype(np.float32)}, names)
        return np.concatenate([each.reshape(-1) for each in sums])

    clean = response(values)
    spread = np.linalg.norm(clean - response(np.broadcast_to(values.mean(0), values.shape)))

    def error(axes: tuple[int, ...]) -> float:
        each = _along(axes, low, high)
        return float(np.linalg.norm(response(values + noise * (each.high - each.low)) - clean))

    best: tuple[int, ...] = ()
    sized = tuple(i for i, size in enumerate(low.shape) if size > 1)
    # A convolution can take in a scale for each channel, and a dense layer one for each element.
    is_dense = all(len(node.inputs[0].shape) == 2 for node in layers)
    for candidates in ([(i,) for i in sized], [sized] if is_dense else []):
        if candidates and error(best) > _FINE_ENOUGH * spread:
            finer = min(candidates, key=error)
            best = finer if _WORTH_IT * error(finer) < error(best) else best
    return best


def _on_grid(values: np.ndarray) -> Range | None:
    """If the sorted values are some of 256 even levels, as pixels are, the range of those."""
    if not 1 < len(values) <= TOP_CODE + 1 or np.isnan(values).any():
        return None
    values = values.astype(np.float64)
    low, span = values[0], values[-1] - values[0]
    if (values == np.rint(values)).all() and span <= TOP_CODE:
        low = 0 if low >= 0 and values[-1] <= TOP_CODE else low
        return Range.of(low, low + TOP_CODE)
    count = np.rint(span / np.diff(values).min())
    levels = (values - low) / span * count
    if count > TOP_CODE or np.abs(levels - np.rint(levels)).max() > 0.01:
        return None
    step = span / count / max(TOP_CODE // count // 2, 1)  # Half of the spare levels go between.
    low -= step * ((TOP_CODE - np.rint(span / step)) // 2 if low else 0)
    return Range.of(low, low + step * TOP_CODE)
