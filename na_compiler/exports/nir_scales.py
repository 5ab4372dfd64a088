"""Folding a NIR graph's Scale nodes into the weights beside them. Some readers have no Scale."""

from __future__ import annotations

from typing import Any

import numpy as np

_LAYERS, _PASSING = ("Conv1d", "Conv2d", "Affine"), ("SumPool2d", "Flatten")


class Scales:
    """It changes the nodes and the edges in place."""

    def __init__(self, nodes: dict[str, Any], edges: list[tuple[str, str]]) -> None:
        self.nodes, self.edges = nodes, edges

    @property
    def left(self) -> list[str]:
        return [key for key in self.nodes if self._kind(key) == "Scale"]

    def fold(self, keeps_last: bool) -> None:
        """With `keeps_last`, the weights before an output's scale stay as they are."""
        for key in self.left:
            scale, sources = self.nodes[key].scale, self._before(key)
            if self._takes_before(key, scale):
                self._scale_inputs(key, scale)
            elif self._takes_after(key, scale) and not (keeps_last and self.is_last(key)):
                for layer in (self.nodes[source] for source in sources):
                    gains = _by_channel(scale)
                    layer.weight = layer.weight * gains.reshape(-1, *[1] * (layer.weight.ndim - 1))
                    layer.bias = layer.bias * gains
            else:
                continue
            self.remove(key)

    def is_last(self, key: str) -> bool:
        kinds = {after: self._kind(after) for after in self._after(key)}
        return all(k == "Output" or (k == "Flatten" and self.is_last(x)) for x, k in kinds.items())

    def remove(self, key: str) -> None:
        bridges = [(a, b) for a in self._before(key) for b in self._after(key)]
        self.edges[:] = [edge for edge in self.edges if key not in edge] + bridges
        del self.nodes[key]

    def _kind(self, key: str) -> str:
        return type(self.nodes[key]).__name__

    def _before(self, key: str) -> list[str]:
        return [a for a, b in self.edges if b == key]

    def _after(self, key: str) -> list[str]:
        return [b for a, b in self.edges if a == key]

    def _takes_before(self, key: str, scale: np.ndarray) -> bool:
        """True if all that reads the node is layers, perhaps behind pools, that read it alone."""
        return _is_by_channel(scale) and all(
            self._before(x) == [key]
            and (
                self._kind(x) in _LAYERS
                or (self._kind(x) in _PASSING and self._takes_before(x, scale))
            )
            for x in self._after(key)
        )

    def _takes_after(self, key: str, scale: np.ndarray) -> bool:
        sources = self._before(key)
        own = all(self._kind(x) in _LAYERS and self._after(x) == [key] for x in sources)
        return own and _is_by_channel(scale)

    def _scale_inputs(self, key: str, scale: np.ndarray) -> None:
        for after in self._after(key):
            if self._kind(after) in _PASSING:
                self._scale_inputs(after, scale)
                continue
            layer = self.nodes[after]
            gains = _by_channel(scale).repeat(layer.weight.shape[1] // len(scale))
            layer.weight = layer.weight * gains.reshape(-1, *[1] * (layer.weight.ndim - 2))


def _by_channel(scale: np.ndarray) -> np.ndarray:
    return scale.reshape(len(scale), -1)[:, 0]


def _is_by_channel(scale: np.ndarray) -> bool:
    return not np.ptp(scale.reshape(len(scale), -1), axis=1).any()
