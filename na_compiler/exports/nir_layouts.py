"""Where each tensor's elements lie in the map that NIR holds for it.

A reshape or transpose adds no NIR node. It only changes that order.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from na_compiler.exports.nir_weights import Unsupported, floats
from na_compiler.graphs.oplist import Op
from na_compiler.operators.probe import Probe
from na_compiler.spiking.network import Network

_VIEWS = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose")


class Layouts:
    def __init__(self, network: Network, probe: Probe) -> None:
        self.constants = network.constants
        self.shapes = {name: shape[1:] for name, shape in probe.shapes.items()}
        self.orders: dict[str, np.ndarray] = {}
        """For each tensor, where its elements lie in the map that NIR holds for it."""
        self.held: dict[str, tuple[int, ...]] = {}
        """The shape of that map."""
        self._readers: dict[str, list[Op]] = defaultdict(list)
        for op in (*network.once, *network.step):
            for name in op.inputs:
                self._readers[name].append(op)

    def _is_view(self, op: Op) -> bool:
        """Zeros that are put around a convolution's input count too, as places numbered -1."""
        if op.type != "Pad":
            return op.type in _VIEWS
        pads, *rest = (self.constants.get(name, np.ones(1)) for name in op.inputs[1:] if name)
        if (
            pads.min() < 0
            or pads[0]
            or any(map(np.any, rest))
            or op.attrs.get("mode", "constant") != "constant"
        ):
            return False
        order, after = (
            self._viewed(op, np.zeros(self.shapes[op.inputs[0]], int)),
            self._readers[op.output],
        )
        while len(after) == 1 and after[0].type in _VIEWS:
            order, after = self._viewed(after[0], order), self._readers[after[0].output]
        return [other.type for other in after] == ["Conv"] and not any(unpadded(order)[1][0])

    def _viewed(self, op: Op, order: np.ndarray) -> np.ndarray:
        if op.type == "Pad":
            return np.pad(
                order, self.constants[op.inputs[1]].reshape(2, -1).T[1:], constant_values=-1
            )
        if op.type != "Transpose":
            if np.prod(self.shapes[op.output]) != order.size:
                raise Unsupported
            return order.reshape(self.shapes[op.output])
        if op.attrs.get("perm", [1])[0]:
            raise Unsupported
        return order[None].transpose(op.attrs["perm"])[0]

    def _hold(self, name: str, shape: tuple[int, ...]) -> None:
        self.held[name] = shape
        self.orders[name] = np.arange(np.prod(shape, dtype=int)).reshape(self.shapes[name])

    def _in_order(self, name: str) -> bool:
        return bool((np.diff(self.orders[name].reshape(-1)) == 1).all())

    def _as_held(self, constant: Any, name: str) -> np.ndarray:
        """A constant that broadcasts to a tensor, laid out as NIR holds that tensor."""
        full = np.empty(self.orders[name].size, np.float32)
        full[self.orders[name]] = floats(constant, (1, *self.shapes[name]))[0]
        return full.reshape(self.held[name])


def unpadded(order: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Without its border of places numbered -1, and the border's width at each end of each axis."""
    spans = [(int(at.min()), int(at.max()) + 1) for at in np.nonzero(order >= 0)]
    borders = [(first, size - end) for (first, end), size in zip(spans, order.shape, strict=True)]
    return order[tuple(slice(*span) for span in spans)], borders


def without_unit_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A map with one row or one column is a sequence, as Keras spells the input of a Conv1d."""
    if len(shape) == 3 and min(shape[1:]) == 1 < max(shape[1:]):
        return shape[0], max(shape[1:])
    return shape


def in_one_dimension(
    op: Op, parameters: list[Any], shape: tuple[int, ...], out: tuple[int, ...]
) -> tuple[Op, list[Any], tuple[int, ...], tuple[int, ...]]:
    """A 2-D convolution or pool of a map that NIR holds as a sequence."""
    axis = int(shape[1] == 1)
    kernel = parameters[0].shape[2:] if op.type == "Conv" else op.attrs.get("kernel_shape", (1, 1))
    windowed = op.type in ("Conv", "AveragePool", "GlobalAveragePool")
    if (
        not windowed
        or len(shape) != 3
        or (shape[2 - axis], out[2 - axis], kernel[1 - axis]) != (1, 1, 1)
    ):
        raise Unsupported
    attrs = {k: v[axis::2] if isinstance(v, list) else v for k, v in op.attrs.items()}
    if op.type == "Conv":
        parameters = [parameters[0].squeeze(3 - axis), *parameters[1:]]
    return (
        replace(op, attrs=attrs),
        parameters,
        (shape[0], shape[1 + axis]),
        (out[0], out[1 + axis]),
    )
