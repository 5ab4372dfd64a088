"""Maps, which are how a circuit holds every tensor: [channels, height, width] for one sample.

A sequence is a map with a height of 1, and a vector is one with a height and a width of 1.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from na_compiler.graphs.oplist import compact

Shape = tuple[int, int, int]
AXIS_ORDERS = list(itertools.permutations(range(3)))


def map_shape(shape: Sequence[int]) -> Shape:
    """The map that a tensor is when its axes are read as [batch, channels, ...]."""
    spatial = shape[2:]
    return (shape[1] if len(shape) > 1 else 1), math.prod(spatial[:-1]), math.prod(spatial[-1:])


def positions(shape: Sequence[int]) -> np.ndarray:
    """An array of this shape in which each element is its own flat index."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def is_integer(array: np.ndarray) -> bool:
    return bool((array == np.rint(array)).all())


def narrowed(array: np.ndarray) -> np.ndarray:
    """The array with an integer type if all its values are integers, and else unchanged."""
    fits = is_integer(array) and np.abs(array).max(initial=0) < 2**31
    return array.astype(np.int32) if fits else array


class Layout(NamedTuple):
    """Says that a tensor of the compiled file is a map, transposed by `axes` and then reshaped.

    So a channels-last or flattened tensor is the same map as the one that it was made from.
    """

    shape: Shape
    axes: tuple[int, ...] = (0, 1, 2)

    @staticmethod
    def of(tensor_shape: Sequence[int], axes: tuple[int, ...] = (0, 1, 2)) -> Layout:
        channels, height, width = (map_shape(tensor_shape)[axes.index(i)] for i in range(3))
        return Layout((channels, height, width), axes)

    @property
    def places(self) -> np.ndarray:
        """For each element of the flattened tensor, its flat index in the map."""
        return positions(self.shape).transpose(self.axes).reshape(-1)

    @property
    def strides(self) -> tuple[int, int, int]:
        """How far apart the map's channels, rows and pixels lie in the flattened tensor."""
        sizes = [self.shape[i] for i in self.axes]
        channel, row, pixel = (math.prod(sizes[self.axes.index(i) + 1 :]) for i in range(3))
        return channel, row, pixel

    def to_maps(self, tensor: np.ndarray) -> np.ndarray:
        """Both the tensor and the result start with a batch axis."""
        transposed = tensor.reshape(-1, *(self.shape[i] for i in self.axes))
        return transposed.transpose(0, *(1 + self.axes.index(i) for i in range(3)))

    def to_tensor(self, maps: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """The inverse of `to_maps`. The batch size in `shape` is ignored."""
        return maps.transpose(0, *(1 + i for i in self.axes)).reshape(-1, *shape[1:])

    def constant(self, array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """A constant that broadcasts to a tensor of `shape`, as one that broadcasts to the map."""
        return compact(self.to_maps(np.atleast_1d(np.broadcast_to(array, shape))[:1])[0])


@dataclass(frozen=True, eq=False)
class Node:
    """A map that projections can read. A plain Node is an input, or an opaque part's result."""

    kind: ClassVar[str] = "input"
    name: str
    tensor: str
    """The tensor of the compiled file that holds the same values."""
    layout: Layout
    static: bool
    """True if it is computed once for a sample, and not at every step."""

    @property
    def shape(self) -> Shape:
        return self.layout.shape
