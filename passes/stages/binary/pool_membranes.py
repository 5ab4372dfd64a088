"""MaxPool(neurons(x))  ->  neurons(MaxPool(x))        (--coding phase)

A phase neuron has its whole charge before it fires, so a max-pool can act on the membranes. Only
the winners then fire.
"""

from __future__ import annotations

import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.affine import per_channel
from na_compiler.passes.analysis.graph import Compilation, to_op


def pool_membranes(c: Compilation) -> None:
    for node in c.neurons() if c.options.maxpool == "max" else ():
        (x,), layer, pool = node.inputs, node.attrs["layer"], c.only_reader(node.outputs[0])
        if pool is None or pool.op != "MaxPool" or len(pool.outputs) > 1 or (layer.gain <= 0).any():
            continue
        if all(per_channel(k, x, 1) is not None for k in (layer.step, layer.gain, layer.ceiling)):
            layer.pool, y = to_op(pool), pool.outputs[0]
            pooled = gs.Variable(c.names(f"{pool.name}/membranes"), y.dtype, y.shape)
            pool.inputs[0], pool.outputs = x, [pooled]
            node.inputs[0], node.outputs = pooled, [y]
            c.changes.append(f"max-pool '{pool.name}': acts on the charged membranes")
    c.tidy()
