"""A model, spiking or not, as a function from a shard of samples to its results."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from onnxruntime import InferenceSession

from na_compiler.choices import AUTO, check_timesteps
from na_compiler.circuits.circuit import Circuit
from na_compiler.data import Data, Dataset
from na_compiler.data.events.frames import regrouped
from na_compiler.errors import OptionError, warn
from na_compiler.evaluation.ann import Ann
from na_compiler.evaluation.parts import ANN, Part, Parts
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, Op, Port, fixed_batch, joined, length, padded_batches
from na_compiler.graphs.positions import longest_sequence
from na_compiler.operators.probe import Probe
from na_compiler.operators.sessions import Device
from na_compiler.runtime.costs import neurobench
from na_compiler.runtime.costs.hardware import Hardware
from na_compiler.runtime.costs.model import Cost, CostModel
from na_compiler.runtime.costs.prices import check_fit
from na_compiler.runtime.costs.sparse_ann import sparse_ann_cost
from na_compiler.runtime.recording import Recording
from na_compiler.runtime.sequences import are_spikes, frame_count, fullest_frame
from na_compiler.runtime.simulator import Simulator
from na_compiler.runtime.stream import Stream
from na_compiler.spiking.network import Network, is_compiled
from na_compiler.spiking.reader import read_network

_SPARSE_SAMPLES, _SPARSE_PRODUCTS = (2, 32), 10**10
"""The ANN's zeros are counted on this range of samples, as many as have so many products."""


@dataclass(frozen=True)
class Settings:
    """How to run a model. The fields mirror the flags of `run` and `eval`."""

    timesteps: Sequence[int | str] = ()
    engine: str = "auto"
    threads: int | None = None
    device: str = "cpu"
    early_exit: float | None = None
    scheduler: str | None = None
    count_spikes: bool = False
    counts_at: int | None = None
    sequence: bool = False
    event_size: float = 1
    cuts: tuple[int, ...] = ()
    """If the frames are cut from recordings, each T that they are to serve."""
    stream: bool = False
    neurobench: bool = False
    hardware: Hardware = field(default_factory=Hardware.of)
    session: InferenceSession | None = None
    """For an ANN, the session to run in place of one of ours."""

    def __post_init__(self) -> None:
        given = {
            "--stream": self.stream,
            "--neurobench": self.neurobench,
            "--early-exit": self.early_exit is not None,
            "--scheduler": self.stream and self.scheduler,
        }
        first, *others = [flag for flag, value in given.items() if value] or [""]
        if others and first in ("--stream", "--neurobench"):
            raise OptionError(f"{first} does not go with {others[0]}; leave one out")
        if AUTO in self.timesteps and not self.stream:
            raise OptionError("-T auto belongs to compiling and to --stream; give a number")


