"""f(sum of the frames)  ->  neurons whose spike counts, over all frames, are f's activations

A linear layer of a sum is the sum of that layer on each frame. So the frames can come one by one,
as long as each bias is added only once.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError
from na_compiler.graphs.oplist import Arrays, needed
from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.checking import probes, run_ops
from na_compiler.passes.analysis.graph import (
    FINE_LEVELS,
    Compilation,
    describe,
    downstream,
    example_shape,
    has_weights,
    kind,
    producer,
    upstream,
    value,
)
from na_compiler.passes.analysis.timing import Timing
from na_compiler.passes.fitting.outliers import without_outliers
from na_compiler.passes.fitting.segments import Segments, in_batches
from na_compiler.passes.fitting.step_search import counting_step
from na_compiler.passes.stages.binary.fold_thresholds import summarise
from na_compiler.spiking.network import trained_for

_SPIKES, _OUTPUT_SPIKES = 10, 20
"""The spikes in a recording that a large activation gets. With fewer, rounding costs more, and with
more, the spikes that later events should have cancelled."""
_SAMPLES, _VALUES = 256, 2**16


def fire_before_pools(c: Compilation) -> None:
    """ReLU(MaxPool(x)) becomes MaxPool(ReLU(x)), so that the pool gets spikes and not frames."""
    for pool in [node for node in c.graph.nodes if node.op == "MaxPool" and len(node.outputs) == 1]:
        relu, x = c.only_reader(pool.outputs[0]), pool.inputs[0]
        if relu is not None and relu.op == "Relu":
            pool.inputs[0] = c.add("Relu", [x], x, f"{relu.name}/first")
            c.replace(relu.outputs[0], pool.outputs[0])
    c.tidy()


def fire_outputs(c: Compilation) -> None:
    """Put a ReLU after the last layers, for a chip that gives out only spikes."""
    if not c.request.takes_float or "chip" in trained_for(c.source):
        return
    inner = upstream(c.graph.nodes, has_weights)
    for last in [n for n in c.graph.nodes if has_weights(n) and n.outputs[0].name not in inner]:
        y = last.outputs[0]
        while (bias := c.only_reader(y)) is not None and bias.op in ("Add", "BatchNormalization"):
            y = bias.outputs[0]
        if bias is None or bias.op != "Relu":
            c.replace(y, c.add("Relu", [y], y, f"{last.name}/fires"))
            c.changes.append(f"'{last.name}' fires too, so its outputs below 0 become 0")
    c.tidy()


def calibrate_counts(c: Compilation) -> None:
    """One spike is one level of a quantizer. A ReLU gets its levels from the data."""
    layers = [node.attrs["layer"] for node in c.neurons()]
    is_trained = trained_for(c.source).get("events")
    open_ = [i for i, x in enumerate(layers) if not x.levels or x.levels >= FINE_LEVELS]
    open_ = [i for i in open_ if not (is_trained and layers[i].levels)]
    if open_ and c.request.calibration is not None:
        segments, hidden = Segments(c, []), upstream(c.graph.nodes, has_weights)

        def positive(feeds: Arrays) -> list[np.ndarray]:
            values, found = dict(feeds), []
            for i, x in segments.walk(values):
                values[segments.layers[i].output] = y = layers[i].expected(x)
                active = np.minimum(x, layers[i].ceiling)[y > 0]
                found.append(active[:: -(-active.size // _VALUES) or 1])
            return found

        samples = without_outliers(c, c.fitted(c.request.calibration).evenly(_SAMPLES))
        seen = list(zip(*in_batches(c, samples, positive, "calibrating"), strict=True))
        for i in open_:
            layer = layers[i]
            layer.levels = _SPIKES if segments.layers[i].output in hidden else _OUTPUT_SPIKES
            layer.step = counting_step(np.concatenate(seen[i]), layer.levels)
            layer.calibrated = True
        c.changes.append(f"calibrated {len(open_)} layer(s) on {len(samples)} recordings")
    for layer in layers:
        layer.burst = layer.levels


def charge_biases_once(c: Compilation) -> None:
    """Move each bias into its neurons' start, or for a readout into the tail."""
    timing = Timing(c)
    tail = {node.name for node in timing.tail}
    read = [*(t for node in timing.tail for t in node.inputs), *c.graph.outputs]
    made = {t.name: t for t in read if (node := producer(t)) is None or node.name not in tail}
    floats = [t for t in made.values() if isinstance(t, gs.Variable) and t.dtype == np.float32]
    if unspiked := [t for t in floats if t.name not in timing.spiking]:
        raise ModelError(
            f"'{unspiked[0].name}' reaches an output without passing a neuron, so it cannot be "
            "summed over frames of events; remove that path"
        )
    ends = [*(node.inputs[0] for node in c.neurons()), *floats]
    first, second = _probe(c, 0), _probe(c, 1)
    both = {name: x + second[name] for name, x in first.items()}
    offsets, wanted = _run(c, ends, {name: 0 * x for name, x in first.items()}), _run(c, ends, both)
    for node in (*timing.once, *timing.step):
        if is_layer(node):
            node.inputs = node.inputs[:2]
        elif node.op == "Add" and value(node, 1) is not None and _keeps_shape(node):
            node.op, node.inputs = "Identity", node.inputs[:1]
    # A max-pool on spikes takes running totals, so only what comes before all neurons must add up.
    parts = zip(_run(c, ends, first), _run(c, ends, second), _run(c, ends, both), strict=True)
    for end, offset, whole, (a, b, joined) in zip(ends, offsets, wanted, parts, strict=True):
        found = joined if end.name in timing.spiking else a + b
        if not np.allclose(found + offset, whole, 1e-3, 1e-3 * np.abs(whole).max()):
            raise ModelError(_not_additive(c, end, timing))
    biases = [summarise(offset, end) for end, offset in zip(ends, offsets, strict=True)]
    for i, (end, bias) in enumerate(zip(ends, biases, strict=True)):
        if bias is None:
            raise ModelError(f"the bias of '{end.name}' varies by place; give --input-shape")
        if bias.any() and i < len(c.neurons()):
            layer = c.neurons()[i].attrs["layer"]
            layer.start = layer.start + bias
        elif bias.any():
            _add_in_tail(c, end, bias, tail)
    for node in (node for node in c.graph.nodes if node.op == "Identity"):
        c.replace(node.outputs[0], node.inputs[0])
    c.tidy()


