"""The compiler's entry point."""

from __future__ import annotations

import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import onnx

from na_compiler.choices import check_threads
from na_compiler.compiler.auto_steps import (
    FEW_SAMPLES,
    MEMORISED,
    can_show,
    differing_shares,
    is_hopeless,
    smallest_steps,
)
from na_compiler.compiler.fidelity import advice, measure_fidelity, seems_memorised, smoke_test
from na_compiler.data import Data, DataLike
from na_compiler.errors import DataError, ModelError, OptionError, warn
from na_compiler.evaluation.comparison import Fidelity
from na_compiler.files import PathLike, guarding_inputs
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model, sharing_weights
from na_compiler.metrics.points import stand_ins, with_outputs
from na_compiler.passes.analysis.graph import Request
from na_compiler.passes.analysis.states import CompileInput, Emitted
from na_compiler.passes.pipeline import NORMALISE, build, front
from na_compiler.passes.stages.writing.emit import emit
from na_compiler.spiking.network import METADATA, trained_for
from na_compiler.spiking.neurons.phase import MOST_STEPS
from na_compiler.spiking.options import DEFAULT_TIMESTEPS, SEQUENCE, Options

WITHIN = 0.05
_MOST_STEPS = 256
_GRADED_FIT = 4
"""The T for which graded thresholds are chosen when T is yet to be found."""
_FINER = (1, 0.5, 0.25, 0.125)
"""The shares of the usual tolerance that `-T auto` tries, while no T comes close enough."""


@guarding_inputs()
def compile(
    model: ModelLike | ModelFile,
    timesteps: int | str | None = None,
    *,
    form: str = "loop",
    maxpool: str | None = None,
    correction: str = "none",
    rho: int | None = None,
    coding: str = "rate",
    spike_sizes: int | None = None,
    tolerance: float | None = None,
    reset: str | None = None,
    weight_bits: int | None = None,
    thresholds: str | None = None,
    integer_input: tuple[float, float] | DataLike | None = None,
    sequence: bool = False,
    calibrate: DataLike | None = None,
    tune: DataLike | None = None,
    within: float | None = None,
    minutes: float | None = None,
    input_shape: Mapping[str, Sequence[int]] | None = None,
    threads: int | None = None,
    progress: bool = False,
    verbose: bool = False,
    dump_passes: PathLike | None = None,
    **reading: Any,
) -> onnx.ModelProto:
    """Compile an ONNX model, a path or a ModelProto, into a spiking network.

    The arguments mirror the flags of `na-compile`. `timesteps`, `maxpool`, `reset`, `weight_bits`
    and `thresholds` default to what the model was trained for, and T otherwise to 8. With phase
    coding, T defaults to what the quantizers need. `calibrate` and `tune` take a `Data` or anything
    that it reads; `reading` (`limit`, `divide`, `mean` and so on) applies to both.
    `integer_input` takes a range as a pair of numbers, or such data to measure it on.
    """
    started, source = time.monotonic(), read_model(model)
    calibration = Data.of(calibrate, sequence=sequence or None, **reading)
    tuning = (
        calibration if tune is calibrate else Data.of(tune, sequence=sequence or None, **reading)
    )
    if sequence and form != "loop":
        raise OptionError("--sequence writes a loop over the frames; leave out --form")
    trained = trained_for(source)
    steps = trained.get("timesteps", DEFAULT_TIMESTEPS) if timesteps is None else timesteps
    maxpool = maxpool or trained.get("maxpool")
    options = Options(
        _GRADED_FIT if steps == "auto" else steps,
        SEQUENCE if sequence else form,
        maxpool or ("max" if coding == "phase" else "avg"),
        correction,
        rho,
        input_shape or None,
        coding,
        spike_sizes,
        tolerance,
        reset or (trained.get("reset", "subtract") if coding == "rate" else "subtract"),
        trained.get("weight_bits") if weight_bits is None else weight_bits,
        integer_input is not None,
        thresholds=thresholds
        or (trained.get("thresholds", "channel") if coding != "graded" else "channel"),
    )
    input_range: tuple[float, float] | Data | None = _as_range(integer_input)
    if input_range is None and integer_input is not None:
        same = integer_input is calibrate
        input_range = (
            calibration if same else Data.of(integer_input, sequence=sequence or None, **reading)
        )
    request = Request(
        options,
        None if calibrate is None else calibration,
        None if tune is None else tuning,
        input_range,
        takes_float=calibrate is not None,
        progress=progress,
        threads=threads,
        chose_maxpool=maxpool is not None,
        chose_steps=timesteps is not None,
        verbose=verbose,
        dump=None if dump_passes is None else Path(dump_passes),
        searches_steps=steps == "auto",
        chose_sizes=spike_sizes is not None,
        deadline=math.inf if minutes is None else started + 60 * minutes,
    )
    _check(request, steps == "auto", within, minutes, reading)
    outputs, hidden = len(source.proto.graph.output), stand_ins(source)
    source = with_outputs(source, hidden, outputs)
    fidelity: Fidelity | None = None
    if steps == "auto" and request.data is not None:
        built, fidelity = _search(
            source, request, request.data, WITHIN if within is None else within
        )
    elif request.data is None:
        order = CompileInput(source, request)
        # Drop this reference, so that the source's weights are freed once the passes are done.
        del source
        built = build(order)
    else:
        built = build(CompileInput(source, request))
        fidelity = _measured(built, source, request.data)
    c, result = built.compilation, built.model
    try:
        smoke_test(_file(built), c.options, built.network, built.probe)
    except ModelError as error:
        raise ModelError(f"{c.source.label}: {error}") from error
    del result.graph.output[outputs : outputs + len(hidden)]
    if fidelity is not None:
        result.metadata_props.add(key=METADATA + "fidelity", value=json.dumps(asdict(fidelity)))
        if fidelity.is_far:
            remedy = advice(c.options, c.swapped_pools, tune is not None)
            warn(
                f"at T = {c.options.nominal_timesteps} it is far from its source: "
                f"{fidelity}; {remedy}"
            )
    return result


