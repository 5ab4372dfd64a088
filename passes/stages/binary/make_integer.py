"""IF(W spikes + b)  ->  IntegerIF(round(S W) spikes + round(S b), threshold S)    (--weight-bits)

S is one scale for each channel of neurons, as large as lets all weights into that channel fit their
bits, or with `--thresholds layer` the smallest of those. A pool of spikes becomes a count, and a
current from the input is rounded. Afterwards every tensor of a step holds integers below 2^24, and
each readout has its scale in the tail.

Weights that the source quantized keep their codes, which fixes S. If that is too coarse for the
threshold or for a second layer, the layer's sum is multiplied by an integer gain.

`--thresholds layer` is for chips, which cannot round between a synapse and its neuron. So there S
also passes a change of axes on its way to the weights, and a large gain becomes an integer.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError
from na_compiler.graphs.oplist import compact
from na_compiler.operators.entry import Kind, along
from na_compiler.passes.analysis.affine import (
    channel_axis,
    is_layer,
    per_channel,
    scale_input,
    set_input,
)
from na_compiler.passes.analysis.axes import after_axes, before_axes, changes_axes
from na_compiler.passes.analysis.graph import (
    Compilation,
    Reference,
    describe,
    downstream,
    has_weights,
    is_neurons,
    kind,
    producer,
    value,
    variables,
)
from na_compiler.passes.analysis.grids import HARMLESS_BITS
from na_compiler.passes.analysis.rounding import (
    best_clip_range,
    kept_units,
    largest_code,
    own_scale,
    round_alone,
    round_layer,
    rows_of,
    sharing_scales,
    weight_index,
)
from na_compiler.passes.analysis.tensor_steps import divisor_of
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.stages.binary.fold_input import fold_input
from na_compiler.spiking.neurons.integer import EXACT

_ONE = np.ones((), np.float32)
_HEADROOM = 3
"""The bits above a threshold: a membrane holds eight thresholds either way before it saturates."""
_FINE = 256
"""The number of levels that a value of 1 gets, where a tensor has no quantization step of its own.
"""
_LEAST_THRESHOLD, _LEAST_LEVEL, _SHARING_GAIN = 32, 2048, 256
"""With kept weights: the least threshold, the least charge of a level in phase coding, and the
gain of narrow layers that feed the same neurons."""
_LEAST_CHARGE = 8
"""A gain gives a level of phase coding this charge, so that its rounding costs little."""
_USUAL_BURST = 32
"""The most spikes in a step that a neuron which counts events is given room for."""
_READOUT_GAIN = 64
"""The gain of source-quantized weights that feed no neurons, which keeps their bias precise."""
_LARGE_GAIN = 64
"""From here on, rounding a gain to an integer changes it by less than 1%."""
_GAIN_ERROR = 0.1
"""If an integer gain moves the largest weight by more codes than this, it is rounded again instead.
"""


@dataclass
class _IntegerTensor:
    """A tensor of integers, which stands for those integers times `unit`."""

    tensor: gs.Tensor
    unit: np.ndarray
    bound: float
    """The largest magnitude that it can have."""
    typical: float
    """A high percentile of its magnitude, used to choose its scale."""


def make_integer(c: Compilation) -> None:
    if not (bits := c.options.weight_bits):
        return
    c.reference = Reference(c.snapshot())
    codes = fold_input(c) if c.input_codes else {}
    timing = Timing(c)
    quantizer, stepped = (
        _Quantizer(c, bits, timing.spiking, codes),
        {node.name for node in timing.step},
    )
    readouts = [
        tensor
        for node in timing.step
        for tensor in node.outputs
        if tensor.name in timing.spiking
        and (c.is_output(tensor) or any(n.name not in stepped for n in tensor.outputs))
    ]
    late = {t.name: [n for n in t.outputs if n.name not in stepped] for t in readouts}
    for node in c.neurons():
        quantizer.neurons(node)
    for tensor in readouts:
        integer = quantizer.integer(tensor)
        real = quantizer.add("Mul", integer.tensor, integer.unit)
        c.after_mean.add(real.inputs[0].name)
        for reader in late[tensor.name]:
            reader.inputs = [real if t is tensor else t for t in reader.inputs]
        c.graph.outputs = [real if t is tensor else t for t in c.graph.outputs]
    # With an integer input, what is left before the first layer is a front end, and stays as it is.
    for node in timing.tail if codes else (*timing.once, *timing.tail):
        if is_layer(node):
            round_alone(c, node, bits)
    c.tidy()
    widths = sorted({node.attrs["layer"].membrane_bits for node in c.neurons()})
    c.changes.append(f"weights of {bits} bits, and membranes of {' or '.join(map(str, widths))}")


class _Quantizer:
    """Builds the integer graph beside the float one, which `tidy` then drops."""

    def __init__(
        self, c: Compilation, bits: int, spiking: set[str], codes: dict[str, float]
    ) -> None:
        """`codes` has the bound of each tensor that holds the input's integer codes."""
        self.c, self.bits, self.spiking = c, bits, spiking
        self.static = downstream(c.graph.nodes, lambda n: n.outputs[0].name in codes) - spiking
        """The tensors that are computed from the input's codes, and not from spikes."""
        self.codes, self.for_chips = codes, c.options.thresholds == "layer"
        self.forked = {t.name for n in c.graph.nodes for t in n.outputs if c.only_reader(t) is None}
        self.phase, layers = c.options.coding == "phase", [n.attrs["layer"] for n in c.neurons()]
        for layer in layers if self.phase else ():
            layer.top = c.coding.levels(c.options.nominal_timesteps, layer.levels)
        self.burst = min(c.options.max_spikes, _USUAL_BURST if c.options.events else EXACT)
        self.is_fine = self.phase or (self.burst > 1 and not self.for_chips)
        """True if one step tells many levels apart, so that a threshold must be precise."""
        self.count_bound = 4 * self.burst * max(layer.top for layer in layers)
        """The bound of a tensor that only counts a few neurons' spikes."""
        self.integers: dict[str, _IntegerTensor] = {}
        self.layers: dict[str, tuple[gs.Node, _IntegerTensor]] = {}
        self.units: dict[str, np.ndarray | None] = {}
        """For each layer that keeps the source's quantized weights, the value of one code."""

    def add(self, op: str, x: gs.Tensor, *constants: Any) -> gs.Variable:
        name = f"{x.name.removesuffix(':0')[-60:]}/{op}"
        return self.c.add(op, [x, *(self.c.constant(k, f"{name}/by") for k in constants)], x, name)

    def _copy(self, node: gs.Node, inputs: list[gs.Tensor], index: int = 0) -> gs.Variable:
        name = self.c.names(f"{node.name}/whole")
        outputs = [gs.Variable(self.c.names(f"{name}:0"), t.dtype, t.shape) for t in node.outputs]
        self.c.graph.nodes.append(gs.Node(node.op, name, dict(node.attrs), inputs, outputs))
        return outputs[index]

    def neurons(self, node: gs.Node) -> None:
        layer, x = node.attrs["layer"], node.inputs[0]
        (weight_range, inputs), feeding = self._weight_range(x), self._feeding(x)
        keeps = self._needs_gain(feeding)
        shared = keeps and len(feeding) > 1
        layer.membrane_bits = (
            16 if inputs <= 4 and not (self.phase or shared or self.burst > 1) else 24
        )
        most = 2.0 ** (layer.membrane_bits - 1 - _HEADROOM) // self.burst
        # A current in floats needs no finer threshold. A chip takes a frame's events one by one.
        if self.burst > 1 and (not inputs or (self.for_chips and self.c.options.events)):
            most = min(most, 2.0 ** (15 - _HEADROOM))
        if self.for_chips:
            weight_range = np.asarray(weight_range.max())
        scale = largest_code(self.bits) / np.maximum(weight_range, 1e-30)
        if keeps:
            least = _LEAST_LEVEL * layer.top if self.is_fine else _LEAST_THRESHOLD
            wanted = np.maximum(least / scale, _SHARING_GAIN if shared else 1)
            doublings = np.minimum(np.ceil(np.log2(wanted) - 1e-4), np.floor(np.log2(most / scale)))
            scale = scale * 2 ** np.maximum(doublings, 0)
        elif self.phase:
            scale = scale * 2 ** np.ceil(np.log2(np.maximum(_LEAST_CHARGE * layer.top / scale, 1)))
        scale = np.clip(scale, 1, most)
        if self.phase:  # Its threshold is that of one level.
            level = np.rint(scale / layer.top) if keeps else scale // layer.top
            if self.c.options.fixed_point:  # Half a level must be an integer.
                level = 2 * np.rint(level / 2) if keeps else 2 ** np.floor(np.log2(level + 0.5))
            scale = np.maximum(level, 1 + self.c.options.fixed_point) * layer.top
        layer.integer_threshold = compact(np.rint(scale / layer.top).astype(np.float32))
        node.inputs[0], bound, _ = self._scaled(x, scale.astype(np.float32))
        if bound >= EXACT // 2:
            node.inputs[0] = self.add("Clip", node.inputs[0], -EXACT // 2, EXACT // 2 - 1)

    def _is_quantized(self, x: gs.Tensor) -> bool:
        """True if `x` can be computed in integers, from spikes or from the input's codes."""
        return x.name in self.spiking or x.name in self.static

    def _feeding(self, x: gs.Tensor, root: bool = False) -> list[str]:
        """The names of the layers that feed `x` through sums and gains."""
        if (node := self._owned(x, root)) is None or has_weights(node):
            return [] if node is None else [node.name]
        return [name for tensor in variables(node) for name in self._feeding(tensor)]

    def _needs_gain(self, layers: list[str]) -> bool:
        """True if any of these keeps a grid that may be too coarse.

        Wide weights make a fine threshold as they are, and lose little if they are rounded again.
        """
        keeps = any(self.units[name] is not None for name in layers)
        return keeps and (self.is_fine or self.bits < HARMLESS_BITS)

    def _owned(self, x: gs.Tensor, root: bool) -> gs.Node | None:
        """The layer, sum, gain, change of axes or first max-pool that makes `x`, if a scale can be
        folded into it."""
        node = producer(x)
        if node is None or not self._is_quantized(x) or (x.name in self.forked and not root):
            return None
        if x.name in self.codes:
            return None
        if x.name in self.static and node.op == "MaxPool" and not root:
            return node
        if self.for_chips and not root and changes_axes(node):
            return node if self._owned(node.inputs[0], False) else None
        sums = node.op in ("Add", "Sub", "Sum") and all(t.shape == x.shape for t in variables(node))
        return node if has_weights(node) or sums or _is_gain(node) else None

    def _weight_range(self, x: gs.Tensor, root: bool = False) -> tuple[np.ndarray, float]:
        """The clipping range of the weights into each channel of `x`, and the bound of their
        inputs."""
        if (node := self._owned(x, root)) is None:
            return 0 * _ONE, 0
        if has_weights(node):
            layer, given = self._layer(node)
            if (units := self.units[node.name]) is not None:
                return np.abs(units) * largest_code(self.bits), given.bound
            if not is_layer(layer):
                rows = layer.inputs[weight_index(layer)].values.reshape(1, -1)
                return best_clip_range(rows, self.bits).reshape(()), given.bound
            weight_range = best_clip_range(sharing_scales(self.c, rows_of(layer)), self.bits)
            return along(weight_range, channel_axis(layer), len(x.shape)), given.bound
        if changes_axes(node):
            weight_range, bound = self._weight_range(node.inputs[0])
            return after_axes(node, weight_range), bound
        parts = [self._weight_range(tensor) for tensor in variables(node)]
        weight_range = np.max(np.broadcast_arrays(*(part for part, _ in parts)), 0)
        gain = np.abs(node.inputs[1].values) if _is_gain(node) else _ONE
        return weight_range * gain if weight_range.any() else weight_range, max(
            bound for _, bound in parts
        )

    def _layer(self, node: gs.Node) -> tuple[gs.Node, _IntegerTensor]:
        """A copy of the layer that reads integers. Its weights are not rounded yet."""
        if node.name not in self.layers:
            index = weight_index(node)
            given, inputs = self.integer(node.inputs[1 - index]), list(node.inputs)
            if (
                not is_layer(node)
                or per_channel(given.unit, given.tensor, channel_axis(node)) is None
            ):
                given = self._one_unit(given)
            fan_in = rows_of(node).shape[1] if is_layer(node) else node.inputs[index].values.size
            most = max(EXACT // 2 // (fan_in * largest_code(self.bits)), 1)
            # Codes could pass 2^24 only if nearly all inputs of one sign were at their largest.
            has_levels = self.phase or self.burst > 1
            are_codes = (has_levels and given.bound <= self.count_bound) or (
                inputs[1 - index].name in self.static and given.bound <= max(self.codes.values())
            )
            given = given if are_codes and given.bound <= 64 * most else self._within(given, most)
            inputs[1 - index] = given.tensor
            layer = self._copy(node, inputs).inputs[0]
            if not (is_layer(layer) and scale_input(self.c, layer, given.unit)):
                set_input(self.c, layer, index, layer.inputs[index].values * given.unit.item())
            self.layers[node.name] = layer, given
            self.units[node.name] = units = kept_units(self.c, node.name, layer, self.bits)
            if units is not None and not self.is_fine:  # Spare bits make the threshold finer.
                peaks = np.abs(sharing_scales(self.c, rows_of(layer))).max(1)
                codes = np.rint(peaks.reshape(units.shape) / np.abs(units))
                self.units[node.name] = units / np.maximum(
                    largest_code(self.bits) // codes.clip(1), 1
                )
        return self.layers[node.name]

    def _round(self, node: gs.Node, scale: np.ndarray) -> tuple[gs.Tensor, float, float]:
        """Quantize a layer so that it gives `scale` times its output. Also returns its two
        magnitudes."""
        (layer, given), gain = self._layer(node), _ONE
        units, y, plain = self.units[node.name], layer.outputs[0], is_layer(layer)
        inner = scale
        if (self.c.on_grid or self.phase) and plain:
            gain = np.maximum(
                np.ceil(np.abs(scale) / own_scale(self.c, layer, self.bits) - 1e-3), 1
            )
            inner = scale / gain
        if units is not None:
            integer = np.rint(scale * units)
            off = np.abs(scale * units - integer) * largest_code(self.bits)
            keeps = (off <= _GAIN_ERROR * np.abs(integer)) & (integer != 0)
            gain, inner = np.where(keeps, integer, gain), np.where(keeps, 1 / units, inner)
            self.c.on_grid[node.name] = bool(keeps.mean() >= 0.9)
        bias, gained = value(layer, 2), bool((gain != 1).any())
        if gained and bias is not None:
            layer.inputs.pop()
        round_layer(self.c, layer, inner.astype(np.float32), self.bits, units is not None)
        if gained:
            y = self.add("Mul", y, compact(gain))
            if bias is not None:
                y = self.add("Add", y, bias := np.rint(along(bias, 1, len(y.shape)) * scale))
        else:
            bias = value(layer, 2)
        rows = rows_of(layer) if plain else layer.inputs[weight_index(layer)].values.reshape(1, -1)
        offset = 0 if bias is None else float(np.abs(bias).max())
        bound, typical = (np.linalg.norm(rows * gain.reshape(-1, 1), n, 1).max() for n in (1, 2))
        return y, bound * given.bound + offset, 2 * typical * given.typical + offset

    def _scaled(
        self, x: gs.Tensor, scale: np.ndarray, root: bool = False
    ) -> tuple[gs.Tensor, float, float]:
        """A tensor of integers near `scale * x`, with its largest and its typical magnitude."""
        if isinstance(x, gs.Constant):
            rounded = np.rint(x.values * scale)
            size = float(np.abs(rounded).max())
            return self.c.constant(rounded, x.name), size, size
        if not self._is_quantized(x):
            most = min(float(np.abs(scale).max()) * 2**_HEADROOM * self.burst, EXACT / 8) // 1
            rounded = self.add("Round", self.add("Mul", x, scale))
            return self.add("Clip", rounded, -most, most), most, most
        node = self._owned(x, root)
        if node is not None and has_weights(node):
            layer, _ = self._layer(node)
            if scale.size == 1 or (
                is_layer(layer) and per_channel(scale, x, channel_axis(layer)) is not None
            ):
                return self._round(node, scale)
        elif node is not None and _is_gain(node):
            return self._scaled(node.inputs[0], scale * node.inputs[1].values)
        elif node is not None and changes_axes(node):
            y, bound, typical = self._scaled(node.inputs[0], before_axes(node, scale))
            return self._copy(node, [y, *node.inputs[1:]]), bound, typical
        elif node is not None and node.op == "MaxPool":
            if per_channel(scale, x, 1) is not None:  # Only a positive scale passes a maximum.
                y, bound, typical = self._scaled(node.inputs[0], np.abs(scale))
                y = self._copy(node, [y])
                return self.add("Mul", y, np.sign(scale)) if scale.min() < 0 else y, bound, typical
        elif node is not None:
            parts, bounds, typicals = zip(
                *(self._scaled(t, scale) for t in node.inputs), strict=True
            )
            return self._copy(node, list(parts)), sum(bounds), sum(typicals)
        integer = self.integer(x)
        gain = integer.unit * scale
        size = float(np.abs(gain).max())
        is_large = self.for_chips and np.abs(gain).min() >= _LARGE_GAIN
        if integer.bound <= self.count_bound or is_large:  # A shortcut's weight is the gain.
            y = self.add("Mul", integer.tensor, np.rint(gain))
        else:
            y = self.add("Round", self.add("Mul", integer.tensor, gain))
        return y, integer.bound * (size + 1), integer.typical * size

    def integer(self, x: gs.Tensor) -> _IntegerTensor:
        """`x` as a tensor of integers, in the unit that suits it."""
        if x.name not in self.integers:
            self.integers[x.name] = self._make_integer(x)
        return self.integers[x.name]

    def _make_integer(self, x: gs.Tensor) -> _IntegerTensor:
        node = producer(x)
        if node is not None and is_neurons(node):
            top = node.attrs["layer"].top
            return _IntegerTensor(x, _ONE / top, top * self.burst, top * self.burst)
        if x.name in self.codes:
            return _IntegerTensor(x, _ONE, self.codes[x.name], self.codes[x.name])
        if node is None or not self._is_quantized(x):
            y, bound, typical = self._scaled(x, _ONE * _FINE * 16)
            return _IntegerTensor(y, _ONE / (_FINE * 16), bound, typical)
        if _is_gain(node):
            inner = self.integer(node.inputs[0])
            return _IntegerTensor(
                inner.tensor, inner.unit * node.inputs[1].values, inner.bound, inner.typical
            )
        if self._owned(x, root=True) is not None:
            weight_range, _ = self._weight_range(x, root=True)
            weight_range = (
                weight_range / _READOUT_GAIN
                if self._needs_gain(self._feeding(x, True))
                else weight_range
            )
            scale = largest_code(self.bits) / np.where(
                weight_range > 0,
                weight_range,
                weight_range.max() or largest_code(self.bits) / _FINE,
            )
            y, bound, typical = self._scaled(x, scale.astype(np.float32), root=True)
            return _IntegerTensor(y, (1 / scale).astype(np.float32), bound, typical)
        if kind(node) not in (Kind.MOVE, Kind.MIX, Kind.MAX, Kind.SUM):
            raise ModelError(f"{describe(node)} has no integer form; compile without --weight-bits")
        return self._moved(node, next(i for i, y in enumerate(node.outputs) if y is x))

    def _moved(self, node: gs.Node, index: int) -> _IntegerTensor:
        """The integer form of an operator without weights. Its operands are first brought to one
        unit."""
        count = len(node.inputs) if node.op == "Concat" or kind(node) is Kind.SUM else 1
        parts = [self.integer(tensor) for tensor in node.inputs[:count]]
        per_map = "Pool" in node.op and per_channel(parts[0].unit, parts[0].tensor, 1) is not None
        if not (per_map and (parts[0].unit > 0).all()):
            units = {float(unit) for part in parts for unit in part.unit.flat}
            alike = len(units) == 1 and min(units) > 0
            parts = parts if alike else [self._one_unit(part, parts) for part in parts]
        inputs = [*(part.tensor for part in parts), *node.inputs[count:]]
        if node.op == "Pad" and value(node, 2) is not None:
            inputs[2] = self.c.constant(
                np.rint(node.inputs[2].values / parts[0].unit.item()), node.name
            )
        y, divisor = (
            self._copy(node, inputs, index),
            count if node.op == "Mean" else divisor_of(node) or _FINE,
        )
        grows = divisor if kind(node) is not Kind.SUM else count
        if node.op == "ReduceSum":
            grows = np.prod(node.inputs[0].shape) // np.prod(y.shape)
        if divisor > 1:
            y = self.add("Round", self.add("Mul", y, divisor))
        unit = parts[0].unit if per_map else parts[0].unit.reshape(-1)[0]
        bound, typical = (
            max(getattr(p, key) for p in parts) * grows for key in ("bound", "typical")
        )
        return _IntegerTensor(y, np.asarray(unit / divisor, np.float32), bound, typical)

    def _one_unit(
        self, integer: _IntegerTensor, beside: list[_IntegerTensor] | None = None
    ) -> _IntegerTensor:
        if beside is None and integer.unit.size == 1:
            return _IntegerTensor(
                integer.tensor, integer.unit.reshape(()), integer.bound, integer.typical
            )
        unit = max(float(np.abs(w.unit).max()) * w.typical for w in beside or [integer]) / (
            4 * _FINE
        )
        size = float(np.abs(integer.unit).max()) / (unit := unit or 1)
        y = self.add("Round", self.add("Mul", integer.tensor, integer.unit / unit))
        return _IntegerTensor(y, _ONE * unit, integer.bound * size + 1, integer.typical * size)

    def _within(self, integer: _IntegerTensor, most: int) -> _IntegerTensor:
        """The tensor shifted right and clipped to `most`, if the next layer's sums could
        pass 2^24."""
        if integer.bound <= most:
            return integer
        y, shift = integer.tensor, 2.0 ** np.ceil(np.log2(max(integer.typical / most, 1)))
        y = self.add("Round", self.add("Mul", y, 1 / shift)) if shift > 1 else y
        return _IntegerTensor(
            self.add("Clip", y, -most, most),
            integer.unit * np.float32(shift),
            most,
            integer.typical / shift,
        )


def _is_gain(node: gs.Node) -> bool:
    return (
        node.op == "Mul"
        and value(node, 1) is not None
        and node.inputs[0].shape == node.outputs[0].shape
    )
