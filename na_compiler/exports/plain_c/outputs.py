"""How each output of the model follows from a readout: by functions that work in place on cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import onnx

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import AXIS_ORDERS, Layout, Node, positions
from na_compiler.errors import ModelError
from na_compiler.exports.plain_c.program import Cost, cost
from na_compiler.graphs.oplist import Op, compact, free_inputs, needed
from na_compiler.operators import execute
from na_compiler.operators.entry import Kind, along
from na_compiler.operators.table import operator

_ADD, _MUL, _DIV, _TEST, _EXP = (
    cost(58, 95),
    cost(42, 125),
    cost(150, 380),
    cost(45, 40),
    cost(950, 2300),
)
"""Cycles for an operation on floats, on a core that has no instructions for them."""
_FORMS: dict[str, tuple[str, Cost]] = {
    "Add": ("{v} + {0}", _ADD),
    "Sub": ("{v} - {0}", _ADD),
    "Mul": ("{v} * {0}", _MUL),
    "Div": ("{v} / {0}", _DIV),
    "Max": ("{v} > {0} ? {v} : {0}", _TEST),
    "Min": ("{v} < {0} ? {v} : {0}", _TEST),
    "Greater": ("{v} > {0} ? 1.0f : 0.0f", _TEST),
    "GreaterOrEqual": ("{v} >= {0} ? 1.0f : 0.0f", _TEST),
    "Less": ("{v} < {0} ? 1.0f : 0.0f", _TEST),
    "LessOrEqual": ("{v} <= {0} ? 1.0f : 0.0f", _TEST),
    "PRelu": ("{v} < 0.0f ? {v} * {0} : {v}", _TEST + _MUL),
    "Relu": ("{v} > 0.0f ? {v} : 0.0f", _TEST),
    "Neg": ("-{v}", cost(8, 10)),
    "Abs": ("{v} < 0.0f ? -{v} : {v}", _TEST),
    "Round": ("rounded({v})", cost(70, 130)),
    "Floor": ("floored({v})", cost(140, 230)),
    "Exp": ("exponential({v})", _EXP),
    "Log": ("logarithm({v})", _EXP),
    "Sigmoid": ("1.0f / (1.0f + exponential(-{v}))", _EXP + _ADD + _DIV),
    "Tanh": ("hyperbolic_tangent({v})", _EXP + 3 * _ADD + _DIV),
    "Softplus": ("{v} > 20.0f ? {v} : logarithm(1.0f + exponential({v}))", 2 * _EXP),
    "Cast": ("(float)(int32_t){v}", cost(60, 110)),
    "QuantizeLinear": (
        "(float)clipped(nearest({v} / {0}) + (int32_t){1}, (int32_t){2}, (int32_t){3})",
        _DIV + cost(75, 130),
    ),
    "Softmax": ("softmax({cells})", _EXP + 2 * _ADD + _DIV + _TEST),
    "LogSoftmax": ("log_softmax({cells})", _EXP + 3 * _ADD + _TEST),
    "ArgMax": ("arg_max({cells}, 1.0f, {last})", 2 * _TEST),
    "ArgMin": ("arg_max({cells}, -1.0f, {last})", 2 * _TEST),
}
_RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Identity")
_SWAPS = ("Add", "Mul", "Max", "Min")
_SHRINKS = ("ArgMax", "ArgMin")


class Step(NamedTuple):
    """A function that is applied to all cells."""

    type: str
    shape: tuple[int, ...]
    """The cells' shape. A function along an axis has three axes, and works along the second."""
    constants: tuple[np.ndarray, ...] = ()
    """They broadcast to that shape."""
    takes_last: bool = False

    @property
    def form(self) -> str:
        return _FORMS[self.type][0]

    @property
    def cycles(self) -> Cost:
        return math.prod(self.shape) * _FORMS[self.type][1]


