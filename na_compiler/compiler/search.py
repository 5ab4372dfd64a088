"""Choosing T, and if need be the coding, by measuring on samples that were not fitted.

`-T auto` takes the smallest T that is close enough to the source. Without `-T`, the search starts
at the usual T and only goes up. Either way, the result is close or the model is refused.
"""

from __future__ import annotations

import sys
import warnings
from dataclasses import dataclass, replace
from functools import partial

from na_compiler.compiler.auto_steps import (
    FEW_SAMPLES,
    MEMORISED,
    can_show,
    differing_shares,
    is_hopeless,
    may_be_close,
    smallest_steps,
)
from na_compiler.compiler.fidelity import measure_fidelity, seems_memorised
from na_compiler.data import Data
from na_compiler.errors import DataError, ModelError, OptionError, warn
from na_compiler.evaluation.comparison import Fidelity
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.passes.analysis.graph import FINE_LEVELS, Request
from na_compiler.passes.analysis.states import CompileInput, Emitted
from na_compiler.passes.fitting.outliers import without_outliers
from na_compiler.passes.pipeline import CHOOSE_STEPS, GRADED_FRONT_END, build, front
from na_compiler.passes.stages.binary.choose_coding import as_phase_coding
from na_compiler.passes.stages.writing.emit import emit
from na_compiler.spiking.options import Options

_WORTH_STEPS = 64
"""The most steps that are tried while phase coding is open or each trial is tuned."""
_GRADED_FIT = 4
"""The T for which `-T auto` chooses graded thresholds."""
_FINER = (1, 0.5, 0.25, 0.125)
"""The shares of the usual tolerance of graded spikes that are tried, while no T is close enough."""
_COARSE = 1 / 4
"""Without `-T auto`, T is found only to this share of itself, since each trial takes long."""
_USABLE_ERROR = 0.2
"""About the largest error, against the spread, at which a classifier still keeps its classes."""
_ALIKE = 1.25
"""Errors within this factor count as alike, and the earlier trial is then preferred."""
_SETTLED_STEPS, _BYTE = 1024, 8


@dataclass
class _Trial:
    request: Request
    built: Emitted
    fidelity: Fidelity
    is_complete: bool
    warnings: list[warnings.WarningMessage]


