"""Noticing data that is not on the scale that the model was trained for."""

from __future__ import annotations

import numpy as np

from na_compiler.errors import blaming_the_data, warn, warn_of_wrong_scale
from na_compiler.graphs.oplist import Arrays, needed
from na_compiler.operators import execute
from na_compiler.spiking.network import TOP_CODE, Network, statics_of

_MOST_CLIPPED = 0.05


def check_input_scale(network: Network, tile: tuple[Arrays, int]) -> None:
    """Warn if the first layer's currents, in thresholds, are far from where its neurons respond."""
    feeds, count = tile
    _check_input_range(network, feeds)
    first = network.neurons[0]
    name = first.inputs[0]
    if name not in statics_of(network, [first]):
        return
    with blaming_the_data():
        (current,) = execute.run(
            needed(network.once, [name]), network.constants | feeds, [name], network.opset
        )
    current, saturated, silent = network.neuron.response(
        current[:count] if network.batched else current,
        network.constants_of(first),
        network.timesteps,
    )
    varied = any(np.ptp(x[:count].astype(np.float32), axis=0).any() for x in feeds.values())
    if current.size < 64:
        return
    if saturated:
        symptom = "is saturated on"
    elif silent:
        symptom = "is nearly silent on"
    elif varied and count >= 4 and current.std(0).mean() < 0.012:
        symptom = "hardly responds to"
    else:
        return
    warn_of_wrong_scale(first.name, symptom, feeds.values())


def _check_input_range(network: Network, feeds: Arrays) -> None:
    """Warn if much of the data lies outside the range that `--integer-input` was given."""
    for codes in network.input_codes:
        with blaming_the_data():
            ops = needed(network.once, [codes.source])
            (x,) = execute.run(ops, network.constants | feeds, [codes.source], network.opset)
        low, step = np.asarray(codes.offset), np.asarray(codes.scale)
        high = low + TOP_CODE * step
        if (clipped := np.mean((x < low - step) | (x > high + step))) > _MOST_CLIPPED:
            span = "its ranges" if low.ndim else f"{low:.4g} to {high:.4g}"
            warn(
                f"{clipped:.0%} of '{codes.source}' lies outside {span}, and is "
                "clipped; check the data's scale, or compile with --integer-input DATA"
            )