def _as_range(given: Any) -> tuple[float, float] | None:
    """`given` as a range, if it is two numbers or their text. None if it may be data."""
    parts = given.split(",") if isinstance(given, str) else given
    parts = parts if isinstance(parts, (tuple, list)) else [parts]
    try:
        numbers = [float(part) for part in parts if isinstance(part, (str, Real))]
    except ValueError:
        return None
    if not numbers or (isinstance(given, str) and Path(given).exists()):
        return None
    if len(numbers) != 2 or not 0 < numbers[1] - numbers[0] < math.inf:
        raise OptionError(f"--integer-input takes LO,HI with LO below HI, or DATA; not {given}")
    return numbers[0], numbers[1]


def _check(
    request: Request,
    auto: bool,
    within: float | None,
    minutes: float | None,
    reading: dict[str, Any],
) -> None:
    check_threads(request.threads)
    given = [key for key, value in reading.items() if value is not None]
    rules = {
        f"{min(given, default='')} says how to read data; add --calibrate or --tune": (
            request.data is not None or isinstance(request.input_range, Data) or not given
        ),
        f"{request.options.coding} spikes need no tuning; give the data with --calibrate": (
            request.tuning is None or request.options.coding == "rate"
        ),
        "-T auto measures the network on data; add --calibrate DATA or --tune DATA": (
            request.data is not None or not auto
        ),
        "--within belongs to -T auto, and is above 0": within is None or (auto and within > 0),
        "--minutes belongs to --tune, and is above 0": (
            minutes is None or (request.tuning is not None and minutes > 0)
        ),
    }
    for rule, holds in rules.items():
        if not holds:
            raise OptionError(rule)


def _file(built: Emitted) -> ModelFile:
    return sharing_weights(built.model, built.network.constants)


def _measured(
    built: Emitted,
    source: ModelFile,
    data: Data,
    gives_up: Callable[[Fidelity], bool] | None = None,
) -> Fidelity | None:
    c = built.compilation
    held_out = c.samples(data).held_out()
    if not len(held_out):
        warn("one sample is too few to hold any out, so the result is not measured; give more")
        return None
    return measure_fidelity(_file(built), c.options, source, held_out, c.request.threads, gives_up)


def _search(
    source: ModelFile, request: Request, data: Data, within: float
) -> tuple[Emitted, Fidelity]:
    """Search for the smallest T. Rate coding is fitted again for each T, and graded spikes only
    once."""
    graded, latest = request.options.neuron.on_totals, list[Emitted]()
    most = MOST_STEPS if request.options.coding == "phase" else _MOST_STEPS

    def attempt(steps: int, in_full: bool = False) -> Fidelity:
        if request.progress and not in_full:
            print(f"trying T = {steps}", file=sys.stderr, flush=True)
        if graded:
            c = latest[0].compilation
            c.request = replace(c.request, options=replace(c.options, timesteps=steps))
            latest[0].network.timesteps = steps
            latest[:] = [emit(latest[0])]
        else:
            wanted = replace(request, options=replace(request.options, timesteps=steps))
            latest[:] = [build(CompileInput(source, wanted))]
        gives_up = None if in_full else partial(is_hopeless, within=within)
        if (fidelity := _measured(latest[0], source, data, gives_up)) is None:
            raise DataError("-T auto needs samples to hold out; give a few hundred")
        return fidelity

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The last attempt gives the model's warnings.
        loaded = front(CompileInput(source, replace(request, verbose=False, dump=None)), NORMALISE)
    held_out = loaded.samples(data).held_out()
    caution = MEMORISED if seems_memorised(source, held_out, request.threads) else 1
    del loaded
    if request.progress and caution > 1:
        print(
            "the source may have been trained on these samples, so T gets a margin", file=sys.stderr
        )
    for share in _FINER if graded and request.options.tolerance is None else (1,):
        if graded:
            latest[:] = [build(CompileInput(source, replace(request, fineness=share)))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            steps, enough = smallest_steps(attempt, within, most, caution)
        if enough:
            break
    else:
        warn(
            f"no T comes within {within:g} of the source, and T = {steps} is the closest; "
            "raise --within"
        )
    fidelity = attempt(steps, in_full=True)
    has_classes = bool(differing_shares(fidelity))
    if has_classes and not (can_show(fidelity.samples, within) and fidelity.samples >= FEW_SAMPLES):
        effect = "larger than is needed" if can_show(fidelity.samples, within) else "too small"
        warn(
            f"-T auto had only {fidelity.samples} held-out samples to choose on, so T = {steps} "
            f"may be {effect}; give 1,000 samples or more"
        )
    return latest[0], fidelity
