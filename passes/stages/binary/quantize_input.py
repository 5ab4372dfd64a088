"""x  ->  codes * scale + offset,  with codes = clip(round((x - offset) / scale), 0, 255)

This is `--integer-input`. The tensor x is the model's input if only linear operators lie between
it and the first neurons. After a front end, such as a spectrogram, it is the front end's result.
`fold_input` later moves the scale and the offset, with the model's own normalisation, into the
first layer. An input of the type int8 or uint8 has its codes already, and needs no flag.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import onnx
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError, warn
from na_compiler.graphs.oplist import needed
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.checking import probes, run_ops
from na_compiler.passes.analysis.graph import Compilation, kind, producer, value, variables
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.fitting.input_ranges import VIEWS, Range, measured_range, source_quantizer
from na_compiler.spiking.network import TOP_CODE, InputCodes

_CLIP_SLACK = 0.02
_COARSE, _FAINT = 0.15, 0.05
"""In thresholds of the first neurons: the most that a change of one level should move them, and the
least that the whole range should."""


def quantize_input(c: Compilation) -> None:
    entries, region = _linear_start(c, past_layers=True)
    if any(map(producer, entries)):
        entries, region = _linear_start(c, past_layers=False)
    if not c.options.integer_input:
        # A chip with one threshold for a layer may have no room for the sums of an 8-bit input.
        if c.options.thresholds == "layer" or not entries or not all(map(_is_bytes, entries)):
            return
        c.choose(integer_input=True)
    ranges = [_range(c, x, region) for x in entries]
    quantizers = [_own_quantizer(x, region) for x in entries]
    for node in reversed(region):
        _to_float(c, node)
    for x, (low, high), quantizer in zip(entries, ranges, quantizers, strict=True):
        codes = _insert_quantizer(c, x, low, (high - low) / TOP_CODE, region)
        c.input_codes.append(replace(codes, quantizer=quantizer))
        what = f"'{x.name}', which the front end gives," if producer(x) else f"input '{x.name}'"
        span = f"in {low.size} ranges" if low.ndim else f"from {low:.6g} to {high:.6g}"
        done = "keeps its 256 levels" if _is_bytes(x) else "is rounded to 256 levels"
        c.changes.append(f"{what} {done} {span}")
        if producer(x) and isinstance(c.request.input_range, tuple):
            warn(
                f"the range of --integer-input applies to {what} and not to the model's input; "
                "to measure that tensor's range, give DATA in its place"
            )
    c.tidy()
    if isinstance(c.request.input_range, tuple) and not c.options.events:
        _check_range(c)


def _is_bytes(x: gs.Tensor) -> bool:
    return x.dtype in (np.int8, np.uint8)


def _linear_start(c: Compilation, past_layers: bool) -> tuple[list[gs.Tensor], list[gs.Node]]:
    """The tensors to round, and the nodes between them and the steps.

    Unless `past_layers`, only a normalisation and moves may come before a layer.
    """
    timing = Timing(c)
    stepped = {tensor.name for node in timing.step for tensor in node.outputs}
    read = (tensor for node in timing.step for tensor in _operands(node))
    pending = [(t, False) for t in read if t.name not in stepped and t.dtype == np.float32]
    entries: dict[str, gs.Tensor] = {}
    names: set[str] = set()
    while pending:
        tensor, before_layer = pending.pop()
        node = producer(tensor)
        if node is None or not _is_linear(c, node, before_layer and not past_layers):
            entries[tensor.name] = tensor
        elif node.name not in names:
            names.add(node.name)
            pending += [(t, before_layer or is_layer(node)) for t in _operands(node)]
    return list(entries.values()), [node for node in c.graph.nodes if node.name in names]


def _operands(node: gs.Node) -> list[gs.Tensor]:
    if kind(node) is Kind.SHAPE:
        return []
    return variables(node)[: None if kind(node) is Kind.SUM or node.op == "Concat" else 1]


def _is_linear(c: Compilation, node: gs.Node, only_normalises: bool) -> bool:
    """True if the node can become a part of the integer network."""
    x, y, before = node.inputs[0], node.outputs[0], producer(node.inputs[0])
    if y.dtype != np.float32 and c.only_reader(y) is None:
        return False
    if node.op in ("QuantizeLinear", "DequantizeLinear"):
        # An 8-bit quantizer of the source gives way to ours. A coarser one is a front end.
        codes, scale = y if node.op == "QuantizeLinear" else x, value(node, 1)
        paired = before is not None and before.op == "QuantizeLinear"
        if node.op == "DequantizeLinear" and not (paired or _is_raw_input(x)):
            return False
        fine = codes.dtype in (np.int8, np.uint8, np.int16, np.uint16)
        return fine and scale is not None and scale.size == 1 and c.only_reader(codes) is not None
    if node.op == "Cast":
        return y.dtype == np.float32 and _is_raw_input(x)
    if node.op in ("Mul", "Add") and value(node, 1) is not None:
        return bool(x.shape == y.shape)
    if only_normalises or y.dtype != np.float32:
        return node.op in VIEWS or (node.op == "Pad" and y.dtype == np.float32)
    constant_operand = node.op != "Concat" and isinstance(x, gs.Constant)
    moves = kind(node) in (Kind.MOVE, Kind.MIX, Kind.MAX, Kind.SUM) and not constant_operand
    return moves or is_layer(node)


def _is_raw_input(tensor: gs.Tensor) -> bool:
    """True if the tensor is an input of the model, or only a view of one."""
    node = producer(tensor)
    return node is None or (node.op in VIEWS and _is_raw_input(node.inputs[0]))


def _own_quantizer(x: gs.Tensor, region: list[gs.Node]) -> tuple[float, int] | None:
    """The scale and the zero point with which the model reads an input of bytes."""
    for node in (node for node in region if node.op == "DequantizeLinear" and _is_bytes(x)):
        if _is_raw_input(node.inputs[0]):
            zero = value(node, 2)
            return float(node.inputs[1].values.item()), 0 if zero is None else int(zero.item())
    return None


def _range(c: Compilation, x: gs.Tensor, region: list[gs.Node]) -> Range:
    wanted = c.request.input_range
    if _is_bytes(x):  # It has 256 levels already, and any others would be worse.
        own = (float(np.iinfo(x.dtype).min), float(np.iinfo(x.dtype).max))
        if isinstance(wanted, tuple) and wanted != own:
            warn(
                f"input '{x.name}' is {np.dtype(x.dtype)}, so its own 256 levels are kept; "
                "leave out the range of --integer-input"
            )
        return Range.of(*own)
    quantizer = source_quantizer(c, x, region)
    if quantizer and quantizer.levels == TOP_CODE and not isinstance(wanted, tuple):
        return quantizer.range
    if wanted is None and c.request.trained_range:
        return Range.of(*c.request.trained_range)
    if wanted is None:
        raise ModelError(
            f"'{x.name}' has no 8-bit levels of its own; give --integer-input LO,HI or DATA"
        )
    found = Range.of(*wanted) if isinstance(wanted, tuple) else measured_range(c, x, wanted)
    if quantizer is None:
        return found
    # Our rounding takes the quantizer's place, so it must cut off what that does.
    (low, high), slack = quantizer.range, _CLIP_SLACK * (found.high - found.low)
    if (found.low >= low - slack).all() and (found.high <= high + slack).all():
        return found
    cut = Range.of(np.clip(found.low, low, high), np.clip(found.high, low, high))
    return cut if (cut.low < cut.high).all() else quantizer.range


def _to_float(c: Compilation, node: gs.Node) -> None:
    """Rewrite a node of the source's own input quantization, so that it acts on floats."""
    x, y, before = node.inputs[0], node.outputs[0], producer(node.inputs[0])
    y.dtype = np.dtype(np.float32)
    if node.op == "DequantizeLinear" and not (before and before.op == "QuantizeLinear"):
        zero = value(node, 2)
        shift = c.constant(0 if zero is None else -float(zero.item()), f"{node.name}/zero")
        node.op, node.attrs = "Mul", {}
        node.inputs = [c.add("Add", [x, shift], y, f"{node.name}/shift"), node.inputs[1]]
    elif node.op in ("Cast", "QuantizeLinear", "DequantizeLinear"):
        node.op, node.attrs, node.inputs = "Mul", {}, [x, c.constant(1, f"{node.name}/one")]


