"""Refuse what cannot spike, and warn of what will not. The graph is not changed.

Afterwards there is at least one layer of neurons, and everything between two layers is linear.
"""

from __future__ import annotations

import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError, warn
from na_compiler.graphs.evaluation_mode import RANDOM
from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.operators.work import hides_weights
from na_compiler.passes.analysis.graph import (
    Compilation,
    describe,
    downstream,
    has_weights,
    kind,
    listed,
    multiply_accumulates,
    to_op,
    upstream,
    variables,
)
from na_compiler.passes.analysis.regions import RegionFinder
from na_compiler.passes.analysis.staircases import Ramp, recognise
from na_compiler.passes.analysis.timing import Timing
from na_compiler.spiking.network import trained_for

_RELUS = ("Relu", "Clip", "Max")
_REMEDIES = "set thresholds from data with --calibrate DATA, or fine-tune with `na-compile train`"
_GRADED = "--coding graded --calibrate DATA takes any operator"
MOSTLY = 0.5
"""The share of the work from which a model counts as mostly spiking."""


def check_spiking(c: Compilation) -> None:
    check_operators(c)
    timing, nodes = Timing(c), c.graph.nodes
    if timing.offenders:
        raise ModelError(_why_not(c, timing.offenders))
    inner = downstream(nodes, has_weights) & upstream(nodes, has_weights)
    hidden = [
        node
        for node in (*timing.once, *timing.tail)
        if kind(node) is Kind.OTHER and node.outputs[0].name in inner
    ]
    if not c.neurons():
        raise ModelError(_why_no_neurons(c, hidden))
    driven = sum(multiply_accumulates(node) for node in timing.driven())
    c.spiking_share = driven / max(sum(map(multiply_accumulates, nodes)), 1)
    if analog := [node for node in hidden if "uantizeLinear" not in node.op]:
        relus = not c.request.takes_float and any(node.op in _RELUS for node in analog)
        warn(
            f"{listed(analog)} will not spike: the layers before the first "
            "neurons and after the last run once, in floating point"
            + ("; --calibrate DATA converts ReLUs there too" if relus else "")
        )
    if not c.request.for_training:
        warn_of_share(c.spiking_share)
    fitted = c.request.data is not None or "reset" in trained_for(c.source)
    if c.options.neuron.firing.reset_to_zero and not fitted and not c.request.for_training:
        warn(
            "a neuron that resets to zero loses charge at every spike, and this model was not made "
            "for that; add --tune DATA, or train it with --reset zero"
        )


def warn_of_share(share: float) -> None:
    if share < MOSTLY:
        warn(
            f"spikes drive only {share:.1%} of this model's work, and the rest stays in "
            "floating point; with --coding graded --calibrate DATA, nearly all of it spikes"
        )


def check_operators(c: Compilation) -> None:
    """Refuse operators that no spike coding can take."""
    if random := [node for node in c.graph.nodes if node.op in RANDOM and not node.domain]:
        raise ModelError(
            f"{listed(random)} is not supported, since its output is random; "
            "export the model in evaluation mode"
        )
    foreign = [node for node in c.graph.nodes if node.domain]
    if unknown := [node for node in foreign if all(t.shape is None for t in node.outputs)]:
        raise ModelError(
            f"{listed(unknown)} is an unknown operator of domain {unknown[0].domain}, which "
            "ONNX Runtime cannot run; export it as standard ONNX operators"
        )


def _why_not(c: Compilation, offenders: list[tuple[gs.Node, str]]) -> str:
    nodes = [node for node, _ in offenders]
    ops = {node.op for node in nodes}
    named = ", ".join(f"{describe(node)} {reason}" for node, reason in offenders[:4])
    named += f", and {len(nodes) - 4} more" if len(nodes) > 4 else ""
    if any(node.name in c.saturating for node in nodes):
        remedy = (
            "this signed quantizer clips, so it is an activation; --coding graded or phase takes it"
        )
    elif any(operator(op).rounds for op in ops):
        remedy = f"binary spikes need s * round(clip(x / s, 0, p)), but {_GRADED}"
    elif not c.request.takes_float and ops <= set(_RELUS):
        remedy = f"these have no quantizer, so {_REMEDIES}"
    else:
        remedy = f"binary spikes need linear layers between ReLUs, but {_GRADED}{_swapping(c)}"
    return f"{len(nodes)} node(s) cannot spike: {named}; {remedy}"


def _why_no_neurons(c: Compilation, hidden: list[gs.Node]) -> str:
    if closed := [node for node in c.graph.nodes if hides_weights(to_op(node))]:
        return (
            f"the activations are inside {listed(closed)}, where no neuron can be put; "
            "with --coding graded --calibrate DATA, the layers around it spike"
        )
    ops = {node.op for node in hidden}
    others = [node for node in hidden if node.op not in _RELUS and "uantizeLinear" not in node.op]
    if (
        not c.request.takes_float
        and not any(operator(op).rounds for op in ops)
        and len(others) <= len(hidden) / 2
        and any(node.op in _RELUS for node in c.graph.nodes)
    ):
        return f"is a float model, with no quantizer between its layers; {_REMEDIES}"
    if not hidden:
        return (
            "has no hidden activation to turn into binary neurons; "
            "--coding graded --calibrate DATA needs none"
        )
    return (
        f"no activation can become binary neurons, which need a ReLU: {listed(others or hidden)}; "
        f"{_GRADED}{_swapping(c)}"
    )


def _swapping(c: Compilation) -> str:
    finder = RegionFinder(c)
    shapes = (s for end in finder.exits() for s in recognise(finder.ending_at(end), c.opset, True))
    swappable = any(isinstance(shape, Ramp) and shape.swapped for shape in shapes)
    advice = (
        ", and `na-compile train --swap-activations` puts quantizers in place of its activations"
    )
    return advice * (swappable and not any(map(_multiplies_activations, c.graph.nodes)))


def _multiplies_activations(node: gs.Node) -> bool:
    return has_weights(node) and len(variables(node)) > 1
