"""Run the compiled file itself in ONNX Runtime, and hold it against the graph. Nothing is changed.

Its neurons are swapped for ideal ones, which pass on their input at once and so cannot flip at a
tie. The file must then compute the graph's function, which tests all that time has added to it:
the split into parts, the loop, the readouts and the tail.
"""

from __future__ import annotations

import numpy as np
import onnx.parser

from na_compiler.errors import ModelError, brief
from na_compiler.graphs.modelfile import graph_alone, stored_weights
from na_compiler.graphs.oplist import Arrays, Op, Port
from na_compiler.metrics.points import after_selection
from na_compiler.operators.sessions import open_model
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.checking import differs, expect, probes, run_ops
from na_compiler.passes.analysis.graph import NEURONS, Compilation
from na_compiler.passes.analysis.states import Emitted
from na_compiler.spiking.network import TIMESTEPS, Network
from na_compiler.spiking.neurons.neuron import DOMAIN
from na_compiler.spiking.options import SEQUENCE
from na_compiler.spiking.reader import read_network

_STEPS, _MOST_UNROLLED = 2, 16
_ROUNDED = 30
"""The factor on the tolerance if the file still holds a quantizer."""


def with_ideal_neurons(c: Compilation) -> tuple[Arrays, list[np.ndarray]]:
    """Add a probe input, and the outputs that a binary network's folded graph gives for it."""
    graph, probe = c.snapshot(), next(probes(c))
    if c.options.weight_bits:
        return probe, []
    zero, one = c.names("zero"), c.names("one")
    ops = [
        Op("Clip", [*op.inputs, zero, one], op.outputs) if op.type == NEURONS else op
        for op in graph.ops
    ]
    bounds = {zero: np.zeros((), np.float32), one: np.array(c.options.max_spikes, np.float32)}
    return probe, run_ops(c, ops, graph.constants | bounds | probe, graph.outputs)


def check_emitted(emitted: Emitted) -> None:
    c, network, probe, wanted = emitted.compilation, emitted.network, emitted.probe, emitted.wanted
    file = graph_alone(emitted.model)
    stored_neurons = read_network(file).neurons
    if [[*op.inputs] for op in stored_neurons] != [[*op.inputs] for op in network.neurons]:
        raise differs("the neurons' state", np.inf)
    weights = {}
    for tensor in stored_weights(emitted.model):  # Compared and shared, so that no copy stays.
        stored, ours = onnx.numpy_helper.to_array(tensor), network.constants.get(tensor.name)
        if ours is not None and stored.tobytes() != ours.tobytes() and stored.dtype != object:
            raise differs(f"the stored '{tensor.name}'", np.inf)
        weights[tensor.name] = stored if ours is None else ours
    if weights.get(TIMESTEPS, network.timesteps) != c.options.nominal_timesteps:
        raise differs("T", np.inf)
    rounds = has_quantizers(network)
    if c.options.form == "unrolled" and network.timesteps > _MOST_UNROLLED:
        return  # It would take long to load, and each further step is a copy.
    if not wanted or network.weight_bits:
        return  # A tie in one quantizer would spread through all later ones.
    if c.options.form == "loop":
        probe = probe | {TIMESTEPS: np.array(_STEPS)} if c.options.timesteps == "input" else probe
        weights |= {TIMESTEPS: np.array(_STEPS)} if TIMESTEPS in weights else {}
    for function in file.proto.functions:
        if function.domain == DOMAIN:
            del function.node[:]
            body = f"g () => () {{ {network.neuron.ideal()} }}"
            function.node.extend(onnx.parser.parse_graph(body).node)
    later = {name: np.zeros_like(x) for name, x in probe.items()} if c.options.events else probe
    if c.options.form == SEQUENCE:
        probe = {name: np.stack([x, later[name]], 1) for name, x in probe.items()}
    extra = [Port.from_proto(info) for info in file.proto.graph.input if info.name not in probe]
    state = {p.name: np.zeros(_sizes(p), p.dtype) for p in extra}
    session = open_model(file.proto, weights, arena=False, as_written=True)
    for _ in range(2 if state else 1):
        try:
            results = session.run(None, probe | state)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise ModelError(
                f"self-check failed: the compiled file does not run ({brief(error)}); "
                "nothing was written, so please report this with the model"
            ) from error
        probe, state = later, dict(zip(state, results[len(wanted) :], strict=True))
    uneven = after_selection([*network.step, *_means(network), *network.tail])
    for port, got, theirs in zip(c.outputs, results, wanted, strict=False):
        if theirs.dtype.kind == "f" and port.name not in uneven:
            what = f"output '{port.name}' of the compiled file"
            expect(got, theirs, what, slack=_ROUNDED if rounds else 5, ties=0.05 * rounds)


def has_quantizers(network: Network) -> bool:
    return any(operator(op.type).rounds and op.type != "Cast" for op in network.ops)


def _means(network: Network) -> list[Op]:
    return [Op("Identity", [x], [mean]) for mean, x in network.readouts.items()]


def _sizes(port: Port) -> list[int]:
    return [d if isinstance(d, int) else 1 for d in port.shape or ()]
