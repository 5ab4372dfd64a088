"""The coding and T that suit the quantizers, where the user named none. The graph keeps its nodes.

T spikes tell only T + 1 values apart, so rate coding suits quantizers with few levels. Fine ones,
as in an 8-bit model, get phase coding, in which T spikes are the bits of a level.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from na_compiler.errors import ModelError, OptionError, warn
from na_compiler.passes.analysis.graph import (
    FINE_LEVELS,
    Compilation,
    Request,
    is_neurons,
    listed,
)
from na_compiler.spiking.codings import MOST_STEPS, PHASE
from na_compiler.spiking.network import TRAINED_FOR, steps_after_training, trained_for
from na_compiler.spiking.options import DEFAULT_TIMESTEPS

_USUAL_PHASES = 6
"""The T of phase coding where activations have no quantizer that would decide it."""
_BYTE = 8
"""With so many bits, a quantizer's range needs no fitting."""
_INTEGER_BITS = 10
"""The most bits of a level in an integer network. More would leave its weights too few."""
_FEW_LEVELS, _STEPS_FOR_A_LEVEL = 4, 4
_SHALLOW = 20
"""Past this depth, T grows with the depth's square. That follows the paper's ResNets, which reach
their source at about T = 32 with 34 layers, at 64 with 50, and at 256 with 101."""


def as_phase_coding(request: Request) -> Request:
    """The request with phase coding. An OptionError says which option rules that out."""
    if request.tuning is not None:
        PHASE.allow("--tune")
    maxpool = request.options.maxpool if request.chose_maxpool else "max"
    options = replace(request.options, coding="phase", maxpool=maxpool, fixed_point=False)
    return replace(request, options=options)


def request_for_phase_coding(c: Compilation) -> Request | None:
    """The request to compile in place of this one, if the quantizers call for phase coding."""
    request, finest, steps = c.request, _finest(c), c.options.nominal_timesteps
    carried = steps * c.options.max_spikes if request.chose_steps else 0
    too_few = finest >= FINE_LEVELS and carried < finest
    if request.chose_coding or TRAINED_FOR in c.source.metadata or not (too_few or c.saturating):
        return None
    try:
        return as_phase_coding(request)
    except OptionError as conflict:
        if too_few and request.chose_steps and request.data is None:
            raise ModelError(
                f"T = {steps} cannot carry the {finest} levels of its quantizers, and phase "
                f"coding is ruled out ({conflict}); leave out -T, fit the ranges with "
                "--calibrate DATA, or insist with --coding rate"
            ) from conflict
        return None


def choose_rate_steps(c: Compilation) -> None:
    request = c.request
    levels = [node.attrs["layer"].levels for node in c.neurons()]
    most = max((p for p in levels if p < FINE_LEVELS or not request.takes_float), default=0)
    if request.chose_steps:
        _warn_of_few_steps(c, most)
        return
    reason = f"for quantizers with p = {_finest(c)}"
    if TRAINED_FOR in c.source.metadata and _finest(c):
        steps, reason = steps_after_training(_finest(c)), "as training suggested"
    elif c.options.correction == "exact":  # It is exact at T = p, at any depth.
        steps = DEFAULT_TIMESTEPS if most <= _FEW_LEVELS else most
    else:
        steps = _STEPS_FOR_A_LEVEL * min(most, 2**_BYTE)
        steps = DEFAULT_TIMESTEPS if most <= _FEW_LEVELS else steps
        if (depth := _depth(c)) > _SHALLOW and request.data is None:
            steps, reason = steps * depth**2 // _SHALLOW**2, f"{reason} in {depth} layers"
        steps = min(2 ** math.ceil(math.log2(steps)), 2**12)
        reason += " and a ReLU before a pool" if most > max(_finest(c), _FEW_LEVELS) else ""
    if (most_spikes := c.options.max_spikes) > 1:
        steps, reason = -(-steps // most_spikes), f"{reason}, with bursts of {most_spikes}"
    c.choose(timesteps=steps)
    c.chosen = f"chose rate coding at T = {steps}, {reason}"


def choose_phase_steps(c: Compilation) -> None:
    request, layers = c.request, [node.attrs["layer"] for node in c.neurons()]
    most = 2**_INTEGER_BITS - 1
    for layer in (x for x in layers if c.options.weight_bits and x.levels > most):
        layer.step, layer.levels = layer.threshold / np.float32(most), most
        layer.calibrated = True
    exact = min(max(int(x.levels).bit_length() or _USUAL_PHASES for x in layers), MOST_STEPS)
    if not request.chose_steps:
        saves = request.is_frugal and request.calibration is not None
        c.choose(timesteps=min(exact, _USUAL_PHASES) if saves else exact)
    steps, finest = c.options.nominal_timesteps, max(x.levels for x in layers)
    if not request.chose_coding:
        reason = f"rate coding would need {finest} steps or more for its levels"
        reason = reason if finest >= FINE_LEVELS else "a signed quantizer is its activation"
        c.chosen = f"chose phase coding at T = {steps}, since {reason}"
    elif not request.chose_steps and steps == exact:
        c.chosen = f"chose T = {steps}, which carries the levels of its quantizers"
    cut = [node for node in c.neurons() if node.attrs["layer"].levels > PHASE.levels(steps, 0)]
    if not cut or request.calibration is not None or steps >= _BYTE:
        return
    problem = (
        f"T = {steps} carries only {PHASE.levels(steps, 0)} of the levels of {listed(cut)}; "
        f"use -T {exact}, or fit their ranges with --calibrate DATA"
    )
    if not request.chose_coding:
        raise ModelError(problem)
    warn(problem)


def _finest(c: Compilation) -> int:
    """The most levels that one of the source's own quantizers has."""
    layers = (node.attrs["layer"] for node in c.neurons())
    return max((layer.levels for layer in layers if not layer.calibrated), default=0)


def _depth(c: Compilation) -> int:
    behind: dict[str, int] = {}
    for node in c.graph.nodes:
        depth = max((behind.get(tensor.name, 0) for tensor in node.inputs), default=0)
        behind.update((t.name, depth + is_neurons(node)) for t in node.outputs if t.name)
    return max(behind.values())


def _warn_of_few_steps(c: Compilation, levels: int) -> None:
    steps, request, trained = c.options.nominal_timesteps, c.request, trained_for(c.source)
    made_for_it = request.tuning is not None or trained.get("timesteps", math.inf) <= steps
    if made_for_it or request.searches_steps or c.options.events:
        return
    phase = f"--coding phase, which needs T = {levels.bit_length()}"
    fitting = "fit it to this T with --tune DATA"
    fitting = "set thresholds from data with --calibrate DATA" if levels >= FINE_LEVELS else fitting
    if levels > steps * c.options.max_spikes:
        warn(
            f"T = {steps} is too small for quantizers with p = {levels}, which may cost accuracy; "
            f"use -T {-(-levels // c.options.max_spikes)} or more, or {phase}; or {fitting}"
        )
    elif levels >= FINE_LEVELS and c.options.correction == "exact":
        warn(f"with p = {levels}, each layer waits {steps} steps; use {phase}, or {fitting}")
