"""Operation counts against brute force, and top-k against sorting."""

import numpy as np
import pytest
from blocks import ints, pool
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from nets import Net, run_bare

import na_compiler as na
from na_compiler.data.labels.classes import Classes
from na_compiler.evaluation.tasks import CLASSES, Task

# Each maps 4 channels of spikes to a current. A weight of `w(...)` is random, or all ones.
PATHS = {
    "padded": lambda n, x, w: n.op("Conv", x, w(4, 4, 3, 3), pads=[1] * 4),
    "strided": lambda n, x, w: n.op(
        "Conv", x, w(4, 2, 3, 2), strides=[2, 2], pads=[0, 1, 1, 0], group=2
    ),
    "dilated": lambda n, x, w: n.op(
        "Conv", x, w(4, 1, 3, 3), dilations=[2, 2], pads=[2] * 4, group=4
    ),
    "transposed": lambda n, x, w: n.op(
        "ConvTranspose", x, w(4, 4, 3, 3), strides=[2, 2], pads=[1] * 4
    ),
    "skip": lambda n, x, w: n.op("Add", n.op("Conv", x, w(4, 4, 1, 1)), x),
    "pooled": lambda n, x, w: n.op(
        "Conv", n.op("Mul", pool(n, x), 4.0), w(4, 4, 3, 3), pads=[1] * 4
    ),
    "sliced": lambda n, x, w: n.op(
        "Pad",
        n.op("Slice", x, ints(0, 0), ints(2, 9), ints(1, 2), ints(1, 2)),
        ints(0, 2, 0, 0, 0, 0, 0, 0),
    ),
}


@pytest.mark.parametrize("correction", ["none", "negative", "exact"])
@pytest.mark.parametrize("path", PATHS)
def test_counts(path, correction):
    net = Net((2, 5, 6))
    a = net.quant(net.conv("x", 2, 4, pads=[0, 1, 2, 1]), name="a")
    b = net.quant(PATHS[path](net, a, lambda *shape: net.random(*shape) * 0.5 + 0.1), name="b")
    snn, feeds = (
        na.compile(net.model(net.head(b, 4, classes=3)), 4, correction=correction),
        net.feeds(6),
    )
    spikes = {name: np.abs(x) for name, x in na.Simulator(snn).record(feeds).spikes.items()}
    # With weights of one, the outputs of a path add up to the additions that it makes.
    ones = Net((4, 5, 6))
    (reached,) = run_bare(
        ones.model(PATHS[path](ones, "x", lambda *shape: np.ones(shape))), {"x": spikes["a"].sum(0)}
    )
    operations = (reached.sum() + 3 * spikes["b"].sum()) / 6
    taps = sum(0 <= y + i < 5 and 0 <= x + j - 1 < 6 for y, x, i, j in np.ndindex(5, 6, 3, 3))
    updates = 4 * (spikes["a"][0, 0].size + spikes["b"][0, 0].size)
    for engine in ("numpy", "ort", "event"):
        result = na.evaluate(
            snn, feeds | {"labels": np.zeros(6)}, engine=engine, add_pj=2, mac_pj=7
        )
        cost, synapses = result["cost"]["4"], result["ann_cost"]["multiply_accumulates"] - taps * 8
        assert cost.pop("spikes_per_synapse") == pytest.approx(operations / synapses)
        assert cost.pop("break_even") == pytest.approx(max(7 / 2 - updates / synapses, 0))
        assert cost == pytest.approx(
            {
                "spikes": (spikes["a"].sum() + spikes["b"].sum()) / 6,
                "synaptic_operations": operations,
                "neuron_updates": updates,
                "multiply_accumulates": taps * 2 * 4,
                "energy_pj": 2 * (operations + updates) + 7 * taps * 2 * 4,
            }
        )


def test_the_ann_costs_a_multiply_accumulate_a_weight():
    net = Net((5,))
    snn = na.compile(net.model(net.dense(net.quant(net.dense("x", 5, 7)), 7, 3)))
    cost = na.evaluate(snn, net.feeds() | {"labels": np.zeros(16)})["ann_cost"]
    assert cost == pytest.approx({"multiply_accumulates": 56, "energy_pj": 56 * 4.6})


@given(
    arrays(np.int8, (12, 8), elements=st.integers(-3, 3)),
    arrays(np.int64, 12, elements=st.integers(0, 7)),
)
def test_top_1_and_top_5(scores, labels):
    order = np.argsort(-scores, 1, kind="stable")
    task = Task(CLASSES, labels=Classes(labels), size=scores.shape[1])
    sums = task.score(scores, {}, None, slice(None))
    assert [sums["right"], sums["top5"]] == [
        (order[:, :k] == labels[:, None]).sum() for k in (1, 5)
    ]
