"""The tensors during lowering, which stay pending for as long as their readers can absorb them.

A pending tensor is a sum that is not a part of the circuit yet, or a view of another tensor. It
becomes a part when a reader needs a simpler form of it, or when several readers share it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from na_compiler.circuits.maps import AXIS_ORDERS, Layout, Node, map_shape, narrowed, positions
from na_compiler.circuits.parts import Part, Sum
from na_compiler.circuits.projections import Projection, as_selection
from na_compiler.graphs.oplist import Op
from na_compiler.operators import execute
from na_compiler.operators.entry import Kind
from na_compiler.operators.probe import Probe
from na_compiler.operators.table import operator
from na_compiler.spiking.network import Network

_CHEAP_TAPS = 3
"""Wiring with so few taps is repeated in each of its readers, and does not become a part."""


class View(NamedTuple):
    """A tensor that only rearranges the elements of another, its base."""

    base: str
    picks: np.ndarray
    """For each element, its flat index in the base's map, or -1 for a zero."""


class Tensors:
    def __init__(self, network: Network, probe: Probe) -> None:
        self.network, self.probe, self.shapes = network, probe, probe.shapes
        self.parts: list[Part] = []
        self.nodes: dict[str, Node] = {}
        self._sums: dict[str, Sum] = {}
        self._views: dict[str, View] = {}
        self._static = {port.name for port in network.inputs}
        self._static.update(name for op in network.once for name in op.outputs)
        self.makers = {name: op for op in network.ops for name in op.outputs}
        self.readers: dict[str, list[Op]] = defaultdict(list)
        for op in network.ops:
            for name in op.inputs:
                self.readers[name].append(op)

    def is_map(self, name: str) -> bool:
        """True if the tensor holds floats, and has a row for each sample."""
        shape = self.shapes.get(name, ())
        batched = len(shape) > 1 and shape[0] == self.probe.batch and min(shape) > 0
        floats = self.probe.dtypes.get(name) == np.float32
        return batched and floats and name not in self.network.constants

    def named(self, name: str, layout: Layout) -> Node:
        maker = self.makers.get(name)
        return Node(maker.name if maker else name, name, layout, name in self._static)

    def put(self, name: str, value: Sum | View) -> None:
        if isinstance(value, View):
            self._views[name], base = value, value.base
        else:
            self._sums[base := name] = replace(value, **vars(self.named(name, value.layout)))
        if any(name == codes.tensor for codes in self.network.input_codes):
            self.node(name)  # A back end may start there.
        if len(self.readers[name]) > 1 and (x := self._sums.get(base)):
            taps = sum(math.inf if p.layer else math.prod(p.window.kernel) for p in x.projections)
            if taps > _CHEAP_TAPS or not (x.is_linear and x.has_kernels):
                self.node(base)

    def settle(self, name: str) -> None:
        """Make the tensor a part of the circuit, if it is pending."""
        if name in self._sums or name in self._views:
            self.node(name)

    def node(self, name: str, layout: Layout | None = None) -> Node:
        """The tensor as a map that projections can read. If it is a view, it gets `layout`."""
        if name in self._sums or name in self._views:
            x = self._sums.get(name) or self._arranged(name, layout or self.layout(name))
            self._sums.pop(name, None)
            self._views.pop(name, None)
            self.nodes[name] = part = replace(
                x, **vars(self.named(name, x.layout)), bias=narrowed(x.bias)
            )
            self.parts.append(part)
        elif name not in self.nodes:
            self.nodes[name] = self.named(name, self._wanted_layout(name))
        return self.nodes[name]

    def sum(self, name: str, layout: Layout, suits: Callable[[Sum], bool] = bool) -> Sum:
        """The tensor as a sum in `layout`. If that does not suit, it is made a part first."""
        x = self._arranged(name, layout)
        for tensor in (self._views[name].base if name in self._views else name, name):
            if not suits(x):
                self.node(tensor, layout)
                x = self._arranged(name, layout)
        return x

    def view(self, name: str) -> View:
        if name in self._views:
            return self._views[name]
        return View(name, self.layout(name).places.reshape(self.shapes[name][1:]))

    def layout(self, name: str) -> Layout:
        """The tensor's layout. A view gets one in which a kernel can compute it, if there
        is one."""
        if name not in self._views:
            return (self._sums.get(name) or self.node(name)).layout
        return self.kernel_layout(self._views[name]) or Layout.of(self.shapes[name])

    def kernel_layout(self, view: View) -> Layout | None:
        """A layout in which the view is a choice of its base's channels and pixels."""
        picks, shape = view.picks, self.layout(view.base).shape
        layouts = [Layout.of((1, *picks.shape), axes) for axes in AXIS_ORDERS]
        # A reshaped tensor stays its base's map, unless a convolution could read it as another.
        if picks.size == math.prod(shape) and (
            picks.ndim not in (2, 3) or picks.shape[-1] == shape[0]
        ):
            layouts += [Layout(shape, axes) for axes in AXIS_ORDERS]
        return next((each for each in layouts if as_selection(each.to_maps(picks)[0], shape)), None)

    def moved(self, op: Op, operand: int, picks: np.ndarray) -> list[np.ndarray] | None:
        """Where an operator that only moves elements puts those of one operand, in each output.

        That is found by running it on their indices. None if it is no such operator.
        """
        count = len(op.inputs) if operator(op.type).operands is None else 1
        parameters = [self.network.constants.get(name) for name in op.inputs[count:]]
        if (
            operator(op.type).kind is not Kind.MOVE
            or op.domain
            or any(t and p is None for t, p in zip(op.inputs[count:], parameters, strict=True))
            or not all(map(self.is_map, (*op.inputs[:count], *op.outputs)))
            or (op.type == "Transpose" and op.attrs.get("perm", [1])[0])
            or (op.type == "Pad" and any(map(np.any, parameters[1:2])))
            or picks.max() >= 2**24  # The indices travel as float32.
        ):
            return None
        given = [np.zeros(self.shapes[name], np.float32) for name in op.inputs[:count]]
        given[operand][...] = picks + 1
        results = execute.evaluate(op, [*given, *parameters], self.network.opset)
        return [y[0].astype(np.int32) - 1 for y in results]

    def _wanted_layout(self, name: str) -> Layout:
        """The layout for an input or an opaque result: the one that its readers transpose it to."""
        picks, end, changed = positions(self.shapes[name][1:]), name, False
        while len(readers := self.readers[end]) == 1 and len((op := readers[0]).outputs) == 1:
            alone = [t for t in op.inputs if t and t not in self.network.constants] == [end]
            if (
                alone
                and operator(op.type).elementwise
                and self.shapes[op.output] == self.shapes[end]
            ):
                changed = True
            elif op.inputs[0] == end and (found := self.moved(op, 0, picks)):
                (picks,) = found
            else:
                break
            end = op.output
        if end != name and picks.max() >= 0 and not (changed and picks.ndim == 1):
            unpadded = picks[np.ix_(*map(np.unique, np.nonzero(picks >= 0)))]
            for axes in AXIS_ORDERS if unpadded.size == self.probe.size(name) else ():
                layout = Layout(map_shape((1, *unpadded.shape)), axes)
                if np.array_equal(layout.places[unpadded], positions(unpadded.shape)):
                    return layout
        return Layout.of(self.shapes[name])

    def _arranged(self, name: str, layout: Layout) -> Sum:
        if name not in self._views and layout == self.layout(name):
            return self._sums.get(name) or Sum.of(self.node(name))
        return self.rearranged(self.view(name), layout)

    def rearranged(self, view: View, layout: Layout) -> Sum:
        """The view as a sum in `layout`."""
        base, picks = view.base, layout.to_maps(view.picks)[0]
        x = self._sums.get(base) or Sum.of(self.node(base))
        if np.array_equal(picks, positions(x.shape)):
            return replace(x, layout=layout)
        if (selection := as_selection(picks, x.shape)) is None:
            source = self.node(base)
            return replace(Sum.of(source, Projection.one_to_one(source, picks)), layout=layout)
        channels, window = selection
        same_pixels = (window.out, window.before, window.strides) == (window.size, (0, 0), (1, 1))
        absorbs = same_pixels or all(p.keeps_pixels for p in x.projections)
        if not (absorbs and x.is_wiring and x.has_kernels):
            x = Sum.of(self.node(base))
        chosen = [p.selected(channels, None if same_pixels else window) for p in x.projections]
        used = [p for p in chosen if p.picks.max() >= 0] or chosen[:1]
        return replace(Sum.of(x, *used), layout=layout)
