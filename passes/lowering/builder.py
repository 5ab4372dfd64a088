"""Writing the standard operators that take one node's place. Shapes are not known yet."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
import onnx_graphsurgeon as gs

from na_compiler.passes.analysis.graph import Compilation, producer, value

MICROSOFT = "com.microsoft"
UNLISTED = "na_compiler.unlisted"
"""The domain that loading gives to operators which ONNX Runtime has, but ONNX lacks or has
withdrawn."""
FLOAT = onnx.TensorProto.FLOAT


class Builder:
    def __init__(self, c: Compilation, node: gs.Node) -> None:
        self.c, self.node, self.attrs = c, node, node.attrs

    def __call__(self, op: str, *inputs: Any, **attrs: Any) -> gs.Variable:
        """Add a node. A list becomes an int64 constant, a number a float32 one; None is omitted."""
        given = list(inputs)
        while given[-1] is None:
            given.pop()
        name = self.node.name if attrs.pop("main", False) else f"{self.node.name}/{op}"
        return self.c.add(op, list(map(self._tensor, given)), gs.Variable(""), name, **attrs)

    def _tensor(self, x: Any) -> gs.Tensor:
        if x is None or isinstance(x, gs.Tensor):
            return gs.Variable.empty() if x is None else x
        dtype = x.dtype if isinstance(x, np.ndarray) else np.int64 if type(x) is list else "f4"
        return self.c.constant(x, f"{self.node.name}/constant", dtype)

    def inputs(self, count: int) -> list[Any]:
        """The node's first inputs, with None for each that it omits."""
        given = [tensor if tensor.name else None for tensor in self.node.inputs]
        return [*given, *[None] * count][:count]

    def constant(self, index: int) -> np.ndarray | None:
        if (array := value(self.node, index)) is not None or index >= len(self.node.inputs):
            return array
        maker = producer(self.node.inputs[index])
        if maker is None or maker.op != "Constant":
            return None
        held = next(iter(maker.attrs.values()))
        return np.asarray(held.values if isinstance(held, gs.Constant) else held)

    def picked(self, *keys: str) -> dict[str, Any]:
        return {key: self.attrs[key] for key in keys if key in self.attrs}

    def plus(self, x: gs.Tensor, bias: gs.Tensor | None) -> gs.Tensor:
        return x if bias is None else self("Add", x, bias)

    def reads_outputs_after(self, count: int) -> bool:
        return any(t.outputs or self.c.is_output(t) for t in self.node.outputs[count:] if t.name)


Rule = Callable[[Builder], gs.Tensor | list[gs.Tensor] | None]
"""Returns what takes the place of the node's outputs, or None to leave the node as it is."""


def follow(c: Compilation, node: gs.Node, rule: Rule | None) -> bool:
    """Put what `rule` writes, if anything, in the node's place at the end of the graph."""
    results = rule(Builder(c, node)) if rule else None
    if results is None:
        return False
    outputs = list(node.outputs)
    node.inputs, node.outputs = [], []
    # The outputs keep their names, by which they are later held against the user's file.
    for output, result in zip(
        outputs, results if type(results) is list else [results], strict=False
    ):
        if output.name:
            producer(result).outputs = [output]  # type: ignore[union-attr]
    return True
