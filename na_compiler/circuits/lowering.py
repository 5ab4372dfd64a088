"""operators  ->  parts of a circuit

This is the only place that knows how layers, pools, sums and moves become synapses. Each rule gives
its operator's output as a sum, or None if the operator must stay opaque.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from na_compiler.circuits.graded import on_spikes
from na_compiler.circuits.maps import Layout, is_integer, map_shape, narrowed
from na_compiler.circuits.parts import Opaque, Part, Population, Sum
from na_compiler.circuits.pending import Tensors, View
from na_compiler.graphs.oplist import Op
from na_compiler.graphs.windows import Window
from na_compiler.operators.entry import Kind
from na_compiler.operators.probe import Probe
from na_compiler.operators.table import operator
from na_compiler.spiking.network import Network, threshold_of
from na_compiler.spiking.neurons.neuron import DOMAIN
from na_compiler.spiking.neurons.totals import CHANGE, RUNNING_TOTAL

_CHANNELS_LAST, _SIDEWAYS = (1, 2, 0), (0, 2, 1)
_SYMMETRIC = ("Add", "Sub", "Sum", "Mean", "Mul", "Concat")
"""Operators of which any input may vary. For all others, only the first input may."""


class Lowering(Tensors):
    def __init__(self, network: Network, probe: Probe) -> None:
        super().__init__(network, probe)
        self.constants = network.constants
        self._allowed = set(on_spikes(network))

    def lower(self, ops: Sequence[Op], wanted: Iterable[str]) -> list[Part]:
        """The parts for `ops`. Each tensor in `wanted` is the output of one."""
        self.parts = []
        groups = {op: self._max_pool_on_totals(op) for op in ops}
        inner = {each for group in groups.values() for each in group[:-1]}
        for op in (op for op in ops if op not in inner):
            if op.domain == DOMAIN:
                self._population(op)
            elif not (op in self._allowed and self._absorbed(op)):
                self._opaque(groups[op] or (op,))
        for name in wanted:
            self.settle(name)
        return self.parts

    def _absorbed(self, op: Op) -> bool:
        """Try to make the operator's outputs pending sums or views."""
        variables = [name for name in op.inputs if name and name not in self.constants]
        if op.domain or not variables or not all(map(self.is_map, (*variables, *op.outputs))):
            return False
        if operator(op.type).kind is Kind.MOVE and op.type != "Concat":
            return variables == [op.inputs[0]] and self._move(op)
        if op.type in _SYMMETRIC:  # A constant operand must be the same for all samples.
            rank = len(self.shapes[op.output])
            rows = (((1,) * rank + self.shapes[t])[-rank] for t in op.inputs if t not in variables)
            fits = max(rows, default=1) == 1
        else:
            fits = variables == [op.inputs[0]]
        if result := _RULES[op.type](self, op) if fits and op.type in _RULES else None:
            self.put(op.output, result)
        return result is not None

    def _move(self, op: Op) -> bool:
        view = self.view(name := op.inputs[0])
        moved = self.moved(op, 0, view.picks) or []
        # Zeros beside a cropped edge are no window of the base, but they are one of the crop.
        crops = op.type == "Pad" and view.picks.size < self.probe.size(view.base)
        if moved and crops and not self.kernel_layout(View(view.base, moved[0])):
            self.settle(name)
            return self._move(op)
        for output, picks in zip(op.outputs, moved, strict=False):
            self.put(output, View(view.base, picks))
        return bool(moved)

    def _parameter(self, op: Op, index: int) -> np.ndarray | None:
        return self.constants.get(op.inputs[index]) if index < len(op.inputs) else None

    def _population(self, op: Op) -> None:
        current, shape = op.inputs[0], self.shapes[op.output]
        if current in self.constants:
            empty = Sum.of(self.named(current, layout := Layout.of(shape)))
            x = replace(empty, projections=(), bias=layout.constant(self.constants[current], shape))
        else:
            x = self.sum(current, layout := self.layout(current))
        start, network = self._parameter(op, 1), self.network
        x = replace(x, **vars(self.named(op.output, layout)), bias=narrowed(x.bias))
        self.nodes[op.output] = population = Population(
            **vars(x),
            op=op,
            threshold=narrowed(layout.constant(threshold_of(self.network, op), shape)),
            start=None if start is None else narrowed(layout.constant(start, shape)),
            bounds=network.neuron.bounds(network.constants_of(op)),
            spikes=network.spike_type(op),
        )
        self.parts.append(population)

    def _max_pool_on_totals(self, change: Op) -> tuple[Op, ...]:
        """The three operators of a max-pool on binary spikes, if `change` is the last of them."""
        pool = self.makers.get(change.inputs[0]) if change.type == CHANGE.name else None
        total = pool and self.makers.get(pool.inputs[0])
        if pool is None or total is None or total.type != RUNNING_TOTAL.name:
            return ()
        alone = len(self.readers[pool.output]) == len(self.readers[total.output]) == 1
        return (total, pool, change) if alone else ()

    def _opaque(self, ops: tuple[Op, ...]) -> None:
        op, source, output = (
            ops[len(ops) // 2],
            ops[0].inputs[0] if ops[0].inputs else "",
            ops[-1].output,
        )
        part = Opaque(op.name, ops)
        for name in part.inputs:
            self.settle(name)
        pools = operator(op.type).kind is Kind.MAX and op in self._allowed and len(op.outputs) == 1
        if pools and self.is_map(source) and self.is_map(output):
            op = replace(op, inputs=[source, *op.inputs[1:]])
            kernel, x = op.attrs.get("kernel_shape"), None
            if kernel is None:
                x = self._reduction(op)
            elif len(kernel) <= 2:
                x = self._windowed(
                    op, np.ones((self.shapes[output][1], 1, *kernel), np.float32), None
                )
            if x is not None:
                self.nodes[output] = self.named(output, x.layout)
                part = replace(part, max_pool=x.projections[0])
        self.parts.append(part)

    def _convolved(
        self, name: str, layout: Layout, weight: np.ndarray, window: Window, layer: Op | None
    ) -> Sum:
        """A convolution of a tensor. Where that costs no more, it reads the tensor's sources."""

        def suits(x: Sum) -> bool:
            spikes = all(isinstance(p.source, Population) for p in x.projections)
            cheap = spikes or len(x.projections) == 1 or weight.shape[1] == 1
            pads = all(p.only_pads for p in x.projections)
            return x.is_wiring and x.has_kernels and pads and cheap

        x = self.sum(name, layout, suits)
        result = Sum.of(x, *(p.convolved(weight, window, layer) for p in x.projections))
        height, width = window.out
        result = replace(result, layout=Layout((len(weight), height, width), layout.axes))
        bias = None if layer is None else self._parameter(layer, 2)
        return result if bias is None else replace(result, bias=bias.reshape(-1, 1, 1))

    def _windowed(self, op: Op, weight: np.ndarray, layer: Op | None) -> Sum:
        """The sum for an operator that slides a 1-D or 2-D window of these weights over its
        input."""
        name = op.inputs[0]
        window = Window.of(op.attrs, self.shapes[name][2:], weight.shape[2:]).in_two_dimensions()
        weight, layout = weight.reshape(*weight.shape[:2], *window.kernel), self.layout(name)
        if layout.axes == _SIDEWAYS:  # Keras spells a sequence as a row here and a column there.
            return self._convolved(name, layout, weight.swapaxes(2, 3), window.transposed(), layer)
        return self._convolved(name, Layout.of(self.shapes[name]), weight, window, layer)

    def _conv(self, op: Op) -> Sum | None:
        weight = self.constants[op.inputs[1]]
        return self._windowed(op, weight, op) if weight.ndim <= 4 else None

    def _dense(self, op: Op) -> Sum | None:
        """A product along the last axis: one window over a whole map, or a 1 x 1 convolution."""
        name, weight, bias = op.inputs[0], self.constants[op.inputs[1]], self._parameter(op, 2)
        if op.type == "Gemm" and dict(op.attrs) != {"transB": 1}:
            return None
        weight, shape = weight if op.type == "Gemm" else weight.T, self.shapes[name]
        if weight.ndim != 2 or (bias is not None and bias.shape != weight.shape[:1]):
            return None
        layout = self.layout(name)
        weight = layout.to_maps(weight) if len(shape) == 2 else weight[..., None, None]
        if len(shape) > 2 and (layout.axes[2], layout.shape[0]) != (0, shape[-1]):
            layout = Layout(map_shape((1, shape[-1], *shape[1:-1])), _CHANNELS_LAST)
        window = Window.of({}, layout.shape[1:], weight.shape[2:])
        return self._convolved(name, layout, weight, window, op)

    def _average_pool(self, op: Op) -> Sum | None:
        shape, kernel = self.shapes[op.inputs[0]], op.attrs["kernel_shape"]
        if len(kernel) > 2:
            return None
        window = Window.of(op.attrs, shape[2:], kernel)
        divisor = window.divisor(bool(op.attrs.get("count_include_pad")))
        x = self._windowed(op, np.ones((shape[1], 1, *kernel), np.float32), None)
        return x.scaled(x.layout.constant(1 / divisor, self.shapes[op.output]))

    def _reduction(self, op: Op) -> Sum | None:
        """A mean or a sum over whole rows or columns is a pool."""
        shape, axes = self.shapes[op.inputs[0]], self._parameter(op, 1)
        if op.type.startswith("Global"):
            axes = np.arange(2, len(shape))
        if axes is None or not axes.size or 0 in axes % len(shape):
            return None
        layout, reduced = self.layout(op.inputs[0]), tuple(axes.reshape(-1) % len(shape) - 1)
        places = np.unravel_index(layout.places.reshape(shape[1:]), layout.shape)
        channels, *kernel = (int(np.ptp(place, reduced).max()) + 1 for place in places)
        window = Window.of({}, layout.shape[1:], kernel)
        whole_axes = all(k in (1, n) for k, n in zip(kernel, window.size, strict=True))
        size = layout.shape[0] * math.prod(window.out)
        if channels > 1 or not whole_axes or size != self.probe.size(op.output):
            return None
        share = 1 / math.prod(kernel) if op.type in ("GlobalAveragePool", "ReduceMean") else 1
        weight = np.full((layout.shape[0], 1, *kernel), share, np.float32)
        return self._convolved(op.inputs[0], layout, weight, window, None)

    def _concat(self, op: Op) -> Sum | None:
        if not all(map(self.is_map, op.inputs)):
            return None
        shape, sums = self.shapes[op.output], []
        layout = Layout.of(shape, self.layout(op.inputs[0]).axes if len(shape) > 2 else (0, 1, 2))
        for i, name in enumerate(op.inputs):
            view = self.view(name)
            if (moved := self.moved(op, i, view.picks)) is None:
                return None
            sums.append(self.rearranged(View(view.base, moved[0]), layout))
        return _total(sums)

    def _addition(self, op: Op) -> Sum | None:
        shape, variables = self.shapes[op.output], [t for t in op.inputs if t not in self.constants]
        if any(self.shapes[name] != shape for name in variables):
            return None
        layout, sums = self.layout(variables[0]), list[Sum]()
        for name in op.inputs:
            if name in self.constants:
                bias = layout.constant(self.constants[name], shape)
                x = replace(Sum.of(self.named(name, layout)), projections=(), bias=bias)
            else:
                x = self.sum(name, layout, lambda x: x.is_linear and x.has_kernels)
            sums.append(x.scaled(_factor(-1)) if op.type == "Sub" and sums else x)
        total = _total(sums)
        return total.scaled(_factor(1 / len(sums))) if op.type == "Mean" else total

    def _gain(self, op: Op) -> Sum | None:
        name, factor = sorted(op.inputs, key=self.constants.__contains__)
        if factor not in self.constants or self.shapes[name] != self.shapes[op.output]:
            return None
        layout = self.layout(name)
        gain = layout.constant(self.constants[factor], self.shapes[name])
        # In an integer network, a fraction that is spread over a sum could round another way.
        inexact = self.network.weight_bits and not is_integer(gain)
        apart = inexact or gain.shape[1:] != (1, 1)
        return self.sum(name, layout, lambda x: x.is_copy if apart else x.is_linear).scaled(gain)

    def _round(self, op: Op) -> Sum:
        """A pool times its divisor is a count, whose weights are integers but for float errors."""

        def snapped(array: np.ndarray) -> np.ndarray:
            return np.rint(array) if np.abs(array - np.rint(array)).max() < 1e-5 else array

        x = self.sum(op.inputs[0], self.layout(op.inputs[0]), lambda x: x.is_linear)
        projections = (
            replace(p, weight=snapped(p.weight), gain=None if p.gain is None else snapped(p.gain))
            if p.window.kernel != (1, 1)
            else p
            for p in x.projections
        )
        x = replace(x, projections=tuple(projections))
        return replace(x, rounds=not x.counts_spikes)

    def _clip(self, op: Op) -> Sum | None:
        low, high = self._parameter(op, 1), self._parameter(op, 2)
        if low is None or high is None:
            return None
        x = self.sum(op.inputs[0], self.layout(op.inputs[0]), lambda x: not x.limits)
        return replace(x, limits=(low.item(), high.item()))


def _factor(number: float) -> np.ndarray:
    return np.full((1, 1, 1), number, np.float32)


def _total(sums: list[Sum]) -> Sum:
    projections = tuple(projection for x in sums for projection in x.projections)
    return replace(sums[0], projections=projections, bias=sum(x.bias for x in sums) + _factor(0))


_RULES: dict[str, Callable[[Lowering, Op], Sum | None]] = {
    "Conv": Lowering._conv,
    **dict.fromkeys(("Gemm", "MatMul"), Lowering._dense),
    "AveragePool": Lowering._average_pool,
    **dict.fromkeys(("GlobalAveragePool", "ReduceMean", "ReduceSum"), Lowering._reduction),
    "Concat": Lowering._concat,
    **dict.fromkeys(("Add", "Sub", "Sum", "Mean"), Lowering._addition),
    "Mul": Lowering._gain,
    "Round": Lowering._round,
    "Clip": Lowering._clip,
}
