"""What the compiler, the engines and the cost model ask of a neuron."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import onnx
import onnx.parser

from na_compiler.errors import ModelError
from na_compiler.graphs.oplist import Op
from na_compiler.spiking.codings import RATE, Coding
from na_compiler.spiking.neurons.firing import Firing
from na_compiler.spiking.spike_types import SpikeType

Array = np.ndarray
DOMAIN = "na_compiler"
"""The ONNX domain of the neurons."""
HELPER_DOMAIN = "na_compiler.helpers"
"""The ONNX domain of the other functions, such as running totals."""


_ONE = "one = Constant <value = float {1}> ()"


def is_our_function(op: Op) -> bool:
    """True if a function of the compiled file defines `op`."""
    return op.domain in (DOMAIN, HELPER_DOMAIN)


@dataclass(frozen=True)
class Function:
    """An ONNX function that a compiled file carries, and the same in NumPy.

    It takes its input, then its state, then any parameters. It returns its output and then its
    next state. The text of a released function never changes, since the reader compares it.
    """

    name: str
    domain: str
    text: str
    numpy: Callable[..., tuple[Array, ...]]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(re.findall(r"\w+", self.text.partition("=>")[0]))

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(re.findall(r"\w+", re.split("=>|{", self.text)[1]))

    def proto(self, opset: int) -> onnx.FunctionProto:
        header = f'<domain: "{self.domain}", opset_import: ["" : {opset}]>'
        return onnx.parser.parse_function(f"{header} {self.name} {self.text}")


@dataclass(frozen=True)
class Neuron:
    """A kind of neuron. All layers of a network have the same."""

    function: ClassVar[Function]
    coding: ClassVar[Coding] = RATE
    firing: ClassVar[Firing] = Firing()
    headroom: ClassVar[float] = 1.0
    """Multiplies a calibrated threshold. Above 1, it trades clipping for rounding."""
    integer: ClassVar[bool] = False
    """True if it works on integers, with a threshold among its `parameters`."""

    @property
    def state(self) -> tuple[str, ...]:
        """The names of what it keeps from step to step."""
        return self.function.outputs[1:]

    def require(self, who: str, codings: Collection[Coding], *traits: str) -> None:
        """Refuse this neuron, unless a back end implements its coding and all of its traits."""
        if self.coding not in codings:
            names = " or ".join(dict.fromkeys(f"--coding {each.name}" for each in codings))
            raise ModelError(
                f"{who} cannot hold {self.coding.title}; compile with {names}, without --correction"
            )
        self.firing.require(who, *traits)

    def spike_type(self, inputs: list[Array], steps: int) -> SpikeType:
        return SpikeType(-self.firing.negative_spikes, self.firing.largest_spike)

    def bounds(self, inputs: list[Array]) -> tuple[int, int] | None:
        """The range in which an integer membrane saturates."""
        return None

    def threshold(self, inputs: list[Array]) -> Array:
        """The threshold, taken from the inputs of the neuron's op. Only their constants are
        needed."""
        return np.ones((), np.float32)

    def membrane(self, inputs: list[Array], state: Array) -> Array:
        """The membrane in thresholds, from its op's inputs and the first state that it returned."""
        return state / self.threshold(inputs)

    def before_firing(self, membrane: Array, spike: Array) -> Array:
        """The membrane just before firing. For a reset to zero, the lost charge is taken as one
        threshold."""
        return membrane + spike

    def parameters(self, layer: Any) -> dict[str, Array | float]:
        """The constant inputs of its op after the state, for a layer that the compiler found."""
        return {}

    def spike_counts(self, output: Array, inputs: list[Array], steps: int) -> Array:
        """How many spikes its op's output stands for, in one pass."""
        return np.abs(output)

    def spike_train(self, output: Array, inputs: list[Array], steps: int) -> tuple[Array, Array]:
        """For a neuron without state: the spikes and the membranes at each step."""
        raise NotImplementedError

    def response(self, current: Array, inputs: list[Array], steps: int) -> tuple[Array, bool, bool]:
        """A first layer's current in thresholds, and whether it is saturated, or silent."""
        x = current / self.threshold(inputs)
        return x, (np.abs(x) > 4).mean() > 0.6, x.clip(0, 1).mean() < 0.002

    def ideal(self) -> str:
        """The body of a function that passes its input on at once, and so never meets a tie."""
        (x, *given), (y, *state) = self.function.inputs, self.function.outputs
        adds = "".join(f" {new} = Add ({old}, {y})" for old, new in zip(given, state, strict=False))
        return f"zero = Constant <value = float {{0}}> () {_ONE} {y} = Clip ({x}, zero, one){adds}"

    def trial_steps(self, levels: int) -> int:
        """The steps that a layer with p = `levels` runs before the real ones."""
        return 0

    def fire(self, currents: Array, start: Array, steps: int, levels: int) -> Iterator[Array]:
        """The spikes at each step, for currents [steps or 1, ...] in thresholds."""
        state = [start, *[np.zeros((), np.float32)] * (len(self.state) - 1)]
        for t in range(steps):
            spike, *state = self.firing.step(currents[t % len(currents)], *state)
            yield spike
