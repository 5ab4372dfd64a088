"""What the compiler, the engines and the cost model ask of a neuron."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import onnx
import onnx.parser

from na_compiler.graphs.oplist import Op

Array = np.ndarray
DOMAIN = "na_compiler"
"""The ONNX domain of the neurons."""
HELPER_DOMAIN = "na_compiler.helpers"
"""The ONNX domain of the other functions, such as running totals."""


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

    def proto(self, opset: int) -> onnx.FunctionProto:
        header = f'<domain: "{self.domain}", opset_import: ["" : {opset}]>'
        return onnx.parser.parse_function(f"{header} {self.name} {self.text}")


class Lanes(Protocol):
    """Arithmetic on vectors, in which a neuron writes its part of an event kernel."""

    def test(self, x: Any, relation: str, number: Any) -> Any:
        """A mask of where `x` is, for example, ">=" a number or a vector."""

    def both(self, a: Any, b: Any) -> Any: ...


@dataclass(frozen=True)
class Neuron:
    """A kind of neuron. All layers of a network have the same."""

    function: ClassVar[Function]
    title: ClassVar[str]
    """What to call it in a message."""
    coding: ClassVar[str] = "rate"
    alternative_flag: ClassVar[str] = "--correction negative"
    """The flag to suggest when an option rules out this neuron, because it waits."""
    counters: ClassVar[tuple[str, ...]] = ()
    """The names of its state after the membrane. Each starts at 0."""
    signed: ClassVar[bool] = False
    """True if a spike may be negative."""
    single_pass: ClassVar[bool] = False
    """True if the network runs once, on firing rates, instead of step by step."""
    waits: ClassVar[bool] = False
    """True if each layer waits for the one before it, which rules out the step form."""
    windows: ClassVar[int] = 1
    """A neuron is updated this many times T in one run."""
    order_matters: ClassVar[bool] = False
    """True if the order in which spikes arrive changes much how many are fired."""
    in_nir: ClassVar[bool] = False
    on_totals: ClassVar[bool] = False
    """True if it is given a running total, and the answer is the latest total and not a mean."""
    format_version: ClassVar[int] = 1
    """The first version of the compiled file that holds it."""
    start: ClassVar[float] = 0.5
    """The membrane before the first step, in thresholds, unless it is fitted."""
    headroom: ClassVar[float] = 1.0
    """Multiplies a calibrated threshold. Above 1, it trades clipping for rounding."""
    resets: ClassVar[bool] = False
    """True if a spike sets the membrane to 0. Its start is then fixed too."""
    follows_ties: ClassVar[bool] = False
    """True if it has an input `tie`, after its `parameters`, with the source's rule for ties."""
    integer: ClassVar[bool] = False
    """True if it works on integers, with a threshold among its `parameters`."""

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

    def parameters(
        self, levels: int, threshold: Array | None, bits: int | None
    ) -> dict[str, Array | float | None]:
        """The constant inputs of its op after the state. `levels` is 0 for a calibrated layer."""
        return {}

    def spike_counts(self, output: Array, inputs: list[Array], steps: int) -> Array:
        """After a single pass: each neuron's spikes, from its op's output and constant inputs."""
        raise TypeError(f"{self.title} runs step by step")

    def firing(self, output: Array, inputs: list[Array], steps: int) -> tuple[Array, Array]:
        """After a single pass: the spikes and the membranes at each step."""
        raise TypeError(f"{self.title} runs step by step")

    def trial_steps(self, levels: int) -> int:
        """The steps that a layer with p = `levels` runs before the real ones."""
        return 0

    def latency(self, levels: int, timesteps: int) -> int:
        """The steps by which a layer delays the answer."""
        return self.trial_steps(levels)

    def fire(self, currents: Array, start: Array, steps: int, levels: int) -> Iterator[Array]:
        """The spikes at each step, for currents [steps or 1, ...] in thresholds."""
        state = [start, *[np.zeros((), np.float32)] * len(self.counters)]
        for t in range(steps):
            spike, *state = self.function.numpy(currents[t % len(currents)], *state)
            yield spike

    def masks(self, lanes: Lanes, charged: Any, threshold: Any, count: Any) -> list[Any]:
        """Where it fires 1 and, if it is signed, where -1. `count` is its net spikes so far."""
        return [lanes.test(charged, ">=", threshold)]
