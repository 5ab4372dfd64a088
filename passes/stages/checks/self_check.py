"""Hold the rewritten graph against the denoised source on probe inputs. The graph is not changed.

Each layer of neurons stands in as its quantizer. After each comparison the source's value is
carried on, so that a rounding tie in one layer cannot grow into a false alarm in a later one, and
the first layer that differs is the one at fault.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from na_compiler.graphs.oplist import Arrays, last_uses
from na_compiler.passes.analysis.checking import Source, differs, evaluate, expect, probes
from na_compiler.passes.analysis.graph import (
    NEURONS,
    Activation,
    Compilation,
    Snapshot,
)


def self_check(c: Compilation) -> None:
    graph = c.snapshot()
    for probe in probes(c):
        with np.errstate(all="ignore"):
            _compare(c, graph, Source(c, graph.ops, probe), probe)


def _compare(c: Compilation, graph: Snapshot, source: Source, probe: Arrays) -> None:
    values = {**graph.constants, **probe}
    for op, spent in zip(graph.ops, last_uses(graph.ops), strict=True):
        inputs = [values.get(name) for name in op.inputs]
        if op.type == NEURONS:
            results = [_stand_in(op.attrs["layer"], values[op.inputs[0]], source)]
        else:
            inputs = source.checked(op, inputs)
            if op.name in c.reference.swapped:
                op = replace(c.reference.swapped[op.name], inputs=op.inputs, outputs=op.outputs)
            results = evaluate(c, op, inputs)
        values.update(zip(op.outputs, results, strict=True))
        for name in set(spent) - set(graph.outputs):
            del values[name]
    for port, name, original in zip(c.outputs, graph.outputs, source.outputs, strict=True):
        expect(values[name], source[original], f"output '{port.name}'")


def _stand_in(layer: Activation, current: np.ndarray, source: Source) -> np.ndarray:
    entry, wanted = source[layer.entry] - layer.shift, source[layer.exit] - layer.base
    if layer.pool is not None:
        (entry,), (wanted,) = (evaluate(source.c, layer.pool, [x]) for x in (entry, wanted))
    unit = layer.unit if layer.folded else np.float32(1)
    x, what = current * unit, f"layer '{layer.name}'"
    # A ReLU that the neurons made redundant may be gone, so only their range is compared.
    size = np.abs(entry).max(initial=0)
    expect(np.clip(x, 0, layer.ceiling), np.clip(entry, 0, layer.ceiling), what, size)
    if not layer.calibrated:
        off = np.abs(np.clip(entry, 0, layer.threshold) - wanted / layer.gain)
        if (off > 0.52 * layer.step + 1e-6 * np.abs(entry)).any():
            raise differs(what, float(np.nanmax(off)))
    return wanted / (unit * layer.gain) if layer.folded else wanted
