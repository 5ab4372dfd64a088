"""Asks sinabs how it would map convolutions onto Speck, without the chip's own driver."""

import sys
from unittest.mock import MagicMock

# sinabs imports the driver samna and its other dependencies, none of which its mapper needs.
_ABSENT = [
    "samna",
    "samnagui",
    "samna.dynapcnn",
    "samna.dynapcnn.configuration",
    "pbr",
    "pbr.version",
]
_ABSENT += [
    "samna.speck2e",
    "samna.speck2e.configuration",
    "samna.speck2f",
    "samna.speck2f.configuration",
]


def memories_and_fit(convolutions):
    """For pairs (Conv2d, its input's side): each one's kernel and neuron memory, and whether all
    fit."""
    sys.modules.update({name: MagicMock() for name in _ABSENT})
    from sinabs.backend.dynapcnn.chips import Speck2FConfigBuilder
    from sinabs.backend.dynapcnn.dynapcnn_layer import DynapcnnLayer
    from sinabs.backend.dynapcnn.mapping import get_valid_mapping
    from sinabs.layers import IAFSqueeze

    layers = [
        DynapcnnLayer(
            conv, IAFSqueeze(batch_size=1), (conv.in_channels, side, side), [(1, 1)], False
        )
        for conv, side in convolutions
    ]
    memories = [(x.memory_summary()["kernel"], x.memory_summary()["neuron"]) for x in layers]
    try:
        get_valid_mapping(dict(enumerate(layers)), Speck2FConfigBuilder.get_constraints())
    except ValueError:
        return memories, False
    return memories, True