@dataclass
class Output:
    name: str
    shape: tuple[int, ...]
    readout: Node
    layout: Layout
    """How the readout lies in the cells."""
    steps: list[Step]
    picks: np.ndarray
    """The cell that holds each value of the output, after the steps."""
    quantizer: tuple[float, int] | None
    """If the output is integer codes, their scale and zero point."""

    @property
    def cells(self) -> int:
        return math.prod(self.layout.shape)

    @property
    def is_in_place(self) -> bool:
        return np.array_equal(self.picks, np.arange(self.cells))

    def begin_with(self, kind: str, constant: np.ndarray | None) -> None:
        """Put a step before all others, with a constant that broadcasts to the readout."""
        if constant is not None:
            shape = tuple(self.layout.shape[axis] for axis in self.layout.axes)
            self.steps.insert(0, Step(kind, shape, (constant.transpose(self.layout.axes),)))


def output_of(circuit: Circuit, name: str) -> Output:
    network = circuit.network
    ops = needed(network.tail, [name])
    means = [t for t in free_inputs(ops) or [name] if t not in network.constants]
    if len(means) != 1 or means[0] not in network.readouts:
        raise ModelError(
            f"output '{name}' reads the input or several readouts after the steps, in "
            f"{ops[-1] if ops else 'no node'}; export the source without that operator"
        )
    readout, chain = circuit.nodes[network.readouts[means[0]]], _chain(circuit, ops, means[0], name)
    # The readout is laid out as the output is, so that the cells can be the caller's own array.
    places = readout.layout.places.reshape(circuit.probe.shapes[means[0]][1:])
    final = places
    for op, _ in chain:
        if op.type in _SHRINKS:
            break
        final = _moved(circuit, op, _, final) if _is_move(op) else final
    layouts = (Layout(readout.shape, axes) for axes in AXIS_ORDERS)
    layout = next((x for x in layouts if np.array_equal(x.places, final.ravel())), readout.layout)
    walk = _Walk(circuit, np.argsort(layout.places)[places], [layout.shape[k] for k in layout.axes])
    for op, result in chain:
        walk.take(op, result)
    shape = circuit.probe.shapes[name][1:]
    return Output(name, shape, readout, layout, walk.steps, walk.cells.ravel(), walk.quantizer)


def _chain(circuit: Circuit, ops: list[Op], mean: str, name: str) -> list[tuple[Op, str]]:
    """The operators from a readout's mean to an output, each with the result that leads on."""
    makers, chain = {t: op for op in ops for t in op.outputs}, []
    while name != mean:
        op = makers[name]
        given = [t for t in op.inputs if t and t not in circuit.network.constants]
        given = given[:1] if op.type in _RESHAPES else given
        if len(given) != 1 or (given[0] != op.inputs[0] and op.type not in _SWAPS):
            raise _refusal(op)
        chain.append((op, name))
        (name,) = given
    return chain[::-1]


def _refusal(op: Op) -> ModelError:
    return ModelError(
        f"the C export cannot hold {op}, which follows the last layer; "
        "export the source without it, and apply it to the output yourself"
    )


def _is_move(op: Op) -> bool:
    return op.type in _RESHAPES or operator(op.type).kind is Kind.MOVE


def _moved(circuit: Circuit, op: Op, result: str, places: np.ndarray) -> np.ndarray:
    """Where an operator that only moves elements puts them. It runs on their numbers."""
    network, shapes = circuit.network, circuit.probe.shapes
    if op.type in _RESHAPES:
        return places.reshape(shapes[result][1:] or (1,))
    if op.type in ("Pad", "Concat") or shapes[result][:1] != shapes[op.inputs[0]][:1]:
        raise _refusal(op)
    numbers = np.broadcast_to(places.reshape(shapes[op.inputs[0]][1:]), shapes[op.inputs[0]])
    parameters = map(network.constants.get, op.inputs[1:])
    found = execute.evaluate(op, [numbers.astype(np.int64), *parameters], network.opset)
    return np.atleast_1d(found[op.outputs.index(result)][0])


