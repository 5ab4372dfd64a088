"""The public circuit, against the compiled file, PyTorch's convolution and brute force."""

import re

import numpy as np
import pytest
import torch
from blocks import BLOCKS, C, ints, max_pooled, pool, stack
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, assert_agree, relu, run_bare, small_model
from torch.nn import functional as F

import na_compiler as na

DOCS = {}
exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/circuit.md").read_text(), re.S)[1], DOCS)
OPAQUE = {"transposed", "nearest", "bilinear", "einsum", "three_dimensions"}
OPAQUE |= {"broadcast context", "gather_and_tile", "pad with a value"}


def assert_simulated(snn, x, exact):
    """The simulator of the docs gives the file's outputs, and its spikes in each layer."""
    circuit, recorded = na.circuit(snn), na.Simulator(snn, "numpy").record(x).spikes
    outputs, spikes = zip(*(DOCS["simulate"](circuit, sample) for sample in x), strict=True)
    got = [np.concatenate(each) for each in zip(*outputs, strict=True)]
    assert_agree(got, run_bare(snn, {"x": x}), 1 if exact else 0.6)
    for each in circuit.populations:
        ours = np.concatenate([[sample[each.name]] for sample in spikes]).swapaxes(0, 1)
        theirs = each.as_maps(recorded[each.name])
        assert (ours != theirs).mean() <= (0 if exact else 0.002)
    return circuit


def assert_kernels_equal_synapses(circuit):
    rng = np.random.default_rng(0)
    for part in circuit.parts:
        for projection in (p for p in part.projections if p.kernel is not None):
            weight, groups, stride, dilation, (top, left, bottom, right) = projection.kernel
            x = rng.standard_normal(projection.source.shape)
            padded = F.pad(
                F.pad(torch.tensor(x), [99] * 4), [p - 99 for p in (left, right, top, bottom)]
            )
            wanted = F.conv2d(
                padded, torch.tensor(weight).double(), None, stride, 0, dilation, groups
            )
            source, target, weights = projection.synapses()
            got = np.bincount(target, weights * x.flat[source], np.prod(part.shape))
            np.testing.assert_allclose(got.reshape(part.shape), wanted, atol=1e-4)


@pytest.mark.parametrize("bits", [None, 8])
@pytest.mark.parametrize("block", sorted(set(BLOCKS) - OPAQUE))
def test_the_simulator_of_the_docs_gives_the_file_s_spikes(block, bits):
    net, y = stack([block])
    snn = na.compile(net.model(net.op("Softmax", y)), 3, weight_bits=bits)
    assert_kernels_equal_synapses(assert_simulated(snn, net.feeds(3)["x"], bool(bits)))


MOVES = [
    lambda n, x: n.op("Slice", x, ints(1, 1), ints(99, 99), ints(2, 3), ints(2, 1)),
    lambda n, x: n.op("Slice", x, ints(-1), ints(-99), ints(1), ints(-1)),
    lambda n, x: n.op("Pad", x, ints(0, 0, 1, 0, 0, 0, 2, 1)),
    lambda n, x: n.op("Pad", x, ints(0, 0, 1, 1, 0, 0, 0, 0), mode="edge"),
    lambda n, x: n.op(
        "Slice", n.op("Pad", x, ints(0, 3, 0, 0, 0, 0, 0, 0)), ints(0), ints(C), ints(1)
    ),
    lambda n, x: n.op("Transpose", x, perm=[0, 1, 3, 2]),
    lambda n, x: n.op("Concat", *n.op("Split", x, ints(3, 5), axis=1, outputs=2)[::-1], axis=1),
    lambda n, x: n.op("Concat", x, x, axis=3),
    lambda n, x: n.op("Mul", x, n.rng.uniform(0.5, 1.5, (C, 1, 1))),
    lambda n, x: pool(n, x, strides=[1, 1], pads=[0, 0, 1, 1], count_include_pad=1),
    lambda n, x: pool(n, x, strides=[1, 1], pads=[1, 1, 0, 0]),
    lambda n, x: n.conv(x, C, C, group=C),
]


