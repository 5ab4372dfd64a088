"""A circuit's sums and populations as NIR nodes and edges.

NIR adds up the edges that meet at a node, so each map becomes a list of nodes whose sum it is.
NIR also tells vectors, sequences and images apart, where a circuit has only maps.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node, positions
from na_compiler.circuits.parts import Population, Sum
from na_compiler.circuits.projections import Projection
from na_compiler.exports.nir_weights import Unsupported, floats, matrix, square_weights
from na_compiler.graphs.oplist import Names
from na_compiler.graphs.windows import Window, as_square


class Builder:
    def __init__(self, nir: Any, circuit: Circuit) -> None:
        self.nir, self.circuit, self.names = nir, circuit, Names()
        self.nodes: dict[str, Any] = {}
        self.edges: list[tuple[str, str]] = []
        self.sums: dict[str, list[str]] = {}
        """For each tensor, the NIR nodes whose sum it is."""
        self.shapes: dict[str, tuple[int, ...]] = {}
        """For each tensor, its shape in NIR."""

    def input(self, node: Node, name: str) -> None:
        (channels, height, width), rank = node.shape, len(self.circuit.probe.shapes[node.tensor])
        shape: tuple[int, ...] = node.shape
        if min(height, width) == 1 and (height * width > 1 or rank < 4):
            shape = (channels, height * width) if height * width > 1 or rank == 3 else (channels,)
        entry = self.nir.Input(np.array(shape), metadata={"name": name})
        self.sums[node.tensor], self.shapes[node.tensor] = self._add(f"input_{name}", entry), shape

    def output(self, node: Node, name: str) -> None:
        sources, shape = self.sums[node.tensor], self.shapes[node.tensor]
        if len(self.circuit.probe.shapes[node.tensor]) == 2:
            sources, shape = self._flatten(name, sources, shape), (math.prod(shape),)
        self._add(
            f"output_{name}", self.nir.Output(np.array(shape), metadata={"name": name}), sources
        )

    def part(self, x: Sum) -> None:
        """Raises Unsupported if NIR has no nodes for one of its projections."""
        if not x.projections:
            raise Unsupported
        ranks = {len(self.shapes[p.source.tensor]) for p in x.projections}
        dense = any(_is_dense(p) for p in x.projections)
        channels, height, width = x.shape
        shapes = {1: (channels,), 2: (channels, height * width), 3: x.shape}
        shape = shapes[1 if dense or (len(ranks) > 1 and height * width == 1) else min(ranks)]
        if math.prod(shape) != math.prod(x.shape):
            raise Unsupported
        by_channel = x.bias.shape[1:] == (1, 1)
        # NIR keeps a bias in a layer, so a layer takes it. Failing that, wiring becomes one.
        first, *others = sorted(x.projections, key=lambda p: (p.gain is not None, p.layer is None))
        sources: list[str] = []
        carried = by_channel and first.gain is None
        for p in (first, *others):
            bias = x.bias.reshape(-1) if p is first and carried else np.zeros(1)
            more = self._projection(p.layer.name if p.layer else x.name, p, bias, shape)
            # An edge may not be there twice.
            sources += self._scale(x.name, more, 1, shape) if set(more) & set(sources) else more
        if x.bias.any() and not carried:  # It becomes a map of ones, scaled.
            nothing = replace(first, weight=0 * first.weight, gain=None)
            ones = self._projection(x.name, nothing, np.ones(1), shape)
            sources += self._scale(x.name, ones, floats(x.bias, x.shape).reshape(shape), shape)
        if isinstance(x, Population):
            sources = self._neurons(x, sources, shape)
        self.sums[x.tensor], self.shapes[x.tensor] = sources, shape

    def _add(self, name: str, node: Any, sources: Sequence[str] = ()) -> list[str]:
        # HDF5 and the simulators that read NIR take only plain names.
        plain = re.sub(r"\W+", "_", f"n{len(self.nodes):04}_{name}", flags=re.ASCII)
        key = self.names(plain[:60].rstrip("_"))
        self.nodes[key] = node
        self.edges += [(source, key) for source in sources]
        return [key]

    def _flatten(self, name: str, sources: list[str], shape: tuple[int, ...]) -> list[str]:
        flatten = self.nir.Flatten({"input": np.array(shape)}, 0, -1)
        return sources if len(shape) == 1 else self._add(name, flatten, sources)

    def _scale(self, name: str, sources: list[str], gain: Any, shape: tuple[int, ...]) -> list[str]:
        return self._add(name, self.nir.Scale(floats(gain, shape)), sources)

    def _neurons(self, x: Population, sources: list[str], shape: tuple[int, ...]) -> list[str]:
        r, threshold, reset, start = (
            floats(k, x.shape).reshape(shape) for k in (1, x.threshold, 0, x.start)
        )
        metadata: dict[str, Any] = {"name": x.name}
        firing = self.circuit.network.neuron.firing
        metadata |= {} if firing.reset_to_zero else {"reset": "subtract"}
        metadata |= {} if firing.fires_only_above else {"fires_at_threshold": True}
        metadata |= {"v_initial": start} if firing.start or start.any() else {}
        metadata |= {"max_spikes": firing.largest_spike} if firing.largest_spike > 1 else {}
        metadata |= {} if firing.floor is None else {"v_floor": threshold * firing.floor}
        return self._add(x.name, self.nir.IF(r, threshold, reset, metadata=metadata), sources)

    def _projection(
        self, name: str, p: Projection, bias: np.ndarray, shape: tuple[int, ...]
    ) -> list[str]:
        """The nodes for a projection into a map of `shape`, with a bias for each channel."""
        sources, given = self.sums[p.source.tensor], self.shapes[p.source.tensor]
        w = _without_unit_axis(p.window) if len(given) == 2 and not _is_dense(p) else p.window
        out = (len(p.weight), *w.out) if len(given) > 1 else shape
        gain = np.ones(1) if p.gain is None else p.gain
        uniform = p.keeps_channels and (p.weight == p.weight[..., :1, :1]).all()
        only_scales = uniform and p.layer is None and not bias.any()
        unpadded = Window.of({"strides": w.strides}, w.size, w.kernel) == replace(w, after=(0, 0))
        if only_scales and p.keeps_pixels:
            gain = gain * p.weight[:, 0]
        elif only_scales and len(given) == 3 and unpadded:
            pool = self.nir.SumPool2d(np.array(w.kernel), np.array(w.strides), np.zeros(2, int))
            sources = self._add(name, pool, sources)
            gain = gain * p.weight[:, 0, :1, :1]
        elif len(given) == 1 or _is_dense(p):
            affine = self.nir.Affine(matrix(p), floats(bias, p.weight.shape[:1]))
            return self._add(name, affine, self._flatten(name, sources, given))
        else:
            sources = self._convolution(name, p, w, bias, sources)
        if not np.allclose(gain, 1, rtol=1e-6, atol=0):
            gain = floats(gain, (len(p.weight), *p.window.out)).reshape(out)
            sources = self._scale(name, sources, gain, out)
        if len(shape) > 1 and out != shape:
            raise Unsupported
        return sources if len(shape) > 1 else self._flatten(name, sources, out)

    def _convolution(
        self, name: str, p: Projection, window: Window, bias: np.ndarray, sources: list[str]
    ) -> list[str]:
        square = as_square(window)
        sources = self._add(
            name, self._conv(square_weights(p, window, square), square, bias), sources
        )
        if square.out == window.out:
            return sources
        # A second convolution cuts off the surplus, by reading the first of two distant taps.
        surplus, channels = np.subtract(square.out, window.out).tolist(), len(p.weight)
        crop = Window.of({"dilations": surplus}, square.out, (2,) * len(surplus))
        picks = np.zeros((channels, channels, *crop.kernel))
        picks.reshape(channels, channels, -1)[..., 0] = np.eye(channels)
        return self._add(name, self._conv(picks, crop, np.zeros(1)), sources)

    def _conv(self, weight: np.ndarray, w: Window, bias: np.ndarray) -> Any:
        values: list[Any] = [w.size, w.strides, w.before, w.dilations]
        size, stride, pad, dilation = (v[0] for v in values) if len(w.size) == 1 else values
        kind = self.nir.Conv1d if len(w.size) == 1 else self.nir.Conv2d
        return kind(size, floats(weight), stride, pad, dilation, 1, floats(bias, weight.shape[:1]))


def in_order(node: Node) -> bool:
    """True if the node's tensor has its elements in the order of its map."""
    return np.array_equal(node.layout.places, positions([math.prod(node.shape)]))


def _is_dense(p: Projection) -> bool:
    """True if it makes a vector, and is no convolution or pool in the source."""
    convolves = p.picks.ndim == 1 and (p.layer is None or p.layer.type == "Conv")
    return not convolves and p.window.out == (1, 1)


def _without_unit_axis(window: Window) -> Window:
    """The 1-D window that a 2-D one amounts to on a map with one row or one column."""
    for unit, kept in ((0, 1), (1, 0)):
        if window.size[unit] == window.kernel[unit] == window.out[unit] == 1 - window.before[unit]:
            return Window(*(field[kept : kept + 1] for field in astuple(window)))
    raise Unsupported
