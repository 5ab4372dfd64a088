"""What a program takes on a Cortex-M: cycles, bytes of code, and stack.

The figures here and in kernels/ are for `arm-none-eabi-gcc -O2`, and for memory that never waits.
`benchmarks/mcu.py --layers` holds them against an emulator.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from na_compiler.exports.plain_c.kernels.planes import PLANES
from na_compiler.exports.plain_c.outputs import Output
from na_compiler.exports.plain_c.printing import only_shifts
from na_compiler.exports.plain_c.program import Cost, Layer, Levels, Map, Neurons, Sum, cost
from na_compiler.exports.plain_c.tail import integer_margin, linear_steps

_FLOATS = cost(1900, 3900)
"""The compiler's own routines for floats, and for long products."""
_FUNCTIONS = {"exponential": cost(300, 300), "logarithm": cost(220, 220), "softmax": cost(190, 220)}
_FUNCTIONS |= {"log_softmax": cost(200, 230), "nearest": cost(70, 80), "rescaled": cost(300, 420)}
_STACK, _STACK_OF_A_SUM = 512, 192


def layer_cycles(layer: Layer) -> Cost:
    x, neurons = layer.sum, layer.neurons
    pixels, by_planes = math.prod(x.shape[1:]), any(t.kernel is PLANES for t in x.terms)
    each = _finishing(x) + (cost(1, 3) if by_planes else cost(3.5, 7))
    if isinstance(neurons, Neurons):
        steps = layer.result.steps if isinstance(layer.result, Map) else 1
        firing = cost(15, 25) + (cost(11, 20) if neurons.kind == "TAKE_BACK" else 0)
        firing += cost(4, 22) if neurons.bursts else 0
        each = (each if x.is_finished_after else 0) + steps / x.steps * firing
    elif isinstance(neurons, Levels):
        each += cost(24, 90) if neurons.shift is None else cost(4, 19)
        each += 0 if by_planes else cost(3, 6) if neurons.gain is None else cost(5, 10)
    loops = 0 if by_planes else pixels * cost(12, 20)
    return pixels * _terms(x) + layer.size * x.steps * each + loops


def _terms(x: Sum) -> Cost:
    """The cycles to add up a sum's terms at one pixel, through all steps."""
    is_set = bool(x.terms) and x.is_set_by(x.terms[0])
    total = cost(0, 0) if is_set else x.shape[0] * x.steps * cost(2.7, 4.5)
    for term in x.terms:
        total += term.kernel.cycles(term, x.is_set_by(term))
        if isinstance(inner := term.source, Sum):
            finishing = _finishing(inner) + cost(4, 7) if inner.is_finished_after else 0
            once = _terms(inner) + inner.shape[0] * inner.steps * finishing + cost(35, 50)
            total += term.taps_inside * once * (term.pairs if inner.steps == 1 else 1)
    return total


def _finishing(x: Sum) -> Cost:
    """The cycles from the total of a sum's terms to its value."""
    total = cost(2.5, 5) * ((x.gain is not None) + (x.bias is not None and not x.starts_at_bias))
    total += cost(6, 8) if x.limits else 0
    if x.factor is not None:
        total += cost(5, 8) if only_shifts(x) else cost(135, 300)
    return total


def tail_cycles(outputs: Sequence[Output]) -> Cost:
    total = cost(0, 0)
    for output in outputs:
        in_integers = linear_steps(output) + 1 if integer_margin(output) else 0
        total += output.cells * (cost(52, 190) if in_integers else cost(36, 75))
        total += sum(step.cycles for step in output.steps[in_integers:])
    return total


def layer_code(layer: Layer) -> Cost:
    """The bytes of a layer's own code."""
    x, neurons = layer.sum, layer.neurons
    value = cost(10, 12) + (cost(14, 22) if x.is_finished_after else 0)
    value += cost(16, 60) if isinstance(neurons, Levels) else 0
    copies = 3 if any(term.kernel is PLANES for term in x.terms) else min(x.shape[0], 8)
    total = cost(330, 380) if isinstance(neurons, Neurons) else copies * value
    total += cost(90, 110) * len(list(x.with_unstored()))
    return total + sum(term.kernel.code_bytes(term) for _, term in layer.terms)


def shared_code(layers: Sequence[Layer], functions: set[str]) -> Cost:
    """The bytes of the code that all layers share. `functions` are the kernels' that are used."""
    kernels = (term.kernel for layer in layers for _, term in layer.terms)
    by_family = {tuple(kernel.shared_code): kernel.shared_code for kernel in kernels}
    more = (_FUNCTIONS[name] for name in functions & _FUNCTIONS.keys())
    return _FLOATS + cost(300, 300) + sum(by_family.values()) + sum(more)


def stack(layers: Sequence[Layer]) -> int:
    """A bound on the bytes of stack, in a build with optimisation."""

    def depth(x: Sum) -> int:
        return 1 + max((depth(t.source) for t in x.terms if isinstance(t.source, Sum)), default=0)

    def frames(x: Sum) -> int:
        taps = sum(math.prod(term.window.kernel) for term in x.terms if term.kernel is PLANES)
        return _STACK_OF_A_SUM * depth(x) + 8 * taps

    return _STACK + max(frames(layer.sum) for layer in layers)
