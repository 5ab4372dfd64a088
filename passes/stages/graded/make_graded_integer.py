"""W neurons(x)  ->  (round(S W threshold) neurons(x / threshold)) / S     (--weight-bits)

The neurons then send integer multiples of their threshold, and every running total is a sum of
integers. What acts on the totals stays in floating point, and each neuron's input saturates at 24
bits. That input keeps its fraction: rounded, it would flip at every half threshold, and each flip
is a spike.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError, warn
from na_compiler.graphs.oplist import compact
from na_compiler.operators.table import operator
from na_compiler.operators.work import is_product
from na_compiler.passes.analysis.affine import is_layer, scale_input
from na_compiler.passes.analysis.checking import Source, expect, probes, run_ops
from na_compiler.passes.analysis.graph import (
    Compilation,
    Reference,
    describe,
    is_neurons,
    listed,
    producer,
    to_op,
)
from na_compiler.passes.analysis.rounding import round_alone, rows_of
from na_compiler.spiking.neurons.integer import EXACT


def make_graded_integer(c: Compilation) -> None:
    if not (bits := c.options.weight_bits):
        return
    _check_so_far(c)
    large: list[gs.Node] = []
    for node in [n for n in c.graph.nodes if is_product(to_op(n))]:
        makers = (producer(tensor) for tensor in node.inputs)
        units = [
            compact(n.attrs["layer"].threshold) for n in makers if n is not None and is_neurons(n)
        ]
        if is_layer(node) and (not units or scale_input(c, node, units[0])):
            round_alone(c, node, bits)
            large += [node] * _may_overflow(node)
        elif any(size > 1 for unit in units for size in unit.shape[-2:]):
            raise ModelError(f"{describe(node)} has no integer form; compile without --weight-bits")
        elif len(units) == 2:
            y = node.outputs[0]
            unit = c.constant(units[0] * units[1], f"{node.name}/scale")
            c.replace(y, c.add("Mul", [y, unit], y, f"{node.name}/real"))
        elif units:
            # A vector of weights drops an axis, and so must the unit.
            dropped = units[0].ndim - len(node.outputs[0].shape)
            round_alone(
                c, node, bits, units[0].reshape(units[0].shape[: units[0].ndim - max(dropped, 0)])
            )
    for node in c.neurons():
        site, x = node.attrs["layer"], node.inputs[0]
        steps = [
            ("Mul", [1 / site.threshold]),
            ("Clip", [-EXACT // 2, EXACT // 2 - 1]),
        ]
        for op, numbers in steps:
            constants = [c.constant(number, f"{node.name}/{op}/by") for number in numbers]
            x = c.add(op, [x, *constants], x, f"{node.name}/{op}")
        node.inputs[0], site.entry, site.membrane_bits = x, x.name, 24
        site.rest, site.integer = np.rint(site.rest / site.threshold), True
    if large:
        warn(
            f"the totals of {listed(large)} can pass 2^24, where float32 no longer adds whole "
            "numbers exactly, so engines may differ by a spike; use fewer --weight-bits"
        )
    c.tidy()
    c.reference = Reference(c.snapshot())
    c.changes.append(f"weights of {bits} bits, and membranes of 24")


def _may_overflow(layer: gs.Node) -> bool:
    """True if the layer's sums may pass 2^24, with the largest inputs and products of
    random signs."""
    maker = producer(layer.inputs[0])
    levels = maker.attrs["layer"].levels if maker is not None and is_neurons(maker) else 0
    return bool(np.linalg.norm(rows_of(layer), axis=1).max() * levels > EXACT)


def _check_so_far(c: Compilation) -> None:
    """Check the graph before it is quantized, since that changes its function on purpose."""
    graph, probe = c.snapshot(), next(probes(c))
    if any(operator(op.type).rounds and op.type != "Cast" for op in graph.ops):
        return  # A tie in one quantizer would spread through all later ones.
    source = Source(c, [], probe)
    outputs = run_ops(c, graph.ops, graph.constants | probe, graph.outputs)
    for port, ours, name in zip(c.outputs, outputs, source.outputs, strict=True):
        if ours.dtype.kind == "f":
            expect(ours, source[name], f"output '{port.name}'", slack=5)
