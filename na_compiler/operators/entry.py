"""An entry of the operator table, and the helpers that the entries share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

Attrs = Mapping[str, Any]
Array = np.ndarray
Kernel = Callable[..., Any]
"""An operator in NumPy. It takes the attributes and then the inputs, with None for an omitted one.
"""


SERIES = 8
"""The floating-point operations that an exponential or a similar function counts as."""


class Kind(Enum):
    """How an operator treats spikes, which also says how a scale passes through it."""

    WEIGHTS = auto()
    """Linear in either operand. Its weights absorb a scale per channel."""
    MOVE = auto()
    """Only moves, copies or drops elements. A scale moves with them."""
    MIX = auto()
    """A fixed weighted sum along some axes. A scale passes if it is constant along them."""
    MAX = auto()
    """A maximum along some axes. Needs the max-pool rule; then as MIX, for positive scales."""
    SUM = auto()
    """Adds its operands. A scale becomes a gain on each."""
    PRODUCT = auto()
    """Linear in one operand at a time. A constant operand merges with the scale."""
    SHAPE = auto()
    """Reads its operand's shape and not its values."""
    OTHER = auto()


@dataclass(frozen=True)
class Operator:
    kind: Kind = Kind.OTHER
    elementwise: bool = False
    rounds: bool = False
    """True if the operator can round, and so may be part of a quantizer."""
    operands: tuple[int, ...] | None = (0,)
    """The inputs that may carry spikes; None for all. The rest are parameters."""
    work: int = 1
    """Floating-point operations for each element. See `operators/work.py`."""
    kernel: Kernel | None = None
    """Its NumPy form. Without one, it runs alone in ONNX Runtime."""


def alike(operator: Operator, **kernels: Kernel | None) -> dict[str, Operator]:
    """Entries that differ only in their kernels."""
    return {name: replace(operator, kernel=kernel) for name, kernel in kernels.items()}


def along(vector: Array, axis: int, rank: int) -> Array:
    """`vector`, shaped to broadcast along `axis` of a tensor of `rank` dimensions."""
    return vector.reshape([-1 if i == axis % rank else 1 for i in range(rank)])


def plain(function: Callable[..., Any]) -> Callable[..., Any]:
    """The kernel of an operator that has no attributes."""
    return lambda attrs, *inputs: function(*inputs)


def fold(function: Callable[..., Any]) -> Callable[..., Any]:
    """The kernel of an operator that takes any number of operands."""
    return lambda attrs, *inputs: functools.reduce(function, inputs)
