"""The compiler's entry point."""

from __future__ import annotations

import json
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import onnx

from na_compiler.choices import check_threads
from na_compiler.closeness.points import stand_ins, with_outputs
from na_compiler.compiler.auto_steps import smallest_steps
from na_compiler.compiler.fidelity import advice, measure_fidelity, try_out
from na_compiler.data import Data, DataLike
from na_compiler.errors import DataError, ModelError, OptionError, warn
from na_compiler.evaluation.comparison import Fidelity
from na_compiler.files import guarding_inputs
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model, sharing_weights
from na_compiler.passes.analysis.graph import Compilation, Request
from na_compiler.passes.pipeline import GRADED, PIPELINE, run_passes
from na_compiler.passes.stages.emit import emit
from na_compiler.spiking.network import METADATA, trained_for
from na_compiler.spiking.options import DEFAULT_TIMESTEPS, SEQUENCE, Options

WITHIN = 0.05
_GRADED_FIT = 4
"""The T for which graded thresholds are chosen when T is yet to be found."""
_FINER = (1, 0.5, 0.25, 0.125)
"""The shares of the usual tolerance that `-T auto` tries, while no T comes close enough."""


@guarding_inputs()
def compile(
    model: ModelLike,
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
    sequence: bool = False,
    calibrate: DataLike | None = None,
    tune: DataLike | None = None,
    within: float | None = None,
    minutes: float | None = None,
    input_shape: Mapping[str, Sequence[int]] | None = None,
    threads: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> onnx.ModelProto:
    """Compile an ONNX model, a path or a ModelProto, into a spiking network.

    The arguments mirror the flags of `na-compile`. `timesteps`, `maxpool`, `reset` and
    `weight_bits` default to what the model was trained for, and T otherwise to 8. `calibrate` and
    `tune` take a `Data` or anything that it reads;
    `reading` (`limit`, `divide`, `mean` and so on) applies to both.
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
        maxpool or "avg",
        correction,
        rho,
        input_shape or None,
        coding,
        spike_sizes,
        tolerance,
        reset or (trained.get("reset", "subtract") if coding == "rate" else "subtract"),
        trained.get("weight_bits") if weight_bits is None else weight_bits,
    )
    request = Request(
        options,
        None if calibrate is None else calibration,
        None if tune is None else tuning,
        takes_float=calibrate is not None,
        progress=progress,
        threads=threads,
        chose_maxpool=maxpool is not None,
        chose_sizes=spike_sizes is not None,
        deadline=math.inf if minutes is None else started + 60 * minutes,
    )
    _check(request, steps == "auto", within, minutes, reading)
    outputs, hidden = len(source.proto.graph.output), stand_ins(source)
    source = with_outputs(source, hidden, outputs)
    fidelity: Fidelity | None = None
    if steps == "auto":
        c, fidelity = _search(source, request, WITHIN if within is None else within)
    else:
        c = Compilation(source, request)
        if request.data is None:
            del source  # So that its weights can go as soon as the passes are done with them.
            _build(c)
        else:
            _build(c)
            fidelity = _measured(c, source)
    assert c.model is not None and c.network is not None and c.expected is not None
    try:
        try_out(_file(c), c.options, c.network, c.expected[0])
    except ModelError as error:
        raise ModelError(f"{c.source.label}: {error}") from error
    del c.model.graph.output[outputs : outputs + len(hidden)]
    if fidelity is not None:
        c.model.metadata_props.add(key=METADATA + "fidelity", value=json.dumps(asdict(fidelity)))
        if fidelity.is_far:
            remedy = advice(c.options, c.swapped_pools, tune is not None)
            warn(
                f"at T = {c.options.nominal_timesteps} it is far from its source: "
                f"{fidelity}; {remedy}"
            )
    return c.model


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
            request.data is not None or not given
        ),
        "graded spikes need no tuning; give the data with --calibrate": (
            request.tuning is None or not request.options.neuron.on_totals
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


def _build(c: Compilation) -> Compilation:
    return run_passes(c, GRADED if c.options.neuron.on_totals else PIPELINE)


def _file(c: Compilation) -> ModelFile:
    assert c.model is not None and c.network is not None
    return sharing_weights(c.model, c.network.constants)


def _measured(c: Compilation, source: ModelFile) -> Fidelity | None:
    assert c.request.data is not None
    held_out = c.samples(c.request.data).held_out()
    if not len(held_out):
        warn("one sample is too few to hold any out, so the result is not measured; give more")
        return None
    return measure_fidelity(_file(c), c.options, source, held_out, c.request.threads)


def _search(source: ModelFile, request: Request, within: float) -> tuple[Compilation, Fidelity]:
    """Rate coding is fitted to each T that is tried. Graded thresholds serve every small T."""
    graded, latest = request.options.neuron.on_totals, list[Compilation]()

    def attempt(steps: int) -> Fidelity:
        if graded:
            c = latest[0]
            assert c.network is not None
            c.request = replace(c.request, options=replace(c.options, timesteps=steps))
            c.network.timesteps = steps
            emit(c)
        else:
            wanted = replace(request, options=replace(request.options, timesteps=steps))
            latest[:] = [_build(Compilation(source, wanted))]
        if (fidelity := _measured(latest[0], source)) is None:
            raise DataError("-T auto needs samples to hold out; give a few hundred")
        return fidelity

    for share in _FINER if graded and request.options.tolerance is None else (1,):
        if graded:
            latest[:] = [_build(Compilation(source, replace(request, fineness=share)))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            steps, enough = smallest_steps(attempt, within)
        if enough:
            break
    else:
        warn(
            f"no T comes within {within:g} of the source, and T = {steps} is the closest; "
            "raise --within"
        )
    fidelity = attempt(steps)
    return latest[0], fidelity
