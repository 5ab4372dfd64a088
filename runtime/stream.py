"""Frames in order through a graded network that keeps its state, and so pays only for changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from na_compiler.choices import AUTO, ENGINES, check_choice, check_threads, check_timesteps
from na_compiler.circuits.circuit import Circuit
from na_compiler.data import Data
from na_compiler.errors import DataError, blaming_the_data
from na_compiler.files import PathLike
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.graphs.oplist import Arrays, fixed_batch, length, padded_batches
from na_compiler.operators.probe import Probe
from na_compiler.operators.sessions import Device
from na_compiler.operators.threads import usable_cores
from na_compiler.runtime.costs.hardware import BUILT_IN, Hardware
from na_compiler.runtime.costs.model import Cost, CostModel, multiply_accumulates
from na_compiler.runtime.costs.prices import check_fit
from na_compiler.runtime.engines.selection import Engines, has_jit
from na_compiler.runtime.input_neurons import with_input_neurons, with_known_shapes
from na_compiler.runtime.input_scale import check_input_scale
from na_compiler.runtime.protocol import Job, Run
from na_compiler.runtime.tiles import Result, run_to
from na_compiler.spiking.reader import read_network

_WORTH_A_JIT = 10**7
"""The multiply-accumulates in a frame from which the event engine's cold start pays."""


@dataclass(frozen=True)
class Frame:
    outputs: list[np.ndarray]
    """In the model's order, for a batch of one."""
    cost: Cost
    timesteps: int = 1
    """The steps that it took."""


class Stream:
    """Runs a graded model on frames, one at a time, with `timesteps` for each.

    With "auto", a frame gets steps until its neurons are as settled as those of a fresh start, up
    to the compiled T. The first frame always gets that T. For another video, make another Stream.
    """

    def __init__(
        self,
        model: ModelLike | ModelFile,
        timesteps: int | str = AUTO,
        *,
        engine: str = "auto",
        threads: int | None = None,
        device: str = "cpu",
        hardware: PathLike | Hardware = BUILT_IN[0],
    ) -> None:
        check_choice("engine", engine, ENGINES)
        check_threads(threads)
        source = read_model(model)
        self._network = read_network(source)
        self._steps = None if timesteps == AUTO else check_timesteps(timesteps)
        self._settled = 0.0
        """The spikes in the last step of the first frame."""
        self._network.coding.allow("--stream")
        self._hardware = hardware if isinstance(hardware, Hardware) else Hardware.of(hardware)
        check_fit(self._network, self._hardware, source.label)
        self._device, self._run = Device.parse(device).for_engine(engine), list[Run]()
        self._job = Job(count="spikes", threads=threads or usable_cores(), by_pixel=True)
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
            self._shapes, cost = shapes, self._start(feeds)
            stretches = [self._network.timesteps - 1, 1]
        elif shapes != self._shapes:
            raise DataError(
                "the frames changed their size; bring all to one, or start a new stream"
            )
        else:
            cost, stretches = (
                Cost(),
                [self._steps] if self._steps else [1] * self._network.timesteps,
            )
            self._run[0].feed(feeds)
        (run,), before, start = self._run, self._counts, self._run[0].steps
        for steps in filter(None, stretches):
            result, spikes = self._advance(steps)
            if start and spikes <= self._settled:
                break
        self._settled = self._settled if start else spikes
        fired, steps = [a - b for a, b in zip(self._counts, before, strict=True)], run.steps - start
        cost += self._costs.cost(fired, np.array([steps]), fresh=not start)
        return Frame(result.outputs, cost, steps)

    def _advance(self, steps: int) -> tuple[Result, float]:
        """Run some steps. Also returns their number of spikes, if the stream chooses its
        own steps."""
        (run,) = self._run
        result = run_to(self._network, run, run.steps + steps, False, 1, self._job)
        assert result.counts is not None
        layers = zip(result.counts, self._counts, strict=True) if self._steps is None else ()
        spikes = sum(float((now - before).sum()) for now, before in layers)
        self._counts = result.counts
        return result, spikes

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
        self._network, self._costs = network, CostModel(Circuit(network, probe), self._hardware)
        self._counts = [np.zeros((), np.float32)] * len(network.layers)
        self._run.append(engine.start(feeds, self._job))
        return self._costs.dense(layers)
