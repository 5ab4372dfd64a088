"""Asks sinabs how it would map convolutions onto Speck, without the chip's own driver."""

import sys

from conftest import ROOT

sys.path.append(str(ROOT / "examples"))


def memories_and_fit(convolutions):
    """For pairs (Conv2d, its input's side): each one's kernel and neuron memory, and whether all
    fit."""
    from speck_in_sinabs import import_sinabs

    import_sinabs()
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