@settings(max_examples=40)
@given(st.lists(st.sampled_from(MOVES), min_size=1, max_size=4), st.booleans())
def test_any_chain_of_moves_and_pools_becomes_the_right_synapses(moves, convolves):
    net = Net()
    x = net.quant(net.conv("x", 3, C))
    for move in moves:
        x = move(net, x)
    x = net.conv(x, C, C) if convolves else net.op("Add", x, 0.4)
    snn, feeds = na.compile(net.model(net.conv(net.quant(x), C, 2)), 3, weight_bits=8), net.feeds(2)
    assert_kernels_equal_synapses(assert_simulated(snn, feeds["x"], True))
    assert_agree(na.Simulator(snn, "event").run(feeds), run_bare(snn, feeds), 1)


def test_an_integer_network_has_integers():
    first, second = (circuit := na.circuit(na.compile(small_model(), weight_bits=4))).populations
    (layer, shortcut), (counts, readout) = second.projections, circuit.parts[2:]
    arrays = [second.threshold, second.start, second.bias, readout.bias]
    arrays += [p.kernel.weight for part in circuit.parts for p in part.projections]
    assert all(array.dtype.kind == "i" for array in (*arrays, layer.synapses().weight))
    assert layer.source is shortcut.source is first and np.abs(layer.kernel.weight).max() == 7
    assert (counts.kind, counts.shape, counts.rounds) == ("sum", (8, 2, 2), False)
    assert (second.neuron, second.bounds) == ("IntegerIF", (-(2**15), 2**15 - 1))


def test_fan_in_fan_out_and_depth_count_the_synapses():
    net, y = stack(["strided_shortcut", "residual"])
    circuit = na.circuit(na.compile(net.model(y)))
    assert circuit.depth == len(circuit.populations) == 4
    assert list(map(circuit.start_step, [*circuit.populations, *circuit.readouts])) == [*range(5)]
    reaching = [p for part in circuit.populations for p in part.projections]
    for each in circuit.populations[:-1]:
        sources = np.concatenate([p.synapses().source for p in reaching if p.source is each])
        wanted = np.bincount(sources, minlength=np.prod(each.shape)).reshape(each.shape)
        assert (circuit.fan_out(each) == wanted).all()
    for each in circuit.populations[1:]:
        targets = np.concatenate([p.synapses().target for p in each.projections])
        assert circuit.fan_in(each) == np.bincount(targets).max()


def test_a_channels_last_layer_is_an_ordinary_population():
    net, y = stack(["channels_last"])
    circuit = na.circuit(na.compile(net.model(y)))
    assert [each.shape for each in circuit.populations] == [(C, 8, 8)] * 3
    assert circuit.populations[1].projections[0].kernel.weight.shape == (C, C, 1, 1)


def test_what_is_no_projection_is_opaque_and_named():
    net, y = max_pooled("MaxPool")
    parts = na.circuit(na.compile(net.model(y), maxpool="max")).parts
    assert [part.name for part in parts if part.kind == "opaque"] == ["MaxPool5"]


@pytest.mark.parametrize(
    "options", [{"coding": "phase"}, {"coding": "graded"}, {"correction": "offset"}]
)
def test_every_neuron_has_a_circuit(options):
    snn = na.compile(small_model(relu), calibrate=Net().feeds(), **options)
    circuit = na.circuit(snn)
    layers = na.inspect(snn)["spiking_layers"]
    assert [each.name for each in circuit.populations] == [layer["name"] for layer in layers]
    assert (circuit.populations[-1].start is None) == ("correction" in options)
    assert circuit.fan_out(circuit.populations[0]).max() >= 8 * 9
    assert len(run_bare(circuit.front, Net().feeds())) == len(circuit.inputs)


def test_a_free_size_must_be_given():
    net = Net((3, "height", "width"))
    snn = na.compile(net.model(net.head(net.quant(net.conv("x", 3, C)), C)))
    with pytest.raises(na.ModelError, match="--input-shape"):
        na.circuit(snn)
    assert na.circuit(snn, input_shape={"x": (1, 3, 5, 7)}).populations[0].shape == (C, 5, 7)
