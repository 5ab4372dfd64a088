"""Conv(integers)  ->  Round(Conv(integers)),  for an integer network on a GPU

cuDNN may compute a convolution by Winograd's method or by FFT, and then misses an integer by a
little. A membrane that should land on its threshold would not fire.
"""

from __future__ import annotations

from dataclasses import replace

from na_compiler.graphs.oplist import Names, Op
from na_compiler.spiking.network import Network


def with_rounded_sums(network: Network, taken: Names) -> Network:
    if not network.weight_bits:
        return network
    spikes, step = {op.output for op in network.neurons}, []
    for op in network.step:
        # Between binary neurons all values are integers. Between graded ones, only the spikes are.
        integer = op.inputs[0] in spikes or network.neuron.integer
        if op.type in ("Conv", "ConvTranspose") and not op.domain and integer:
            raw = taken(f"{op.output}/unrounded")
            step += [replace(op, outputs=[raw]), Op("Round", [raw], op.outputs, name=raw)]
        else:
            step.append(op)
    return replace(network, step=step)
