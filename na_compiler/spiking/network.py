"""The spiking network that a compiled file holds, whatever its form. See docs/format.md."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from na_compiler.errors import ModelError, brief
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, Op, Port, free_inputs
from na_compiler.spiking.codings import Coding
from na_compiler.spiking.neurons.neuron import DOMAIN, Neuron, is_our_function
from na_compiler.spiking.spike_types import SpikeType

FORMAT_VERSION = 5
METADATA = "na_compiler."
"""The prefix of our keys in `metadata_props`."""
TRAINED_FOR = METADATA + "trained_for"
SKIPPED_STEP_WEIGHT = 2**-5
"""The weight of a skipped step. It is not 0, so that there is an answer after every step."""
TOP_CODE = 255
TIMESTEPS = "timesteps"
"""The tensor that holds T, an int64 scalar: a constant, or with `-T input` an input."""
ONCE, STEP, TAIL, TIME = "once:", "step:", "tail:", "time:"
"""A node's name starts with its part of the network. TIME marks the bookkeeping of a form."""


@dataclass(frozen=True)
class Layer:
    """A layer of neurons. `threshold` is p * s before folding, perhaps one for each channel.

    For graded neurons, `levels` is their largest spike and `threshold` their smallest.
    """

    name: str
    levels: int
    threshold: float | list[float]
    shape: list[int | None] | None
    """The shape of the layer's spikes for one sample."""
    spike_value: Any
    """What a firing rate of 1 stands for in the source, as nested lists that broadcast."""
    membrane_bits: int | None = None
    """The width of a membrane, in an integer network."""


@dataclass(frozen=True)
class InputCodes:
    """A tensor of integers from 0 to TOP_CODE, to which `--integer-input` rounds another."""

    tensor: str
    source: str
    """The tensor that is rounded: an input, or a front end's result."""
    scale: Any
    offset: Any
    """A code stands for `code * scale + offset`. They are numbers, or lists that broadcast."""
    quantizer: Any = None
    """If the source is an input of integers, the scale and zero point that the model gives it."""


@dataclass
class Network:
    """Three lists of ops: `once`, then `step` T times, then `tail` on the averaged readouts.

    A stateful op in `step` is written as in the first timestep: its inputs are the current and
    then its initial state, its outputs the spikes and then its next state.
    """

    inputs: list[Port]
    outputs: list[Port]
    constants: Arrays
    opset: int
    once: list[Op]
    step: list[Op]
    tail: list[Op]
    readouts: dict[str, str]
    """For each mean over time that `tail` reads, the tensor of `step` that it averages.

    With neurons that work on totals, it is a running total, and its latest value is read.
    """
    layers: list[Layer]
    neuron: Neuron
    timesteps: int = 8
    """The T that the file was compiled for."""
    state_shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of each state that a step writes, and of each readout. It is set only while
    compiling."""
    weight_bits: int | None = None
    skipped: int = 0
    """The number of first steps that count only SKIPPED_STEP_WEIGHT each in the readouts' means."""
    batched: bool = True
    """True if all state has one row for each sample. If not, samples are simulated one by one."""
    averages_frames: bool = False
    """True if a sequence gives its neurons the mean frame so far, and not each frame."""
    input_codes: list[InputCodes] = field(default_factory=list)

    @property
    def ops(self) -> list[Op]:
        return [*self.once, *self.step, *self.tail]

    @property
    def carried(self) -> dict[str, str]:
        return carried(self.step)

    @property
    def neurons(self) -> list[Op]:
        return [op for op in self.step if op.domain == DOMAIN]

    @property
    def coding(self) -> Coding:
        return self.neuron.coding

    def constants_of(self, neuron: Op) -> list[Any]:
        return [self.constants.get(name) for name in neuron.inputs]

    def spike_type(self, neuron: Op) -> SpikeType:
        return self.neuron.spike_type(self.constants_of(neuron), self.timesteps)

    def runs_at(self, steps: int) -> bool:
        """False if its integer weights were made for the levels of another T."""
        return steps == self.timesteps or not (
            self.weight_bits and "levels" in self.neuron.function.inputs
        )


def step_weights(steps: int, skipped: int) -> np.ndarray:
    """What each step counts in a readout's mean."""
    weights = np.where(np.arange(steps) < skipped, SKIPPED_STEP_WEIGHT, 1).astype(np.float32)
    return weights / weights.sum()


def carried(ops: Sequence[Op]) -> dict[str, str]:
    """Each initial state, and the tensor that a step writes in its place."""
    return {
        old: new
        for op in filter(is_our_function, ops)
        for old, new in zip(op.inputs[1:], op.outputs[1:], strict=False)
    }


def is_compiled(model: ModelFile) -> bool:
    in_domain = any(function.domain == DOMAIN for function in model.proto.functions)
    return in_domain or METADATA + "format_version" in model.metadata


def trained_for(model: ModelFile) -> dict[str, Any]:
    """The options that `train` recorded in a source model: its T and its pooling."""
    try:
        return dict(json.loads(model.metadata.get(TRAINED_FOR, "{}")))
    except (ValueError, TypeError) as error:
        raise ModelError(
            f"{model.label}: its metadata '{TRAINED_FOR}' is damaged ({brief(error)}); "
            "remove that entry, and name the options that it was trained for"
        ) from error


def steps_after_training(levels: int) -> int:
    """The T for a model that was trained with p = `levels`, and for no T of its own."""
    return 2 * levels


def threshold_of(network: Network, neuron: Op) -> np.ndarray:
    return network.neuron.threshold(network.constants_of(neuron))


def statics_of(network: Network, *readers: list[Op], outputs: bool = False) -> list[str]:
    """The inputs, and results of the part that runs once, that `readers` read."""
    static = {port.name for port in network.inputs} | {t for op in network.once for t in op.outputs}
    read = [name for ops in readers for name in free_inputs(ops)]
    read += [port.name for port in network.outputs] if outputs else []
    return [name for name in dict.fromkeys(read) if name in static]
