"""Which engine ran, inputs that change, exact sums on a GPU, and threads after an error."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from nets import Net, assert_agree, run_bare, small_model

import na_compiler as na
from na_compiler.graphs.modelfile import read_model
from na_compiler.graphs.oplist import Names
from na_compiler.operators.probe import Probe
from na_compiler.operators.threads import Pool
from na_compiler.runtime.engines.numpy_engine import NumpyEngine
from na_compiler.runtime.engines.ort.exact_sums import with_rounded_sums
from na_compiler.runtime.protocol import Job
from na_compiler.spiking.reader import read_network


@pytest.mark.parametrize(
    ("options", "ran"),
    [({}, "event"), ({"coding": "phase"}, "ort"), ({"correction": "exact"}, "ort")],
)
def test_the_engine_that_is_named_is_the_one_that_ran(options, ran):
    snn, feeds = na.compile(small_model(), **options), Net().feeds()
    simulator = na.Simulator(snn, "event")
    assert simulator.engine == ran
    assert ("ONNX Runtime" in simulator.describe(feeds)[0]) == (simulator.engine == "ort")
    assert na.evaluate(snn, feeds | {"y": np.arange(16) % 4}, engine="event")["engine"] == ran


READOUTS = {
    "shortcut": lambda n, spikes: n.op("Add", n.conv(spikes, 3, 3), "x"),
    "gate": lambda n, spikes: n.conv(n.op("Mul", spikes, n.op("Sigmoid", "x")), 3, 3),
    "max-pool": lambda n, spikes: n.op(
        "Add", n.conv(n.op("MaxPool", spikes, kernel_shape=[3, 3], pads=[1] * 4), 3, 3), "x"
    ),
}


@pytest.mark.parametrize("name", READOUTS)
def test_a_changing_input_that_reaches_the_output(name):
    net = Net()
    y = READOUTS[name](net, net.quant(net.conv(net.quant(net.conv("x", 3, 8)), 8, 3)))
    snn, x = na.compile(net.model(y), sequence=True, maxpool="max"), net.random(12, 5, 3, 8, 8)
    event, numpy = (na.Simulator(snn, engine) for engine in ("event", "numpy"))
    assert_agree(event.run(x, sequence=True), run_bare(snn, {"x": x}))
    assert event.engine == "event"
    for t in range(5):
        assert_agree(event.step(x[:, t]), numpy.step(x[:, t]))


def test_early_exit_with_a_changing_input_that_reaches_the_output():
    net = Net((6,))
    y = net.op("Add", net.dense(net.quant(net.dense("x", 6, 8)), 8, 3), net.dense("x", 6, 3))
    snn, x = na.compile(net.model(y), sequence=True), net.random(40, 6, 6)
    event, numpy = (
        na.Simulator(snn, engine).simulate(x, [6], early_exit=0.8, sequence=True)[6]
        for engine in ("event", "numpy")
    )
    assert len(set(event.steps)) > 2
    assert_agree(event.outputs, numpy.outputs)


@pytest.mark.parametrize("coding", ["rate", "phase"])
def test_rounded_sums_survive_a_convolution_that_is_a_little_off(coding):
    network = read_network(read_model(na.compile(small_model(), 4, coding=coding, weight_bits=3)))
    feeds = Net().feeds(64)
    weights = [op.inputs[1] for op in network.step if op.type == "Conv"]
    off = replace(
        network, constants=network.constants | {w: network.constants[w] - 1e-4 for w in weights}
    )

    def outputs(network):
        run = NumpyEngine(network, Probe(network, feeds)).start(feeds, Job())
        return list(run.advance(4).values())

    assert not np.array_equal(outputs(off), outputs(network))
    np.testing.assert_array_equal(outputs(with_rounded_sums(off, Names())), outputs(network))


def test_no_work_goes_on_after_an_error():
    started, stop, finished = threading.Event(), threading.Event(), []

    def work(item):
        if not item:
            started.wait()
            raise IndexError
        started.set()
        stop.wait()
        time.sleep(0.05)
        finished.append(item)

    with pytest.raises(IndexError):
        list(Pool(2).map(work, range(2), stop.set))
    assert finished == [1]
