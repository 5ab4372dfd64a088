"""Reshape(x, [512, ...])  ->  Reshape(x, [0, ...]), in a model that was exported for a batch of 512

Fitting can then take the samples in batches of any size. It does so only if one sample alone
gives what it gives in a full batch. The compiled file has the source's shapes either way.
"""

from __future__ import annotations

import numpy as np

from na_compiler.errors import ModelError
from na_compiler.graphs.oplist import Arrays, fixed_batch
from na_compiler.passes.analysis.checking import expect, probes, run_ops
from na_compiler.passes.analysis.graph import Compilation, value


def free_batch(c: Compilation) -> None:
    c.batch = batch = fixed_batch(c.inputs)
    if batch is None or batch < 2 or c.request.data is None:
        return
    for node in c.graph.nodes:
        target = value(node, 1) if node.op == "Reshape" and not node.domain else None
        if target is not None and (node.inputs[0].shape or ())[:1] == (batch,) == tuple(target[:1]):
            node.inputs[1] = c.constant([0, *target[1:]], f"{node.name}/shape", np.int64)
            node.attrs.pop("allowzero", None)
    graph, probe = c.snapshot(), next(probes(c))

    def run(feeds: Arrays) -> list[np.ndarray]:
        return run_ops(c, graph.ops, graph.constants | feeds, graph.outputs)

    try:
        alone = run({name: x[1:2] for name, x in probe.items()})
        for one, batched in zip(alone, run(probe), strict=True):
            if one.shape != batched[1:2].shape:
                return
            expect(one, batched[1:2], "a sample alone")
    except (ModelError, IndexError):
        return
    c.batch = None
