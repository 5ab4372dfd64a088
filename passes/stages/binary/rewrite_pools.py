"""MaxPool on spikes  ->  AveragePool with the same window            (--maxpool avg)
                     ->  MaxPool(running total) - the same a step ago  (--maxpool max)

The maximum of spikes is not the maximum of rates, so a max-pool cannot stay as it is. One that sees
only the input, or only the averaged readout, is exact and is left alone. This pass makes the swap;
a max-pool that it leaves gets its running total when the network is split by time.

If the user names neither, the pools are swapped only where that keeps the model's answers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import warn
from na_compiler.graphs.oplist import Op, needed, padded_batches
from na_compiler.metrics.output_error import OutputError
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.checking import probes, run_ops
from na_compiler.passes.analysis.graph import Compilation, kind, to_op
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.fitting.scores import scored_tensors

_AVERAGES = {
    "MaxPool": "AveragePool",
    "GlobalMaxPool": "GlobalAveragePool",
    "ReduceMax": "ReduceMean",
}
_SAMPLES, _SAME = 32, 0.02
"""A swap keeps the answers if, on so many samples, its error is within this share of the spread."""


def rewrite_pools(c: Compilation) -> None:
    pools = [node for node in Timing(c).step if kind(node) is Kind.MAX]
    if not pools:
        return
    names = ", ".join(f"'{node.name}'" for node in pools[:6]) + (", ..." if len(pools) > 6 else "")
    swaps = c.options.maxpool == "avg" and (c.request.chose_maxpool or _keeps_answers(c, pools))
    c.kept_pools, c.swapped_pools = not swaps, swaps
    if c.kept_pools:
        advice = "; for average pools, use `na-compile train`, or insist with --maxpool avg"
        kept = f"max-pool {names}: pools running totals"
        c.changes.append(kept if c.options.maxpool == "max" else kept + advice)
        return
    for node in pools:
        c.reference.swapped[node.name] = to_op(node)
        _average(c, node)
    harmless = "" if c.request.chose_maxpool else ", which keeps the answers"
    c.changes.append(f"max-pool {names}: replaced by average pool{harmless}")
    if c.request.chose_maxpool and not c.request.for_training:
        warn(
            f"replaced max-pool {names} by average pool, which changes a model that was trained "
            "with max-pool; leave out --maxpool avg to keep its function, or fine-tune with "
            "`na-compile train`"
        )


def _keeps_answers(c: Compilation, pools: list[gs.Node]) -> bool:
    """True if average pools give the same outputs on DATA. Probes are not like real inputs, so
    without DATA each pool must give the same as before."""
    if any("dilations" in _averaging(to_op(node)).attrs for node in pools):
        return False
    graph, data, names = c.snapshot(), c.request.data, {node.name for node in pools}
    if data is None:
        batches, wanted = list(probes(c)), [node.outputs[0].name for node in pools]
    else:
        samples = c.fitted(data).spread(_SAMPLES)
        batches, wanted = [x for x, _ in padded_batches(samples, 4, c.batch)], scored_tensors(c)
    ops, errors = needed(graph.ops, wanted), [OutputError() for _ in wanted]
    swapped = [_averaging(op) if op.name in names else op for op in ops]
    responds = False
    for feeds in batches:
        ours, theirs = (
            run_ops(c, each, graph.constants | feeds, wanted) for each in (swapped, ops)
        )
        for error, got, before in zip(errors, ours, theirs, strict=True):
            error.add(got, before)
        if not errors or max(each.error() for each in errors) > 4 * _SAME:
            return False  # The other samples need not run.
        responds |= all(np.ptp(y) > 0 for y in theirs)
    return responds and max(each.error() for each in errors) <= _SAME


def _averaging(op: Op) -> Op:
    attrs = {key: value for key, value in op.attrs.items() if key != "storage_order"}
    if set(attrs.get("dilations", [1])) == {1}:
        attrs.pop("dilations", None)
    return replace(op, type=_AVERAGES[op.type], attrs=attrs)


def _average(c: Compilation, node: gs.Node) -> None:
    op = _averaging(to_op(node))
    node.op, node.attrs = op.type, dict(op.attrs)
    if "dilations" in op.attrs:
        c.opset = max(c.opset, 19)  # The first in which AveragePool can be dilated.
