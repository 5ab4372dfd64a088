"""Types, shapes and constant values of every tensor, for concrete sizes of the input."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx
import onnx_graphsurgeon as gs
from onnx import helper, numpy_helper

from na_compiler import limits
from na_compiler.errors import ModelError, brief
from na_compiler.graphs.evaluation_mode import NOISE, RANDOM, noise_mean
from na_compiler.graphs.oplist import Op, Port
from na_compiler.operators.entry import Kind
from na_compiler.operators.execute import evaluate
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import Compilation, describe, to_op

_BATCHES = (2, 11)
_SIZES = (32, 64, 224, 28, 96, 128, 256, 8, 16, 24, 48, 160, 299, 384, 512, 1024, 3, 1)
"""Sizes to try for a free dimension other than the batch."""


@dataclass(frozen=True)
class TensorInfo:
    """What is known of a tensor, for one size of the free dimensions."""

    dtype: np.dtype | None = None
    shape: tuple[int, ...] | None = None
    value: np.ndarray | None = None

    @staticmethod
    def of(array: np.ndarray) -> TensorInfo:
        return TensorInfo(array.dtype, array.shape, array)


Trial = dict[str, TensorInfo]


class _ShapeMismatch(ModelError):
    """The shapes do not fit together, perhaps only at this input size."""


def propagate(c: Compilation) -> list[Trial]:
    """Infer all types, shapes and constants, in one trial if the input's shape is fixed.

    Otherwise there are two trials, whose sizes differ in every free dimension. On the way, each
    `If` with a constant condition is replaced by its branch.
    """
    return _Walker(c).trials()


def at_other_sizes(c: Compilation) -> Trial | None:
    """A trial like the first, but with the free sizes that `--input-shape` names doubled. None if
    the model fails there."""
    given, shapes = c.options.input_shapes or {}, {}
    for port in c.inputs:
        sizes: Any = given.get(port.name, port.shape or ())
        declared = port.shape or (None,) * len(sizes)
        shapes[port.name] = tuple(
            2 * int(size) if i and port.name in given and not isinstance(d, int) else d
            for i, (d, size) in enumerate(zip(declared, sizes, strict=True))
        )
    try:
        return _Walker(c).at_batch_sizes(shapes, _SIZES[0])[0]
    except _ShapeMismatch:
        return None


class _Walker:
    def __init__(self, c: Compilation) -> None:
        self.c = c
        self.inferred: dict[object, list[TensorInfo]] = {}
        self.shared: dict[str, TensorInfo] = {}
        """The values that depend on no shape, and so are computed once for all trials."""
        self.budget = limits.MAX_CONSTANT_BYTES

    def trials(self) -> list[Trial]:
        given = dict(self.c.options.input_shapes or {})
        if unknown := set(given) - {port.name for port in self.c.inputs}:
            names = ", ".join(port.name for port in self.c.inputs)
            raise ModelError(f"has no input '{min(unknown)}'; its inputs are {names}")
        shapes = {port.name: self._declared(port, given.get(port.name)) for port in self.c.inputs}
        if all(isinstance(d, int) for shape in shapes.values() for d in shape):
            return [self._walk(shapes, 0, 0)]
        if all(isinstance(d, int) for shape in shapes.values() for d in shape[1:]):
            return self.at_batch_sizes(shapes, 0)
        misfits = []
        for size in _SIZES:
            try:
                first = self.at_batch_sizes(shapes, size)
            except _ShapeMismatch as misfit:
                misfits.append(misfit)
                continue
            # Strides can map close sizes to the same one, so the second size is far from the first.
            # Graded spikes take models of any length, whose shape arithmetic a round size can hide.
            odd = [2 * size + 13] if self.c.coding.takes_any_model else []
            for other in dict.fromkeys([*odd, 2 * size, *_SIZES[_SIZES.index(size) + 1 :]]):
                with contextlib.suppress(_ShapeMismatch):
                    return [first[0], self._apart(shapes, other)[-1]]
            return [first[0], first[-1]]
        raise ModelError(f"{misfits[0]}, or give a size that works with --input-shape")

    def _declared(self, port: Port, given: object) -> tuple[int | str | None, ...]:
        if given is None:
            if port.shape is None:
                raise ModelError(f"input '{port.name}' has no shape; give it with --input-shape")
            return port.shape
        sizes = tuple(np.asarray(given, int).tolist())
        shape = (None,) * len(sizes) if port.shape is None else port.shape
        if len(sizes) != len(shape) or any(
            isinstance(d, int) and d != size for d, size in zip(shape, sizes, strict=True)
        ):
            raise ModelError(f"--input-shape {list(sizes)} does not fit the input {port}")
        if excess := limits.sample_excess(sizes[1:], port.dtype.itemsize):
            raise ModelError(f"--input-shape gives '{port.name}' {excess}; name smaller sizes")
        return (*shape[:1], *sizes[1:])

    def _apart(self, shapes: dict[str, tuple], size: int) -> list[Trial]:
        """Run a trial in which differently named dimensions have different sizes, if the model
        allows it."""
        symbols = list(dict.fromkeys(d for s in shapes.values() for d in s[1:] if type(d) is str))
        sized = {
            name: (*s[:1], *(size + 32 * symbols.index(d) if d in symbols else d for d in s[1:]))
            for name, s in shapes.items()
        }
        with contextlib.suppress(_ShapeMismatch):
            if len(symbols) > 1:
                return [self._walk(sized, _BATCHES[-1], size)]
        return self.at_batch_sizes(shapes, size)

    def at_batch_sizes(self, shapes: dict[str, tuple], size: int) -> list[Trial]:
        fixed = [s[0] for s in shapes.values() if s and isinstance(s[0], int)]
        try:
            return [self._walk(shapes, batch, size) for batch in _BATCHES]
        except _ShapeMismatch:
            # Declared free, but with the batch size of the export baked into some node.
            return [self._walk(shapes, fixed[0] if fixed else 1, size)]

    def _walk(self, shapes: dict[str, tuple], batch: int, size: int) -> Trial:
        trial: Trial = {}
        for port in self.c.inputs:
            dims = enumerate(shapes[port.name])
            shape = tuple(d if isinstance(d, int) else size if i else batch for i, d in dims)
            trial[port.name] = TensorInfo(port.dtype, shape)
        queue, done = deque(self.c.graph.nodes), []
        try:
            while queue:
                node = queue[0]
                inputs = [
                    TensorInfo.of(t.values) if isinstance(t, gs.Constant) else trial.get(t.name)
                    for t in node.inputs
                ]
                if node.op == "If" and inputs[0] and inputs[0].value is not None:
                    queue.popleft()
                    queue.extendleft(reversed(self._branch(node, bool(inputs[0].value))))
                    continue
                results = self._visit(node, inputs)
                trial.update(
                    (t.name, k) for t, k in zip(node.outputs, results, strict=True) if t.name
                )
                done.append(queue.popleft())
        finally:
            self.c.graph.nodes = [*done, *queue]
        return trial

    def _branch(self, node: gs.Node, condition: bool) -> list[gs.Node]:
        branch = node.attrs["then_branch" if condition else "else_branch"]
        for unused in node.attrs["else_branch" if condition else "then_branch"].nodes:
            unused.inputs.clear()
        outputs, self.c.decided[node.name] = list(node.outputs), node.inputs[0].name
        node.inputs, node.outputs = [], []
        links = [
            gs.Node("Identity", self.c.names(node.name), {}, [inner], [outer])
            for inner, outer in zip(branch.outputs, outputs, strict=True)
        ]
        return [*branch.nodes, *links]

    def _visit(self, node: gs.Node, inputs: list[TensorInfo | None]) -> list[TensorInfo]:
        if node.outputs[0].name in self.shared:
            return [self.shared.get(t.name, TensorInfo()) for t in node.outputs]
        if any(True for _ in node.subgraphs()):
            raise ModelError(
                f"{describe(node)} is control flow that depends on the data; "
                "export the model by tracing, without loops or branches"
            )
        if node.op == "CastLike" and inputs[1] and inputs[1].dtype is not None:
            to = helper.np_dtype_to_tensor_dtype(inputs[1].dtype)
            node.op, node.attrs, node.inputs = "Cast", {"to": to}, node.inputs[:1]
            inputs = inputs[:1]
        op = to_op(node)
        if op.type == "Constant":
            ((key, constant),) = op.attrs.items()
            dtype = np.float32 if "float" in key else np.int64 if "int" in key else None
            results = [TensorInfo.of(np.asarray(constant, dtype))]
        else:
            results = self._evaluate(op, inputs, self._infer(op, inputs))
        if all(
            isinstance(t, gs.Constant) or not t.name or t.name in self.shared for t in node.inputs
        ):
            self.shared.update(zip(op.outputs, results, strict=True))
        return results

    def _infer(self, op: Op, inputs: list[TensorInfo | None]) -> list[TensorInfo]:
        given = {f"x{i}": known for i, known in enumerate(inputs) if known}
        if op.domain and (found := _by_running(op, inputs, self.c.opset)):
            return found
        if op.domain or any(known.dtype is None for known in given.values()):
            first = inputs[0] if inputs and inputs[0] else TensorInfo()
            return [TensorInfo(first.dtype) for _ in op.outputs]
        data = {}
        if not operator(op.type).elementwise and operator(op.type).kind is not Kind.WEIGHTS:
            data = {
                n: k.value for n, k in given.items() if k.value is not None and k.value.size <= 64
            }
        key = (
            op.type,
            repr(op.attrs),
            len(op.outputs),
            *((name, known.dtype, known.shape) for name, known in given.items()),
            *((name, array.tobytes()) for name, array in data.items()),
        )
        if key not in self.inferred:
            names = [f"x{i}" if known else "" for i, known in enumerate(inputs)]
            node = replace(op, inputs=names, outputs=[f"y{i}" for i in range(len(op.outputs))])
            try:
                types = onnx.shape_inference.infer_node_outputs(
                    onnx.defs.get_schema(op.type, self.c.opset),
                    node.to_proto(),
                    {
                        n: Port(n, k.dtype, k.shape).to_proto().type
                        for n, k in given.items()
                        if k.dtype is not None
                    },
                    {name: numpy_helper.from_array(array) for name, array in data.items()},
                    opset_imports=[helper.make_opsetid("", self.c.opset)],
                )
            except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError) as error:
                raise _ShapeMismatch(
                    f"{op} does not fit its inputs ({brief(error)}); export it again"
                ) from error
            results = [_known_type(types.get(name)) for name in node.outputs]
            _check_fit(op, inputs, results[0])
            if op.type == "Attention":  # Its inference gives up on many valid shapes.
                results = _by_running(op, inputs, self.c.opset) or results
            self.inferred[key] = results
        return self.inferred[key]

    def _evaluate(
        self, op: Op, inputs: list[TensorInfo | None], types: list[TensorInfo]
    ) -> list[TensorInfo]:
        shape, dtype = types[0].shape, types[0].dtype
        if op.type in NOISE:
            mean = np.asarray(noise_mean(op), dtype)
            return types if shape is None else [TensorInfo.of(np.broadcast_to(mean, shape))]
        if operator(op.type).kind is Kind.SHAPE and inputs[0] and inputs[0].shape is not None:
            inputs = [TensorInfo.of(np.broadcast_to(np.False_, inputs[0].shape))]
        if op.domain or op.type in RANDOM or any(k and k.value is None for k in inputs):
            return types
        if any(known.dtype is None for known in types):
            return types
        arrays = [known.value if known else None for known in inputs]
        if operator(op.type).elementwise and "uantizeLinear" not in op.type:
            arrays = [None if array is None else unbroadcast(array) for array in arrays]
            size = math.prod(np.broadcast_shapes(*(a.shape for a in arrays if a is not None)))
        else:
            # A broadcast operand costs its full size here, in time if not in memory.
            read = (
                []
                if operator(op.type).kind is Kind.SHAPE
                else [a.size for a in arrays if a is not None]
            )
            size = max([sum(math.prod(known.shape or ()) for known in types), *read])
        held = sum(unbroadcast(array).size for array in arrays if array is not None)
        growth = max(size - held, 0) * (dtype.itemsize if dtype is not None else 1)
        # These two only broadcast, which takes no memory until the result is stored.
        self.budget -= 0 if op.type in ("Expand", "ConstantOfShape") else growth
        if self.budget < 0 or growth > 2**62:
            raise too_large(str(op))
        try:
            results = evaluate(op, arrays, self.c.opset)
        except ModelError:
            return types  # ONNX Runtime has no kernel for it.
        except Exception as error:  # From NumPy or from ONNX Runtime.
            raise _ShapeMismatch(
                f"{op} cannot be computed ({brief(error)}); export it again"
            ) from error
        if operator(op.type).elementwise and shape is not None:
            results = [np.broadcast_to(results[0], shape)]
        return [TensorInfo.of(result) for result in results]


def _by_running(op: Op, inputs: list[TensorInfo | None], opset: int) -> list[TensorInfo] | None:
    """The types and shapes that ONNX Runtime gives on zeros, if it has the operator."""
    if any(known and (known.shape is None or known.dtype is None) for known in inputs):
        return None
    for fill in (np.zeros, np.ones):  # A length among the inputs may not be 0.
        arrays = [
            k and (fill(k.shape or (), k.dtype) if k.value is None else k.value) for k in inputs
        ]
        with contextlib.suppress(Exception):  # ONNX Runtime's errors share no base class.
            return [TensorInfo(y.dtype, y.shape) for y in evaluate(op, arrays, opset)]  # type: ignore[arg-type]
    return None


def too_large(what: str) -> ModelError:
    return ModelError(
        f"{what} would expand the constants past the limit of "
        f"{limits.MAX_CONSTANT_BYTES >> 30} GiB; store them as weights"
    )


def _known_type(proto: onnx.TypeProto | None) -> TensorInfo:
    if proto is None or not proto.tensor_type.elem_type:
        return TensorInfo()
    tensor = proto.tensor_type
    dims = tensor.shape.dim
    complete = tensor.HasField("shape") and all(d.HasField("dim_value") for d in dims)
    dtype = helper.tensor_dtype_to_np_dtype(tensor.elem_type)
    return TensorInfo(dtype, tuple(d.dim_value for d in dims) if complete else None)


def _check_fit(op: Op, inputs: list[TensorInfo | None], output: TensorInfo) -> None:
    """Raise an error for the mismatches of shapes that ONNX's inference lets through."""
    shapes = [known.shape if known else None for known in inputs]
    if output.shape is None or not shapes or shapes[0] is None:
        return
    fits = min(output.shape, default=1) >= (0 if operator(op.type).kind is Kind.MOVE else 1)
    if op.type == "Reshape":
        fits = math.prod(shapes[0]) == math.prod(output.shape)
    elif op.type == "Conv" and shapes[1]:
        fits &= shapes[0][1] == shapes[1][1] * op.attrs.get("group", 1)
        fits &= _holds_kernel(op, shapes[0][2:], shapes[1][2:])
    elif op.type == "Gemm" and shapes[1]:
        fits = shapes[0][1 - op.attrs.get("transA", 0)] == shapes[1][op.attrs.get("transB", 0)]
    elif "Pool" not in op.type:
        return
    if not fits:
        given = " and ".join(str(list(shape)) for shape in shapes[:2] if shape is not None)
        raise _ShapeMismatch(f"{op} does not fit inputs of shape {given}; export it again")


def _holds_kernel(op: Op, size: tuple[int, ...], kernel: tuple[int, ...]) -> bool:
    """True if the kernel fits its input. ONNX's inference can report one window where none fits."""
    pads = np.reshape(op.attrs.get("pads", [0] * 2 * len(size)), (2, -1)).sum(0)
    reach = (np.array(kernel) - 1) * op.attrs.get("dilations", 1) + 1
    return "SAME" in str(op.attrs.get("auto_pad")) or bool((size + pads >= reach).all())


def unbroadcast(array: np.ndarray) -> np.ndarray:
    return array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
