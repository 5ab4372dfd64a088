"""What a model is, and for an ANN, whether it compiles."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from na_compiler.circuits.circuit import Circuit
from na_compiler.errors import ModelError
from na_compiler.exports.plain_c.verdict import verdict as verdict_on_c
from na_compiler.files import PathLike
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.graphs.oplist import Port
from na_compiler.operators.probe import probe_of, with_sizes
from na_compiler.passes.analysis.graph import Request
from na_compiler.passes.analysis.states import CompileInput, describe_layer
from na_compiler.passes.pipeline import front, front_end, run_passes
from na_compiler.passes.stages.checks.check_spiking import check_spiking, warn_of_share
from na_compiler.runtime.chips import fit
from na_compiler.runtime.chips.chip import Chip, Microcontroller, read_chip
from na_compiler.runtime.costs.model import CostModel, latency
from na_compiler.runtime.costs.resources import resources
from na_compiler.runtime.engines.selection import dense_in_event_engine
from na_compiler.spiking.codings import CODINGS, RATE
from na_compiler.spiking.layer_names import meaningful_names
from na_compiler.spiking.network import Layer, Network, is_compiled
from na_compiler.spiking.options import Options
from na_compiler.spiking.reader import read_network, stored_facts

_SHOWN = (
    "format_version compiler_version source_sha256 options changes chosen source_not_run "
    "spiking_share fidelity"
).split()


def inspect(
    model: ModelLike | ModelFile,
    *,
    maxpool: str | None = None,
    input_shape: Mapping[str, Sequence[int]] | None = None,
    coding: str | None = None,
    chip: PathLike | None = None,
) -> dict[str, Any]:
    """What `na-compile inspect --json` prints.

    An ANN's `verdict` is "compiles", "needs calibration" or "refused"; for the last two, `reason`
    is the error that compiling gives. Its `spiking_share` is what compiling would reach, and
    `codings` has those three for each coding.
    """
    source, limits = read_model(model), None if chip is None else read_chip(chip)
    if is_compiled(source):
        network = with_sizes(read_network(source), input_shape or {})
        if isinstance(limits, Microcontroller):
            on_chip = verdict_on_c(source, limits, input_shape)
            return _of_network(source, network, None) | {"chip": on_chip}
        return _of_network(source, network, limits)
    if limits:
        raise ModelError(
            f"{source.label}: does not spike, so it fits no chip; compile it with --chip {chip}"
        )
    judged = partial(judge, source, maxpool=maxpool, input_shape=input_shape)
    found = judged(coding=coding)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        each = {
            name: found if name == found["coding"] else _or_refused(judged, name)
            for name in CODINGS
        }
    keys = ("verdict", "reason", "spiking_share")
    return found | {
        "codings": {name: {k: x[k] for k in keys if k in x} for name, x in each.items()}
    }


def _or_refused(judged: Callable[..., dict[str, Any]], coding: str) -> dict[str, Any]:
    try:
        return judged(coding=coding)
    except ModelError as error:
        return {"verdict": "refused", "reason": str(error), "spiking_share": 0}


def judge(
    source: ModelFile,
    *,
    coding: str | None,
    maxpool: str | None = None,
    input_shape: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, Any]:
    """Whether an ANN compiles in a coding, or in the compiler's choice, and into which layers."""
    options = Options(
        maxpool=maxpool or str(CODINGS.get(coding or "rate", RATE).defaults.get("maxpool", "avg")),
        input_shapes=input_shape or None,
        coding=coding or "rate",
    )
    request = Request(
        options,
        chose_coding=coding is not None,
        chose_steps=False,
        chose_maxpool=maxpool is not None,
    )
    finding, judging = front_end(options)
    c = shown = front(CompileInput(source, request), finding)
    verdict: dict[str, Any] = {"verdict": "compiles"}
    try:
        share = run_passes(c, judging).spiking_share
    except ModelError as error:
        verdict = {"verdict": "needs calibration", "reason": str(error)}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                calibrated = front(
                    CompileInput(source, replace(request, takes_float=True)), finding + judging
                )
            share = calibrated.spiking_share
            # Binary neurons have no thresholds before they are calibrated, so none are listed.
            if judging[0] is check_spiking:
                warn_of_share(share)
            else:
                shown = calibrated
        except ModelError as also:
            share, verdict = (
                0,
                {"verdict": "refused", "reason": str(error if c.neurons() else also)},
            )
    layers = [describe_layer(shown, node) for node in shown.neurons()]
    names = meaningful_names(shown.snapshot().ops, [layer.name for layer in layers])
    return {
        "kind": "ann",
        "coding": c.options.coding,
        **verdict,
        **_ports(c.inputs, c.outputs),
        "spiking_layers": [_listed(x) | {"name": names.get(x.name, x.name)} for x in layers],
        "spiking_share": share,
        "changes": c.changes,
    }


def summary(source: ModelFile) -> dict[str, Any]:
    """The facts that a compiled file records about itself, without running it."""
    network = read_network(source)
    stored = stored_facts(source)
    return {
        "kind": "snn",
        **{key: stored[key] for key in _SHOWN if key in stored},
        "timesteps": network.timesteps,
        "latency": latency(network, network.timesteps),
        **_ports(network.inputs, network.outputs),
        "spiking_layers": list(map(_listed, network.layers)),
    }


def _of_network(source: ModelFile, network: Network, chip: Chip | None) -> dict[str, Any]:
    result, probe = summary(source), probe_of(network)
    circuit = None if probe is None else Circuit(network, probe)
    if chip and circuit is None:
        raise ModelError(f"{source.label}: has inputs of a free size; give one with --input-shape")
    if circuit is not None:
        result |= {"chip": fit.verdict(circuit, chip)} if chip else {}
        if "spiking_share" not in result:
            result["spiking_share"] = CostModel(circuit).spiking_share
        names = [*(layer.name for layer in network.layers), "(outputs)"]
        needs = zip(names, resources(circuit), strict=True)
        result["resources"] = [{"name": name, **entry} for name, entry in needs]
    if (dense := dense_in_event_engine(network, circuit)) is not None:
        result["dense_in_event_engine"] = [op.name for op in dense]
    return result


def _listed(layer: Layer) -> dict[str, Any]:
    return {
        k: x for k, x in vars(layer).items() if k != "spike_value" and (k != "membrane_bits" or x)
    }


def _ports(inputs: Sequence[Port], outputs: Sequence[Port]) -> dict[str, Any]:
    return {
        key: [
            {"name": p.name, "type": p.dtype.name, "shape": p.shape and list(p.shape)}
            for p in ports
        ]
        for key, ports in (("inputs", inputs), ("outputs", outputs))
    }
