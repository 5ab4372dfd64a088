"""Accuracy and cost over a data set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from na_compiler.choices import AUTO
from na_compiler.data import Data, DataLike, Dataset
from na_compiler.errors import DataError, ModelError
from na_compiler.evaluation.ann import Ann
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.evaluation.shards import shards
from na_compiler.evaluation.tally import Tally, scores
from na_compiler.files import PathLike, guarding_inputs
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.metrics.points import stand_ins, with_outputs
from na_compiler.runtime.costs import neurobench as bench
from na_compiler.runtime.costs.hardware import ADD_PJ, BUILT_IN, MAC_PJ, Hardware, int8_mac_pj
from na_compiler.runtime.costs.model import Cost, latency
from na_compiler.spiking.network import is_compiled

_COUNTS = ("spikes", "synaptic_operations", "neuron_updates", "multiply_accumulates", "energy_pj")


@guarding_inputs()
def evaluate(
    model: ModelLike,
    data: DataLike,
    timesteps: int | str | Sequence[int | str] = (),
    *,
    ann: ModelLike | None = None,
    engine: str = "auto",
    threads: int | None = None,
    device: str = "cpu",
    early_exit: float | None = None,
    scheduler: str | None = None,
    add_pj: float = ADD_PJ,
    mac_pj: float = MAC_PJ,
    hardware: PathLike = BUILT_IN[0],
    stream: bool = False,
    neurobench: bool = False,
    progress: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    """What `na-compile eval --json` prints, for a spiking model or an ANN.

    With `ann`, the outputs are also compared with that model's, which needs no labels. `reading`
    takes the fields of `Data`, such as `labels`.
    """
    steps, prices = (
        np.atleast_1d(np.array(timesteps, object)).tolist(),
        Hardware.of(hardware, add_pj, mac_pj),
    )
    settings = Settings(
        steps,
        engine,
        threads,
        device,
        early_exit,
        scheduler,
        True,
        stream=stream,
        neurobench=neurobench,
        hardware=prices,
    )
    spiking, source = comparable(model, ann)
    runner = Runner(spiking, settings)
    return measure(runner, runner.open(Data.of(data, **reading)).labelled(), source, progress)


def comparable(
    model: ModelLike | ModelFile, ann: ModelLike | ModelFile | None
) -> tuple[ModelFile, ModelFile | None]:
    """Both models, with extra outputs in place of those whose length depends on the data."""
    ours = read_model(model)
    if ann is None:
        return ours, None
    more, graph = stand_ins(theirs := read_model(ann)), ours.proto.graph
    made, count = (
        {name for node in graph.node for name in node.output},
        len(theirs.proto.graph.output),
    )
    more = more if is_compiled(ours) and all(info.name in made for info in more) else []
    return with_outputs(ours, more, count), with_outputs(theirs, more, count)


def source_runner(runner: Runner, source: ModelFile | None) -> Ann | None:
    ann = None if source is None else Ann(source, runner.settings.threads)
    if ann and [port.name for port in ann.inputs] != [port.name for port in runner.inputs]:
        raise ModelError("--ann has other inputs than the spiking model; give its source")
    return ann


def measure(
    runner: Runner, dataset: Dataset, source: ModelFile | None, progress: bool
) -> dict[str, Any]:
    tally, settings, network = (
        Tally(source or runner.model, dataset),
        runner.settings,
        runner.network,
    )
    for feeds, parts in shards(runner, dataset, progress, source_runner(runner, source)):
        tally.add(feeds, parts)
        if not tally.labelled and source is None and not (network and settings.stream):
            lacks = "has no labels; give them with --labels FILE"
            if dataset.truth is not None:
                lacks = "has no targets for an output of values; score it with --task classes"
            raise DataError(
                f"{dataset.label}: {lacks}, or compare with the source model, by --ann MODEL.onnx"
            )
    tally.check_labels()
    result = scores(tally) | ({"taken": dataset.found.choices} if dataset.found.choices else {})
    if network is None:
        return result
    keys, first, hardware = (
        {str(t): t for t in runner.keys},
        tally.cost(runner.keys[0]),
        settings.hardware,
    )
    if settings.early_exit is not None or AUTO in keys:
        result["mean_timesteps"] = {k: tally.sums[t]["steps"] / tally.done for k, t in keys.items()}
    if settings.stream:
        result["frames"] = {key: dict(tally.frames[t]) for key, t in keys.items()}
    if settings.neurobench:
        result["neurobench"] = {
            k: bench.figures(network, tally.neurobench[t], tally.done) for k, t in keys.items()
        }
    products = round(first.ann_multiply_accumulates)
    return result | {
        "engine": runner.engine,
        "coding": network.coding.name,
        "latency": {
            key: latency(network, t if isinstance(t, int) else network.timesteps)
            for key, t in keys.items()
        },
        "cost": {key: _listed(tally.cost(t)) for key, t in keys.items()},
        "ann_cost": {"multiply_accumulates": products, "energy_pj": first.ann_energy_pj},
        "sparse_ann_cost": runner.sparse_ann_cost(dataset, products),
        "int8_ann_cost": {"mac_pj": int8_mac_pj(), "energy_pj": products * int8_mac_pj()},
        "energy_constants": {
            "add_pj": hardware.floats.add,
            "mac_pj": hardware.floats.multiply_accumulate,
        },
        "hardware": {"name": hardware.name, "description": hardware.description},
    }


def _listed(cost: Cost) -> dict[str, float | None]:
    keys = [
        *_COUNTS,
        *(["float_operations"] if cost.float_operations else []),
        "spikes_per_synapse",
        "break_even",
    ]
    return {key: getattr(cost, key) for key in keys}