class Search:
    def __init__(
        self, source: ModelFile, request: Request, data: Data, within: float, is_auto: bool
    ) -> None:
        self.source, self.within, self.is_auto = source, within, is_auto
        graded = request.options.coding == "graded"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The chosen trial gives the model's warnings.
            quiet = CompileInput(source, replace(request, verbose=False, dump=None))
            c = front(quiet, GRADED_FRONT_END if graded else CHOOSE_STEPS)
        self.held_out = without_outliers(c, c.held_out(data))
        if not len(self.held_out):
            raise DataError(
                f"{self.held_out.label}: has too few samples to choose T on; "
                "give a few hundred, or name T with -T"
            )
        self.outliers, self.suggested = c.outliers, c.chosen
        self.request = replace(request, options=c.options, chose_coding=True, chose_steps=True)
        self.may_take_phase = not request.chose_coding and c.options.coding == "rate"
        self.took_phase = not request.chose_coding and c.options.coding == "phase"
        self.has_own_levels = c.options.coding == "rate" and all(
            0 < node.attrs["layer"].levels < FINE_LEVELS for node in c.neurons()
        )
        finest = [node.attrs["layer"].levels for node in c.neurons()]
        is_phase = c.options.coding == "phase" and all(finest)
        self.exact_steps = int(max(finest)).bit_length() if is_phase else None
        """The T at which phase coding has all the levels of the source's own quantizers."""
        self.caution = MEMORISED if seems_memorised(source, self.held_out, request.threads) else 1
        self.graded_fit = _GRADED_FIT if is_auto else c.options.nominal_timesteps
        self.tried: list[tuple[Request, Fidelity]] = []
        self.trials: list[_Trial] = []
        """The latest trials, which need not be compiled again."""

    def run(self) -> tuple[Emitted, Fidelity]:
        if self.caution > 1:
            self._say("the source may have been trained on these samples, so T gets a margin")
        requests = self._requests()
        found = (self._smallest(each, each is requests[-1]) for each in requests)
        request = next(filter(None, found), None) or self._closest()
        kept = (each for each in self.trials if request and each.request == request)
        trial = next((each for each in kept if each.is_complete), None)
        trial = trial or (self._try(request) if request else self.trials[-1])
        for said in trial.warnings:
            warnings.warn(said.message, stacklevel=3)
        if request is None:
            raise self._refusal()
        if self.is_auto:
            self._warn_of_few_samples(trial)
        c = trial.built.compilation
        c.chosen, c.outliers = self._reason(request), c.outliers | self.outliers
        return trial.built, trial.fidelity

    def _requests(self) -> list[Request]:
        """The ways to try, in order of preference, each at its usual T."""
        request = self.request
        if request.options.coding == "graded":
            shares = _FINER if request.options.tolerance is None else (1,)
            return [replace(request, fineness=share) for share in shares]
        try:
            phase = [as_phase_coding(request)] if self.may_take_phase else []
        except OptionError:  # The user's other options are those of rate coding.
            phase = []
        return [request, *(replace(each, chose_steps=False) for each in phase)]

    def _smallest(self, request: Request, is_last: bool) -> Request | None:
        """The request at the smallest T that is enough, if any is."""
        if not request.chose_steps:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                quiet = CompileInput(self.source, replace(request, verbose=False, dump=None))
                options = front(quiet, CHOOSE_STEPS).options
            request = replace(request, options=options, chose_steps=True)
        least = 1 if self.is_auto else request.options.nominal_timesteps
        is_rate = request.options.coding == "rate"
        hurries = is_rate and not (is_last and (self.is_auto or request.tuning is None))
        most = max(_WORTH_STEPS, 2 * least) if hurries else request.options.neuron.coding.most_steps
        if request.options.coding == "phase" and (self.exact_steps or request.options.weight_bits):
            most = max(least, self.exact_steps or _BYTE)  # More steps would bring no more levels.
        floor = self._floor() if is_rate and self.has_own_levels and not self.is_auto else None
        results: dict[int, Fidelity] = {}

        def attempt(steps: int) -> Fidelity:
            self._say(f"trying {request.options.coding} coding at T = {steps}")
            trial = self._try(_at(request, steps), self.within + (floor or 0))
            self.tried.append((trial.request, trial.fidelity))
            results[steps] = trial.fidelity
            return trial.fidelity

        def is_settled(steps: int) -> bool:
            if steps == self.exact_steps and not self.is_auto and not results[steps].is_far:
                distance = results[steps].distance
                return distance <= self.within or distance <= self._floor() + self.within
            return floor is not None and results[steps].distance <= floor + self.within

        def is_out_of_reach(steps: int) -> bool:
            """At best, rate coding's error falls in proportion to T."""
            return hurries and steps >= 16 and results[steps].error * steps / most > _USABLE_ERROR

        coarse = 0 if self.is_auto or request.options.coding == "phase" else _COARSE
        steps, is_enough = smallest_steps(
            attempt, self.within, most, self.caution, coarse, is_settled, least, is_out_of_reach
        )
        return _at(request, steps) if is_enough else None

    def _floor(self) -> float:
        """How far the source's own rounding puts it from the network that any T tends to.

        Spikes follow the mean of a coarse quantizer and not its steps, and often gain by that.
        """
        given = self.request.options
        options = Options(_SETTLED_STEPS, "loop", given.maxpool, "exact", None, given.input_shapes)
        request = replace(self.request, options=options, tuning=None, verbose=False, dump=None)
        request = replace(request, input_range=None)
        return self._try(replace(request, calibration=None, takes_float=False)).fidelity.distance

    def _try(self, request: Request, within: float | None = None) -> _Trial:
        """Compile and measure. Given `within`, it stops once the samples rule that out."""
        graded, self.trials = request.options.coding == "graded", self.trials[-1:]
        earlier = self.trials.pop() if graded and self.trials else None
        if earlier and earlier.request.fineness != request.fineness:
            earlier = None  # Graded thresholds serve any T, but only one tolerance.
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            if graded:
                fitted = _at(request, self.graded_fit)
                built = earlier.built if earlier else build(CompileInput(self.source, fitted))
                built.compilation.choose(timesteps=request.options.timesteps)
                built.network.timesteps = request.options.nominal_timesteps
                built = emit(built)
            else:
                built = build(CompileInput(self.source, request))
        gives_up = None if within is None else partial(is_hopeless, within=within)
        fidelity = measure_fidelity(built, self.source, self.held_out, gives_up)
        is_complete = fidelity.samples == len(self.held_out)
        said = earlier.warnings if earlier else said
        self.trials.append(_Trial(request, built, fidelity, is_complete, said))
        return self.trials[-1]

    def _closest(self) -> Request | None:
        """If no T was shown to be enough: one that the samples do not rule out."""
        close = [each for each in self.tried if may_be_close(each[1], self.within)]
        if self.is_auto or not close:
            return None
        least = min(fidelity.error for _, fidelity in close)
        return next(each for each, fidelity in close if fidelity.error <= _ALIKE * least)

    def _refusal(self) -> ModelError:
        request, best = min(self.tried, key=lambda each: (each[1].distance, each[1].error))
        options, remedy = request.options, "give more samples"
        if (options.weight_bits or 8) < 8:
            remedy = "use more --weight-bits"
        elif options.tolerance:
            remedy = "use a smaller --tolerance"
        elif options.coding == "rate":
            remedy = "fine-tune with `na-compile train`"
        return ModelError(
            f"{self.source.label}: no T is shown to come within {self.within:g} of it; the closest "
            f"is {options.coding} coding at T = {options.timesteps}, with {best}; {remedy}, "
            f"raise --within, or take that with --coding {options.coding} -T {options.timesteps}"
        )

    def _reason(self, request: Request) -> str:
        options, first = request.options, self.tried[0][0]
        chosen = f"chose {options.coding} coding at T = {options.timesteps}"
        if self.took_phase and request == first:
            return self.suggested
        if options.coding != first.options.coding:
            return f"{chosen}, since rate coding did not come close to the source"
        if self.is_auto:
            return f"{chosen}, the fewest steps that come within {self.within:g} of the source"
        if request == first:
            return f"{chosen}, which is close enough to the source"
        return f"{chosen}, since T = {first.options.timesteps} was not shown to be close enough"

    def _warn_of_few_samples(self, trial: _Trial) -> None:
        count, steps = trial.fidelity.samples, trial.request.options.timesteps
        shows = can_show(count, self.within)
        if differing_shares(trial.fidelity) and not (shows and count >= FEW_SAMPLES):
            warn(
                f"-T auto had only {count} held-out samples to choose on, so T = {steps} may be "
                f"{'larger than is needed' if shows else 'too small'}; give 1,000 samples or more"
            )

    def _say(self, text: str) -> None:
        if self.request.progress:
            print(text, file=sys.stderr, flush=True)


def _at(request: Request, steps: int) -> Request:
    return replace(request, options=replace(request.options, timesteps=steps))
