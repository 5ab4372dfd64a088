"""The counts of NeuroBench (Yik et al., 2025), by stepping through the network in NumPy."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op, fixed_batch, last_uses, padded_batches
from na_compiler.operators import execute
from na_compiler.operators.work import is_product
from na_compiler.runtime.sequences import as_given, frame
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.neuron import DOMAIN


def count(network: Network, feeds: Arrays, steps: int, sequence: bool = False) -> Counter[str]:
    """NeuroBench's counts, summed over the samples. Inputs of only -1, 0 and 1 count as
    accumulates."""
    sums, fixed = Counter[str](), fixed_batch(network.inputs)
    keep = {*network.carried.values(), *network.readouts.values()}

    def run(ops: list[Op], values: Arrays, drops: bool = False) -> None:
        made = {name for op in ops for name in op.outputs} - keep if drops else set()
        for op, spent in zip(ops, last_uses(ops), strict=True):
            inputs: list[Any] = [values.get(name) for name in op.inputs]
            values.update(zip(op.outputs, execute.evaluate(op, inputs, network.opset), strict=True))
            if op.domain == DOMAIN:
                sums.update(
                    activations=values[op.output].size, silent=(values[op.output] == 0).sum()
                )
            elif is_product(op):
                sums.update(_operations(op, inputs[:2], network))
            for name in made.intersection(spent):
                del values[name]

    for row in range(len(next(iter(feeds.values())))):
        one, _ = next(
            padded_batches({name: x[row : row + 1] for name, x in feeds.items()}, 1, fixed)
        )
        values, one = dict(network.constants), as_given(network, one) if sequence else one
        for t in range(steps):
            if sequence or not t:
                values |= frame(one, t) if sequence else one
                run(network.once, values)
            run(network.step, values, drops=True)
            values |= {old: values[new] for old, new in network.carried.items()}
        values |= {mean: values[name] for mean, name in network.readouts.items()}
        run(network.tail if any(map(is_product, network.tail)) else [], values)
    return Counter({key: number / (fixed or 1) for key, number in sums.items()})


def _operations(op: Op, operands: list[np.ndarray], network: Network) -> dict[str, Any]:
    attrs = {key: value for key, value in op.attrs.items() if key != "alpha"}

    def products(masks: list[np.ndarray]) -> float:
        given: list[Any] = [mask.astype(np.float32) for mask in masks]
        (y,) = execute.evaluate(
            replace(op, inputs=op.inputs[:2], attrs=attrs), given, network.opset
        )
        return float(y.sum(dtype=np.float64))

    varying = (
        x for name, x in zip(op.inputs, operands, strict=False) if name not in network.constants
    )
    binary = all(np.isin(x, (-1, 0, 1)).all() for x in varying)
    kind = "effective_accumulates" if binary else "effective_multiply_accumulates"
    return {
        kind: products([x != 0 for x in operands]),
        "dense_operations": products(list(map(np.ones_like, operands))),
    }


def figures(network: Network, sums: Counter[str], samples: int) -> dict[str, float]:
    """NeuroBench's figures for one sample. The footprint is that of the constants as float32."""
    names = {name for op in network.ops if is_product(op) for name in op.inputs[:2]}
    weights = [network.constants[name] for name in names & set(network.constants)]
    kinds = ("effective_accumulates", "effective_multiply_accumulates", "dense_operations")
    return {kind: sums[kind] / samples for kind in kinds} | {
        "activation_sparsity": sums["silent"] / sums["activations"],
        "connection_sparsity": sum(int((w == 0).sum()) for w in weights)
        / max(sum(w.size for w in weights), 1),
        "footprint_bytes": sum(x.nbytes for x in network.constants.values() if x.dtype.kind == "f"),
    }
