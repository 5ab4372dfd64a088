"""Running ops on arrays. One that has no NumPy kernel runs alone in ONNX Runtime."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op, Port, last_uses
from na_compiler.operators.entry import Array
from na_compiler.operators.sessions import open_ops
from na_compiler.operators.table import operator
from na_compiler.spiking.neurons import FUNCTIONS
from na_compiler.spiking.neurons.neuron import is_our_function


def evaluate(op: Op, inputs: Sequence[Array | None], opset: int) -> list[Array]:
    """The outputs of `op`. An omitted optional input is None."""
    if is_our_function(op):
        return list(FUNCTIONS[op.type].numpy(*inputs))
    kernel = operator(op.type).kernel if len(op.outputs) == 1 and not op.domain else None
    if kernel is not None:
        with np.errstate(all="ignore"):
            return [np.asarray(kernel(op.attrs, *inputs))]
    return in_onnx_runtime(op, inputs, opset)


def in_onnx_runtime(op: Op, inputs: Sequence[Array | None], opset: int) -> list[Array]:
    feeds = {f"x{i}": np.asarray(x, order="C") for i, x in enumerate(inputs) if x is not None}
    ports = tuple(Port(name, x.dtype) for name, x in feeds.items())
    results = iter(_session(op, ports, opset).run(None, feeds))
    return [next(results) if name else np.empty(0) for name in op.outputs]


def run(ops: Sequence[Op], values: Arrays, wanted: Sequence[str], opset: int) -> list[Array]:
    """Run `ops` in order on `values`, dropping each intermediate result after its last use."""
    local: Arrays = {}
    keep = set(wanted)
    for op, spent in zip(ops, last_uses(ops), strict=True):
        inputs = [(local[t] if t in local else values[t]) if t else None for t in op.inputs]
        local.update(zip(op.outputs, evaluate(op, inputs, opset), strict=True))
        for name in spent:
            if name not in keep:
                local.pop(name, None)
    return [local[name] if name in local else values[name] for name in wanted]


@functools.lru_cache(maxsize=256)
def _session(op: Op, ports: tuple[Port, ...], opset: int) -> Any:
    inputs = [f"x{i}" if name else "" for i, name in enumerate(op.inputs)]
    outputs = [f"y{i}" if name else "" for i, name in enumerate(op.outputs)]
    alone = Op(op.type, inputs, outputs, op.attrs, op.name, op.domain)
    return open_ops([alone], ports, list(filter(None, outputs)), {}, opset, arena=False)
