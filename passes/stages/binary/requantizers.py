"""The quantizers between spiking layers that are there only to fit a sum into a few bits.

Spikes carry the sum as it is, so such a quantizer is removed. That needs evidence that it hardly
ever clips. Without that it becomes neurons, with its lowest level as an offset on either side.
In phase coding, so does one of few levels, whose rounding matters, and one between two layers of
weights, since spikes then drive the second layer too.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.graph import (
    FINE_LEVELS,
    downstream,
    has_weights,
    is_neurons,
    kind,
    upstream,
)
from na_compiler.passes.analysis.saturation import Role, roles
from na_compiler.passes.analysis.spike_values import peak
from na_compiler.passes.analysis.staircases import Staircase
from na_compiler.passes.stages.binary.marking import Marker

_FEWEST_LEVELS = 6


def only_rounds_rates(stairs: Staircase) -> bool:
    """True if this is the 8-bit quantizer that integer inference puts after a pool."""
    most = peak(stairs.region.cuts[0]) if stairs.high >= FINE_LEVELS else None
    top = float((stairs.step * (stairs.high + stairs.shift.any())).min())
    plain = bool(np.all(stairs.gain == 1) or stairs.shift.any())
    return most is not None and most <= top * 1.001 and plain


def remove_requantizers(marker: Marker, found: list[Staircase], keeps_all: bool) -> None:
    """Remove the quantizers that only round. With `keeps_all`, they become neurons, for exact phase
    coding."""
    c = marker.c
    spiking, feeding = downstream(c.graph.nodes, is_neurons), upstream(c.graph.nodes, is_neurons)
    candidates = [
        stairs
        for stairs in found
        if marker.is_live(stairs.region)
        and stairs.region.cuts[0].name in spiking
        and (stairs.region.cuts[-1].name in feeding or stairs.low == 0)
        and (stairs.low == 0 or np.allclose(stairs.gain, 1, atol=2e-3))
    ]
    known = {} if keeps_all else roles(c, candidates)
    removed, kept = 0, []
    for stairs in candidates:
        exit_, span = stairs.region.cuts[-1], stairs.high - stairs.low
        role = Role.CLIPS if keeps_all else known.get(exit_.name, Role.ROUNDS)
        if role is Role.CLIPS and not c.coding.follows_rounding:
            c.saturating.update(node.name for node in stairs.region.nodes)
        elif span < FINE_LEVELS and (span < _FEWEST_LEVELS or not _only_summed(exit_)):
            continue  # With few levels and weights after it, it is the activation itself.
        elif role is Role.ROUNDS and not (c.coding.follows_rounding and _is_worth_neurons(stairs)):
            marker.unround(stairs)
            removed += 1
        else:
            name = marker.mark(stairs).name
            kept += [f"'{name}'"] if role is Role.UNKNOWN else []
    if removed:
        c.changes.append(f"removed {removed} quantizer(s) that only requantize a sum")
    if kept:
        c.changes.append(
            f"signed quantizer {', '.join(kept)}: kept as neurons, since probes cannot tell "
            "whether it clips; --calibrate DATA would"
        )


def _is_worth_neurons(stairs: Staircase) -> bool:
    """True if its rounding is coarse, or if it lies between two layers of weights."""
    entry, *_, exit_ = stairs.region.cuts
    is_coarse = stairs.high - stairs.low < FINE_LEVELS
    return is_coarse or (stairs.low < 0 and peak(entry) is None and _feeds_weights(exit_))


def _feeds_weights(tensor: gs.Tensor) -> bool:
    return any(
        has_weights(node) or (kind(node) is Kind.MOVE and any(map(_feeds_weights, node.outputs)))
        for node in tensor.outputs
    )


def _only_summed(tensor: gs.Tensor) -> bool:
    return all(is_neurons(node) or kind(node) is Kind.SUM for node in tensor.outputs)
