"""The whole compiler, as one list of passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from na_compiler.errors import ModelError
from na_compiler.passes.analysis.graph import Compilation
from na_compiler.passes.stages.add_offset_trials import add_offset_trials
from na_compiler.passes.stages.add_totals import add_totals
from na_compiler.passes.stages.calibrate import calibrate
from na_compiler.passes.stages.check_emitted import check_emitted, take_expected
from na_compiler.passes.stages.check_integer import check_integer
from na_compiler.passes.stages.check_scale import check_scale
from na_compiler.passes.stages.check_source import check_source
from na_compiler.passes.stages.check_spiking import check_spiking
from na_compiler.passes.stages.check_totals import check_totals
from na_compiler.passes.stages.choose_thresholds import choose_thresholds
from na_compiler.passes.stages.emit import emit
from na_compiler.passes.stages.find_neurons import find_neurons
from na_compiler.passes.stages.fold_affine import fold_affine
from na_compiler.passes.stages.fold_constants import fold_constants
from na_compiler.passes.stages.fold_thresholds import fold_thresholds
from na_compiler.passes.stages.free_batch import free_batch
from na_compiler.passes.stages.guard_domains import guard_domains
from na_compiler.passes.stages.load import load
from na_compiler.passes.stages.lower import lower
from na_compiler.passes.stages.make_graded_integer import make_graded_integer
from na_compiler.passes.stages.make_integer import make_integer
from na_compiler.passes.stages.open_attention import open_attention
from na_compiler.passes.stages.place_neurons import place_neurons
from na_compiler.passes.stages.pool_first import pool_first
from na_compiler.passes.stages.reach_ranges import reach_ranges
from na_compiler.passes.stages.rewrite_pools import rewrite_pools
from na_compiler.passes.stages.self_check import self_check
from na_compiler.passes.stages.split_time import split_time
from na_compiler.passes.stages.take_reference import take_reference
from na_compiler.passes.stages.tune import tune

Pass = Callable[[Compilation], None]


def _if_tuning(run: Pass) -> Pass:
    return lambda c: None if c.request.tuning is None else run(c)


NORMALISE: list[Pass] = [
    load,  # check the file; one opset, float32, unique names
    lower,  # QONNX to arithmetic; training mode off
    fold_constants,  # shapes and constants; noise to its mean
    open_attention,  # fused attention to its products
]
FRONT_END: list[Pass] = [
    *NORMALISE,
    pool_first,  # a float model's first max-pool, before its ReLU
    free_batch,  # fitting takes any batch size, where the graph allows it
    check_source,  # still the function of the user's file?
    find_neurons,  # quantizers, by what they do to probes
    fold_affine,  # BatchNorm into the layer before it
    check_spiking,  # refuse what cannot spike
    rewrite_pools,  # max-pool to average pool
]
PIPELINE: list[Pass] = [
    *FRONT_END,
    check_scale,  # is the data on the model's scale?
    calibrate,  # --calibrate: thresholds for ReLUs
    _if_tuning(self_check),  # still the source's function?
    tune,  # --tune: fit the constants to T
    _if_tuning(take_reference),  # the tuned graph is the function to keep
    fold_thresholds,  # thresholds of 1, spikes of 0 or 1
    self_check,  # still the same function?
    take_expected,  # what the file must give
    make_integer,  # --weight-bits
    check_integer,  # still near the float network?
    split_time,  # once, every step, tail; stateful neurons
    add_offset_trials,  # --correction offset
    emit,  # loop, unrolled or step
    check_emitted,  # does the file itself give that?
]
GRADED_FRONT_END: list[Pass] = [
    *NORMALISE,
    free_batch,  # fitting takes any batch size, where the graph allows it
    check_source,  # still the function of the user's file?
    place_neurons,  # before weights, and on both factors of a product
    fold_affine,  # BatchNorm into the layer before it
]
GRADED: list[Pass] = [
    *GRADED_FRONT_END,
    check_scale,  # is the data on the model's scale?
    reach_ranges,  # enough sizes of spikes for the quantizers
    choose_thresholds,  # --calibrate: where no quantizer gives them
    make_graded_integer,  # --weight-bits
    add_totals,  # once, every step, tail; neurons and running totals
    check_totals,  # still the same function?
    guard_domains,  # no NaN from a total that overshoots
    emit,  # loop, unrolled or step
    check_emitted,  # does the file itself give that?
]


def run_passes(c: Compilation, passes: Sequence[Pass]) -> Compilation:
    try:
        for run in passes:
            run(c)
    except ModelError as error:
        raise ModelError(f"{c.source.label}: {error}") from error
    return c
