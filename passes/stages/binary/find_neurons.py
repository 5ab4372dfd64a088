"""x -> [any spelling of s * round(clip(x / s, 0, p))] -> y    becomes    x -> neurons -> y

A quantizer becomes neurons if it is unsigned and hidden: weights come before it, and weights or a
pool after it. Input and output quantizers stay as they are. With calibration or for training, a
hidden ReLU becomes neurons too. Between spiking layers, a quantizer that only rounds a sum to fit
it in integers is removed, unless it also clips that sum. So is a ReLU that changes nothing.
"""

from __future__ import annotations

import itertools

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import warn
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import (
    FINE_LEVELS,
    NEURONS,
    Activation,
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
from na_compiler.passes.analysis.regions import Region, RegionFinder
from na_compiler.passes.analysis.saturation import saturating
from na_compiler.passes.analysis.staircases import Ramp, Staircase, recognise


def find_neurons(c: Compilation) -> None:
    _join_quantize_pairs(c)
    c.reference = Reference(c.snapshot())
    after_weights = downstream(c.graph.nodes, has_weights)
    before_weights = upstream(
        c.graph.nodes, lambda n: kind(n) in (Kind.WEIGHTS, Kind.MIX, Kind.MAX)
    )
    finder = RegionFinder(c)
    others: dict[str, Staircase | Ramp] = {}
    for end in finder.exits():
        for shape in recognise(finder.ending_at(end), c.opset, c.request.swaps):
            entry, exit_ = shape.region.cuts[0], shape.region.cuts[-1]
            if entry.name not in after_weights or exit_.name not in before_weights:
                continue
            if isinstance(shape, Staircase) and shape.low == 0 and not _only_rounds_rates(shape):
                _mark(c, shape, finder)
            else:
                others[exit_.name] = shape
    c.tidy()
    ramps = [shape for shape in others.values() if isinstance(shape, Ramp)]
    for ramp in ramps:
        if _is_live(ramp.region) and not ramp.swapped and _is_redundant(c, ramp):
            _bypass(c, ramp.region)
        elif _is_live(ramp.region) and c.request.takes_float:
            _mark(c, ramp, finder)
    c.tidy()
    _remove_requantizers(c, [s for s in others.values() if isinstance(s, Staircase)])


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
        twin = next((n for n in source.outputs if _dequantize_alike(n, node)), None)
        real = gs.Variable("", np.dtype(np.float32), source.shape)
        tensor = (
            twin.outputs[0] if twin else c.add(node.op, [source, *node.inputs[1:]], real, node.name)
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


def _mark(c: Compilation, shape: Staircase | Ramp, finder: RegionFinder) -> None:
    region = shape.region
    entry, exit_ = region.cuts[0], region.cuts[-1]
    last = exit_.inputs[0]
    layer = Activation(_layer_name(c, region), entry.name, exit_.name)
    layer.start = np.full((), c.options.neuron.start, np.float32)
    if isinstance(shape, Ramp):
        layer.ceiling = shape.ceiling
    else:
        layer.levels, layer.step, layer.gain = shape.high, shape.step, shape.gain
        layer.ceiling = layer.threshold
    twin = next(
        (n for n in entry.outputs if is_neurons(n) and _same(n.attrs["layer"], layer)), None
    )
    if twin is not None:  # As when each reader of a QuantizeLinear has its own DequantizeLinear.
        _become(last, "Identity", twin.outputs[0])
        return
    finder.order[layer.name] = finder.order[last.name]
    _become(last, NEURONS, entry)
    last.name, last.attrs["layer"] = layer.name, layer


def _same(a: Activation, b: Activation) -> bool:
    fields = ("levels", "step", "gain", "ceiling")
    return all(np.array_equal(getattr(a, key), getattr(b, key)) for key in fields)


def _become(node: gs.Node, op: str, source: gs.Tensor) -> None:
    node.op, node.attrs, node.inputs = op, {}, [source]


def _layer_name(c: Compilation, region: Region) -> str:
    """The scope that the region's nodes share, as in /block1/act/Round; else its module or node."""
    nodes = region.nodes
    scope = "/".join(
        parts[0]
        for parts in itertools.takewhile(
            lambda parts: len(set(parts)) == 1,
            zip(*(node.name.split("/")[:-1] for node in nodes), strict=False),
        )
    ).strip("/")
    if scope and len(nodes) > 1:
        return c.names(scope)
    module = c.modules.get(nodes[-1].name) if nodes[-1].name.startswith("node_") else None
    return c.names(module) if module else str(nodes[-1].name)


def _is_live(region: Region) -> bool:
    last = region.cuts[-1].inputs[0]
    return bool(last.inputs) and not is_neurons(last)


def _bypass(c: Compilation, region: Region) -> None:
    _become(producer(region.cuts[-1]), "Identity", region.cuts[0])


def _peak(tensor: gs.Tensor, depth: int = 8) -> float | None:
    """An upper bound for a tensor that only pools, moves or adds neurons' outputs; else None."""
    node = producer(tensor)
    if node is not None and is_neurons(node):
        layer = node.attrs["layer"]
        return float((layer.ceiling * layer.gain).max())
    if node is None or not depth or node.op in ("Pad", "Resize", "ReduceSum"):
        return None
    if kind(node) in (Kind.MOVE, Kind.MIX, Kind.MAX) or node.op == "Add":
        operands = node.inputs if node.op in ("Add", "Concat") else node.inputs[:1]
        peaks = [peak for t in operands if (peak := _peak(t, depth - 1)) is not None]
        if len(peaks) == len(operands):
            return sum(peaks) if node.op == "Add" else max(peaks)
    return None


def _only_rounds_rates(stairs: Staircase) -> bool:
    """Whether this is the 8-bit quantizer that integer inference puts after a pool."""
    peak = _peak(stairs.region.cuts[0]) if stairs.high >= FINE_LEVELS else None
    top = float((stairs.step * stairs.high).min())
    return peak is not None and peak <= top * 1.001 and bool(np.all(stairs.gain == 1))


def _is_redundant(c: Compilation, ramp: Ramp) -> bool:
    """A ReLU of what is never negative, or one whose work the neurons after it do anyway."""
    peak = _peak(ramp.region.cuts[0])
    if peak is not None and peak <= ramp.ceiling.min():
        return True
    pending = [ramp.region.cuts[-1]]
    while pending:
        tensor = pending.pop()
        if c.is_output(tensor):
            return False
        for node in tensor.outputs:
            if is_neurons(node):
                if node.attrs["layer"].ceiling.max() > ramp.ceiling.min():
                    return False
            elif kind(node) in (Kind.MOVE, Kind.MAX) and tensor.name in {
                t.name for t in variables(node)
            }:
                pending.extend(node.outputs)
            else:
                return False
    return True


def _remove_requantizers(c: Compilation, candidates: list[Staircase]) -> None:
    spiking = downstream(c.graph.nodes, is_neurons)
    feeding = upstream(c.graph.nodes, is_neurons)
    coarse, clipping = [], saturating(c, candidates)
    for stairs in candidates:
        entry, exit_ = stairs.region.cuts[0], stairs.region.cuts[-1]
        between = entry.name in spiking and (exit_.name in feeding or stairs.low == 0)
        if not between or not _is_live(stairs.region) or not np.allclose(stairs.gain, 1, atol=2e-3):
            continue
        if exit_.name in clipping:
            c.saturating.update(node.name for node in stairs.region.nodes)
            continue
        span = stairs.high - stairs.low
        if span < FINE_LEVELS:
            # With few levels and weights after it, it is the activation itself.
            if span < 6 or not _only_summed(exit_):
                continue
            coarse.append(exit_.inputs[0].name)
        c.reference.bypassed[exit_.name] = entry.name
        _bypass(c, stairs.region)
    if c.reference.bypassed:
        c.changes.append(
            f"removed {len(c.reference.bypassed)} quantizer(s) that only requantize a sum"
        )
    if coarse:
        warn(
            f"removed the low-bit signed quantizer(s) at {', '.join(coarse)}: spikes carry the sum "
            "without its rounding and clipping, so check the accuracy with `na-compile eval`"
        )
    for node in c.graph.nodes:
        if node.op == "Identity":
            c.replace(node.outputs[0], node.inputs[0])
    c.tidy()


def _only_summed(tensor: gs.Tensor) -> bool:
    return all(is_neurons(node) or kind(node) is Kind.SUM for node in tensor.outputs)
