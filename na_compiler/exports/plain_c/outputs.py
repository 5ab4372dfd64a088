"""How each output of the model follows from a readout: by a scale, an offset and a layout."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.maps import Node
from na_compiler.circuits.parts import Part, Sum
from na_compiler.errors import ModelError
from na_compiler.graphs.oplist import Op, free_inputs, needed

_LEFT_OUT = ("Softmax", "LogSoftmax", "QuantizeLinear", "DequantizeLinear")
_HARMLESS = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Identity", "Cast")


@dataclass(frozen=True)
class Output:
    name: str
    readout: Node
    result: Node
    """The last map that the C code computes, which is `mean * scale + offset`."""
    scale: np.ndarray
    offset: np.ndarray
    left_out: list[Op]
    """The operators between that map and the model's output."""


def output_of(circuit: Circuit, name: str) -> Output:
    network, parts = circuit.network, needed(circuit.after, [name])
    ops = needed(network.tail, [name])
    means = [t for t in free_inputs(ops) or [name] if t not in network.constants]
    if len(means) != 1 or means[0] not in network.readouts:
        raise ModelError(
            f"output '{name}' reads the input or several readouts after the steps, in "
            f"{ops[-1] if ops else 'no node'}; export the source without that operator"
        )
    result, scale, offset = circuit.nodes[means[0]], np.ones((1, 1, 1)), np.zeros((1, 1, 1))
    for part in parts:
        if not (isinstance(part, Sum) and _is_affine(part, result)):
            break
        gain = sum(p.weight[:, 0] * (1 if p.gain is None else p.gain) for p in part.projections)
        result, scale, offset = part, scale * gain, offset * gain + part.bias
    left_out = needed(ops, [name], [result.tensor])
    if refused := [op for op in left_out if op.type not in (*_LEFT_OUT, *_HARMLESS)]:
        raise ModelError(
            f"the C export cannot hold {refused[0]}, which follows the last layer; "
            "export the source without it, and apply it to the output yourself"
        )
    readout = circuit.nodes[network.readouts[means[0]]]
    return Output(
        name, readout, result, scale, offset, [op for op in left_out if op.type in _LEFT_OUT]
    )


def _is_affine(part: Part, source: Node) -> bool:
    """True if the part only scales and shifts each element of `source`."""
    return (
        isinstance(part, Sum)
        and part.is_linear
        and all(
            p.source is source and p.layer is None and p.keeps_channels and p.keeps_pixels
            for p in part.projections
        )
    )
