"""The least and the greatest value that each channel of an integer network can take."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from na_compiler.circuits.maps import Node
from na_compiler.circuits.parts import Opaque, Part, Population, Sum
from na_compiler.circuits.projections import Projection
from na_compiler.spiking.network import Network


class Range(NamedTuple):
    """An entry for each channel. Both ends include 0, which is also the value of padding."""

    low: np.ndarray
    high: np.ndarray


def ranges(network: Network, parts: Sequence[Part], given: Mapping[str, Range]) -> dict[str, Range]:
    """The range of each tensor that `parts` compute from the `given` ones, for any input.

    A channel of neurons that can never fire gets the range 0 to 0. Opaque parts must be max-pools.
    """
    found = dict(given)
    for part in parts:
        if isinstance(part, Opaque):
            assert part.max_pool is not None
            source = found[part.max_pool.source.tensor]
            found[part.ops[-1].output] = Range(*(end[part.max_pool.picks] for end in source))
            continue
        low, high = sum_range(part, found)
        if part.limits:
            low, high = np.clip([low, high], *part.limits)
        if isinstance(part, Population):
            low, high = _spikes(network, part, high)
        found[part.tensor] = Range(np.minimum(low, 0), np.maximum(high, 0))
    return found


def read_channels(
    parts: Sequence[Part], readouts: Sequence[Node], varying: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """For each tensor, whether each channel has a path of nonzero weights to a readout.

    A channel is on no path if it is False in `varying`, which need not list every tensor.
    """
    found: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(1, bool))
    found.update((node.tensor, np.ones(node.shape[0], bool)) for node in readouts)
    for part in reversed(parts):
        name = part.ops[-1].output if isinstance(part, Opaque) else part.tensor
        found[name] = wanted = found[name] & varying.get(name, True)
        if not part.projections:
            found.update(dict.fromkeys(part.inputs, np.ones(1, bool)))
        for p in part.projections:
            used = p.weight.any((2, 3)) & wanted[:, None]
            picks = p.picks[used.reshape(p.groups, -1, used.shape[1]).any(1).ravel()]
            pixels = math.prod(p.source.shape[1:]) if p.picks.ndim > 1 else 1
            read = np.bincount(picks[picks >= 0] // pixels, minlength=p.source.shape[0]) > 0
            found[p.source.tensor] = found[p.source.tensor] | read
    return found


def sum_range(x: Sum, found: Mapping[str, Range]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of a sum's channels, before it is clipped."""
    bias = np.broadcast_to(x.bias, x.shape)
    low, high = bias.min((1, 2)).astype(np.float64), bias.max((1, 2)).astype(np.float64)
    for projection in x.projections:
        least, most = _projected(projection, found[projection.source.tensor])
        low, high = low + least, high + most
    return np.floor(low), np.ceil(high)


def _projected(p: Projection, source: Range) -> tuple[np.ndarray, np.ndarray]:
    if p.picks.ndim == 1:
        low, high = (np.where(p.picks < 0, 0, end[p.picks]) for end in source)
    else:
        low, high = (np.full(len(p.picks), end) for end in (source.low.min(), source.high.max()))
    weight = p.weight.reshape(p.groups, -1, p.weight.shape[1], np.prod(p.window.kernel))
    up, down = (np.maximum(sign * weight, 0).sum(3, np.float64) for sign in (1, -1))
    low, high = low.reshape(p.groups, 1, -1), high.reshape(p.groups, 1, -1)
    ends = np.reshape(
        [(up * low - down * high).sum(2), (up * high - down * low).sum(2)], (2, -1, 1, 1)
    )
    ends = ends if p.gain is None else ends * p.gain
    return ends.min((0, 2, 3)), ends.max((0, 2, 3))


def _spikes(network: Network, x: Population, current: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert x.start is not None
    start = np.broadcast_to(x.start, x.shape).max((1, 2))
    threshold = np.broadcast_to(x.threshold, x.shape).min((1, 2))
    if levels := x.spikes.levels:  # The threshold is the charge of the top level.
        return 0 * current, np.clip((start + current) * levels // threshold, 0, levels)
    fires = np.float64(1) * (start + np.maximum(current, network.timesteps * current) >= threshold)
    return fires * x.spikes.lowest, fires * x.spikes.largest