class _Walk:
    """Follows the operators after a readout, and keeps the cell of each element of their tensor."""

    def __init__(self, circuit: Circuit, cells: np.ndarray, shape: Sequence[int]) -> None:
        self.circuit, self.cells, self.shape = circuit, cells, tuple(shape)
        self.steps: list[Step] = []
        self.quantizer: tuple[float, int] | None = None

    def take(self, op: Op, result: str) -> None:
        constants, dtypes = self.circuit.network.constants, self.circuit.probe.dtypes
        if _is_move(op):
            self.cells = _moved(self.circuit, op, result, self.cells)
            return
        given = [constants.get(name) for name in op.inputs[1:]]
        self.quantizer = None
        if op.type == "Cast":
            to = onnx.helper.tensor_dtype_to_np_dtype(op.attrs["to"])
            if to not in (np.float32, np.float64, np.int32, np.int64):
                raise _refusal(op)
            if to.kind == "i" and dtypes[op.inputs[0]].kind == "f":
                self._apply(op, "Cast")
        elif op.type == "Clip":
            for kind, limit in zip(("Max", "Min"), given, strict=False):
                if limit is not None:
                    self._apply(op, kind, limit)
        elif op.type == "LeakyRelu":
            self._apply(op, "PRelu", op.attrs.get("alpha", 0.01))
        elif op.type == "HardSigmoid":
            numbers = op.attrs.get("alpha", 0.2), op.attrs.get("beta", 0.5), 0, 1
            for kind, constant in zip(("Mul", "Add", "Max", "Min"), numbers, strict=True):
                self._apply(op, kind, constant)
        elif op.type in ("QuantizeLinear", "DequantizeLinear"):
            self._quantizer(op, *given)
        elif op.type in _FORMS and "{cells}" in _FORMS[op.type][0]:
            self._along_axis(op)
        elif op.type in _FORMS and len(op.inputs) == 1 + ("{0}" in _FORMS[op.type][0]):
            self._apply(op, op.type, *(constants[t] for t in op.inputs if t in constants))
        else:
            raise _refusal(op)

    def _apply(self, op: Op, kind: str, *constants: np.ndarray | float) -> None:
        placed, shapes = [], self.circuit.probe.shapes
        for constant in constants:
            values = np.broadcast_to(np.asarray(constant, np.float32), shapes[op.output])[0].ravel()
            if len(values) != self.cells.size:
                raise _refusal(op)
            full = np.full(math.prod(self.shape), values[0])
            full[self.cells.ravel()] = values
            if not np.array_equal(full[self.cells.ravel()], values):
                raise _refusal(op)
            placed.append(compact(full.reshape(self.shape)))
        self.steps.append(Step(kind, self.shape, tuple(placed)))

    def _quantizer(self, op: Op, scale: np.ndarray | None, zero: np.ndarray | None = None) -> None:
        codes = self.circuit.probe.dtypes[op.output if op.type[0] == "Q" else op.inputs[0]]
        if scale is None or scale.ndim > 1 or codes.kind not in "iu" or codes.itemsize > 2:
            raise _refusal(op)
        zero = np.zeros(scale.shape) if zero is None else zero
        rank, axis = self.cells.ndim + 1, op.attrs.get("axis", 1)
        scale, zero = (along(x, axis, rank) if x.size > 1 else x.reshape(()) for x in (scale, zero))
        if op.type == "QuantizeLinear":
            self._apply(op, op.type, scale, zero, np.iinfo(codes).min, np.iinfo(codes).max)
            self.quantizer = (float(scale), int(zero)) if scale.ndim == 0 else None
            return
        if zero.any():
            self._apply(op, "Sub", zero)
        self._apply(op, "Mul", scale)

    def _along_axis(self, op: Op) -> None:
        axis = op.attrs.get("axis", 0 if op.type in _SHRINKS else -1) % (self.cells.ndim + 1) - 1
        rows, size = np.moveaxis(self.cells, axis, -1), math.prod(self.shape)
        count = rows.shape[-1]
        inner = max(int(rows.flat[1] - rows.flat[0]), 1) if count > 1 else 1
        if axis < 0 or size % (count * inner):
            raise _refusal(op)
        shape, first = (size // (count * inner), count, inner), rows[..., 0]
        numbers = first // (count * inner) * inner + first % inner
        if not np.array_equal(rows, positions(shape).swapaxes(1, 2).reshape(-1, count)[numbers]):
            raise _refusal(op)
        self.steps.append(Step(op.type, shape, (), bool(op.attrs.get("select_last_index"))))
        if op.type in _SHRINKS:
            self.shape = (size // count,)
            self.cells = numbers.reshape(self.circuit.probe.shapes[op.output][1:] or (1,))
