"""The kernels for the operators between the layers. They skip the pixels that did not change."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from na_compiler.graphs.oplist import Arrays, free_inputs
from na_compiler.runtime.engines.graded.buffers import (
    Call,
    Map,
    MapAdapter,
    aligned,
    window_sources,
)
from na_compiler.runtime.engines.graded.plan import MaxPool, Pointwise
from na_compiler.runtime.engines.kernels.assembler import LANES
from na_compiler.runtime.engines.kernels.specs import MaxPoolKernel, PointwiseKernel

Values = Mapping[str, np.ndarray | Map]


def shape_of(x: np.ndarray | Map) -> tuple[int, ...]:
    return (x.view if isinstance(x, Map) else x).shape


class PointwiseCall:
    """A `Pointwise` stage for one tile of samples."""

    def __init__(self, stage: Pointwise, constants: Arrays, values: Values) -> None:
        read = free_inputs(stage.ops)
        self.names = [name for name in read if name not in constants]
        fixed = [name for name in read if name in constants]
        numbers = {
            name: i
            for i, name in enumerate([*self.names, *fixed, *(op.output for op in stage.ops)])
        }
        program = tuple((op.type, tuple(numbers[name] for name in op.inputs)) for op in stage.ops)
        self.call = Call(
            PointwiseKernel(
                len(self.names), len(fixed), program, tuple(numbers[t] for t in stage.outputs)
            )
        )
        shape = np.broadcast_shapes(*(shape_of(values[name]) for name in self.names))
        self.adapters = [MapAdapter(shape, stage.axis) for _ in self.names]
        self.maps = {name: Map(shape, stage.axis, 0) for name in stage.outputs}
        first = self.maps[stage.outputs[0]]
        rows = aligned(max(len(fixed), 1), first.memory.shape[1])
        rows[...] = 1
        for row, name in zip(rows, fixed, strict=False):
            row[: shape[stage.axis]] = constants[name].reshape(-1)
        self.given = {
            "constants": rows,
            "touched": first.changed,
            "pixels": len(first.memory),
            "vectors": rows.shape[1] // LANES,
        }
        for name, output in self.maps.items():
            output.changed, self.given[f"output{numbers[name]}"] = first.changed, output.memory

    def __call__(self, values: Values) -> dict[str, Map]:
        inputs = [
            adapter(values[name]) for adapter, name in zip(self.adapters, self.names, strict=True)
        ]
        given = {f"input{i}": x.memory for i, x in enumerate(inputs)} | {
            f"changed{i}": x.changed for i, x in enumerate(inputs)
        }
        self.call(
            layout=np.array([4 * x.memory.shape[1] for x in inputs], np.int64),
            **given,
            **self.given,
        )
        return self.maps


class MaxPoolCall:
    """A `MaxPool` stage for one tile of samples."""

    def __init__(self, stage: MaxPool, values: Values) -> None:
        self.op, shape = stage.op, shape_of(values[stage.op.inputs[0]])
        self.sources, size = window_sources(self.op.attrs, shape, self.op.attrs["kernel_shape"])
        self.adapter, self.output = MapAdapter(shape, 1), Map((*shape[:2], *size), 1, 0)
        self.call = Call(MaxPoolKernel())

    def __call__(self, values: Values) -> dict[str, Map]:
        x, y = self.adapter(values[self.op.inputs[0]]), self.output
        self.call(
            input=x.memory,
            changed=x.changed,
            sources=self.sources,
            output=y.memory,
            touched=y.changed,
            pixels=len(y.memory),
            taps=len(self.sources),
            vectors=y.memory.shape[1] // LANES,
            in_bytes=x.memory.shape[1] * 4,
            padding=len(x.memory),
        )
        return {self.op.output: y}