class Runner:
    """Runs a model on shards of samples. Each worker of a cluster makes its own."""

    def __init__(self, model: ModelFile, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.network: Network | None = None
        self._costs: dict[tuple[tuple[int, ...], ...], CostModel] = {}
        self._streams: dict[int | str, Stream] = {}
        self.timesteps: list[int] = []
        self.device = settings.device if settings.scheduler is None else "cpu"
        """With a cluster, only its workers need the device."""
        Device.parse(settings.device)
        if not is_compiled(model):
            if settings.early_exit is not None:
                raise OptionError(
                    f"{model.label}: does not spike, so it cannot exit early; compile it first"
                )
            if settings.timesteps or settings.stream or settings.neurobench:
                flag = (
                    "-T"
                    if settings.timesteps
                    else "--stream"
                    if settings.stream
                    else "--neurobench"
                )
                warn(f"{model.label}: does not spike, so {flag} has no effect; compile it first")
            return
        self.network = network = read_network(model)
        self.simulator = Simulator(model, settings.engine, settings.threads, self.device)
        if settings.stream and not settings.timesteps:
            self.settings = settings = replace(settings, timesteps=[AUTO])
        asked = settings.timesteps or [network.timesteps]
        self.timesteps = sorted({check_timesteps(steps) for steps in asked if steps != AUTO})
        if settings.neurobench:
            network.coding.allow("--neurobench")
        if not settings.stream:
            check_fit(network, settings.hardware, model.label)
        for steps in self.keys if settings.stream else ():
            self._streams[steps] = Stream(
                model,
                steps,
                engine=settings.engine,
                threads=settings.threads,
                device=self.device,
                hardware=settings.hardware,
            )

    @property
    def keys(self) -> list[int | str]:
        """The keys of the results: each T, and "auto" if a stream is to choose its own."""
        return [*self.timesteps, *([AUTO] if AUTO in self.settings.timesteps else [])]

    @property
    def engine(self) -> str:
        return next(iter(self._streams.values()), self.simulator).engine

    @functools.cached_property
    def ann(self) -> Ann:
        ann = Ann(self.model, self.settings.threads, self.device)
        ann.session = self.settings.session or ann.session
        return ann

    @property
    def inputs(self) -> list[Port]:
        return (self.network or self.ann).inputs

    @property
    def outputs(self) -> list[Port]:
        return (self.network or self.ann).outputs

    def open(self, data: Data, training: bool = False) -> Dataset:
        """Open the data for this model. With a sequence, T defaults to its number of frames."""
        if self.settings.stream and data.sequence:
            raise OptionError("--stream does not go with --sequence or --events; leave one out")
        data = replace(data, events=True) if self.counts_events else data
        if self.settings.stream and data.shuffle is not None:
            raise OptionError("--stream takes the frames in order; leave out --shuffle")
        if self.settings.stream:  # Order is the meaning here, so frame10 follows frame9.
            data = replace(data, order=data.order or "number")
        dataset = data.open(self.inputs, training=training, longest=self._longest_text)
        return self.suited(dataset.of_one_length() if self.settings.stream else dataset)

    @property
    def counts_events(self) -> bool:
        return self.network is not None and self.network.coding.counts_events

    def suited(self, dataset: Dataset) -> Dataset:
        """The samples as this model takes them. One that counts no events gets their sums."""
        data, asked = dataset.data, self.settings.timesteps
        if data.events and not self.counts_events:
            return dataset.still()
        self.settings = replace(self.settings, sequence=data.sequence, event_size=data.event_size)
        if dataset.has_recordings:
            self.settings = replace(self.settings, cuts=tuple(self.timesteps))
            dataset = dataset.frames(*self.timesteps)
        elif data.sequence and self.network and not asked:
            self.timesteps = [frame_count(dataset.frames().read(slice(1)))]
        if data.sequence and self.network:
            self.settings = replace(self.settings, timesteps=self.timesteps)
        return dataset.frames() if data.sequence and not dataset.has_recordings else dataset

    def _longest_text(self) -> int | None:
        if self.network:
            return longest_sequence(self.network.ops, self.network.constants)
        return longest_sequence(
            list(map(Op.from_proto, self.model.proto.graph.node)), self.model.weights
        )

    def ann_inputs(self, feeds: Arrays) -> Arrays:
        """The inputs for an ANN. It gets the mean frame of a sequence, or the sum of events."""
        if not self.settings.sequence:
            return feeds
        join = np.sum if self.counts_events else np.mean
        return {name: join(x, 1).astype(x.dtype) for name, x in feeds.items()}

    def _first_sample(self, feeds: Arrays) -> Arrays:
        first = self.ann_inputs({name: x[:1] for name, x in feeds.items()})
        return next(padded_batches(first, 1, fixed_batch(self.inputs)))[0]

    def sparse_ann_cost(self, dataset: Dataset, products: float) -> dict[str, float]:
        """The mean cost of the ANN that skips its zeros. `products` is the dense ANN's count."""
        count = int(np.clip(_SPARSE_PRODUCTS // max(products, 1), *_SPARSE_SAMPLES))
        each = [
            sparse_ann_cost(self.costs(feeds), self._first_sample(feeds))
            for feeds in dataset.evenly(count).batches(1)
        ]
        left, energy = np.mean(each, 0).tolist()
        return {"multiply_accumulates": left, "energy_pj": energy, "samples": len(each)}

    def costs(self, feeds: Arrays) -> CostModel:
        assert self.network is not None
        batch = self._first_sample(feeds)
        if (key := tuple(x.shape for x in batch.values())) not in self._costs:
            self._costs[key] = CostModel(
                Circuit(self.network, Probe(self.network, batch)), self.settings.hardware
            )
        return self._costs[key]

    def __call__(self, feeds: Arrays) -> Parts:
        if self.network is None:
            return {ANN: Part(self.ann.run(self.ann_inputs(feeds)))}
        if self._streams:
            return {steps: _streamed(stream, feeds) for steps, stream in self._streams.items()}
        if not self.counts_events:
            return self._simulated(feeds, self.timesteps)
        parts = Parts()
        for steps in self.timesteps:
            parts |= self._simulated(self._in_frames(feeds, steps), [steps])
        return parts

    def _in_frames(self, feeds: Arrays, steps: int) -> Arrays:
        return {name: regrouped(x, steps, self.settings.cuts) for name, x in feeds.items()}

    def _simulated(self, feeds: Arrays, timesteps: list[int]) -> Parts:
        assert self.network is not None
        settings, parts = self.settings, Parts()
        results = self.simulator.simulate(
            feeds,
            timesteps,
            early_exit=settings.early_exit,
            count_spikes=settings.count_spikes,
            bursts_as_one=settings.hardware.burst_is_one_message,
            sequence=settings.sequence,
        )
        for steps, result in results.items():
            parts[steps] = part = Part(result.outputs, result.steps.sum())
            if result.counts is not None:
                part.cost = (costs := self.costs(feeds)).cost(result.counts, result.steps)
                if settings.sequence:
                    part.cost += costs.of_frames(result.steps, self._input_spikes(feeds))
                part.counts = result.counts if steps == settings.counts_at else None
            if settings.neurobench:
                part.neurobench = neurobench.count(self.network, feeds, steps, settings.sequence)
        return parts

    def _input_spikes(self, feeds: Arrays) -> Arrays | None:
        if self.counts_events:
            return {name: x / np.float32(self.settings.event_size) for name, x in feeds.items()}
        return feeds if are_spikes(feeds) else None

    def record(self, feeds: Arrays, steps: int) -> Recording:
        """The first `steps` of the frames that are cut for the largest T."""
        feeds = self._in_frames(feeds, self.timesteps[-1]) if self.counts_events else feeds
        return self.simulator.record(
            {name: x[:, :steps] for name, x in feeds.items()} if self.counts_events else feeds,
            steps,
            sequence=self.settings.sequence,
        )

    def describe(self, dataset: Dataset) -> list[str]:
        """Settle which engine `auto` means for this data, and say how it runs each layer."""
        if self.network is None or self._streams:
            return []
        feeds = dataset.read(slice(4 if self.counts_events else 16))
        feeds = fullest_frame(feeds) if self.settings.sequence else feeds
        return self.simulator.describe(feeds, len(dataset) * self.timesteps[-1])


def _streamed(stream: Stream, feeds: Arrays) -> Part:
    frames = [
        stream.push({name: x[i : i + 1] for name, x in feeds.items()}) for i in range(length(feeds))
    ]
    outputs, costs = (
        zip(*(frame.outputs for frame in frames), strict=True),
        [f.cost for f in frames],
    )
    steps = sum(frame.timesteps for frame in frames)
    return Part(list(map(joined, outputs)), steps, sum(costs, Cost()), costs)
