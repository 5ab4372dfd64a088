"""A model, spiking or not, as a function from a shard of samples to its results."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import onnx

from na_compiler.choices import check_timesteps
from na_compiler.closeness.points import with_outputs
from na_compiler.data import Data, Dataset
from na_compiler.errors import OptionError, warn
from na_compiler.evaluation.ann import Ann
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, Port, fixed_batch, padded_batches
from na_compiler.operators.sessions import Device
from na_compiler.runtime.cost import CostModel
from na_compiler.runtime.protocol import Probe
from na_compiler.runtime.recording import Recording
from na_compiler.runtime.sequences import are_spikes, frame_count
from na_compiler.runtime.simulator import Simulator
from na_compiler.spiking.network import Network, is_compiled
from na_compiler.spiking.reader import read_network

ANN = "ann"
"""The key, in place of a T, for a model that does not spike."""


@dataclass(frozen=True)
class Settings:
    """How to run a model. The fields mirror the flags of `run` and `eval`."""

    timesteps: Sequence[int] = ()
    engine: str = "auto"
    threads: int | None = None
    device: str = "cpu"
    early_exit: float | None = None
    scheduler: str | None = None
    count_spikes: bool = False
    counts_at: int | None = None
    sequence: bool = False


@dataclass
class Part:
    """What one shard gave at one T."""

    outputs: list[np.ndarray]
    steps: np.ndarray = field(default_factory=lambda: np.zeros(0))
    events: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """Spikes and synaptic operations."""
    input_events: float | None = None
    """The additions in the first layer, if the input is a sequence of spikes."""
    counts: list[np.ndarray] | None = None
    """Each neuron's spikes, at the T that `Settings.counts_at` names."""


class Runner:
    """Computes shards. A cluster's workers each make one of their own."""

    def __init__(self, model: ModelFile, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.network: Network | None = None
        self._costs: CostModel | None = None
        self.timesteps: list[int] = []
        self.device = settings.device if settings.scheduler is None else "cpu"
        """With a cluster, only its workers need the device."""
        Device.parse(settings.device)
        if is_compiled(model):
            self.network = read_network(model)
            self.simulator = Simulator(model, settings.engine, settings.threads, self.device)
            self.timesteps = sorted(set(map(check_timesteps, settings.timesteps))) or [
                self.network.timesteps
            ]
        elif settings.early_exit is not None:
            raise OptionError(
                f"{model.label}: does not spike, so it cannot exit early; compile it first"
            )
        elif settings.timesteps:
            warn(f"{model.label}: does not spike, so -T has no effect; compile it first")

    @functools.cached_property
    def ann(self) -> Ann:
        return Ann(self.model, self.settings.threads, self.device)

    @property
    def inputs(self) -> list[Port]:
        return (self.network or self.ann).inputs

    @property
    def outputs(self) -> list[Port]:
        return (self.network or self.ann).outputs

    def expose(self, more: Sequence[onnx.ValueInfoProto]) -> bool:
        """Give these tensors as further outputs, if the model has them all."""
        made = {name for node in self.model.proto.graph.node for name in node.output}
        if not more or self.network is None or any(info.name not in made for info in more):
            return False
        self.model, settings = with_outputs(self.model, more, len(self.outputs)), self.settings
        self.network = read_network(self.model)
        self.simulator = Simulator(self.model, settings.engine, settings.threads, self.device)
        return True

    def open(self, data: Data) -> Dataset:
        """With a sequence, T defaults to its number of frames."""
        dataset = data.open(self.inputs)
        if data.sequence and self.network:
            asked = self.settings.timesteps
            self.timesteps = self.timesteps if asked else [frame_count(dataset.read(slice(1)))]
            self.settings = replace(self.settings, timesteps=self.timesteps)
        self.settings = replace(self.settings, sequence=data.sequence)
        return dataset

    def still(self, feeds: Arrays) -> Arrays:
        """What an ANN is given: of a sequence, its mean frame."""
        if not self.settings.sequence:
            return feeds
        return {name: x.mean(1).astype(x.dtype) for name, x in feeds.items()}

    def costs(self, feeds: Arrays) -> CostModel:
        assert self.network is not None
        if self._costs is None:
            batch, _ = next(padded_batches(self.still(feeds), 1, fixed_batch(self.inputs)))
            self._costs = CostModel(self.network, Probe(self.network, batch))
        return self._costs

    def __call__(self, feeds: Arrays) -> dict[int | str, Part]:
        if self.network is None:
            return {ANN: Part(self.ann.run(self.still(feeds)))}
        settings = self.settings
        parts: dict[int | str, Part] = {}
        results = self.simulator.simulate(
            feeds,
            self.timesteps,
            early_exit=settings.early_exit,
            count_spikes=settings.count_spikes,
            sequence=settings.sequence,
        )
        for steps, result in results.items():
            parts[steps] = part = Part(result.outputs, result.steps)
            if result.counts is not None:
                part.events = self.costs(feeds).events(result.counts)
                if settings.sequence and are_spikes(feeds):
                    part.input_events = self.costs(feeds).input_events(feeds, result.steps)
                part.counts = result.counts if steps == settings.counts_at else None
        return parts

    def record(self, feeds: Arrays, steps: int) -> Recording:
        return self.simulator.record(feeds, steps, sequence=self.settings.sequence)

    def describe(self, dataset: Dataset) -> list[str]:
        """Settle which engine `auto` means for this data, and say how it runs each layer."""
        if self.network is None:
            return []
        return self.simulator.describe(
            self.still(dataset.read(slice(16))), len(dataset) * self.timesteps[-1]
        )
