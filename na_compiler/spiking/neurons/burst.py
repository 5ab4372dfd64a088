"""Neurons that fire once for each threshold that they hold, up to `most` times in a step.

With a floor, this is the neuron of sinabs and Speck, which starts at 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from na_compiler.choices import MOST_SPIKES
from na_compiler.spiking.codings import COUNT, RATE
from na_compiler.spiking.neurons.firing import Firing
from na_compiler.spiking.neurons.neuron import DOMAIN, Array, Function, Neuron


def burst_function(integer: bool, has_floor: bool) -> Function:
    """Its parameters are `most`, then any floor in thresholds, then an integer neuron's three."""
    parameters = ["most", "floor"] if has_floor else ["most"]
    rest = "rest" if has_floor else "next_membrane"
    lines = ["zero = Constant <value = float {0}> ()"]
    if integer:
        parameters += ["threshold", "lowest", "highest"]
        lines += ["sum = Add (membrane, current)", "charged = Clip (sum, lowest, highest)"]
        lines += ["units = Div (charged, threshold)", "whole = Floor (units)"]
        lines += ["spike = Clip (whole, zero, most)", "spent = Mul (spike, threshold)"]
        lines += [f"{rest} = Sub (charged, spent)"]
        floor = ["least = Mul (floor, threshold)", "next_membrane = Max (rest, least)"]
    else:
        lines += ["charged = Add (membrane, current)", "whole = Floor (charged)"]
        lines += ["spike = Clip (whole, zero, most)", f"{rest} = Sub (charged, spike)"]
        floor = ["next_membrane = Max (rest, floor)"]

    def step(current: Array, membrane: Array, most: Array, *others: Array) -> tuple[Array, ...]:
        firing = Firing(floor=float(others[0]) if has_floor else None, largest_spike=int(most))
        return (firing.integer_step if integer else firing.step)(
            current, membrane, *others[has_floor:]
        )

    body = "\n".join(lines + floor if has_floor else lines)
    text = f"(current, membrane, {', '.join(parameters)}) => (spike, next_membrane) {{ {body} }}"
    name = f"{'Integer' if integer else ''}{'Floored' if has_floor else ''}BurstIF"
    return Function(name, DOMAIN, text, step)


BURST_FUNCTIONS = {(i, f): burst_function(i, f) for i in (False, True) for f in (False, True)}


@dataclass(frozen=True)
class BurstIF(Neuron):
    most: int = MOST_SPIKES
    floor: int | None = None
    counts: bool = False
    """True if the number of its spikes stands for the activation, and not their rate."""

    def __post_init__(self) -> None:
        start = Firing.start if self.floor is None else 0.0
        vars(self).update(
            firing=Firing(start, floor=self.floor, largest_spike=self.most),
            function=BURST_FUNCTIONS[self.integer, self.floor is not None],
            coding=COUNT if self.counts else RATE,
        )

    def parameters(self, layer: Any) -> dict[str, Array | float]:
        return {"most": self.most} | ({} if self.floor is None else {"floor": self.floor})

    def response(self, current: Array, inputs: list[Array], steps: int) -> tuple[Array, bool, bool]:
        if not self.counts:
            return super().response(current / self.most, inputs, steps)
        x = current / self.threshold(inputs)
        return x, (np.abs(x) > self.most).mean() > 0.6, x.max() * steps < 1

    def ideal(self) -> str:
        return super().ideal().replace("zero, one)", "zero, most)")
