"""What feeds what in a circuit: fan-in, fan-out and depth."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from na_compiler.circuits.parts import Opaque, Part, Population
from na_compiler.graphs.oplist import Arrays, Op
from na_compiler.operators import work
from na_compiler.operators.entry import Kind
from na_compiler.operators.fan_out import reach
from na_compiler.operators.probe import Probe
from na_compiler.operators.table import operator
from na_compiler.spiking.network import Network


def layers_between(parts: Sequence[Part]) -> tuple[dict[Part, list[Op]], dict[Op, set[Population]]]:
    """The layers that each part drives, and the populations that each layer feeds."""
    reached: dict[str, set[Op | Population]] = defaultdict(set)
    driven: dict[Part, list[Op]] = {}
    fed: dict[Op, set[Population]] = {}
    for part in reversed(parts):
        after = set[Op | Population]().union(*(reached[name] for name in part.outputs))
        driven[part] = sorted((each for each in after if isinstance(each, Op)), key=str)
        after = {part} if isinstance(part, Population) else after
        for name, layer in part.links:
            reached[name] |= {layer} if layer else after
            if layer:
                fed[layer] = {each for each in after if isinstance(each, Population)}
    return driven, fed


def feeders(parts: Sequence[Part]) -> dict[Part, set[Population]]:
    """For each part, the populations whose spikes reach it without passing other neurons."""
    behind: dict[str, set[Population]] = defaultdict(set)
    found: dict[Part, set[Population]] = {}
    for part in parts:
        found[part] = set[Population]().union(*(behind[name] for name in part.inputs))
        behind |= dict.fromkeys(
            part.outputs, {part} if isinstance(part, Population) else found[part]
        )
    return found


def analog_layers(parts: Sequence[Part]) -> list[Op]:
    """The layers that follow another layer with no neurons between, and so see no spikes."""
    analog: set[str] = set()
    found: dict[Op, None] = {}
    for part in parts:
        found |= {layer: None for name, layer in part.links if layer and name in analog}
        if not isinstance(part, Population) and any(
            layer or name in analog for name, layer in part.links
        ):
            analog.update(part.outputs)
    return list(found)


def additions(
    network: Network,
    probe: Probe,
    parts: Sequence[Part],
    layers: Collection[Op],
    readouts: Iterable[str] = (),
) -> Arrays:
    """For each element of the tensors that `parts` read, the additions that a spike there causes.

    It causes one for each synapse of `layers` that it reaches through wiring, and one for each
    neuron or readout that it reaches through wiring alone, as on a shortcut.
    """
    caused: Arrays = {}

    def add(name: str, amount: np.ndarray | float) -> None:
        caused[name] = caused.get(name, 0) + np.broadcast_to(amount, probe.shapes[name])

    def through(op: Op) -> None:
        passes = operator(op.type).kind not in (Kind.SHAPE, Kind.WEIGHTS)
        for i, name in enumerate(op.inputs):
            if not name or name in network.constants or (i and probe.dtypes[name].kind != "f"):
                continue
            if op in layers:
                add(name, work.connections(op, i, probe.shapes))
            elif passes and caused.keys() & op.outputs:
                after = [caused.get(t, np.zeros(probe.shapes[t])) for t in op.outputs]
                add(name, reach(op, i, after, probe.shapes, network.constants, network.opset))

    for name in readouts:
        add(name, 1.0)
    for part in reversed(parts):
        if isinstance(part, Opaque):
            for op in reversed(part.ops):
                through(op)
            continue
        later = caused.get(part.tensor)
        for p in part.projections:
            if p.layer in layers or (p.layer is None and isinstance(part, Population)):
                amounts = p.summed_over_targets(1)
            elif p.layer is None and later is not None:
                amounts = p.summed_over_targets(part.layout.to_maps(later[:1])[0])
            else:
                continue
            source = p.source.tensor
            add(source, p.source.layout.to_tensor(amounts[None], probe.shapes[source]))
    return caused


def fan_ins(network: Network, probe: Probe, parts: Sequence[Part]) -> dict[str, int]:
    """For each tensor that `parts` compute, the most inputs that one of its elements adds up.

    A layer counts the products in one of its sums. Wiring counts the inputs of all that it reads.
    """
    found: dict[str, int] = {}
    spikes = {op.output for op in network.neurons}

    def behind(name: str) -> int:
        name = network.readouts.get(name, name)
        return 0 if name in network.constants else 1 if name in spikes else found.get(name, 1)

    for part in parts:
        if isinstance(part, Opaque):
            op, inputs = part.ops[0], list(map(behind, part.inputs))
            most = sum(inputs) if operator(op.type).kind is Kind.SUM else max([0, *inputs])
            most = work.fan_in(op, probe.shapes) if work.is_product(op) else most
        else:
            by_channel = np.zeros(part.shape[0], int)
            for p in part.projections:
                picked = (p.picks >= 0).reshape(len(p.picks), -1).any(1).reshape(p.groups, -1)
                each = math.prod(p.window.kernel) * (1 if p.layer else behind(p.source.tensor))
                by_channel += picked.sum(1).repeat(part.shape[0] // p.groups) * each
            most = int(by_channel.max())
        found |= dict.fromkeys(part.outputs, most)
    return found | {mean: behind(mean) for mean in network.readouts}


def longest_path(network: Network, lengths: Mapping[Op, int]) -> int:
    """The largest sum of `lengths` along a path through the layers. It needs no shapes."""
    reached: dict[str, int] = {}
    for op in network.step:
        total = max((reached.get(name, 0) for name in op.inputs), default=0) + lengths.get(op, 0)
        reached.update(dict.fromkeys(op.outputs, total))
    return max(reached.values())
