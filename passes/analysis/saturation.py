"""Telling a signed quantizer that only rounds from one whose clipping is the activation.

An exporter folds a Hardtanh into the range of the quantizer after it. A range that was merely
calibrated is hardly ever reached, and that is how the two are told apart. DATA shows it directly.
Random probes show it only at a strength like that of real inputs, which the other layers reveal.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.graphs.oplist import Arrays, fixed_batch, needed, padded_batches
from na_compiler.passes.analysis.checking import probes, run_ops
from na_compiler.passes.analysis.graph import Compilation, is_neurons
from na_compiler.passes.analysis.staircases import Staircase

_OFTEN, _RARELY = 0.03, 0.003
"""Two bounds on the share of clipped elements: above the first a quantizer clips, and below the
second it only rounds."""
_EXERCISED = 0.6
"""How much of a quantizer's range a probe must reach, to count as being as strong as real data."""
_STRENGTHS = range(-5, 9)
"""A probe is multiplied by these powers of two."""
_MOST_SAMPLES, _MOST_VALUES = 64, 2**19
"""The most samples and values of DATA that are used."""
_HARDTANH_BOUNDS = (1, 2, 3, 4, 5, 6)


class Role(Enum):
    ROUNDS = auto()
    CLIPS = auto()
    UNKNOWN = auto()


class _Use(NamedTuple):
    clipped: float
    """The share of the quantizer's input that lies beyond its range."""
    reached: float
    """The largest share of its range that is reached."""


def roles(c: Compilation, candidates: Sequence[Staircase]) -> dict[str, Role]:
    """The role of each signed quantizer among `candidates`, by the name of its output."""
    signed = {s.region.cuts[-1].name: s for s in candidates if s.low < 0}
    if not signed:
        return {}
    if c.request.data is not None:
        return _on_data(c, signed)
    found = dict.fromkeys(signed, Role.UNKNOWN)
    for probe in probes(c):
        for name, role in _on_probe(c, signed, probe):
            found[name] = role if found[name] is Role.UNKNOWN else found[name]
        if Role.UNKNOWN not in found.values():
            break
    return {
        name: Role.UNKNOWN if role is Role.ROUNDS and _has_round_bounds(signed[name]) else role
        for name, role in found.items()
    }


def _on_data(c: Compilation, signed: dict[str, Staircase]) -> dict[str, Role]:
    assert c.request.data is not None
    dataset = c.samples(c.request.data)
    count = int(np.clip(_MOST_VALUES // max(dataset.values_per_sample, 1), 2, _MOST_SAMPLES))
    batches = padded_batches(dataset.spread(count), 16, fixed_batch(c.inputs))
    uses = [_uses(c, signed, batch) for batch, _ in batches]
    clipped = {name: np.mean([use[name].clipped for use in uses]) for name in signed}
    return {name: Role.CLIPS if share > _OFTEN else Role.ROUNDS for name, share in clipped.items()}


def _on_probe(
    c: Compilation, signed: dict[str, Staircase], probe: Arrays
) -> Iterator[tuple[str, Role]]:
    """The roles by one probe. A quantizer clips if it saturates while no neurons do, and only
    rounds if it does not saturate though much of its range is used."""

    @functools.cache
    def at(strength: int) -> dict[str, _Use]:
        return _uses(c, signed, {name: _scaled(x, 2.0**strength) for name, x in probe.items()})

    def others_clip(strength: int) -> bool:
        shares = (use.clipped for name, use in at(strength).items() if name not in signed)
        return max(shares, default=1) >= _RARELY

    quiet = next((s for s in range(0, _STRENGTHS[0] - 1, -1) if not others_clip(s)), None)
    for name, stairs in signed.items():
        if quiet is not None and at(quiet)[name].clipped > _OFTEN:
            yield name, Role.CLIPS
            continue
        witnesses = [name, *_next_neurons(stairs.region.cuts[-1])]
        for strength in range(_STRENGTHS[0] if quiet is None else quiet, _STRENGTHS[-1] + 1):
            if at(strength)[name].clipped > _OFTEN:
                break
            strongest = strength == _STRENGTHS[-1]
            if strongest or all(at(strength)[t].reached >= _EXERCISED for t in witnesses):
                yield name, Role.ROUNDS
                break


def _scaled(x: np.ndarray, factor: float) -> np.ndarray:
    """A probe at another strength. Bytes are pixels and keep their mean, and wider integers are
    indices."""
    if x.dtype.kind == "f":
        return x * x.dtype.type(factor)
    if x.dtype.kind == "b" or x.itemsize > 1:
        return x
    bounds = np.iinfo(x.dtype)
    return np.clip((x - x.mean()) * factor + x.mean(), bounds.min, bounds.max).astype(x.dtype)


def _has_round_bounds(stairs: Staircase) -> bool:
    """True for a range such as -1 to 1, which calibration would not give by chance."""
    low, high = (stairs.step * level for level in (stairs.low, stairs.high))
    return any(
        (np.maximum(np.abs(low + bound), np.abs(high - bound)) <= 1.01 * stairs.step).all()
        for bound in _HARDTANH_BOUNDS
    )


def _next_neurons(tensor: gs.Tensor) -> list[str]:
    found, pending, seen = [], list(tensor.outputs), set()
    while pending:
        if (node := pending.pop()).name not in seen:
            seen.add(node.name)
            if not is_neurons(node):
                pending += [reader for output in node.outputs for reader in output.outputs]
            elif node.attrs["layer"].levels:
                found.append(node.attrs["layer"].exit)
    return found


def _uses(c: Compilation, signed: dict[str, Staircase], probe: Arrays) -> dict[str, _Use]:
    """How much of its range each quantizer and layer of neurons uses, by its output's name in the
    source."""
    ranges = {
        name: (s.region.cuts[0].name, s.shift, s.step * (s.low - 1), s.step * (s.high + 1))
        for name, s in signed.items()
    }
    for layer in (node.attrs["layer"] for node in c.neurons()):
        ranges[layer.exit] = layer.entry, layer.shift, np.array(-np.inf), layer.ceiling + layer.step
    graph, entries = c.reference.graph, [entry for entry, *_ in ranges.values()]
    results = run_ops(c, needed(graph.ops, entries), graph.constants | probe, entries)
    values, uses = dict(zip(entries, results, strict=True)), {}
    for name, (entry, shift, low, high) in ranges.items():
        shares = np.maximum((values[entry] - shift) / low, (values[entry] - shift) / high)
        uses[name] = _Use(float((shares > 1).mean()), float(shares.max()))
    return uses
