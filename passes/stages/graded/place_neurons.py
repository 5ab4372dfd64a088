"""W x  ->  W neurons(x);     a b  ->  neurons(a) neurons(b)            (--coding graded)

Readers of one tensor share its neurons. Where a quantizer made the tensor, its step is their
threshold. A layer that reads the input directly runs once in floating point, unless it is a large
part of the work. Afterwards every other product reads neurons, or has been named in a warning.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError, warn
from na_compiler.operators.entry import Kind
from na_compiler.operators.work import hides_weights, is_product
from na_compiler.passes.analysis.costly_layers import costly_end_layers
from na_compiler.passes.analysis.graph import (
    NEURONS,
    Compilation,
    FreeSize,
    Reference,
    downstream,
    kind,
    listed,
    multiply_accumulates,
    to_op,
    value,
)
from na_compiler.passes.analysis.sites import Site, is_plain_layer
from na_compiler.passes.analysis.tensor_steps import find_steps
from na_compiler.passes.stages.checks.check_spiking import check_operators

_SMALL_SHARE = 0.1
_CALIBRATE = "set thresholds from data with --calibrate DATA"


def place_neurons(c: Compilation) -> None:
    check_operators(c)
    c.reference = Reference(c.snapshot())
    nodes, steps = list(c.graph.nodes), find_steps(c)
    inputs = {tensor.name for tensor in c.graph.inputs}
    varying = inputs | downstream(
        nodes, lambda n: kind(n) is not Kind.SHAPE and any(t.name in inputs for t in n.inputs)
    )
    work = {node.name: multiply_accumulates(node) for node in nodes}
    carriers = {
        node.name: [i for i, tensor in enumerate(node.inputs) if tensor.name in varying]
        for node in nodes
    }
    products = [node for node in nodes if is_product(to_op(node)) and carriers[node.name]]
    inner = downstream(nodes, lambda n: _has_weights(n) and bool(carriers[n.name]))
    first = [node for node in products if not any(t.name in inner for t in node.inputs)]
    small = sum(work[node.name] for node in first) <= _SMALL_SHARE * sum(work.values())
    closed = [node for node in nodes if hides_weights(to_op(node))]
    sites: dict[tuple[str, int | None], gs.Variable] = {}
    spiking, unknown = [], []
    dear = costly_end_layers(c, products, varying)
    for node in (node for node in products if node.name not in dear):
        operands = [i for i in carriers[node.name] if node.op != "Gemm" or i < 2]
        known = c.request.takes_float or all(node.inputs[i].name in steps for i in operands)
        if any(node is other for other in first) and (small or not known):
            continue
        if not _can_spike(node, operands):
            closed.append(node)
        elif not known:
            unknown.append(node)
        else:
            spiking.append(node)
            for i in operands:
                node.inputs[i] = _neurons(c, node, i, steps, sites)
    c.tidy()
    driven, left = (sum(work[node.name] for node in part) for part in (spiking, unknown))
    if (unknown and left >= driven) or (first and not spiking and not c.request.takes_float):
        raise ModelError(
            f"no quantizer gives thresholds for {listed(unknown or first)}; {_CALIBRATE}"
        )
    if not spiking:
        cause = f"{listed(closed)} cannot be opened" if closed else "it has no layer of weights"
        raise ModelError(f"nothing can spike, since {cause}; export it with MatMul or Conv layers")
    if unknown:
        warn(
            f"{listed(unknown)} will stay in floating point, for lack of a quantizer; {_CALIBRATE}"
        )
    if dear:
        once = listed([node for node in products if node.name in dear])
        c.changes.append(
            f"{once}: runs once in floating point, which costs less than neurons would"
        )
    if closed:
        c.changes.append(f"{listed(closed)}: stays in floating point, and is counted as such")
    c.spiking_share = driven / max(sum(work.values()), 1)
    if closed and c.spiking_share < 0.5:
        warn(
            f"spikes drive only {c.spiking_share:.1%} of the work; "
            f"the rest is inside {listed(closed)}"
        )


def _has_weights(node: gs.Node) -> bool:
    op, table = to_op(node), value(node, 0)
    embeds = node.op == "Gather" and table is not None and table.dtype == np.float32
    return is_product(op) or hides_weights(op) or embeds or node.op.startswith("EmbedLayerNorm")


def _can_spike(node: gs.Node, operands: list[int]) -> bool:
    tensors = [*(node.inputs[i] for i in operands), node.outputs[0]]
    if not operands or any(t.dtype != np.float32 or not t.shape for t in tensors):
        return False
    if node.op == "Einsum":
        return len(operands) == 1 or len(node.inputs) == 2
    return node.op == "Gemm" or len(node.inputs) < 3 or value(node, 2) is not None


def _neurons(
    c: Compilation,
    reader: gs.Node,
    index: int,
    steps: dict[str, np.ndarray],
    sites: dict[tuple[str, int | None], gs.Variable],
) -> gs.Variable:
    x, axis = reader.inputs[index], None
    if is_plain_layer(reader):
        axis = 1 if reader.op.startswith("Conv") else len(x.shape) - 1
    elif reader.op == "MatMul" and len(x.shape) > 3 and not isinstance(x.shape[1], FreeSize):
        axis = 1  # One threshold for each head of attention.
    if (x.name, axis) not in sites:
        name = f"{c.modules.get(reader.name, reader.name)}/{('in', 'other')[bool(index)]}"
        sites[x.name, axis] = spikes = c.add(NEURONS, [x], x, name)
        node = spikes.inputs[0]
        node.attrs["layer"] = Site(node.name, x.name, axis, steps.get(x.name))
    return sites[x.name, axis]