def _insert_quantizer(
    c: Compilation, x: gs.Tensor, offset: np.ndarray, scale: np.ndarray, region: list[gs.Node]
) -> InputCodes:
    like, added = gs.Variable("", np.dtype(np.float32), x.shape), len(c.graph.nodes)
    # Floats are replaced for all readers, and integers only for the nodes that now take floats.
    inside = {node.name for node in region} | {f"{node.name}/shift" for node in region}
    readers = [n for n in x.outputs if n.name in inside or x.dtype == np.float32]

    def add(op: str, given: gs.Tensor, *numbers: np.ndarray | float) -> gs.Tensor:
        name = f"{x.name.removesuffix(':0')[-60:]}/codes/{op}"
        return c.add(op, [given, *(c.constant(k, f"{name}/by") for k in numbers)], like, name)

    y = x
    if x.dtype != np.float32:
        y = add("Cast", y)
        c.graph.nodes[added].attrs["to"] = onnx.TensorProto.FLOAT
    y = add("Add", y, -offset) if offset.any() else y
    y = add("Mul", y, 1 / scale) if (scale != 1).any() else y
    codes = add("Clip", add("Round", y), 0, TOP_CODE)
    y = add("Add", add("Mul", codes, scale), offset)
    for node in readers:
        node.inputs = [y if tensor is x else tensor for tensor in node.inputs]
    return InputCodes(codes.name, x.name, scale.astype(np.float32).tolist(), offset.tolist())


def _check_range(c: Compilation) -> None:
    """Warn if the first neurons' response shows that a given range is not that of the input."""
    graph, first, rng = c.snapshot(), c.neurons()[0], np.random.default_rng(0)
    names, current = [each.tensor for each in c.input_codes], first.inputs[0].name
    given = graph.constants | next(probes(c))
    shapes = [x.shape for x in run_ops(c, needed(graph.ops, names), given, names)]

    def response(levels: int) -> np.ndarray:
        noise = (rng.integers(-levels, levels + 1, shape).astype(np.float32) for shape in shapes)
        codes = {name: 127 + x for name, x in zip(names, noise, strict=True)}
        return run_ops(c, needed(graph.ops, [current], names), given | codes, [current])[0]

    one_level, all_levels = (float((response(n) - response(0)).std()) for n in (1, 127))
    if one_level > _COARSE or all_levels < _FAINT:
        warn(
            f"the range of --integer-input seems too {'wide' if one_level > _COARSE else 'narrow'} "
            f"for '{first.name}'; give that of the model's input, or DATA to measure it on"
        )
