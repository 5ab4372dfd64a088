"""MaxPool on spikes  ->  AveragePool with the same window            (--maxpool avg)
                     ->  MaxPool(running total) - the same a step ago  (--maxpool max)

The maximum of spikes is not the maximum of rates, so a max-pool cannot stay as it is. One that sees
only the input, or only the averaged readout, is exact and is left alone. This pass makes the swap;
a max-pool that it leaves gets its running total when the network is split by time.
"""

from __future__ import annotations

import onnx_graphsurgeon as gs

from na_compiler.errors import warn
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import FINE_LEVELS, Compilation, kind, to_op
from na_compiler.passes.analysis.timing import Timing

_AVERAGES = {
    "MaxPool": "AveragePool",
    "GlobalMaxPool": "GlobalAveragePool",
    "ReduceMax": "ReduceMean",
}


def rewrite_pools(c: Compilation) -> None:
    pools = [node for node in Timing(c).step if kind(node) is Kind.MAX]
    if not pools:
        return
    names = ", ".join(f"'{node.name}'" for node in pools[:6]) + ", ..." * (len(pools) > 6)
    fitted = any(not 0 < node.attrs["layer"].levels < FINE_LEVELS for node in c.neurons())
    c.kept_pools = c.options.maxpool == "max" or (keeps_function(c) and fitted)
    c.swapped_pools = not c.kept_pools
    if c.kept_pools:
        c.changes += [f"max-pool {names}: pools running totals"] * (c.options.coding == "rate")
        return
    for node in pools:
        c.reference.swapped[node.name] = to_op(node)
        _average(c, node)
    c.changes.append(f"max-pool {names}: replaced by average pool")
    if c.request.for_training:
        return
    warn(
        f"replaced max-pool {names} by average pool, which changes a model that was trained with "
        "max-pool; use --maxpool max to keep its function, or fine-tune with `na-compile train`"
    )


def keeps_function(c: Compilation) -> bool:
    """True if the max-pools stay. A float model was not trained for average pools, so by default
    they do."""
    return c.request.takes_float and not c.request.chose_maxpool


def _average(c: Compilation, node: gs.Node) -> None:
    node.op = _AVERAGES[node.op]
    node.attrs.pop("storage_order", None)
    if set(node.attrs.get("dilations", [1])) == {1}:
        node.attrs.pop("dilations", None)
    else:
        c.opset = max(c.opset, 19)  # The first in which AveragePool can be dilated.
