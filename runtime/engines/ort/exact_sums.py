"""Conv(integers)  ->  Round(Conv(integers)),  for an integer network on a GPU

cuDNN may compute a convolution by Winograd's method or by FFT, and then misses an integer by a
little. A membrane that should land on its threshold would not fire.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

from na_compiler.graphs.oplist import Names, Op
from na_compiler.spiking.network import Network


def with_rounded_sums(network: Network, taken: Names) -> Network:
    if not network.weight_bits:
        return network
    spikes, coded = {op.output for op in network.neurons}, {x.tensor for x in network.input_codes}
    for op in network.once:
        coded.update(op.outputs if coded.intersection(op.inputs) else ())

    def rounded(op: Op, reads_integers: bool) -> list[Op]:
        if op.type not in ("Conv", "ConvTranspose") or op.domain or not reads_integers:
            return [op]
        raw = taken(f"{op.output}/unrounded")
        return [replace(op, outputs=[raw]), Op("Round", [raw], op.outputs, name=raw)]

    # Between binary neurons all values are integers. Between graded ones, only the spikes are.
    step = (rounded(op, network.neuron.integer or op.inputs[0] in spikes) for op in network.step)
    once = (rounded(op, not coded.isdisjoint(op.inputs)) for op in network.once)
    return replace(network, once=[*chain(*once)], step=[*chain(*step)])
