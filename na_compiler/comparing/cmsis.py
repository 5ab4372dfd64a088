"""What a network would take as int8 in Arm's CMSIS-NN, which TensorFlow Lite Micro uses.

The figures are fitted to MLPerf Tiny's five models in docs/mcu.md, and give those within a fifth.
"""

from __future__ import annotations

import math

import numpy as np

from na_compiler.circuits.circuit import Circuit

_CYCLES = {"dsp": (2.6, 4, 2.5, 35), "plain": (10, 25, 8, 130), "helium": (0.4, 1, 0.5, 13)}
"""For a product in a convolution, in a depthwise one and in a dense layer, and for an output. With
Helium these are instructions."""
_CODE, _DENSE_CODE = 20_000, 6_000


def int8_costs(circuit: Circuit, instructions: str) -> dict[str, int]:
    """The `cycles` and the `flash` of the layers of weights in a circuit."""
    parts = (*circuit.once, *circuit.parts, *circuit.after)
    layers = {p.layer: p for part in parts for p in part.projections if p.layer}
    work, flash = np.zeros(4), 0
    for p in layers.values():
        pixels = math.prod(p.window.out)
        work[1 if p.groups > 1 and p.weight.shape[1] == 1 else 0 if pixels > 1 else 2] += (
            p.weight.size * pixels
        )
        work[3] += len(p.weight) * pixels
        flash += p.weight.size + len(p.weight) * (12 if pixels > 1 else 4)
    code = _CODE if work[:2].any() else _DENSE_CODE
    return {"cycles": int(np.dot(work, _CYCLES[instructions])), "flash": flash + code}
