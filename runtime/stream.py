"""Frames in order through a graded network that keeps its state, and so pays only for changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from na_compiler.choices import ENGINES, check_choice, check_threads, check_timesteps
from na_compiler.data import Data
from na_compiler.errors import DataError, OptionError, blaming_the_data
from na_compiler.files import PathLike
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.graphs.oplist import Arrays, fixed_batch, length, padded_batches
from na_compiler.operators.sessions import Device
from na_compiler.operators.threads import usable_cores
from na_compiler.runtime.costs.hardware import BUILT_IN, Hardware
from na_compiler.runtime.costs.model import Cost, CostModel, multiply_accumulates
from na_compiler.runtime.costs.prices import check_fit
from na_compiler.runtime.engines.selection import Engines, has_jit
from na_compiler.runtime.input_neurons import with_input_neurons, with_known_shapes
from na_compiler.runtime.input_scale import check_input_scale
from na_compiler.runtime.protocol import Job, Probe, Run
from na_compiler.runtime.tiles import run_to
from na_compiler.spiking.reader import read_network

_WORTH_A_JIT = 10**7
"""Multiply-accumulates in a frame."""


@dataclass(frozen=True)
class Frame:
    outputs: list[np.ndarray]
    """In the model's order, for a batch of one."""
    cost: Cost


class Stream:
    """Runs a graded model on frames, one at a time, with `timesteps` for each.

    The first frame gets the compiled T. For another video, make another Stream.
    """

    def __init__(
        self,
        model: ModelLike | ModelFile,
        timesteps: int = 1,
        *,
        engine: str = "auto",
        threads: int | None = None,
        device: str = "cpu",
        hardware: PathLike | Hardware = BUILT_IN[0],
    ) -> None:
        check_choice("engine", engine, ENGINES)
        check_threads(threads)
        source = read_model(model)
        self._network, self._steps = read_network(source), check_timesteps(timesteps)
        if not self._network.neuron.on_totals:
            raise OptionError(
                f"{source.label}: only graded spikes follow a stream; use --coding graded"
            )
        self._hardware = hardware if isinstance(hardware, Hardware) else Hardware.of(hardware)
        check_fit(self._network, self._hardware, source.label)
        self._device, self._run = Device.parse(device).for_engine(engine), list[Run]()
        self._job = Job(count=True, threads=threads or usable_cores(), by_pixel=True)
        self._counts: list[np.ndarray] = []
        self.engine = engine
        """The engine in use. With `auto` it is known after the first frame."""

    def push(self, frame: Mapping[str, np.ndarray] | np.ndarray) -> Frame:
        """The answer for the next frame, which is one sample, and what it cost."""
        given = Data(frame).open(self._network.inputs).read(slice(None))
        if length(given) != 1:
            raise DataError(f"a frame is one sample, not {length(given)}; push them one by one")
        fixed = fixed_batch(self._network.inputs)
        feeds, _ = next(padded_batches(given, 1, fixed))
        shapes = [x.shape for x in feeds.values()]
        if not self._run:
            steps, self._shapes, cost = self._network.timesteps, shapes, self._start(feeds)
        elif shapes != self._shapes:
            raise DataError(
                "the frames changed their size; bring all to one, or start a new stream"
            )
        else:
            steps, cost = self._steps, Cost()
            self._run[0].feed(feeds)
        (run,) = self._run
        result = run_to(self._network, run, run.steps + steps, False, 1, self._job)
        assert result.counts is not None
        fired = [now - before for now, before in zip(result.counts, self._counts, strict=True)]
        self._counts = result.counts
        return Frame(result.outputs, cost + self._costs.cost(fired, np.array([steps])))

    def _start(self, feeds: Arrays) -> Cost:
        """Returns the cost of the first layers, which run in full on this frame alone."""
        check_input_scale(self._network, (feeds, 1))
        before = Probe(self._network, feeds)
        with blaming_the_data():
            network, layers = with_input_neurons(
                with_known_shapes(self._network, before), feeds, before
            )
        probe = Probe(network, feeds)
        if self.engine == "auto":
            large = multiply_accumulates(network.step, probe) > _WORTH_A_JIT
            self.engine = "event" if large and self._device.kind == "cpu" and has_jit() else "ort"
        engine = Engines(network, self.engine, self._device).get(probe, feeds, 0)
        self._network, self._costs = network, CostModel(network, probe, self._hardware)
        self._counts = [np.zeros((), np.float32)] * len(network.layers)
        self._run.append(engine.start(feeds, self._job))
        return self._costs.dense(layers)
