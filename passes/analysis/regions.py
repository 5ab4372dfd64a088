"""Finds regions: subgraphs that compute an elementwise function of one tensor."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import Op
from na_compiler.operators import execute
from na_compiler.operators.entry import along
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import Compilation, producer, to_op, variables

_MAX_NODES = 2048


@dataclass
class Region:
    """A chain of subgraphs. Every path passes the tensors `cuts`, and `parts[i]` follows cut i."""

    cuts: list[gs.Variable]
    parts: list[list[gs.Node]]

    @property
    def nodes(self) -> list[gs.Node]:
        return [node for part in self.parts for node in part]

    def between(self, first: int, last: int) -> Region:
        return Region(self.cuts[first : last + 1], self.parts[first:last])

    def rounds(self) -> bool:
        return any(operator(node.op).rounds for node in self.nodes)


class Curve:
    """A region as a function that takes many probes at once, stacked on a new first axis."""

    def __init__(self, region: Region, opset: int) -> None:
        self.entry, self.exit, self.opset = region.cuts[0].name, region.cuts[-1].name, opset
        self.rank = rank = len(region.cuts[0].shape or ())
        self.ops: list[Op] = []
        self.constants = {}
        shapes: list[tuple[int, ...]] = [(1,) * rank]
        for node in region.nodes:
            op = to_op(node)
            constants = {t.name: t.values for t in node.inputs if isinstance(t, gs.Constant)}
            self.constants.update(constants)
            arrays = list(constants.values())
            if "uantizeLinear" in op.type and rank:
                axis = op.attrs.get("axis", 1) % rank
                op = Op(op.type, op.inputs, op.outputs, {**op.attrs, "axis": axis + 1}, op.name)
                arrays = [along(array, axis, rank) for array in arrays]
            shapes += [array.shape for array in arrays]
            self.ops.append(op)
        self.shape = np.broadcast_shapes(*shapes)
        """The shape over which the function varies, as it does with a step for each channel."""

    def column(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.float32).reshape(-1, *(1,) * len(self.shape))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(x.astype(np.float32), (len(x), *self.shape))
        return execute.run(self.ops, {**self.constants, self.entry: x}, [self.exit], self.opset)[0]


class RegionFinder:
    def __init__(self, c: Compilation) -> None:
        self.c = c
        self.order = {node.name: i for i, node in enumerate(c.graph.nodes)}

    def exits(self) -> list[gs.Variable]:
        """The tensors where a region ends, in data-flow order."""
        inside: set[str] = set()
        found = []
        for node in reversed(self.c.graph.nodes):
            tensor = node.outputs[0]
            if not _is_elementwise(node):
                continue
            if self.c.is_output(tensor) or any(r.name not in inside for r in tensor.outputs):
                inside.update(member.name for member in self.ending_at(tensor).nodes)
                found.append(tensor)
        return found[::-1]

    def ending_at(self, end: gs.Variable) -> Region:
        """The region that ends at a tensor, found by walking back. A lone pending tensor is
        a cut."""
        cuts, parts, part = [end], [], []
        pending = {end.name: end}
        heap = [(0, end.name)]
        for _ in range(_MAX_NODES):
            node = producer(pending.pop(heapq.heappop(heap)[1]))
            if node is None or not _is_elementwise(node):
                break
            part.append(node)
            for tensor in variables(node):
                if tensor.name not in pending:
                    maker = producer(tensor)
                    position = self.order.get(maker.name, -1) if maker else -1
                    pending[tensor.name] = tensor
                    heapq.heappush(heap, (-position, tensor.name))
            if len(pending) == 1:
                cuts.extend(pending.values())
                parts.append(part[::-1])
                part = []
        return Region(cuts[::-1], parts[::-1])


def _is_elementwise(node: gs.Node) -> bool:
    operands, shape = variables(node), node.outputs[0].shape
    if not operator(node.op).elementwise or node.domain or node.attrs.get("block_size"):
        return False
    return bool(operands) and shape is not None and all(t.shape == shape for t in operands)
