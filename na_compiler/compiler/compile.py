"""The compiler's entry point."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from pathlib import Path
from typing import Any

import onnx

from na_compiler.choices import AUTO, FRAMES, MOST_SPIKES, check_choice, check_threads
from na_compiler.compiler.fidelity import measure_fidelity, smoke_test
from na_compiler.compiler.for_chips import activity_of, chip_for
from na_compiler.compiler.search import Search
from na_compiler.data import Data, DataLike
from na_compiler.errors import ModelError, OptionError, warn
from na_compiler.evaluation.comparison import Fidelity
from na_compiler.files import PathLike, guarding_inputs
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.metrics.points import stand_ins, with_outputs
from na_compiler.passes.analysis.graph import Request
from na_compiler.passes.analysis.states import CompileInput, Emitted
from na_compiler.passes.fitting.outliers import describe_outliers
from na_compiler.passes.pipeline import build
from na_compiler.runtime.chips.chip import Chip, Microcontroller
from na_compiler.spiking.codings import CODINGS, COUNT, RATE
from na_compiler.spiking.network import METADATA, TOP_CODE, trained_for
from na_compiler.spiking.options import DEFAULT_TIMESTEPS, SEQUENCE, Options

WITHIN = 0.05


@guarding_inputs()
def compile(
    model: ModelLike | ModelFile,
    timesteps: int | str | None = None,
    *,
    chip: PathLike | None = None,
    form: str = "loop",
    maxpool: str | None = None,
    correction: str = "none",
    rho: int | None = None,
    coding: str | None = None,
    max_spikes: int | None = None,
    spike_sizes: int | None = None,
    tolerance: float | None = None,
    reset: str | None = None,
    weight_bits: int | None = None,
    thresholds: str | None = None,
    integer_input: tuple[float, float] | DataLike | bool | None = None,
    sequence: bool = False,
    events: bool = False,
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
    and `thresholds` default to what the `chip` needs, or to what the model was trained for. The
    compiler chooses a T and a
    coding that are left open, and measures its choice if it has data. `calibrate` and `tune` take a
    `Data` or anything that it reads; `reading` (`limit`, `divide`, `mean` and so on) applies to
    both. `integer_input` takes a range as a pair of numbers, such data to measure it on, or True
    for a source whose input has 8-bit levels of its own.
    """
    started, source = time.monotonic(), read_model(model)
    trained = trained_for(source)
    target = chip_for(chip, trained, source.label)
    needs, on_core = target.needs if target else {}, isinstance(target, Microcontroller)
    framing = {"sequence": sequence or None, "events": events or None}
    calibration = Data.of(calibrate, **framing, **reading)
    tuning = calibration if tune is calibrate else Data.of(tune, **framing, **reading)
    if sequence and form != "loop":
        raise OptionError("--sequence writes a loop over the frames; leave out --form")
    # Any other coding, and a microcontroller, take the sum of a recording as one sample.
    if not on_core and coding in (None, RATE.name) and _has_one_input(source):
        asked = events or needs.get("events") or trained.get("events")
        events = bool(asked) or calibration.has_events or tuning.has_events
    if events:
        if timesteps == AUTO:
            raise OptionError("with events, T is the number of frames; give -T a number")
        coding, sequence = coding or RATE.name, form != "step"
        needs = {"max_spikes": MOST_SPIKES} | needs
        if form == "unrolled":
            COUNT.allow("--form unrolled")
        if needs.get("events") and integer_input is None:
            integer_input = (0, TOP_CODE * trained.get("event_size", calibration.event_size))
    # A core runs both codings, so it leaves rate coding to those who show that they want it.
    wants_rate = tune is not None or correction != "none" or reset == "zero" or sequence
    wants_rate |= (max_spikes or trained.get("max_spikes", 1)) > 1
    if coding is None and not (on_core and (wants_rate or "timesteps" in trained)):
        coding = needs.get("coding")
    check_choice("coding", coding or RATE.name, CODINGS)
    kind = CODINGS[coding or RATE.name]
    usual: Any = {"maxpool": "avg", "reset": "subtract", "thresholds": "channel"} | needs | trained
    usual |= dict(kind.defaults) | {
        key: needs[key] for key in ("maxpool", "thresholds") if key in needs
    }
    if integer_input is None and needs.get("integer_input"):
        integer_input = next((x for x in (calibrate, tune) if x is not None), True)
    steps = usual.get("timesteps") if timesteps is None else timesteps
    integer_input = None if integer_input is False else integer_input
    if tune is not None:
        (COUNT if events else kind).allow("--tune")
    options = Options(
        (FRAMES if events else DEFAULT_TIMESTEPS) if steps in (None, AUTO) else steps,
        SEQUENCE if sequence else form,
        maxpool or usual["maxpool"],
        correction,
        rho,
        input_shape or None,
        kind.name,
        spike_sizes,
        tolerance,
        reset or usual["reset"],
        usual.get("weight_bits") if weight_bits is None else weight_bits,
        integer_input is not None,
        thresholds=thresholds or usual["thresholds"],
        max_spikes=usual.get("max_spikes", 1) if max_spikes is None else max_spikes,
        floor=needs.get("floor") if kind is RATE else None,
        events=events,
        firing_outputs=needs.get("firing_outputs", False),
    )
    ranged = None if integer_input is True else integer_input
    input_range: tuple[float, float] | Data | None = _as_range(ranged)
    if input_range is None and ranged is not None:
        same = integer_input is calibrate
        input_range = calibration if same else Data.of(integer_input, **framing, **reading)
    has_data = calibrate is not None or tune is not None
    request = Request(
        options,
        None if calibrate is None else calibration,
        None if tune is None else tuning,
        input_range,
        takes_float=calibrate is not None,
        progress=progress,
        threads=threads,
        trained_range=trained.get("input_range"),
        is_frugal=on_core,
        chose_maxpool=maxpool is not None or "maxpool" in trained | needs,
        chose_coding=coding is not None,
        chose_steps=steps not in (None, AUTO) or sequence or events,
        takes_frames=steps is None and (sequence or events),
        verbose=verbose,
        dump=None if dump_passes is None else Path(dump_passes),
        searches_steps=steps == AUTO or (steps is None and has_data and not (sequence or events)),
        chose_sizes=spike_sizes is not None,
        deadline=math.inf if minutes is None else started + 60 * minutes,
    )
    _check(request, within, minutes, reading)
    outputs, hidden = len(source.proto.graph.output), stand_ins(source)
    source = with_outputs(source, hidden, outputs)
    fidelity: Fidelity | None = None
    if request.searches_steps and request.data is not None:
        search = Search(source, request, request.data, within or WITHIN, steps == AUTO)
        built, fidelity = search.run()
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
        smoke_test(built)
    except ModelError as error:
        raise ModelError(f"{c.source.label}: {error}") from error
    measured_on = request.data or (input_range if isinstance(input_range, Data) else None)
    activity = activity_of(built, measured_on)
    del result.graph.output[outputs : outputs + len(hidden)]
    stored = {entry.key: entry.value for entry in result.metadata_props}
    stored[METADATA + "changes"] = json.dumps(c.changes + describe_outliers(c))
    stored |= {METADATA + "chosen": c.chosen} if c.chosen else {}
    stored |= {METADATA + "fidelity": json.dumps(asdict(fidelity))} if fidelity else {}
    stored |= {METADATA + "activity": json.dumps(activity)} if activity else {}
    stored |= {METADATA + "chip": target.name} if isinstance(target, Chip) else {}
    if isinstance(target, Microcontroller):
        stored[METADATA + "instructions"] = target.instructions
    onnx.helper.set_model_props(result, stored)
    if fidelity and fidelity.is_far and not request.searches_steps:
        remedy = (
            "keep the max-pools' function with --maxpool max"
            if c.swapped_pools
            else c.coding.advice
        )
        warn(
            f"at T = {c.options.nominal_timesteps} it is far from its source: {fidelity}; {remedy}"
        )
    return result


def _has_one_input(source: ModelFile) -> bool:
    return sum(info.name not in source.weights for info in source.proto.graph.input) == 1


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
        "-T auto measures the network on data; add --calibrate DATA or --tune DATA": (
            request.data is not None or not request.searches_steps
        ),
        "--within is above 0, and needs DATA with -T auto or without -T": (
            within is None or (request.searches_steps and within > 0)
        ),
        "--minutes belongs to --tune, and is above 0": (
            minutes is None or (request.tuning is not None and minutes > 0)
        ),
    }
    for rule, holds in rules.items():
        if not holds:
            raise OptionError(rule)


def _measured(built: Emitted, source: ModelFile, data: Data) -> Fidelity | None:
    held_out = built.compilation.held_out(data)
    if not len(held_out):
        warn("one sample is too few to hold any out, so the result is not measured; give more")
        return None
    return measure_fidelity(built, source, held_out)
