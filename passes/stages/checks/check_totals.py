"""Hold the graded network against the denoised source on probe inputs. Nothing is changed.

It runs two steps with ideal neurons, which send a third of the source's value and then the rest.
By then every total must be the source's. As in the other self-check, the source's value is carried
on after each comparison, so the first layer that differs is the one at fault.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from na_compiler.graphs.oplist import Arrays, Op, last_uses
from na_compiler.passes.analysis.checking import Source, evaluate, expect, probes
from na_compiler.passes.analysis.graph import Compilation, Reference, Snapshot
from na_compiler.passes.analysis.states import SplitByTime, WithExpectedOutputs
from na_compiler.passes.stages.checks.check_emitted import has_quantizers
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.neuron import DOMAIN


def check_totals(timed: SplitByTime) -> WithExpectedOutputs:
    c, network = timed.compilation, timed.network
    with np.errstate(all="ignore"):
        (probe, wanted), *_ = ((probe, _compare(c, network, probe)) for probe in probes(c))
    # The source's weights are no longer needed, and the file is about to take their room.
    c.reference, c.source = Reference(Snapshot([], {}, [])), replace(c.source, weights={})
    return WithExpectedOutputs(c, network, probe, [] if has_quantizers(network) else wanted)


def _compare(c: Compilation, network: Network, probe: Arrays) -> list[np.ndarray]:
    source, values = Source(c, network.ops, probe), network.constants | probe
    entries = {node.name: node.attrs["layer"].entry for node in c.neurons()}
    keep = {*network.carried.values(), *network.readouts.values(), *(p.name for p in c.outputs)}

    def fire(op: Op, last: bool) -> list[np.ndarray]:
        x, sent, threshold, _ = (values[name] for name in op.inputs)
        wanted = source[entries[op.name]]
        if last:
            expect(x, wanted, f"layer '{op.name}'")
        spike = (wanted - sent) / threshold / np.float32(1 if last else 3)
        return [spike, sent + spike * threshold]

    def run(ops: list[Op], last: bool, drops: bool = False) -> None:
        written = {name for op in ops for name in op.outputs} - keep if drops else set()
        for op, spent in zip(ops, last_uses(ops), strict=True):
            inputs = [values.get(name) for name in op.inputs]
            if op.domain == DOMAIN:
                results = fire(op, last)
            else:
                results = evaluate(c, op, source.checked(op, inputs) if last else inputs)
            values.update(zip(op.outputs, results, strict=True))
            for name in written.intersection(spent):
                del values[name]

    run(network.once, last=True)
    run(network.step, last=False, drops=True)
    values |= {old: values[new] for old, new in network.carried.items()}
    run(network.step, last=True, drops=True)
    values |= {mean: values[name] for mean, name in network.readouts.items()}
    run(network.tail, last=True)
    for port, original in zip(c.outputs, source.outputs, strict=True):
        expect(values[port.name], source[original], f"output '{port.name}'")
    return [source[name] for name in source.outputs]
