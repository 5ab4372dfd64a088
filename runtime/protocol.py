"""What the simulator asks of an engine."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op, free_inputs, needed
from na_compiler.spiking.network import Network, threshold_of

Counting = Literal["spikes", "messages"] | None
"""What a run counts. One message carries a whole burst."""


@dataclass(frozen=True)
class Job:
    """The options of one run: what it counts and records, and its threads."""

    count: Counting = None
    record: bool = False
    threads: int = 1
    """How many threads this one run may use."""
    horizon: int = 0
    """If set, the run is asked for one step at a time, up to this one, and may work ahead."""
    by_pixel: bool = False
    """True if counts may be summed over the channels, which all have the same fan-out."""
    abandoned: threading.Event = field(default_factory=threading.Event, compare=False)

    def counted(self, spikes: np.ndarray) -> np.ndarray:
        """What one step's numbers of spikes add to the counts."""
        return np.minimum(spikes, 1) if self.count == "messages" else spikes

    def check(self) -> None:
        if self.abandoned.is_set():
            raise CancelledError


class Run(ABC):
    """The simulation of one tile of samples, which can be advanced step by step."""

    steps = 0
    statics: Arrays
    """What the tail reads of the inputs and of the part that runs once."""

    @abstractmethod
    def feed(self, feeds: Arrays) -> None:
        """Take other inputs from the next step on, and keep the state."""

    @abstractmethod
    def advance(self, steps: int, last: bool = False) -> Arrays:
        """Run on, and return the readouts' means over all steps so far, or their latest totals.

        With `last`, the state need not be kept.
        """

    @abstractmethod
    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        """Go on with these samples alone. `feeds` are their inputs."""

    @abstractmethod
    def counts(self, rows: np.ndarray) -> list[np.ndarray]:
        """For each layer, the spikes of either sign of each neuron so far, summed over `rows`."""

    @abstractmethod
    def observe(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each layer, the spikes of the latest step and the membranes after it."""


class Wrapper(Run):
    """A run that changes something about another, and passes the rest on."""

    def __init__(self, run: Run) -> None:
        self.run, self.statics = run, run.statics

    def feed(self, feeds: Arrays) -> None:
        self.run.feed(feeds)
        self.statics = self.run.statics

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        self.run.keep(rows, feeds)
        self.statics = self.run.statics

    def counts(self, rows: np.ndarray) -> list[np.ndarray]:
        return self.run.counts(rows)

    def observe(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return self.run.observe()


class Engine(Protocol):
    def tile(self, stepwise: bool) -> int:
        """How many samples to run together, for whole runs or for one step at a time."""

    def start(self, feeds: Arrays, job: Job) -> Run: ...

    def describe(self) -> list[str]:
        """How each part of the network is run."""


def summed(network: Network, counts: np.ndarray, rows: np.ndarray, batch: int) -> np.ndarray:
    """A layer's spike counts, summed over some samples. Without a row for each, samples share
    equally."""
    if network.batched:
        return counts[rows].sum(0)
    return counts * np.float32(len(rows) / batch)


def observed(network: Network, values: Arrays) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each layer's spikes and membranes, from the inputs and outputs of its op."""
    return [np.array(values[op.output]) for op in network.neurons], [
        network.neuron.membrane([values[name] for name in op.inputs], values[op.outputs[1]])
        for op in network.neurons
    ]


def in_thresholds(network: Network, membranes: list[np.ndarray]) -> list[np.ndarray]:
    """The membranes of binary neurons in thresholds. Only integer neurons have a threshold other
    than 1."""
    return [x / threshold_of(network, op) for op, x in zip(network.neurons, membranes, strict=True)]


def spike_counts(network: Network, neuron: Op, output: np.ndarray, steps: int) -> np.ndarray:
    return network.neuron.spike_counts(output, network.constants_of(neuron), steps)


def rate_ops(network: Network) -> tuple[list[Op], list[str]]:
    """The ops that make the readouts' means of firing rates, and the layers whose rates they read.

    They are linear, so they need not run at every step. The max-pool of running totals is then
    simply the max-pool of the rates.
    """
    spikes = [op.output for op in network.neurons]
    ops = [
        Op("Identity", op.inputs[:1], op.outputs[:1], name=op.name) if op.domain else op
        for op in needed(network.step, network.readouts.values(), spikes)
    ]
    read = {*free_inputs(ops), *network.readouts.values()}
    return ops, [name for name in spikes if name in read]
