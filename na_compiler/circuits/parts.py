"""The parts of a circuit: sums, populations of neurons, and opaque operators."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from na_compiler.circuits.maps import Node, is_integer
from na_compiler.circuits.projections import Projection
from na_compiler.graphs.oplist import Op, free_inputs
from na_compiler.operators.work import is_product
from na_compiler.spiking.spike_types import SpikeType

Link = tuple[str, Op | None]
"""A tensor that a part reads, and the layer of weights through which it does, if any."""


@dataclass(frozen=True, eq=False)
class Sum(Node):
    """A map without state: the sum of its projections and its bias, perhaps rounded and clipped."""

    kind: ClassVar[str] = "sum"
    projections: tuple[Projection, ...]
    bias: np.ndarray
    """An array that broadcasts to the map."""
    rounds: bool
    """True if the sum is rounded to an integer, with ties going to the even one."""
    limits: tuple[float, float] | None
    """The range to which it is then clipped."""

    @staticmethod
    def of(node: Node, *projections: Projection) -> Sum:
        """A sum with the node's names and layout. Without projections, it copies the node."""
        projections = projections or (Projection.one_to_one(node),)
        bias = np.zeros((1, 1, 1), np.float32)
        return Sum(node.name, node.tensor, node.layout, node.static, projections, bias, False, None)

    @property
    def links(self) -> list[Link]:
        return [(projection.source.tensor, projection.layer) for projection in self.projections]

    @property
    def inputs(self) -> list[str]:
        return [tensor for tensor, _ in self.links]

    @property
    def outputs(self) -> list[str]:
        return [self.tensor]

    @property
    def is_linear(self) -> bool:
        return not (self.rounds or self.limits)

    @property
    def has_kernels(self) -> bool:
        return all(projection.has_kernel for projection in self.projections)

    @property
    def is_wiring(self) -> bool:
        """True if it only moves, pools and scales its sources, so that zeros stay zeros."""
        weightless = all(projection.layer is None for projection in self.projections)
        return weightless and self.is_linear and not self.bias.any()

    @property
    def is_copy(self) -> bool:
        """True if it equals its only source."""
        p, *others = self.projections
        same = p.has_kernel and p.keeps_channels and p.keeps_pixels and (p.weight == 1).all()
        return bool(same) and not others and self.is_wiring

    @property
    def counts_spikes(self) -> bool:
        """True if it adds up spikes with integer weights, so that it needs no rounding."""
        return is_integer(self.bias) and all(
            isinstance(p.source, Population)
            and is_integer(p.weight)
            and (p.gain is None or is_integer(p.gain))
            for p in self.projections
        )

    def scaled(self, gain: np.ndarray) -> Sum:
        projections = tuple(projection.scaled(gain) for projection in self.projections)
        return replace(self, projections=projections, bias=self.bias * gain)


@dataclass(frozen=True, eq=False)
class Population(Sum):
    """A layer of neurons. The sum is their current, and the map holds their spikes."""

    kind: ClassVar[str] = "population"
    op: Op
    threshold: np.ndarray
    start: np.ndarray | None
    """The membrane before the first step. None if the file computes it for each sample."""
    bounds: tuple[int, int] | None
    """The range in which an integer membrane saturates."""
    spikes: SpikeType

    @property
    def neuron(self) -> str:
        """The name of the ONNX function that defines these neurons."""
        return self.op.type

    def as_maps(self, recorded: np.ndarray) -> np.ndarray:
        """This layer's array from `Simulator.record`, as [T, samples, channels, height, width]."""
        return self.layout.to_maps(recorded).reshape(*recorded.shape[:2], *self.shape)


@dataclass(frozen=True, eq=False)
class Opaque:
    """Operators that are no projection, such as a max-pool or a transposed convolution."""

    kind: ClassVar[str] = "opaque"
    name: str
    ops: tuple[Op, ...]
    max_pool: Projection | None = None
    """If the part is a 1-D or 2-D max-pool, its source and its window."""

    @property
    def projections(self) -> tuple[Projection, ...]:
        return (self.max_pool,) if self.max_pool else ()

    @property
    def links(self) -> list[Link]:
        return [(tensor, next(filter(is_product, self.ops), None)) for tensor in self.inputs]

    @property
    def inputs(self) -> list[str]:
        return free_inputs(self.ops)

    @property
    def outputs(self) -> list[str]:
        return [tensor for op in self.ops for tensor in op.outputs if tensor]


Part = Sum | Opaque
