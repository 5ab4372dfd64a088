"""x -> [any spelling of s * round(clip(x / s, 0, p))] -> y    becomes    x -> neurons -> y

A quantizer becomes neurons if it is hidden, with weights before it and weights or a pool after it,
and if it never gives a negative level. One that rounds down, or has an offset, gets a bias before
its neurons. Input and output quantizers stay as they are. With calibration or for training, a
hidden ReLU becomes neurons too. A ReLU that changes nothing is removed, and so are requantizers.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import (
    Compilation,
    Reference,
    downstream,
    has_weights,
    is_neurons,
    kind,
    producer,
    upstream,
    value,
    variables,
)
from na_compiler.passes.analysis.grids import is_fixed_point
from na_compiler.passes.analysis.ranges import Ranges
from na_compiler.passes.analysis.shifted_staircases import narrowed, recognise_all, tie_rule
from na_compiler.passes.analysis.spike_values import (
    PASSING,
    are_integers,
    has_ties,
    peak,
    spacing,
    window_size,
)
from na_compiler.passes.analysis.staircases import Ramp, Staircase
from na_compiler.passes.stages.binary.marking import Marker
from na_compiler.passes.stages.binary.requantizers import only_rounds_rates, remove_requantizers
from na_compiler.spiking.codings import MOST_LEVELS
from na_compiler.spiking.neurons.ties import TIE_RULES

_WIDE_POOL = 16
"""A ReLU before a larger window than this needs a very high threshold."""


def find_neurons(c: Compilation) -> None:
    _join_quantize_pairs(c)
    c.reference = Reference(c.snapshot())
    # Only a neuron that rounds its whole charge at once can follow a rule for ties.
    marker, rounds_once = Marker(c), not c.options.neuron.state
    fixed_point = rounds_once and is_fixed_point(c)
    others = _mark_quantizers(marker)
    c.tidy()
    ramps = [shape for shape in others if isinstance(shape, Ramp)]
    signed = [shape for shape in others if isinstance(shape, Staircase)]
    if not c.request.takes_float:
        _mark_never_negative(marker, signed, ramps)
    for ramp in ramps:
        if marker.is_live(ramp.region):
            _settle_relu(marker, ramp)
    c.tidy()
    remove_requantizers(marker, signed, keeps_all=fixed_point and c.coding.follows_rounding)
    if rounds_once and (fixed_point or marker.meets_ties):
        c.choose(fixed_point=True)
    for node in c.graph.nodes:
        if node.op == "Identity":
            c.replace(node.outputs[0], node.inputs[0])
    c.tidy()


def _mark_quantizers(marker: Marker) -> list[Staircase | Ramp]:
    """Returns the hidden quantizers and ReLUs that are left."""
    c, finder = marker.c, marker.finder
    after_weights = downstream(c.graph.nodes, has_weights)
    before_weights = upstream(
        c.graph.nodes, lambda n: kind(n) in (Kind.WEIGHTS, Kind.MIX, Kind.MAX)
    )
    others: dict[str, Staircase | Ramp] = {}
    for end in finder.exits():
        for shape in recognise_all(finder.ending_at(end), c.opset, c.request.swaps):
            entry, exit_ = shape.region.cuts[0], shape.region.cuts[-1]
            fires = exit_.name in before_weights or c.options.firing_outputs
            if entry.name not in after_weights or not fires:
                continue
            if isinstance(shape, Ramp):
                others[exit_.name] = shape
            elif (stairs := _on_spikes(marker, shape)) is None:
                continue
            elif stairs.low >= 0 and not only_rounds_rates(stairs):
                marker.mark(stairs)
            else:
                others[exit_.name] = stairs
    return list(others.values())


def _on_spikes(marker: Marker, stairs: Staircase) -> Staircase | None:
    """The quantizer as it acts on pooled spikes. None if it has no top level or no effect."""
    entry, opset = stairs.region.cuts[0], marker.c.opset
    unbounded, unit = not stairs.is_bounded, spacing(entry)
    if unbounded:
        if (most := peak(entry)) is None:
            return None
        stairs = narrowed(stairs, opset, most)
    if unit and unbounded and not stairs.shift.any() and are_integers(unit / stairs.step):
        marker.unround(stairs)
        return None
    if (
        unit
        and stairs.shift.any()
        and has_ties(stairs)
        and tie_rule(stairs, opset) == TIE_RULES["up"]
    ):
        # Halfway to the next lower input, an edge takes the same inputs up, and the line through
        # the levels is then their mean.
        return replace(stairs, shift=stairs.shift - np.float32(unit / 2))
    return stairs


def _mark_never_negative(marker: Marker, signed: list[Staircase], ramps: list[Ramp]) -> None:
    """Turn a signed quantizer that follows a ReLU, through moves or pools, into unsigned neurons.

    After the last neurons, one with a wide pool or a shared ReLU is left to act on the mean
    current, where it is exact.
    """
    c, graph = marker.c, marker.c.reference.graph
    relus = {ramp.region.cuts[-1].name for ramp in ramps if marker.is_live(ramp.region)}
    paths = {s: path for s in signed if (path := _path_from(relus, s.region.cuts[0]))}
    ranges = Ranges(graph.ops, graph.constants) if paths else {}
    awkward = {stairs: _has_wide_pool_or_fork(c, path, relus) for stairs, path in paths.items()}
    last_first = list(reversed(paths))  # Whether one may wait depends on those after it.
    for stairs in sorted(last_first, key=awkward.__getitem__):
        entry, *_, exit_ = (cut.name for cut in stairs.region.cuts)
        waits = (
            awkward[stairs]
            and entry in downstream(c.graph.nodes, is_neurons)
            and exit_ not in upstream(c.graph.nodes, is_neurons)
        )
        if (
            marker.is_live(stairs.region)
            and not waits
            and (entry in relus or ranges[entry][0] >= 0)
        ):
            marker.mark(narrowed(stairs, c.opset))
            c.tidy()


def _path_from(relus: set[str], tensor: gs.Tensor) -> list[gs.Tensor]:
    """The tensors from the outputs of ReLUs up to this one, through moves and pools alone."""
    if tensor.name in relus:
        return [tensor]
    node = producer(tensor)
    if node is None or kind(node) not in PASSING or not window_size(node):
        return []
    before = [earlier for operand in variables(node) for earlier in _path_from(relus, operand)]
    return [*before, tensor] if before else []


def _has_wide_pool_or_fork(c: Compilation, path: list[gs.Tensor], relus: set[str]) -> bool:
    """True if the path has a wide pool, or something else reads the ReLU too."""
    window = math.prod(window_size(t.inputs[0]) for t in path if t.name not in relus)
    readers = (sum(kind(node) is not Kind.SHAPE for node in t.outputs) for t in path)
    return window > _WIDE_POOL or max(readers) > 1 or any(map(c.is_output, path))


def _settle_relu(marker: Marker, ramp: Ramp) -> None:
    c, (entry, *_, exit_) = marker.c, ramp.region.cuts
    most, ceiling = peak(entry), float(ramp.ceiling.min()) * (1 + 1e-6)
    needs = _needed_by_neurons(c, exit_)
    does_nothing = most is not None and most <= ceiling
    if not ramp.swapped and (
        does_nothing or (needs and needs.window == 1 and needs.top <= ceiling)
    ):
        marker.bypass(ramp.region)
    elif c.request.takes_float:
        marker.mark(ramp)
    elif needs and entry.name in downstream(c.graph.nodes, is_neurons):
        # It has no quantizer of its own. But one output above `top` fills the next quantizer
        # alone, so it can be clipped there. A pool evens out its rounding.
        top = np.minimum(ramp.ceiling, np.float32(needs.top * needs.window))
        layer = marker.mark(replace(ramp, ceiling=top))
        layer.levels = min(needs.levels * math.isqrt(needs.window), MOST_LEVELS)
        layer.step, layer.calibrated = top / np.float32(layer.levels), True
        c.tidy()


class _ReaderRanges(NamedTuple):
    """The largest range, number of levels and window among the neurons that read a tensor."""

    top: float
    levels: int
    window: int


def _needed_by_neurons(c: Compilation, tensor: gs.Tensor) -> _ReaderRanges | None:
    """What the neurons that read a tensor need of it, or None if anything else reads it too."""
    found = [_ReaderRanges(0, 0, 1)]
    for node in tensor.outputs:
        reader = c.only_reader(node.outputs[0])
        layer = (reader if node.op == "Add" and reader else node).attrs.get("layer")
        if layer is not None and layer.entry == tensor.name and layer.shift.min() >= 0:
            found.append(_ReaderRanges(float((layer.ceiling + layer.shift).max()), layer.levels, 1))
            continue
        if kind(node) not in PASSING or not (size := window_size(node)):
            return None
        for needs in (_needed_by_neurons(c, output) for output in node.outputs):
            if needs is None:
                return None
            # A sum is not divided, but a negative term would still count in it.
            size = max(size, 2) if node.op == "ReduceSum" else size
            found.append(needs._replace(window=needs.window * size))
    return None if c.is_output(tensor) else _ReaderRanges(*map(max, zip(*found, strict=True)))


def _join_quantize_pairs(c: Compilation) -> None:
    """Q -> Reshape -> DQ  becomes  Q -> DQ -> Reshape, so that the pair shares a region."""
    for node in list(c.graph.nodes):
        parameters = [value(node, i) for i in range(1, len(node.inputs))]
        if node.op != "DequantizeLinear" or any(p is None or p.size > 1 for p in parameters):
            continue
        moves, source = [], node.inputs[0]
        while (maker := producer(source)) and maker.op not in ("Pad", "Concat", "Split"):
            if kind(maker) not in (Kind.MOVE, Kind.MAX):
                break
            moves.append(maker)
            source = maker.inputs[0]
        if not moves or producer(source) is None:
            continue
        # One dequantized copy of a tensor serves all who read it, so that they share neurons.
        counterpart = next((n for n in source.outputs if _dequantize_alike(n, node)), None)
        real = gs.Variable("", np.dtype(np.float32), source.shape)
        tensor = (
            counterpart.outputs[0]
            if counterpart
            else c.add(node.op, [source, *node.inputs[1:]], real, node.name)
        )
        for move in reversed(moves):
            real.shape = move.outputs[0].shape
            tensor = c.add(move.op, [tensor, *move.inputs[1:]], real, move.name, **move.attrs)
        c.replace(node.outputs[0], tensor)
    c.tidy()


def _dequantize_alike(a: gs.Node, b: gs.Node) -> bool:
    pairs = zip(a.inputs[1:], b.inputs[1:], strict=False)
    same = (isinstance(x, gs.Constant) and np.array_equal(x.values, y.values) for x, y in pairs)
    return a.op == b.op and len(a.inputs) == len(b.inputs) and all(same)
