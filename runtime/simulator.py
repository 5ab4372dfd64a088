"""Running a compiled model, in any form, at any T, on any engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from na_compiler import limits
from na_compiler.choices import ENGINES, check_choice, check_threads, check_timesteps
from na_compiler.data import Data
from na_compiler.data.events.frames import regrouped
from na_compiler.errors import DataError, LimitError, OptionError
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.graphs.oplist import Arrays, fixed_batch, length, padded_batches
from na_compiler.operators.probe import Probe
from na_compiler.operators.sessions import Device
from na_compiler.operators.threads import Pool, usable_cores
from na_compiler.runtime.early_exit import until_confident
from na_compiler.runtime.engines.selection import Engines
from na_compiler.runtime.input_scale import check_input_scale
from na_compiler.runtime.protocol import Counting, Engine, Job, Run
from na_compiler.runtime.recording import Recording, record_single_pass, stacked
from na_compiler.runtime.sequences import (
    Sequenced,
    as_given,
    check_frames,
    frame,
    frame_count,
    fullest_frame,
)
from na_compiler.runtime.tiles import Result, cut, merge, run_to
from na_compiler.runtime.window import Windowed
from na_compiler.spiking.network import TIMESTEPS
from na_compiler.spiking.reader import read_network

Inputs = Mapping[str, np.ndarray] | np.ndarray


class Simulator:
    """Runs a compiled model, given as a path or a ModelProto.

    Inputs are a dict of arrays by input name, or one array, with the samples along the first axis.
    """

    def __init__(
        self,
        model: ModelLike | ModelFile,
        engine: str = "auto",
        threads: int | None = None,
        device: str = "cpu",
    ) -> None:
        check_choice("engine", engine, ENGINES)
        self._device = Device.parse(device).for_engine(engine)
        check_threads(threads)
        self._network = network = read_network(read_model(model))
        self._threads = threads or usable_cores()
        self.timesteps = network.timesteps
        self._fixed = fixed_batch(network.inputs)
        self._probes: dict[tuple, Probe] = {}
        self._engines = Engines(network, engine, self._device)
        self.engine = self._engines.name
        """The engine in use. It is certain after the first run."""
        self._pool = Pool(self._threads)
        self._stepping: list[tuple[Run, int]] = []
        self._stepped_shapes: list[tuple[int, ...]] = []

    def run(
        self,
        inputs: Inputs,
        timesteps: int | None = None,
        *,
        early_exit: float | None = None,
        sequence: bool = False,
    ) -> list[np.ndarray]:
        """The model's outputs, in order, after `timesteps` (by default the compiled T).

        With `sequence`, a sample is [T, ...], a frame for each step, and T defaults to its length.
        A network for events takes such frames or recordings, and cuts all of either into T frames.
        """
        if self._counts:
            inputs, sequence = self._in_frames(inputs, timesteps), True
        if sequence and timesteps is None:
            timesteps = frame_count(inputs := self._checked(inputs, sequence))
        steps = self._steps(inputs, timesteps)
        return self.simulate(inputs, [steps], early_exit=early_exit, sequence=sequence)[
            steps
        ].outputs

    def simulate(
        self,
        inputs: Inputs,
        timesteps: Sequence[int],
        *,
        early_exit: float | None = None,
        count_spikes: bool = False,
        bursts_as_one: bool = False,
        sequence: bool = False,
    ) -> dict[int, Result]:
        """The results at several T, from one pass. With events, these are after so many frames."""
        sequence = sequence or self._counts
        stops = sorted({check_timesteps(steps) for steps in timesteps})
        if not stops:
            raise OptionError("give at least one T")
        if not all(map(self._network.runs_at, stops)):
            raise OptionError(
                f"this phase-coded network's integer weights are for T = {self.timesteps}; "
                "compile it again for another"
            )
        if early_exit is not None:
            if not 0 < early_exit <= 1:
                raise OptionError(
                    f"the confidence of early exit is above 0 and at most 1, not {early_exit}"
                )
            self._network.coding.allow("early exit")
        feeds = self._checked(inputs, sequence)
        if sequence:
            check_frames(self._network, feeds, stops[-1])
            feeds = as_given(self._network, feeds)
        # The scale is judged on the frame with the most in it, since events may start with none.
        typical = fullest_frame(feeds) if sequence else feeds
        engine = self._engine(typical, length(feeds) * stops[-1])
        size = engine.tile(early_exit is not None or sequence) if self._network.batched else 1
        tiles = cut(feeds, size, self._threads, self._fixed)
        alone = len(tiles) == 1 or self._device.kind != "cpu" or self.engine == "numpy"
        horizon = 0 if early_exit is None or sequence else stops[-1]
        as_one = bursts_as_one and self._network.neuron.firing.largest_spike > 1
        count: Counting = None if not count_spikes else "messages" if as_one else "spikes"
        job = Job(count, threads=self._threads if alone else 1, horizon=horizon)

        def work(tile: tuple[Arrays, int]) -> list[Result]:
            run = self._start(engine, frame(tile[0], 0) if sequence else tile[0], job)
            run = Sequenced(run, tile[0]) if sequence else run
            if early_exit is None:
                return [
                    run_to(self._network, run, stop, stop == stops[-1], tile[1], job)
                    for stop in stops
                ]
            return until_confident(self._network, run, *tile, stops, early_exit, job)

        # After an error or Ctrl-C, the other threads stop within a few steps.
        merged = merge(
            map(work, tiles) if alone else self._pool.map(work, tiles, job.abandoned.set)
        )
        return dict(zip(stops, merged, strict=True))

    def step(self, inputs: Inputs) -> list[np.ndarray]:
        """Run one more timestep, and return the outputs for all steps since the last `reset`."""
        self._network.coding.allow("stepping")
        feeds = self._checked(inputs)
        size = length(feeds) if self._network.batched else 1
        tiles = list(padded_batches(feeds, size, self._fixed))
        if not self._stepping:
            engine, job = self._engine(feeds, 0), Job(record=True, threads=self._threads)
            self._stepping = [(self._start(engine, tile, job), count) for tile, count in tiles]
            self._stepped_shapes = [x.shape for x in feeds.values()]
        elif self._stepped_shapes != [x.shape for x in feeds.values()]:
            raise DataError("the inputs changed shape between two steps; call reset() first")
        else:
            for (run, _), (tile, _) in zip(self._stepping, tiles, strict=True):
                run.feed(tile)
        parts = (
            [run_to(self._network, run, run.steps + 1, False, count, Job())]
            for run, count in self._stepping
        )
        return merge(parts)[0].outputs

    def reset(self) -> None:
        """Forget the state that `step` keeps."""
        self._stepping = []

    @property
    def spikes(self) -> dict[str, np.ndarray]:
        """By layer, the spikes of the latest `step`."""
        return self._observed(0)

    @property
    def membranes(self) -> dict[str, np.ndarray]:
        """By layer, the membranes after the latest `step`, in thresholds."""
        return self._observed(1)

    def record(
        self, inputs: Inputs, timesteps: int | None = None, *, sequence: bool = False
    ) -> Recording:
        """Every spike and membrane of a run. It leaves the state of `step` alone."""
        if self._counts:
            inputs, sequence = self._in_frames(inputs, timesteps), True
        given = self._checked(inputs, sequence)
        steps = self._steps(inputs, timesteps or (frame_count(given) if sequence else timesteps))
        if sequence:
            check_frames(self._network, given, steps)
            given = as_given(self._network, given)
        feeds = frame(given, 0) if sequence else given
        probe = Probe(self._network, next(padded_batches(feeds, 1, self._fixed))[0])
        if (size := 8 * probe.neurons * length(feeds) * steps) > limits.MAX_RECORDING_BYTES:
            raise LimitError(
                f"the recording would take {size / 2**30:.3g} GiB, past the limit of "
                f"{limits.MAX_RECORDING_BYTES >> 30}; record fewer samples or steps, or use step()"
            )
        if not self._network.neuron.state:
            return record_single_pass(self._network, feeds, steps, self.run(feeds, steps))
        earlier, self._stepping = self._stepping, []
        shapes = self._stepped_shapes
        try:
            each = (frame(given, t) if sequence else given for t in range(steps))
            frames = [(self.step(x), self.spikes, self.membranes) for x in each]
        finally:
            self._stepping, self._stepped_shapes = earlier, shapes
        outputs, spikes, membranes = zip(*frames, strict=True)
        answers = [np.stack(each) for each in zip(*outputs, strict=True)]
        return Recording(stacked(spikes), stacked(membranes), answers)

    def describe(self, inputs: Inputs, work: int = 0) -> list[str]:
        """How the engine runs each layer. `auto` plans for `work`, in samples times steps."""
        return self._engine(self._checked(inputs), work).describe()

    def _start(self, engine: Engine, feeds: Arrays, job: Job) -> Run:
        run, skipped = engine.start(feeds, job), self._network.skipped
        return Windowed(run, skipped) if skipped else run

    def _steps(self, inputs: Inputs, timesteps: int | None) -> int:
        if timesteps is None and isinstance(inputs, Mapping) and TIMESTEPS in inputs:
            timesteps = np.asarray(inputs[TIMESTEPS]).item()
        return check_timesteps(self.timesteps if timesteps is None else timesteps)

    def _checked(self, inputs: Inputs, sequence: bool = False) -> Arrays:
        if isinstance(inputs, Mapping):
            inputs = {name: x for name, x in inputs.items() if name != TIMESTEPS}
        samples = Data.of(inputs, sequence=sequence or None).open(self._network.inputs)
        return (samples if sequence else samples.still()).read(slice(None))

    @property
    def _counts(self) -> bool:
        return self._network.coding.counts_events

    def _in_frames(self, inputs: Inputs, timesteps: int | None) -> Arrays:
        samples = Data.of(inputs, events=True).open(self._network.inputs)
        frames = samples.frames(check_timesteps(timesteps or self.timesteps)).read(slice(None))
        return {name: regrouped(x, timesteps or x.shape[1]) for name, x in frames.items()}

    def _probe(self, feeds: Arrays) -> Probe:
        # The engines of graded spikes take every shape, so their first probe serves for all.
        key = tuple(x.shape[1:] for x in feeds.values() if not self._network.coding.takes_any_model)
        if key not in self._probes:
            check_input_scale(self._network, next(padded_batches(feeds, 16, self._fixed)))
            self._probes[key] = Probe(self._network, next(padded_batches(feeds, 1, self._fixed))[0])
        return self._probes[key]

    def _engine(self, feeds: Arrays, work: int) -> Engine:
        engine = self._engines.get(self._probe(feeds), feeds, work)
        self.engine = self._engines.name
        return engine

    def _observed(self, which: int) -> dict[str, np.ndarray]:
        def rows(x: np.ndarray, count: int) -> np.ndarray:
            apart = self._network.batched or x.shape[:1] == (self._fixed or 1,)
            return x[:count] if apart else x[None]

        parts = [[rows(x, count) for x in run.observe()[which]] for run, count in self._stepping]
        layers = zip(self._network.layers, zip(*parts, strict=True), strict=False)
        return {layer.name: np.concatenate(arrays) for layer, arrays in layers}
