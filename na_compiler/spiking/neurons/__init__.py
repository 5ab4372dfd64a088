"""One file for each neuron: its ONNX function, its NumPy form, its state, latency and cost."""

from __future__ import annotations

from collections.abc import Sequence

import onnx

from na_compiler.graphs.oplist import Op
from na_compiler.spiking.neurons.burst import BURST_FUNCTIONS
from na_compiler.spiking.neurons.exact import ExactIF
from na_compiler.spiking.neurons.graded import INTEGER_CHANGE, Graded
from na_compiler.spiking.neurons.integer import INTEGER
from na_compiler.spiking.neurons.negative import NegativeIF
from na_compiler.spiking.neurons.neuron import Neuron, is_our_function
from na_compiler.spiking.neurons.offset import SHIFT, TRIAL, OffsetIF
from na_compiler.spiking.neurons.phase import Phase
from na_compiler.spiking.neurons.plain import PlainIF
from na_compiler.spiking.neurons.resetting import ResetIF
from na_compiler.spiking.neurons.ties import FixedPointExactIF, FixedPointPhase
from na_compiler.spiking.neurons.totals import CHANGE, RUNNING_TOTAL

CORRECTIONS: dict[str, type[Neuron]] = {
    "none": PlainIF,
    "negative": NegativeIF,
    "offset": OffsetIF,
    "exact": ExactIF,
}
FUNCTIONS = {
    function.name: function
    for function in (
        *(kind.function for kind in CORRECTIONS.values()),
        *(kind.function for kind in INTEGER.values()),
        *BURST_FUNCTIONS.values(),
        ResetIF.function,
        Graded.function,
        Phase.function,
        FixedPointPhase.function,
        FixedPointExactIF.function,
        INTEGER_CHANGE,
        TRIAL,
        SHIFT,
        RUNNING_TOTAL,
        CHANGE,
    )
}


def float_neuron(
    coding: str, correction: str, reset: str, fixed_point: bool, rho: int | None
) -> Neuron:
    if coding == "graded":
        return Graded()
    if coding == "phase":
        return FixedPointPhase() if fixed_point else Phase()
    if correction == "exact" and fixed_point:
        return FixedPointExactIF()
    if reset == "zero":
        return ResetIF()
    return OffsetIF(rho) if correction == "offset" else CORRECTIONS[correction]()


def functions_for(ops: Sequence[Op], opset: int) -> list[onnx.FunctionProto]:
    return [
        FUNCTIONS[name].proto(opset)
        for name in sorted({op.type for op in ops if is_our_function(op)})
    ]
