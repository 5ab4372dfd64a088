"""A network's ops as NIR nodes and edges.

NIR has few operators, and adds up the edges that meet at a node. So each tensor becomes a list of
NIR nodes whose sum it is, and slices, pads and concats become convolutions.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from na_compiler.exports.nir_layouts import Layouts, in_one_dimension, unpadded, without_unit_axis
from na_compiler.exports.nir_weights import Unsupported, floats, pointwise, symmetric, ungrouped
from na_compiler.graphs.oplist import Names, Op, free_inputs, needed
from na_compiler.graphs.windows import Window
from na_compiler.operators.entry import Kind
from na_compiler.operators.families.movement import slice_cuts
from na_compiler.operators.probe import Probe
from na_compiler.operators.table import operator
from na_compiler.spiking.network import Network, threshold_of
from na_compiler.spiking.neurons.neuron import DOMAIN, HELPER_DOMAIN


class Builder(Layouts):
    def __init__(self, nir: Any, network: Network, probe: Probe) -> None:
        super().__init__(network, probe)
        self.nir, self.names = nir, Names()
        self.nodes: dict[str, Any] = {}
        self.edges: list[tuple[str, str]] = []
        self.sums: dict[str, list[str]] = {}
        self.network = network
        self.refused: list[Op] = []
        self.notes: list[str] = []
        ops = [*network.once, *network.step]
        for name in self._starts(ops):
            tensor = self._entrance(name, ops)
            node = nir.Input(np.array(self.held[tensor]), metadata={"name": name})
            self.sums[tensor] = self._add(f"input_{name}", node, [])
        spoilt: set[str] = set()
        """After a refused op the layout is unknown, so a failure there may be no fault."""
        for op in ops:
            try:
                self.sums[op.output] = self._convert(op)
                spoilt.update(op.outputs if spoilt.intersection(op.inputs) else ())
            except Unsupported:
                if spoilt.isdisjoint(op.inputs) or is_never_held(op):
                    self.refused.append(op)
                spoilt.update(op.outputs)
                for name in op.outputs:
                    self.sums[name] = []
                    self._hold(name, self.shapes[name])
        for name in () if self.refused else self._ends():
            sources = self.sums[name]
            if not self._in_order(name):
                self.refused.append(Op("a transposed output", [], [], name=name))
            if len(self.shapes[name]) == 1:
                sources = self._flatten(Op("", [], [], name=name), sources, self.held[name])
            shape = self.shapes[name] if len(self.shapes[name]) == 1 else self.held[name]
            self._add(
                f"output_{name}", nir.Output(np.array(shape), metadata={"name": name}), sources
            )

    def _starts(self, ops: list[Op]) -> list[str]:
        """The inputs. A max-pool that runs once leaves `ops` with all before it, and a note."""
        pools = [op for op in self.network.once if operator(op.type).kind is Kind.MAX]
        before = needed(self.network.once, [op.output for op in pools])
        ops[:] = [op for op in ops if op not in before]
        starts = [t for t in free_inputs(ops) if t not in self.constants]
        if pools:
            self.notes.append(
                f"NIR has no max-pool, so the graph starts after {pools[-1]}: compute its input "
                f"{', '.join(map(repr, starts))} with the ONNX file's "
                f"{', '.join(op.type for op in before)}"
            )
        ports = [port.name for port in self.network.inputs]
        return sorted(starts, key=lambda name: ports.index(name) if name in ports else len(ports))

    def _ends(self) -> list[str]:
        """The outputs. A scale or an offset at the start of the tail is taken into the graph."""
        for mean, name in self.network.readouts.items():
            self.sums[mean], self.held[mean] = self.sums[name], self.held[name]
            self.orders[mean] = self.orders[name]
        left, made = [], list(self.network.readouts)
        for op in self.network.tail:
            try:
                if operator(op.type).kind not in (Kind.PRODUCT, Kind.SUM, Kind.MOVE):
                    raise Unsupported
                self.sums[op.output] = self._convert(op)
                made += [op.output] if self._in_order(op.output) else []
            except Unsupported:
                pass
            left += [op] * (op.output not in made)
        left = needed(left, [port.name for port in self.network.outputs], made)
        self.refused += [op for op in left if operator(op.type).kind is Kind.WEIGHTS]
        if left:
            self.notes.append(
                f"then apply {', '.join(op.type for op in left)}, which NIR cannot hold"
            )
        read = {*free_inputs(left), *(port.name for port in self.network.outputs)}
        return [name for name in made if name in read]

    def _entrance(self, tensor: str, ops: list[Op]) -> str:
        """Where NIR's input is. What only lays it out or rounds it leaves `ops`, with a note."""
        name, rounded = tensor, False
        order = np.arange(np.prod(self.shapes[tensor])).reshape(self.shapes[tensor])
        while len(readers := self._readers[tensor]) == 1:
            (op,) = readers
            if self._is_view(op) and self.shapes[op.output]:
                order = self._viewed(op, order)
            elif op.type == "QuantizeLinear":
                after = self._readers[op.output]
                if [other.type for other in after] != ["DequantizeLinear"]:
                    break
                ops.remove(op)
                op, rounded = after[0], True
            else:
                break
            ops.remove(op)
            tensor = op.output
        core = unpadded(order)[0]
        self.held[tensor] = shape = without_unit_axis(core.shape)
        self.orders[tensor] = np.full(order.shape, -1)
        self.orders[tensor][order >= 0] = np.arange(core.size)
        turned = (np.diff(core.reshape(-1)) != 1).any()
        if turned or shape != self.shapes[name]:
            self.notes.append(
                f"{'transpose' if turned else 'reshape'} input '{name}' to {list(shape)}"
            )
        self.notes += [f"the quantizer on input '{name}' is left out"] * rounded
        return tensor

    def _add(self, name: str, node: Any, sources: Sequence[str]) -> list[str]:
        # HDF5 and the simulators that read NIR take only plain names.
        key = self.names(
            re.sub(r"\W+", "_", f"n{len(self.nodes):04}_{name}", flags=re.ASCII)[:60].rstrip("_")
        )
        self.nodes[key] = node
        self.edges += [(source, key) for source in sources]
        return [key]

    def _convert(self, op: Op) -> list[str]:
        x, y = op.inputs[0], op.output
        if (
            x not in self.sums
            or op.domain == HELPER_DOMAIN
            or (len(op.outputs) > 1 and op.domain != DOMAIN)
        ):
            raise Unsupported
        sources, parameters = self.sums[x], [self.constants.get(name) for name in op.inputs[1:]]
        self.held[y], self.orders[y] = self.held[x], self.orders[x]
        if self._is_view(op):
            self.orders[y] = self._viewed(op, self.orders[x])
            return sources
        if op.type in ("Sum", "Mean"):
            return self._sum(op)
        if op.type in ("Add", "Sub", "Mul", "Concat"):
            return self._combine(op)
        if any(name and p is None for name, p in zip(op.inputs[1:], parameters, strict=True)):
            raise Unsupported
        if op.domain == DOMAIN:
            return self._neurons(op, sources)
        if op.type == "Cast" and op.attrs["to"] == 1:
            return sources
        if op.type in ("Round", "Clip") and self.network.weight_bits:
            note = "the rounding of currents and the saturation of membranes are left out"
            self.notes += [note] * (note not in self.notes)
            return sources
        if op.type == "Gemm" and dict(op.attrs) == {"transB": 1} and parameters[0] is not None:
            self._hold(y, self.shapes[y])
            weight, bias = parameters[0][:, np.argsort(self.orders[x])], [*parameters, 0][1]
            node = self.nir.Affine(floats(weight), floats(bias, self.shapes[y]))
            return self._add(op.name, node, self._flatten(op, sources, self.held[x]))
        if len(self.shapes[x]) not in (2, 3):
            raise Unsupported
        if op.type == "MatMul" and parameters[0] is not None and parameters[0].ndim == 2:
            return self._dense_on_channels(op, parameters[0])
        if op.type in ("ReduceMean", "ReduceSum") and parameters and parameters[0] is not None:
            # Keras takes the mean with the channels last.
            axes = tuple(parameters[0] % (len(self.shapes[x]) + 1) - 1)
            channels = self.orders[x] // np.prod(self.held[x][1:])
            first, last = channels.min(axes).reshape(-1), channels.max(axes).reshape(-1)
            if min(axes) < 0 or not np.array_equal(first, last) or len(first) != self.held[x][0]:
                raise Unsupported
            self.held[y] = (len(first), *[1] * (len(self.held[x]) - 1))
            self.orders[y] = first.reshape(self.shapes[y])
            means = self._pool(op, sources, self.held[x], Window.of({}, *[self.held[x][1:]] * 2))
            count = np.prod(self.held[x][1:])
            return means if op.type == "ReduceMean" else self._scale(op, means, count, self.held[y])
        (core, borders), out = unpadded(self.orders[x]), self.shapes[y]
        shape = core.shape
        if shape != self.shapes[x]:
            window = Window.of(op.attrs, self.shapes[x][1:], self.constants[op.inputs[1]].shape[2:])
            pads = np.array([window.before, window.after]) + np.transpose(borders[1:])
            op = replace(
                op, attrs={**op.attrs, "auto_pad": "NOTSET", "pads": pads.reshape(-1).tolist()}
            )
        if len(shape) > len(self.held[x]):
            op, parameters, shape, out = in_one_dimension(op, parameters, shape, out)
        if shape != self.held[x] or (np.diff(core.reshape(-1)) != 1).any():
            raise Unsupported
        self._hold(y, out)
        return self._on_maps(op, sources, shape, out, parameters)

    def _dense_on_channels(self, op: Op, weight: np.ndarray) -> list[str]:
        """Keras spells a 1 x 1 convolution as a product with the channels last."""
        x, pixels = op.inputs[0], np.prod(self.held[op.inputs[0]][1:])
        first = self.orders[x][..., :1]
        if (self.orders[x] != first + pixels * np.arange(len(weight))).any():
            raise Unsupported
        if self.held[x][0] != len(weight):
            raise Unsupported
        self.held[op.output] = (weight.shape[1], *self.held[x][1:])
        self.orders[op.output] = first + pixels * np.arange(weight.shape[1])
        return self._mix(op, x, weight.T)

    def _neurons(self, op: Op, sources: list[str]) -> list[str]:
        name, metadata = op.output, dict[str, Any](name=op.name)
        if not self.network.neuron.resets:
            start = self._as_held(self.constants[op.inputs[1]], name)
            metadata |= {"reset": "subtract", "fires_at_threshold": True, "v_initial": start}
        r, threshold, reset = (
            self._as_held(k, name) for k in (1, threshold_of(self.network, op), 0)
        )
        return self._add(op.name, self.nir.IF(r, threshold, reset, metadata=metadata), sources)

    def _on_maps(
        self, op: Op, sources: list[str], shape: tuple, out: tuple, parameters: list[Any]
    ) -> list[str]:
        rank = len(shape) - 1
        if op.type == "Conv":
            weight, groups = parameters[0], op.attrs.get("group", 1)
            window = Window.of(op.attrs, shape[1:], weight.shape[2:])
            return self._conv(op, sources, ungrouped(weight, groups), window, *parameters[1:])
        if op.type in ("AveragePool", "GlobalAveragePool"):
            window = Window.of(op.attrs, shape[1:], op.attrs.get("kernel_shape", shape[1:]))
            return self._pool(op, sources, shape, window)
        # Slice and Pad pick or place channels, and step through positions.
        first, every = [0] * (rank + 2), [1] * (rank + 2)
        if op.type == "Slice":
            for axis, cut in slice_cuts((1, *shape), *parameters).items():
                first[axis], _, every[axis] = cut.indices((1, *shape)[axis])
        elif (
            op.type == "Pad"
            and op.attrs.get("mode", "constant") == "constant"
            and not any(np.any(p) for p in parameters[1:])
        ):
            first = [-int(pad) for pad in parameters[0][: rank + 2]]
        else:
            raise Unsupported
        if min(every[2:]) < 1:
            raise Unsupported
        picks = first[1] + every[1] * np.arange(out[0])[:, None] == np.arange(shape[0])
        window = replace(
            pointwise(shape),
            strides=tuple(every[2:]),
            before=tuple(-f for f in first[2:]),
            out=out[1:],
        )
        return self._conv(op, sources, picks.reshape(*picks.shape, *[1] * rank), window)

    def _flatten(self, op: Op, sources: list[str], shape: tuple) -> list[str]:
        if len(shape) == 1:
            return sources
        return self._add(op.name, self.nir.Flatten({"input": np.array(shape)}, 0, -1), sources)

    def _pool(self, op: Op, sources: list[str], shape: tuple, window: Window) -> list[str]:
        size = np.prod(window.kernel)
        plain = Window.of({"strides": window.strides}, window.size, window.kernel) == window
        if plain and len(shape) == 3:
            node = self.nir.AvgPool2d(
                np.array(window.kernel), np.array(window.strides), np.zeros(2, int)
            )
            return self._add(op.name, node, sources)
        weight = ungrouped(np.full((shape[0], 1, *window.kernel), 1 / size), shape[0])
        pooled = self._conv(op, sources, weight, window)
        gain = size / window.divisor(bool(op.attrs.get("count_include_pad")))
        return (
            pooled if (gain == 1).all() else self._scale(op, pooled, gain, (shape[0], *window.out))
        )

    def _scale(self, op: Op, sources: list[str], gain: Any, shape: tuple) -> list[str]:
        return self._add(op.name, self.nir.Scale(floats(gain, shape)), sources)

    def _mix(self, op: Op, name: str, matrix: np.ndarray, bias: Any = 0) -> list[str]:
        """A matrix on the channels."""
        shape = self.held[name]
        if len(shape) == 1:
            return self._add(
                op.name,
                self.nir.Affine(floats(matrix), floats(bias, matrix.shape[:1])),
                self.sums[name],
            )
        if len(shape) > 3:
            raise Unsupported
        return self._conv(
            op,
            self.sums[name],
            matrix.reshape(*matrix.shape, *[1] * (len(shape) - 1)),
            pointwise(shape),
            bias,
        )

    def _sum(self, op: Op) -> list[str]:
        """As one addition after another."""
        y, total = op.output, op.inputs[0]
        for name in op.inputs[1:]:
            self.held[y], self.orders[y] = self.held[total], self.orders[total]
            self.sums[y], total = self._combine(Op("Add", [total, name], [y], name=op.name)), y
        if op.type == "Sum":
            return self.sums[total]
        return self._scale(op, self.sums[total], 1 / len(op.inputs), self.held[y])

    def _combine(self, op: Op) -> list[str]:
        x, out, constant = op.inputs[0], self.shapes[op.output], self.constants.get(op.inputs[-1])
        if op.type == "Concat":
            if op.attrs["axis"] % (len(out) + 1) != 1 or not set(op.inputs) <= set(self.sums):
                raise Unsupported
            for name in op.inputs if len(out) == 1 else ():
                self.sums[name] = self._flatten(op, self.sums[name], self.held[name])
                self.held[name] = self.shapes[name]
            if not all(
                self._in_order(t) and self.held[t][0] == self.shapes[t][0] for t in op.inputs
            ):
                raise Unsupported
            self._hold(op.output, (out[0], *self.held[x][1:]))
            starts = itertools.accumulate((self.shapes[name][0] for name in op.inputs), initial=0)
            parts = zip(op.inputs, starts, strict=False)
            return [
                key
                for name, at in parts
                for key in self._mix(op, name, np.eye(out[0], self.shapes[name][0], -at))
            ]
        if self.shapes[x] != out:
            raise Unsupported
        if constant is not None and op.type == "Mul":
            return self._scale(op, self.sums[x], self._as_held(constant, x), self.held[x])
        if constant is not None:
            rows = self._as_held(constant, x).reshape(self.held[x][0], -1)
            rows = rows * (1 if op.type == "Add" else -1)
            if not np.ptp(rows, axis=1).any():
                return self._mix(op, x, np.eye(len(rows)), rows[:, 0])
            # NIR's biases are by channel, so one for each place is a map of ones, scaled.
            ones = self._mix(op, x, np.zeros((len(rows),) * 2), 1)
            return self.sums[x] + self._scale(op, ones, rows.reshape(self.held[x]), self.held[x])
        y = op.inputs[1]
        if (
            op.type == "Mul"
            or y not in self.sums
            or not np.array_equal(self.orders[x], self.orders[y])
        ):
            raise Unsupported
        ours, other = self.sums[x], self.sums[y]
        if self.held[x] != self.held[y]:
            if len(out) > 1:
                raise Unsupported
            ours, other = (self._flatten(op, self.sums[t], self.held[t]) for t in (x, y))
            self.held[op.output] = out
        if op.type == "Sub" or set(other) & set(ours):  # An edge may not be there twice.
            other = self._scale(op, other, -1 if op.type == "Sub" else 1, self.held[op.output])
        return ours + other

    def _conv(
        self, op: Op, sources: list[str], weight: np.ndarray, window: Window, bias: Any = 0
    ) -> list[str]:
        weight, padding, dilations = symmetric(weight, window)
        values: list[Any] = [window.size, window.strides, padding, dilations]
        size, stride, pad, dilation = (v[0] for v in values) if len(window.size) == 1 else values
        kind = self.nir.Conv1d if len(window.size) == 1 else self.nir.Conv2d
        return self._add(
            op.name,
            kind(size, floats(weight), stride, pad, dilation, 1, floats(bias, weight.shape[:1])),
            sources,
        )


def is_never_held(op: Op) -> bool:
    """Whether NIR lacks the operator in any layout."""
    if op.type == "Pad":
        return bool(op.attrs.get("mode", "constant") != "constant")
    return operator(op.type).kind is Kind.MAX or op.type in ("ConvTranspose", "Resize", "Einsum")
