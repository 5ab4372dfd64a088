"""MaxPool(ReLU(x))  ->  ReLU(MaxPool(x)),  where x is computed once

The two commute, so this is exact. The pool then runs once and not on spikes, and a stride of 2
leaves a quarter of the neurons. It applies to a float model for which --maxpool is not given.
"""

from __future__ import annotations

import onnx_graphsurgeon as gs

from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import Compilation, downstream, has_weights, kind, variables

POOLED_FIRST = "runs once, before its neurons"


def pool_first(c: Compilation) -> None:
    if c.request.chose_maxpool or not c.request.takes_float or c.options.events:
        return
    hidden = downstream(c.graph.nodes, has_weights)
    late = downstream(
        c.graph.nodes, lambda n: kind(n) is Kind.OTHER and any(t.name in hidden for t in n.inputs)
    )
    for relu in list(c.graph.nodes):
        if relu.op not in ("Relu", "Clip") or relu.domain or len(variables(relu)) > 1:
            continue
        x, pool = relu.inputs[0], c.only_reader(relu.outputs[0])
        if pool is None or pool.op != "MaxPool" or len(pool.outputs) > 1:
            continue
        if x.name in hidden and x.name not in late:
            y = pool.outputs[0]
            pooled = gs.Variable(c.names(f"{pool.name}/first"), y.dtype, y.shape)
            pool.inputs[0], pool.outputs = x, [pooled]
            relu.inputs[0], relu.outputs = pooled, [y]
            c.kept_pools = True
            c.changes.append(f"max-pool '{pool.name}': {POOLED_FIRST}")
    c.tidy()
