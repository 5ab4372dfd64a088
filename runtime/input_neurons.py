"""W x, in full for each frame  ->  total(W threshold neurons(x)),  from the first frame's on

In a stream the shapes are known too, so all that depends on them alone becomes a constant.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from na_compiler.graphs.oplist import Arrays, Names, Op, free_inputs, needed
from na_compiler.operators import execute
from na_compiler.operators.probe import Probe
from na_compiler.operators.work import is_product
from na_compiler.spiking.network import Layer, Network
from na_compiler.spiking.neurons.graded import INTEGER_CHANGE
from na_compiler.spiking.neurons.neuron import is_our_function
from na_compiler.spiking.neurons.totals import RUNNING_TOTAL

_NOISE = 0.1
"""The error that quantizing the input may add to the first neurons, in thresholds. Their own is
0.3."""


def with_known_shapes(network: Network, probe: Probe) -> Network:
    constants = dict(network.constants)

    def folded(ops: list[Op]) -> list[Op]:
        kept = []
        for op in ops:
            inputs = [constants.get(name) for name in op.inputs]
            if op.type in ("Shape", "Size") and not op.domain:
                inputs = [np.broadcast_to(np.float32(0), probe.shapes[op.inputs[0]])]
            if is_our_function(op) or any(
                name and x is None for name, x in zip(op.inputs, inputs, strict=True)
            ):
                kept.append(op)
            else:
                constants.update(
                    zip(op.outputs, execute.evaluate(op, inputs, network.opset), strict=True)
                )
        return kept

    once, step = folded(network.once), folded(network.step)
    return replace(network, constants=constants, once=once, step=step)


def with_input_neurons(network: Network, first: Arrays, probe: Probe) -> tuple[Network, list[Op]]:
    """The network for a stream that starts with `first`, and the layers that now read spikes."""
    late = {*free_inputs(network.tail), *(port.name for port in network.outputs)}
    fixed = set(needed(network.once, late))
    names, constants = Names(probe.shapes), dict(network.constants)
    once, moved, layers, after = [], list[Op](), [], set[str]()
    for op in needed(network.once, [*late, *free_inputs(network.step)]):
        if not after.isdisjoint(op.inputs):
            moved.append(op)
        elif op not in fixed and _takes_spikes(op, constants):
            layers.append(op)
            moved += _spiking(op, network, first, names, constants)
        else:
            once.append(op)
            continue
        after.update(op.outputs)
    added = [
        Layer(op.name, 0, 1, None, None, network.layers[0].membrane_bits)
        for op in moved
        if op.type == INTEGER_CHANGE.name
    ]
    step, described = [*moved, *network.step], [*added, *network.layers]
    return replace(network, constants=constants, once=once, step=step, layers=described), layers


def _takes_spikes(op: Op, constants: Arrays) -> bool:
    if not is_product(op) or any(name and name not in constants for name in op.inputs[1:]):
        return False
    dense = (op.type, dict(op.attrs)) in (("Gemm", {"transB": 1}), ("MatMul", {}))
    return op.type == "Conv" or (dense and constants[op.inputs[1]].ndim == 2)


def _spiking(
    layer: Op, network: Network, first: Arrays, names: Names, constants: Arrays
) -> list[Op]:
    given, source = network.constants | first, layer.inputs[0]
    x, y = execute.run(
        needed(network.once, [layer.output]), given, [source, layer.output], network.opset
    )
    threshold = _threshold(network, given | {source: x}, source)

    def constant(name: str, values: np.ndarray | np.float32 | float) -> str:
        constants[name := names(f"{layer.name}/{name}")] = np.array(values, np.float32)
        return name

    spikes, sent, change, total = (
        names(f"{layer.name}/{t}") for t in ("in", "sent", "change", "sum")
    )
    state = [constant("first", x), constant("threshold", threshold), constant("largest", 0)]
    weight = constant("weight", constants[layer.inputs[1]] * threshold)
    return [
        Op(
            INTEGER_CHANGE.name, [source, *state], [spikes, sent], {}, spikes, INTEGER_CHANGE.domain
        ),
        replace(layer, inputs=[spikes, weight], outputs=[change]),
        Op(
            RUNNING_TOTAL.name,
            [change, constant("start", y)],
            [layer.output, total],
            {},
            total,
            RUNNING_TOTAL.domain,
        ),
    ]


def _threshold(network: Network, given: Arrays, name: str) -> np.float32:
    """The input's threshold, found by adding noise to it and measuring the first neurons'
    response."""
    ops, x = [*network.once, *network.step], given[name]
    trial = np.float32((x.std() or np.abs(x).max() or 1) / 8)
    firsts = [
        n
        for n in network.neurons
        if not any(map(is_our_function, needed(ops, n.inputs[:1], [name])))
    ]
    wanted, noise = (
        [op.inputs[0] for op in firsts],
        np.random.default_rng(0).random(x.shape, np.float32) - 0.5,
    )
    clean, noisy = (
        execute.run(needed(ops, wanted, [name]), given | {name: each}, wanted, network.opset)
        for each in (x, x + trial * noise)
    )
    gaps = (
        (b - a) / network.constants[op.inputs[2]]
        for a, b, op in zip(clean, noisy, firsts, strict=True)
    )
    moved = max((float(np.sqrt(np.mean(np.square(gap)))) for gap in gaps), default=0)
    return trial * np.float32(_NOISE / moved if moved else 1 / 8)
