"""Who may read a NIR export. NIR's IF starts at 0, fires above its threshold, and is reset to 0.

A reader that follows the standard ignores the metadata that describes any other neuron, and gets
wrong answers without a sign. So such a network is written only for a reader that has its neuron.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from na_compiler.choices import MOST_SPIKES
from na_compiler.errors import ModelError
from na_compiler.exports.nir_graph import Builder
from na_compiler.exports.nir_scales import Scales
from na_compiler.runtime.chips.chip import CHIPS, Chip, read_chip
from na_compiler.runtime.chips.fit import verdict
from na_compiler.spiking.neurons.burst import BurstIF
from na_compiler.spiking.neurons.resetting import ResetIF

READERS = ("sinabs", "metadata")
"""`metadata` stands for any reader that honours the metadata of each IF node."""
_OF_SINABS = BurstIF(MOST_SPIKES, -1).firing
_HONOUR = (
    "the reader must honour each IF node's metadata: reset by subtraction, start at v_initial, "
    "fire at v >= threshold, and any max_spikes and v_floor, with dt = 1"
)


def suit_reader(
    graph: Builder, reader: str | None, chip: str | None
) -> tuple[list[str], dict[str, Any]]:
    """Fold the scales, and refuse what would be misread. `chip` is the one it was compiled for.

    Returns notes for the reader, and entries for the graph's metadata.
    """
    network, scales = graph.circuit.network, Scales(graph.nodes, graph.edges)
    firing, is_named = network.neuron.firing, reader is not None
    if reader is None and firing != ResetIF.firing:
        reader = "sinabs" if firing == _OF_SINABS else _reader_of_chip(graph)
        reader = reader or ("metadata" if chip else None)
        if reader is None:
            raise ModelError(
                "NIR's own neuron resets to zero, so a standard reader would misread this one; "
                "train or compile with --reset zero or --chip, or give --reader metadata if yours "
                "honours the metadata in docs/hardware.md"
            )
    scales.fold(keeps_last=bool(network.weight_bits) and reader != "sinabs")
    if reader != "sinabs":
        return [] if firing == ResetIF.firing else [_HONOUR], {}
    has_start = any(np.any(each.start) for each in graph.circuit.populations)
    if is_named and (firing != _OF_SINABS or has_start):
        raise ModelError(
            "sinabs has a neuron of its own, which starts at 0; train or compile with --chip speck"
        )
    extra: dict[str, Any] = {}
    for key in scales.left:
        scale = graph.nodes[key].scale
        if not scales.is_last(key) or np.ptp(scale) or extra:
            raise ModelError(
                f"sinabs has no Scale, and '{key}' cannot be folded into weights; "
                "remove the shortcut, or give --reader metadata for another reader"
            )
        extra["output_scale"] = float(scale.flat[0])
        scales.remove(key)
    differs = "sinabs gives it another neuron, so measure it there, or train it with --chip"
    return [] if firing == _OF_SINABS and not has_start else [differs, _HONOUR], extra


def _reader_of_chip(graph: Builder) -> str | None:
    """The reader of a built-in chip that the network fits."""
    chips = (chip for chip in map(read_chip, CHIPS) if isinstance(chip, Chip) and chip.nir_reader)
    return next((chip.nir_reader for chip in chips if verdict(graph.circuit, chip)["fits"]), None)
