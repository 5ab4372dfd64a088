"""The whole compiler, as one list of passes."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from na_compiler.errors import Error, ModelError
from na_compiler.passes.analysis.graph import Compilation, Request
from na_compiler.passes.analysis.states import CompileInput, Emitted, request_of
from na_compiler.passes.stages.binary.add_offset_trials import add_offset_trials
from na_compiler.passes.stages.binary.calibrate import calibrate
from na_compiler.passes.stages.binary.calibrate_phases import calibrate_phases
from na_compiler.passes.stages.binary.choose_coding import (
    choose_phase_steps,
    choose_rate_steps,
    request_for_phase_coding,
)
from na_compiler.passes.stages.binary.count_events import (
    calibrate_counts,
    charge_biases_once,
    fire_before_pools,
    fire_outputs,
)
from na_compiler.passes.stages.binary.find_neurons import find_neurons
from na_compiler.passes.stages.binary.fold_thresholds import fold_thresholds
from na_compiler.passes.stages.binary.make_integer import make_integer
from na_compiler.passes.stages.binary.pool_first import pool_first
from na_compiler.passes.stages.binary.pool_membranes import pool_membranes
from na_compiler.passes.stages.binary.quantize_input import quantize_input
from na_compiler.passes.stages.binary.rewrite_pools import rewrite_pools
from na_compiler.passes.stages.binary.split_time import split_time
from na_compiler.passes.stages.binary.tune import tune
from na_compiler.passes.stages.checks.check_emitted import check_emitted
from na_compiler.passes.stages.checks.check_integer import check_integer
from na_compiler.passes.stages.checks.check_scale import check_scale
from na_compiler.passes.stages.checks.check_source import check_source
from na_compiler.passes.stages.checks.check_spiking import check_spiking
from na_compiler.passes.stages.checks.check_totals import check_totals
from na_compiler.passes.stages.checks.self_check import self_check
from na_compiler.passes.stages.checks.take_reference import take_reference
from na_compiler.passes.stages.front.choose_frames import choose_frames
from na_compiler.passes.stages.front.find_grids import find_grids, report_grids
from na_compiler.passes.stages.front.fold_affine import fold_affine
from na_compiler.passes.stages.front.fold_constants import fold_constants
from na_compiler.passes.stages.front.free_batch import free_batch
from na_compiler.passes.stages.front.load import load
from na_compiler.passes.stages.front.lower import lower
from na_compiler.passes.stages.front.open_attention import open_attention
from na_compiler.passes.stages.graded.add_totals import add_totals
from na_compiler.passes.stages.graded.choose_thresholds import choose_thresholds
from na_compiler.passes.stages.graded.guard_domains import guard_domains
from na_compiler.passes.stages.graded.make_graded_integer import make_graded_integer
from na_compiler.passes.stages.graded.place_neurons import place_neurons
from na_compiler.passes.stages.graded.reach_ranges import reach_ranges
from na_compiler.passes.stages.writing.emit import emit
from na_compiler.passes.stages.writing.guard_weights import guard_weights
from na_compiler.passes.tracing import clear_dump, trace
from na_compiler.spiking.options import Options

Pass = Callable[[Any], Any]
"""A pass changes the state that it is given, or returns the next one. See analysis/states.py."""


@dataclass(frozen=True)
class Only:
    """A pass that runs only if the request asks for it."""

    wanted: Callable[[Request], object]
    run: Pass


Step = Pass | Only
tuning = partial(Only, lambda request: request.tuning is not None)
integer = partial(Only, lambda request: request.options.weight_bits)
in_floats = partial(Only, lambda request: not request.options.weight_bits)
rate = partial(Only, lambda request: request.options.coding == "rate")
events = partial(Only, lambda request: request.options.events)
on_rates = partial(Only, lambda r: r.options.coding == "rate" and not r.options.events)
firing_outputs = partial(Only, lambda request: request.options.firing_outputs)
framed = partial(Only, lambda request: request.takes_frames)
phase = partial(Only, lambda request: request.options.coding == "phase")

NORMALISE: list[Step] = [
    load,  # check the file; one opset, float32, unique names
    lower,  # QONNX to arithmetic; training mode off
    fold_constants,  # shapes and constants; noise to its mean
    open_attention,  # fused attention to its products
]
FIND_NEURONS: list[Step] = [
    *NORMALISE,
    pool_first,  # a float model's first max-pool, before its ReLU
    free_batch,  # fitting takes any batch size, where the graph allows it
    check_source,  # still the function of the user's file?
    events(fire_before_pools),  # a max-pool gets spikes, and not frames
    firing_outputs(fire_outputs),  # for a chip that gives out only spikes
    find_neurons,  # quantizers, by what they do to probes
]


def choose_coding(c: Compilation) -> Compilation:
    """Start again with phase coding if the quantizers call for it, since it finds other neurons."""
    request = request_for_phase_coding(c)
    return c if request is None else front(CompileInput(c.source, request), FIND_NEURONS)


FRONT_END: list[Step] = [
    *FIND_NEURONS,
    rate(choose_coding),  # phase coding for fine quantizers, unless a coding is named
    fold_affine,  # BatchNorm into the layer before it
    check_spiking,  # refuse what cannot spike
    phase(pool_membranes),  # max-pool before its neurons
    rewrite_pools,  # max-pool to average pool, if that is asked for or changes nothing
]
CHOOSE_STEPS: list[Step] = [
    *FRONT_END,
    rate(choose_rate_steps),  # a T that suits the levels, unless one is named
    phase(choose_phase_steps),  # the fewest that are exact
]
PIPELINE: list[Step] = [
    *CHOOSE_STEPS,
    integer(find_grids),  # weights that fit their bits already
    check_scale,  # is the data on the model's scale?
    framed(choose_frames),  # T is the number of frames in DATA, unless one is named
    on_rates(calibrate),  # --calibrate: thresholds for ReLUs, by simulation
    events(calibrate_counts),  # --calibrate: thresholds for ReLUs, from a percentile
    phase(calibrate_phases),  # --calibrate: thresholds for ReLUs, from histograms
    tuning(self_check),  # still the source's function?
    tuning(tune),  # --tune: fit the constants to T
    tuning(take_reference),  # the tuned graph is the function to keep
    in_floats(guard_weights),  # so that ONNX Runtime does not round them
    fold_thresholds,  # thresholds of 1, spikes of 0 or 1
    self_check,  # still the same function?
    events(charge_biases_once),  # and not at every frame
    integer(quantize_input),  # --integer-input, or an 8-bit input: 256 levels
    integer(make_integer),  # --weight-bits
    integer(report_grids),  # were those weights kept?
    integer(check_integer),  # still near the float network?
    integer(guard_weights),
    split_time,  # once, every step, tail; stateful neurons
    add_offset_trials,  # --correction offset
    emit,  # loop, unrolled or step
    check_emitted,  # does the file itself give that?
]
GRADED_FRONT_END: list[Step] = [
    *NORMALISE,
    free_batch,  # fitting takes any batch size, where the graph allows it
    check_source,  # still the function of the user's file?
    place_neurons,  # before weights, and on both factors of a product
    fold_affine,  # BatchNorm into the layer before it
]
GRADED: list[Step] = [
    *GRADED_FRONT_END,
    integer(find_grids),  # weights that fit their bits already
    check_scale,  # is the data on the model's scale?
    framed(choose_frames),  # T is the number of frames in DATA, unless one is named
    reach_ranges,  # enough sizes of spikes for the quantizers
    choose_thresholds,  # --calibrate: where no quantizer gives them
    integer(make_graded_integer),  # --weight-bits
    integer(report_grids),  # were those weights kept?
    guard_weights,  # so that ONNX Runtime does not round them again
    add_totals,  # once, every step, tail; neurons and running totals
    check_totals,  # still the same function?
    guard_domains,  # no NaN from a total that overshoots
    emit,  # loop, unrolled or step
    check_emitted,  # does the file itself give that?
]


def front_end(options: Options) -> tuple[list[Step], list[Step]]:
    """The passes that find a coding's neurons, and those that then refuse what cannot spike."""
    passes, first = (
        (GRADED_FRONT_END, place_neurons)
        if options.coding == "graded"
        else (FRONT_END, check_spiking)
    )
    return passes[: passes.index(first)], passes[passes.index(first) :]


def build(order: CompileInput) -> Emitted:
    return run_passes(order, GRADED if order.request.options.coding == "graded" else PIPELINE)


def front(order: CompileInput, passes: Sequence[Step]) -> Compilation:
    """Run the passes from `load` on, ending before the split by time."""
    return run_passes(order, passes)


def run_passes(state: Any, passes: Sequence[Step]) -> Any:
    label, request = state.source.label, state.request
    if request.dump is not None and isinstance(state, CompileInput):
        every = (s.run if isinstance(s, Only) else s for s in (*PIPELINE, *GRADED))
        clear_dump(request.dump, {run.__name__ for run in every})
    number = 0
    for step in passes:
        if isinstance(step, Only) and not step.wanted(request_of(state)):
            continue
        run, number = step.run if isinstance(step, Only) else step, number + 1
        start = time.perf_counter()
        try:
            state = run(state) or state
        except ModelError as error:
            raise ModelError(f"{label}: {error}") from error
        except Exception as error:
            if not isinstance(error, Error):
                error.add_note(f"in the pass {run.__name__}")
            raise
        trace(state, number, run.__name__, time.perf_counter() - start)
    return state
