"""One timestep of a graded network as stages: neurons, layers that spikes drive, and the rest."""

from __future__ import annotations

from dataclasses import dataclass

from na_compiler.circuits.graded import recomputed_products, spike_driven
from na_compiler.graphs.oplist import Op, free_inputs
from na_compiler.operators.probe import Probe
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.neuron import DOMAIN
from na_compiler.spiking.neurons.totals import RUNNING_TOTAL


@dataclass(eq=False)
class Fire:
    neuron: Op
    axis: int | None = None
    """The axis of channels that its layers sum over, if any of them has a kernel."""


@dataclass(eq=False)
class Send:
    source: Fire
    layer: Op
    total: Op


@dataclass(eq=False)
class Dense:
    ops: list[Op]


@dataclass(eq=False)
class Pointwise:
    """Ops that take each element for itself, with constants that are the same for all pixels."""

    ops: list[Op]
    axis: int
    outputs: list[str]


@dataclass(eq=False)
class MaxPool:
    op: Op


Stage = Fire | Send | Dense | Pointwise | MaxPool
_POINTWISE = {"Add": 2, "Sub": 2, "Mul": 2, "Div": 2, "Relu": 1, "Round": 1, "Clip": 3}
"""The elementwise operators that have a kernel, and the number of inputs of each."""


def plan(network: Network) -> list[Stage]:
    step, driven = recomputed_products(network), spike_driven(network)
    totals = {op.inputs[0]: op for op in step if op.type == RUNNING_TOTAL.name}
    fires = {op.output: Fire(op) for op in network.neurons}
    stages: list[Stage] = []
    taken: set[Op] = set()
    for op in step:
        if op.domain == DOMAIN:
            stages.append(fires[op.output])
        elif op in driven and op.inputs[0] in fires and _has_kernel(op):
            source = fires[op.inputs[0]]
            source.axis = 1 if op.type == "Conv" else -1
            stages.append(Send(source, op, totals[op.output]))
            taken.add(totals[op.output])
        elif op not in taken:
            _add_dense(stages, op)
    return stages


def with_kernels_between(stages: list[Stage], network: Network, probe: Probe) -> list[Stage]:
    """Replace each dense stage that reads a layer's totals by kernels, if all its ops have one."""
    axes: dict[str, int] = {}
    found: list[Stage] = []
    for stage in stages:
        if isinstance(stage, Send):
            axes[stage.total.output] = stage.source.axis or 1
        found += (isinstance(stage, Dense) and _kernels(stage.ops, axes, network, probe)) or [stage]
    later = set(network.readouts.values())
    for stage in reversed(found):
        if isinstance(stage, Pointwise):
            stage.outputs = [op.output for op in stage.ops if op.output in later]
        later.update(reads(stage))
    return found


def reads(stage: Stage) -> list[str]:
    if isinstance(stage, (Dense, Pointwise)):
        return free_inputs(stage.ops)
    if isinstance(stage, Send):
        return []
    return [(stage.neuron if isinstance(stage, Fire) else stage.op).inputs[0]]


def _kernels(ops: list[Op], axes: dict[str, int], network: Network, probe: Probe) -> list[Stage]:
    stages: list[Stage] = []
    known, shapes = dict(axes), probe.shapes
    for op in ops:
        axis, shape = next((known[t] for t in op.inputs if t in known), None), shapes[op.output]
        if axis is None or op.domain or len(op.outputs) > 1:
            return []
        if op.type == "MaxPool" and axis == 1:
            stages.append(MaxPool(op))
        elif len(op.inputs) == _POINTWISE.get(op.type) and all(
            _fits(t, shape, axis, network, probe) for t in op.inputs
        ):
            last = stages[-1] if stages else None
            if isinstance(last, Pointwise) and last.ops[-1].output in op.inputs:
                last.ops.append(op)
            else:
                stages.append(Pointwise([op], axis, []))
        else:
            return []
        known[op.output] = axis
    axes |= known
    return stages


def _fits(name: str, shape: tuple[int, ...], axis: int, network: Network, probe: Probe) -> bool:
    if name not in network.constants:
        return probe.shapes.get(name) == shape
    array = network.constants[name]
    return array.size == ((1,) * len(shape) + array.shape)[-len(shape) :][axis]


def _has_kernel(layer: Op) -> bool:
    return layer.type != "ConvTranspose" and layer.attrs.get("group", 1) == 1


def _add_dense(stages: list[Stage], op: Op) -> None:
    last = stages[-1] if stages else None
    if isinstance(last, Dense):
        last.ops.append(op)
    else:
        stages.append(Dense([op]))


def dense_ops(stages: list[Stage]) -> list[Op]:
    return [op for stage in stages if isinstance(stage, Dense) for op in stage.ops]


def describe(stages: list[Stage]) -> list[str]:
    lines = []
    for stage in stages:
        if isinstance(stage, Dense):
            lines += [f"{op}: dense" for op in stage.ops]
        elif isinstance(stage, (Pointwise, MaxPool)):
            ops = stage.ops if isinstance(stage, Pointwise) else [stage.op]
            lines += [f"{op}: on the pixels that changed" for op in ops]
        elif isinstance(stage, Send):
            lines.append(f"{stage.layer}: event-driven")
    return lines
