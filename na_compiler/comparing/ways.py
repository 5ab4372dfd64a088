"""The rows of `compare`: made by `compile` or ONNX Runtime, and scored as `eval` does it."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnxruntime import InferenceSession

from na_compiler.choices import FRAMES
from na_compiler.comparing import int8
from na_compiler.comparing.advice import BURSTS, was_compared
from na_compiler.comparing.commands import Commands, as_argument
from na_compiler.comparing.samples import Samples
from na_compiler.comparing.targets import Chips, targets
from na_compiler.comparing.timing import deployed
from na_compiler.compiler.auto_steps import MEMORISED, is_hopeless, may_be_close, smallest_steps
from na_compiler.compiler.compile import compile
from na_compiler.compiler.fidelity import seems_memorised
from na_compiler.data import splits
from na_compiler.errors import Error, ModelError, brief, printable, warn
from na_compiler.evaluation.ann import Ann
from na_compiler.evaluation.comparison import Fidelity
from na_compiler.evaluation.parts import ANN, SOURCE
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.evaluation.scoring import comparable, measure
from na_compiler.evaluation.shards import shards
from na_compiler.evaluation.tally import Tally
from na_compiler.evaluation.tasks import Task
from na_compiler.graphs.modelfile import ModelFile, read_model, save
from na_compiler.graphs.oplist import Arrays, fixed_batch, padded_batches
from na_compiler.inspection import judge
from na_compiler.passes.analysis.graph import FINE_LEVELS, Request
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.passes.pipeline import FRONT_END, front
from na_compiler.passes.stages.checks.check_spiking import MOSTLY
from na_compiler.runtime.costs.hardware import MAC_PJ, Hardware, int8_mac_pj
from na_compiler.spiking.network import TOP_CODE, trained_for
from na_compiler.spiking.options import Options

Row = dict[str, Any]
_MOST_STEPS = {"rate": 64, BURSTS: 8, "phase": 8, "graded": 8}
_CLEARLY, _BURST = 0.7, 8
_COARSE = 1 / 8
"""A large T is found only to this share of itself, since each trial takes long."""
_LEAST_SHARE = 0.1
"""A coding counts as closed if spikes would drive less than this share of the work."""
_BINARY_NEEDS = "binary spikes need ReLUs with only linear layers between them"
_ACCURACY_LOST = 0.01
"""A way is also close enough if it loses no more than this much accuracy."""


class Ways:
    """Makes and scores each way to deploy a source. Its files go to the folder `scratch`."""

    def __init__(
        self,
        source: ModelFile,
        samples: Samples,
        scratch: Path,
        folder: Path | None,
        within: float,
        input_shape: Mapping[str, Sequence[int]] | None,
        threads: int | None,
        progress: bool,
        chips: Chips,
    ) -> None:
        self.chips = chips
        self.model, self.samples, self.scratch, self.within = source, samples, scratch, within
        self.input_shape, self.threads, self.progress = input_shape or {}, threads, progress
        trains = splits.kind_of(Path(samples.fit.found.split)) == "train"
        self.commands = Commands(
            as_argument(source.label), samples.score.data, folder, self.input_shape, trains
        )
        self.counts = samples.score.data.events
        """True for events. Rate coding then takes their frames, and the other ways their sum."""
        self.fit = samples.fit.read(slice(None))
        self.runs: dict[str, InferenceSession] = {}
        """For each open way, the session that a user would deploy."""
        self.task_labels: np.ndarray | None = None
        self._accuracy: float | None = None
        self._caution, self._runs_as_it_is = 1, True

    def say(self, text: str) -> None:
        if self.progress:
            print(printable(text), file=sys.stderr, flush=True)

    def source(self) -> Row:
        counts = [len(part) for part in (self.samples.fit, self.samples.choose, self.samples.score)]
        self.say(
            "fitting on {} samples, choosing T on {} others, and scoring on {} more".format(*counts)
        )
        ann, score = Ann(self.model, 1), self.samples.score
        figures, self._runs_as_it_is = self._scored(self.model), ann.runs_as_it_is
        self.runs["source"], self._accuracy = ann.session, figures.get("accuracy")
        if score.truth is not None:
            task = Task.of(self.model, np.atleast_1d(ann.run(next(score.batches(8)))[0]), score)
            if task.takes_labels:
                self.task_labels = (
                    task.labels.indices if task.labels else score.targets(slice(None))
                )
        if seems_memorised(self.model, self.samples.choose, self.threads):
            self._caution = MEMORISED
            warn(
                "the source is right on nearly all of these samples; if it was trained on them, "
                "every row looks better than it is, so give others"
            )
        size = self.model.proto.ByteSize() + sum(x.nbytes for x in self.model.weights.values())
        row = {"name": "source", "bytes": size, "command": self.commands.on_data("eval")}
        return row | figures | {"close": True, "runs_as": ["ONNX"]}

    def row(self, name: str, source: Row) -> Row:
        """The row for int8 or for a coding. If it fails, it says why, and the others go on."""
        try:
            return self._int8(source) if name == "int8" else self._spiking(name)
        except Error as error:
            reason = self._reason(error)
        except Exception as error:
            reason = f"it failed with {type(error).__name__} ({brief(error)}); please report that"
        self.say(f"{name}: closed")
        self.runs.pop(name, None)
        (self.scratch / f"{name}.onnx").unlink(missing_ok=True)
        return {"name": name, "refused": reason}

    def _int8(self, source: Row) -> Row:
        """Its file is scored and timed in one session, which is the one that a user would make."""
        path, row = self.scratch / "int8.onnx", source | {"name": "int8", "method": int8.ALREADY}
        if int8.is_quantized(self.model):
            save(int8.plain(self.model), path)
            if not self._runs_as_it_is:
                return row
        else:
            folder = as_argument(self.commands.folder or "compared")
            row = {"name": "int8", "method": self._quantize(path), "runs_as": ["ONNX"]}
            row |= {"bytes": path.stat().st_size}
            row |= {"command": self.commands.on_data("compare", "-o", folder)}
        self.runs["int8"] = deployed(path)
        return row | self._scored(read_model(path), session=self.runs["int8"])

    def _quantize(self, path: Path) -> str:
        """Write the first way to quantize that is close, or else the closest. Gives its method."""
        tried: dict[tuple[str, bool], float] = {}
        for way in itertools.product(int8.methods_for(self.model), (False, True)):
            self.say(f"int8: trying ONNX Runtime's {way[0]}{', unsigned' if way[1] else ''}")
            try:
                int8.quantize(self.model, *way, self._batches(), trial := path.with_stem("trial"))
                tried[way] = self._tried(read_model(trial))[0].distance
            except Error as error:
                refusal = error
                continue
            # A later way may be slower, so it must be clearly closer.
            if all(tried[way] < _CLEARLY * other for key, other in tried.items() if key != way):
                trial.replace(path)
                best = way
            if tried[way] <= self.within / 2:
                break
        if not tried:
            raise refusal
        return best[0]

    def _spiking(self, name: str) -> Row:
        coding = "rate" if name == BURSTS else name
        if name == BURSTS and self.counts:
            raise ModelError("on events, the neurons of rate coding burst already")
        found = judge(self.model, coding=coding, input_shape=self.input_shape)
        if found["verdict"] == "refused":
            raise ModelError(found["reason"])
        if (share := found["spiking_share"]) < _LEAST_SHARE:
            cause = f"spikes would drive only {share:.0%} of the multiply-accumulates"
            raise ModelError(cause if coding == "graded" else f"{cause}, since {_BINARY_NEEDS}")
        options: dict[str, Any] = {} if coding == "rate" else {"coding": coding}
        levels = [layer["levels"] for layer in found["spiking_layers"]]
        if found["verdict"] != "compiles" or (coding == "rate" and max(levels) >= FINE_LEVELS):
            options["calibrate"] = True
        if max(levels, default=0) >= FINE_LEVELS:  # Unnamed, these would get phase coding.
            options["coding"] = coding
        if coding == "rate" and not self.counts:
            options |= self._bursting(name == BURSTS)
        floats, options = options, self._most_integer(options)
        steps, snn, is_enough = self._smallest_steps(name, options)
        # Rounded weights flip a coarse quantizer's levels, which float weights may not.
        may_gain = not is_enough and coding != "rate" and "calibrate" not in options
        if may_gain and floats != options and (other := self._smallest_steps(coding, floats))[2]:
            (steps, snn, _), options = other, floats
        save(snn, path := self.scratch / f"{name}.onnx")
        self.say(f"{name}: scoring and exporting T = {steps}")
        row = {
            "name": name,
            "timesteps": steps,
            "bytes": path.stat().st_size,
            "options": options,
            "command": self.commands.compile(path.name, steps, options),
        }
        hardware = "int45" if "weight_bits" in options else "float45"
        where, self.runs[name] = targets(path, self.samples.score, self.chips)
        return row | self._scored(read_model(path), hardware) | where

    def _bursting(self, bursts: bool) -> dict[str, int]:
        """The option that gives single spikes or bursts, where the model's default is another."""
        trained, most = trained_for(self.model).get("max_spikes", 1), self.chips.longest_burst
        wanted = (
            1
            if not bursts
            else trained
            if trained > 1
            else min(most, _BURST)
            if most > 1
            else _BURST
        )
        return {} if wanted == trained else {"max_spikes": wanted}

    def opens_by_training(self) -> bool:
        """True if spikes would drive most of the work once quantizers replace the activations."""
        request = Request(
            Options(input_shapes=self.input_shape or None), takes_float=True, swaps=True
        )
        try:
            return front(CompileInput(self.model, request), FRONT_END).spiking_share >= MOSTLY
        except Error:
            return False

    def _most_integer(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options with all of the network in integers, or as much of it as compiles."""
        bits = {"weight_bits": trained_for(self.model).get("weight_bits", 8)}
        few = {name: x[:16] for name, x in self.fit.items()}
        codes = {
            "integer_input": (0, TOP_CODE * self.samples.fit.data.event_size)
            if self._on_frames(options)
            else True
        }
        for more in (bits | codes, bits):
            try:
                self._compiled(2, options | more, few)
                return options | more
            except Error as error:
                what = "an integer input" if "integer_input" in more else "integer weights"
                self.say(f"going without {what}: {self._reason(error)}")
        return options

    def _on_frames(self, options: Mapping[str, Any]) -> bool:
        return self.counts and options.get("coding", "rate") == "rate"

    def _compiled(self, steps: int, options: Mapping[str, Any], fit: Any) -> onnx.ModelProto:
        given = {key: fit if value is True else value for key, value in options.items()}
        if self._on_frames(options):  # Only the sums are fitted on, so one frame will do.
            given["events"] = True
            given |= (
                {"calibrate": {k: x[:, None] for k, x in fit.items()}}
                if "calibrate" in given
                else {}
            )
        return compile(
            self.model, steps, input_shape=self.input_shape, threads=self.threads, **given
        )

    def _smallest_steps(
        self, coding: str, options: dict[str, Any]
    ) -> tuple[int, onnx.ModelProto, bool]:
        """The search of `-T auto`, and whether the T that it found may be enough.

        A model that was trained for a T keeps it, with rate coding. Spikes seldom follow a model's
        own coarse quantizers, and often beat them, so there the source's accuracy is enough too.
        """
        made, accurate, has_quantizers = {}, set(), "calibrate" not in options

        found: dict[int, Fidelity] = {}

        def attempt(steps: int) -> Fidelity:
            self.say(f"{coding}: trying T = {steps}")
            made[steps] = self._compiled(steps, options, self.fit)
            fidelity, as_accurate = self._tried(read_model(made[steps]), has_quantizers)
            found[steps] = fidelity
            accurate.update([steps] if as_accurate and has_quantizers else [])
            return fidelity

        steps = FRAMES if self._on_frames(options) else trained_for(self.model).get("timesteps")
        if steps and coding in ("rate", BURSTS) and "max_spikes" not in options:
            return steps, self._compiled(steps, options, self.fit), True
        most = _MOST_STEPS[coding] // (2 if self.samples.is_large else 1)
        steps, is_enough = smallest_steps(
            attempt, self.within, most, self._caution, _COARSE, accurate.__contains__
        )
        return steps, made[steps], is_enough or may_be_close(found[steps], self.within)

    def _tried(self, model: ModelFile, in_full: bool = False) -> tuple[Fidelity, bool]:
        """On the samples that choose: a model's fidelity, and whether it is as accurate as the
        source. Unless `in_full`, it stops as soon as they rule the model out."""
        (ours, source), choose = comparable(model, self.model), self.samples.choose
        assert source is not None
        runner, tally = Runner(ours, Settings(threads=self.threads)), Tally(source, choose)
        for feeds, parts in shards(runner, choose, False, Ann(source, self.threads)):
            tally.add(feeds, parts)
            ((key, comparison),) = tally.comparisons.items()
            if is_hopeless(fidelity := comparison.result(), 2 * self.within) and not in_full:
                break
        theirs = tally.sums[SOURCE]
        return fidelity, tally.sums[key]["right"] >= theirs["right"] > theirs["count"] / 2

    def _scored(
        self, model: ModelFile, hardware: str = "float45", session: InferenceSession | None = None
    ) -> Row:
        ours, source = comparable(model, self.model)
        settings = Settings(
            threads=self.threads, count_spikes=True, hardware=Hardware.of(hardware), session=session
        )
        runner = Runner(ours, settings)
        result = measure(runner, runner.suited(self.samples.score), source, self.progress)
        key = next(iter(result.get("cost", [ANN])))
        fidelity = Fidelity(result["samples"], None, None, result["outputs"][key])
        errors = [figures["error"] for figures in fidelity.outputs.values() if "error" in figures]
        row = {
            "same_class": result.get("agreement", {}).get(key),
            "error": max(errors, default=None),
        }
        row["close"] = was_compared(row) and fidelity.distance <= self.within
        if key in result["accuracy"]:
            row |= {"accuracy": result["accuracy"][key], "interval": result["interval"][key]}
            row["close"] |= row["accuracy"] >= (self._accuracy or 0) - _ACCURACY_LOST > 0.5
        if key != ANN:
            row |= {
                "latency": result["latency"][key],
                "energy_pj": result["cost"][key]["energy_pj"],
            }
            row |= {"hardware": hardware, "cost": result["cost"][key]}
            row |= {name: result[name] for name in ("ann_cost", "sparse_ann_cost")}
        return row

    def price_the_anns(self, rows: list[Row]) -> None:
        """Their multiply-accumulates were counted beside a spiking network's, if any is open."""
        for in_c in [row["as_int8"] for row in rows if "as_int8" in row][:1]:
            rows[1] |= {} if "refused" in rows[1] else in_c
        for counted in [row["ann_cost"] for row in rows if "ann_cost" in row][:1]:
            float_pj = int8_mac_pj() if int8.is_quantized(self.model) else MAC_PJ
            for row, price in zip(rows, (float_pj, int8_mac_pj()), strict=False):
                if "refused" not in row:
                    row["energy_pj"] = counted["multiply_accumulates"] * price

    def _batches(self) -> Iterator[Arrays]:
        fixed = fixed_batch(self.samples.fit.ports)
        return (
            batch
            for feeds in self.samples.fit.batches(8)
            for batch, _ in padded_batches(feeds, 8, fixed)
        )

    def _reason(self, error: Error) -> str:
        return str(error).removeprefix(f"{self.model.label}: ")