def _keeps_shape(node: gs.Node) -> bool:
    return node.outputs[0].dtype == np.float32 and node.inputs[0].shape == node.outputs[0].shape


def _probe(c: Compilation, seed: int) -> Arrays:
    """Random counts for the inputs, and for the spikes of every layer."""
    rng, types = np.random.default_rng(seed), next(probes(c))
    tensors = [*c.graph.inputs, *(node.outputs[0] for node in c.neurons())]
    return {
        t.name: rng.poisson(1, example_shape(t)).astype(types.get(t.name, np.float32(0)).dtype)
        for t in tensors
    }


def _run(c: Compilation, ends: list[gs.Tensor], given: Arrays) -> list[np.ndarray]:
    graph, names = c.snapshot(), [tensor.name for tensor in ends]
    return run_ops(c, needed(graph.ops, names, given), graph.constants | given, names)


def _add_in_tail(c: Compilation, readout: gs.Tensor, bias: np.ndarray, tail: set[str]) -> None:
    late, name = [node for node in readout.outputs if node.name in tail], f"{readout.name}/bias"
    biased = c.add("Add", [readout, c.constant(bias, f"{name}/by")], readout, name)
    c.after_mean.add(biased.inputs[0].name)
    for node in late:
        node.inputs = [biased if t is readout else t for t in node.inputs]
    c.graph.outputs = [biased if t is readout else t for t in c.graph.outputs]


def _not_additive(c: Compilation, end: gs.Tensor, timing: Timing) -> str:
    given = {tensor.name for tensor in c.graph.inputs}
    reached = downstream(c.graph.nodes, lambda n: any(t.name in given for t in n.inputs))
    bent = (n for n in timing.once if kind(n) in (Kind.OTHER, Kind.MAX))
    culprit = next((n for n in bent if n.outputs[0].name in reached), None)
    return (
        f"{describe(culprit) if culprit else repr(end.name)} is not linear in the frames, so their "
        "results do not add up to that of their sum; start the source with a layer and a ReLU"
    )
