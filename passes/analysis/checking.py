"""What the checks share: probe inputs, the reference's values, and what counts as the same."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from na_compiler.errors import ModelError, brief
from na_compiler.graphs.oplist import Arrays, Op, fixed_batch, last_uses, padded_batches
from na_compiler.operators import execute
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import (
    NEURONS,
    Compilation,
    example_shape,
)
from na_compiler.passes.analysis.sites import Site

_TOLERANCE = 1e-3
_CHEAP_VALUES = 2**16
_MASKED = 1e30
"""Values of this size or more stand for infinity, as in the mask of attention."""


def probes(c: Compilation) -> Iterator[Arrays]:
    """The inputs on which the checks run.

    The user's data comes first, where there is some, and is the only probe of a large model. The
    input's scale is not known, so a small model is also probed at the three usual scales.
    """
    rng = np.random.default_rng(0)
    shapes = {tensor.name: example_shape(tensor) for tensor in c.graph.inputs}
    large = sum(np.prod(shape) for shape in shapes.values()) > _CHEAP_VALUES
    if large and fixed_batch(c.inputs) is None:
        shapes = {name: (1, *shape[1:]) if shape else () for name, shape in shapes.items()}
    if c.request.data is not None:
        samples = c.samples(c.request.data).spread(1 if large else 2)
        yield next(padded_batches(samples, 2, fixed_batch(c.inputs)))[0]
        if large or c.coding.takes_any_model:  # Made-up inputs may lie outside its domain.
            return
    for centre, spread in [(0, 1), (0.5, 0.25), (128, 64)][: 1 if large else 3]:
        probe = {}
        for port in c.inputs:
            shape = shapes[port.name]
            # Wide integers are taken to be indices.
            integers = rng.integers(0, 256 if port.dtype.itemsize == 1 else 2, shape)
            x = integers if port.dtype.kind in "biu" else rng.normal(centre, spread, shape)
            probe[port.name] = np.asarray(x).astype(port.dtype)
        yield probe


class Source:
    """The source's values at the points of comparison, computed as they are asked for."""

    def __init__(self, c: Compilation, ops: Sequence[Op], probe: Arrays) -> None:
        """`ops` is the rewritten graph that will be compared with the source."""
        source = c.reference.graph
        self.c, self.outputs = c, source.outputs
        self.ops = {op.name: op for op in source.ops}
        self.values = {**source.constants, **probe}
        self.keep = set(source.outputs)
        for layer in (node.attrs["layer"] for node in c.neurons()):
            self.keep |= {layer.entry, getattr(layer, "exit", layer.entry)}
        for counterpart in filter(None, map(self.counterpart, ops)):
            self.keep |= set(counterpart.inputs)
        self.pending = zip(source.ops, last_uses(source.ops), strict=True)

    def counterpart(self, op: Op) -> Op | None:
        """The same non-linear node in the source, if there is one. No pass changes such a node's
        inputs."""
        counterpart = self.ops.get(op.name)
        same = counterpart and (counterpart.type, len(counterpart.inputs)) == (
            op.type,
            len(op.inputs),
        )
        return counterpart if same and operator(op.type).kind is Kind.OTHER else None

    def checked(self, op: Op, inputs: list[np.ndarray | None]) -> list[np.ndarray | None]:
        """Compare an op's inputs with its counterpart's in the source, and return the source's to
        go on with."""
        if (counterpart := self.counterpart(op)) is None:
            return inputs
        theirs = [self[name] if name else None for name in counterpart.inputs]
        for ours, wanted in zip(inputs, theirs, strict=True):
            if ours is not None and wanted is not None:
                expect(ours, wanted, f"the input of {op}")
        return theirs

    def __getitem__(self, name: str) -> np.ndarray:
        while name not in self.values:
            op, spent = next(self.pending)
            results = evaluate(self.c, op, [self.values.get(t) for t in op.inputs])
            self.values.update(zip(op.outputs, results, strict=True))
            for tensor in spent:
                if tensor not in self.keep:
                    del self.values[tensor]
        return self.values[name]


def evaluate(c: Compilation, op: Op, inputs: list[np.ndarray | None]) -> list[np.ndarray]:
    if op.type == NEURONS:
        if isinstance(layer := op.attrs["layer"], Site):
            return [np.asarray(inputs[0])]
        return [layer.quantize(inputs[0]) if layer.levels else layer.expected(inputs[0])]
    try:
        return execute.evaluate(op, inputs, c.opset)
    except (ModelError, MemoryError):
        raise
    except Exception as error:  # From NumPy or from ONNX Runtime.
        raise ModelError(
            f"{op} fails on a probe input ({brief(error)}); check any DATA, or export it again"
        ) from error


def run_ops(
    c: Compilation, ops: Sequence[Op], given: Arrays, wanted: Sequence[str]
) -> list[np.ndarray]:
    values = dict(given)
    for op, spent in zip(ops, last_uses(ops), strict=True):
        values.update(
            zip(op.outputs, evaluate(c, op, [values.get(t) for t in op.inputs]), strict=True)
        )
        for name in set(spent) - set(wanted):
            del values[name]
    return [values[name] for name in wanted]


def expect(
    ours: np.ndarray,
    wanted: np.ndarray,
    what: str,
    size: float = 0,
    *,
    slack: float = 1,
    ties: float = 0,
) -> None:
    """Raise an error if two arrays differ. `slack` scales the tolerance, and a share `ties` may
    exceed it."""
    if ours is wanted:
        return
    if ours.shape != wanted.shape:
        # A constant operand may have been cut down to what broadcasts.
        try:
            ours = np.broadcast_to(ours, wanted.shape)
        except ValueError:
            raise differs(what, np.inf) from None
    if wanted.dtype.kind not in "fiub":
        return
    finite = np.abs(wanted.astype(np.float32)) < _MASKED
    if not finite.all():
        ours, wanted = ours[finite], wanted[finite]
    gaps = np.abs(np.subtract(ours, wanted, dtype=np.float32))
    size = max(float(np.abs(wanted.astype(np.float32)).max(initial=0)), np.nan_to_num(size))
    allowed = _TOLERANCE * max(slack, 1 + (wanted.dtype.itemsize == 2) * 9) * size + 1e-6
    if (~(gaps <= allowed)).sum() > math.ceil(ties * gaps.size):
        raise differs(what, float(gaps.max()))


def differs(what: str, gap: float) -> ModelError:
    return ModelError(
        f"self-check failed: {what} is the first to differ from the source, by {gap:.3g}; "
        "nothing was written, so please report this with the model"
    )
