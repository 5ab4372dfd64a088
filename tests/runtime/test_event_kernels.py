"""The JIT itself: other CPUs, the cache on disk, and the bounds check."""

import platform
from dataclasses import replace

import numpy as np
import pytest
from blocks import BLOCKS, pool, stack
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, assert_agree, relu, run_bare, small_model
from onnx import numpy_helper

import na_compiler as na
from na_compiler.runtime.engines.event import program
from na_compiler.runtime.engines.event.plan import Plan
from na_compiler.runtime.engines.kernels import generator, jit, specs
from na_compiler.spiking.neurons.plain import PlainIF
from na_compiler.spiking.neurons.ties import TIE_RULES

on_x86 = pytest.mark.skipif(
    platform.machine().lower() not in ("x86_64", "amd64"), reason="needs x86-64"
)


def agrees_with_numpy(snn, feeds=None):
    feeds = feeds or Net().feeds()
    assert_agree(na.Simulator(snn, "event").run(feeds), na.Simulator(snn, "numpy").run(feeds))


@on_x86
def test_a_cpu_without_avx(monkeypatch):
    monkeypatch.setenv("NA_COMPILER_JIT_CPU", "x86-64")
    agrees_with_numpy(na.compile(small_model(), correction="negative"))


@on_x86
def test_avx512_code_uses_its_full_width():
    bits = specs.Bits(10, 10, 16, 1, 1)
    term = specs.Synapses("table", bits, (3, 3), (1, 1), (1, 1), (1, 1), 8)
    source = generator.generate(
        specs.LayerKernel(8, 8, 16, 16, (term,), bits, PlainIF()), checked=False
    )
    machine = jit._machine("skylake-avx512", "")
    assert "zmm" in machine.emit_assembly(jit.llvm.parse_assembly(source))


@pytest.mark.parametrize("channels", [16, 32, 48, 64, 144])
def test_each_kernel_at_each_width(channels, monkeypatch):
    monkeypatch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
    net = Net()
    a = net.quant(net.conv("x", 3, channels))
    y = net.head(net.quant(net.op("Add", net.conv(a, channels, channels, (1, 3)), a)), channels)
    agrees_with_numpy(na.compile(net.model(y), 3))


def test_the_bounds_check_catches_a_buffer_that_is_too_small(monkeypatch):
    monkeypatch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
    real = program.Program.bit_map
    monkeypatch.setattr(
        program.Program, "bit_map", lambda self, name: replace(real(self, name), row_bytes=1)
    )
    with pytest.raises(IndexError, match="out of bounds"):
        na.Simulator(na.compile(small_model()), "event").run(Net().feeds())


def test_kernels_are_cached_on_disk_and_a_damaged_one_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("NA_COMPILER_CACHE", str(tmp_path))
    snn, real, compiled = na.compile(small_model()), jit.machine_code, []
    monkeypatch.setattr(jit, "machine_code", lambda *args: compiled.append(1) or real(*args))

    def compilations():
        compiled.clear()
        jit._address.cache_clear()
        agrees_with_numpy(snn)
        return len(compiled)

    assert compilations() == len(list(tmp_path.iterdir())) > 0
    assert compilations() == 0
    damaged = next(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-9] + np.zeros(3).tobytes())
    assert compilations() == 1


def pools(kind):
    """Wide enough for lists of spikes, and for 16-bit lanes that must be emptied on the way."""
    net = Net()
    x = net.quant(net.conv("x", 3, 96))
    x = net.op(
        kind,
        x,
        kernel_shape=[3, 3],
        strides=[2, 2],
        pads=[1] * 4,
        **{"count_include_pad": 1} if kind == "AveragePool" else {},
    )
    x = net.quant(net.op("Add", net.conv(x, 96, 96), x))
    x = net.quant(net.conv(pool(net, x), 96, 32))
    return net, net.head(net.quant(net.conv(x, 32, 16)), 16)


@pytest.mark.parametrize(
    "options", [{}, {"weight_bits": 8}, {"weight_bits": 8, "correction": "negative"}]
)
@pytest.mark.parametrize("case", ["AveragePool", "MaxPool", "pooled_stream", "preactivation"])
def test_pools_and_shortcuts_have_kernels_that_give_what_the_file_gives(case, options, monkeypatch):
    monkeypatch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
    net, y = pools(case) if case.endswith("Pool") else stack([case])
    snn, feeds = na.compile(net.model(y), 20, maxpool="max", **options), net.feeds(5)
    assert na.inspect(snn)["dense_in_event_engine"] == []
    got, wanted = na.Simulator(snn, "event").run(feeds), run_bare(snn, feeds)
    assert_agree(got, wanted, 1 if options else 0.8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("pooled", [False, True])
def test_sums_past_16_bits_stay_exact(sign, pooled):
    net = Net((1, 8, 8))
    x = net.quant(net.op("Conv", "x", np.ones((192, 1, 1, 1)), np.full(192, 0.9)), 0.4)
    weight = sign * net.rng.uniform(0.9, 1, (32, 192, 3, 3)) / 1728
    x = net.op("Conv", pool(net, x) if pooled else x, weight, np.full(32, 0.6 - sign * 0.7))
    snn, feeds = na.compile(net.model(net.quant(x, 0.4)), 12, weight_bits=8), net.feeds(4)
    assert_agree(na.Simulator(snn, "event").run(feeds), run_bare(snn, feeds), 1)


def assert_same_spikes(snn, feeds):
    assert_agree(na.Simulator(snn, "event", threads=1).run(feeds), run_bare(snn, feeds), 1)


@pytest.mark.parametrize(("bits", "steps"), [(4, 2), (4, 5), (8, 3), (6, 2)])
@pytest.mark.parametrize("channels", [96, 112, 160])
def test_spikes_that_are_added_once_for_a_pair_of_steps(channels, bits, steps, monkeypatch):
    monkeypatch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
    net = Net()
    x = net.quant(net.conv(net.quant(net.conv("x", 3, 48)), 48, channels))
    narrow = net.quant(net.conv(x, channels, channels, (1, 1)))
    x = net.quant(net.conv(pool(net, net.op("Add", x, narrow)), channels, channels))
    y = net.head(net.quant(net.conv(pool(net, x), channels, channels)), channels)
    assert_same_spikes(na.compile(net.model(y), steps, weight_bits=bits), net.feeds(3))


@pytest.mark.parametrize("sign", [1, -1])
def test_4_bit_weights_at_their_limit_overflow_no_byte(sign):
    net = Net((1, 8, 8))
    x = net.quant(net.op("Conv", "x", np.ones((64, 1, 1, 1)), np.full(64, 0.9)), 0.4)
    x = net.op("Conv", x, np.full((96, 64, 3, 3), sign / 576), np.full(96, 0.6 - sign * 0.7))
    assert_same_spikes(na.compile(net.model(net.quant(x, 0.4)), 7, weight_bits=4), net.feeds(4))


@pytest.mark.parametrize(
    ("conv", "window", "in_kernel"),
    [
        ({}, None, True),
        ({"strides": [2, 1], "dilations": [1, 2]}, None, True),
        ({}, {"kernel_shape": [2, 2], "strides": [2, 2]}, True),
        ({}, {"kernel_shape": [1, 2], "strides": [2, 3]}, True),
        ({}, {"kernel_shape": [3, 3], "strides": [2, 2], "pads": [1] * 4}, False),
    ],
)
@pytest.mark.parametrize("steps", [2, 19])
def test_an_integer_first_layer_runs_in_its_neurons_kernel(
    conv, window, in_kernel, steps, monkeypatch
):
    monkeypatch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
    net = Net()
    x = net.conv(net.op("Sub", "x", np.float32(0.5)), 3, 24, **conv)
    x = net.norm(net.op("MaxPool", x, **window), 24) if window else x
    y = net.head(net.quant(net.conv(net.quant(x), 24, 8)), 8)
    snn = na.compile(net.model(y), steps, weight_bits=8, integer_input=(-4, 3.96875))
    assert bool(Plan(na.circuit(snn)).first_layers) == in_kernel
    assert_same_spikes(snn, net.feeds(3))


def assert_same_bit_planes(snn, feeds):
    """The engine that ran. Its outputs and spike counts must be those of the reference."""
    event, numpy = na.Simulator(snn, "event"), na.Simulator(snn, "numpy")
    steps = event.timesteps
    got, wanted = (s.simulate(feeds, [steps], count_spikes=True)[steps] for s in (event, numpy))
    assert_agree(got.outputs, run_bare(snn, feeds), 1)
    assert all(np.array_equal(*pair) for pair in zip(got.counts, wanted.counts, strict=True))
    return event.engine


@pytest.mark.parametrize(("steps", "bits"), [(2, 8), (5, 4), (8, 8)])
def test_phase_coding_goes_through_the_kernels_as_bit_planes(steps, bits, monkeypatch):
    monkeypatch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
    net = Net()
    x = relu(net, net.conv(relu(net, net.conv("x", 3, 16)), 16, 96))
    x = relu(net, net.op("Add", net.conv(x, 96, 96), x))
    y = net.head(relu(net, net.conv(pool(net, x), 96, 96)), 96)
    options = {"coding": "phase", "weight_bits": bits, "calibrate": net.feeds()}
    snn = na.compile(net.model(y), steps, **options)
    assert assert_same_bit_planes(snn, net.feeds(11)) == "event"


@settings(max_examples=15)
@given(st.lists(st.sampled_from(sorted(BLOCKS)), min_size=1, max_size=2))
def test_phase_coding_is_exact_in_any_topology(blocks):
    net, y = stack(blocks)
    snn = na.compile(net.model(y), coding="phase", weight_bits=8)
    stands_in = bool(na.inspect(snn)["dense_in_event_engine"])
    assert assert_same_bit_planes(snn, net.feeds(3)) == ("ort" if stands_in else "event")


@pytest.mark.parametrize("rule", sorted(TIE_RULES))
def test_bit_planes_follow_each_rule_for_ties(rule):
    net = Net()

    def conv(x, inputs):
        codes = net.rng.integers(-8, 8, (8, inputs, 3, 3))
        return net.op("Conv", x, codes / 16, np.full(8, 0.25), pads=[1] * 4)

    y = net.quant(conv(net.quant(conv("x", 3), 0.5, 7), 8), 0.5, 7)
    snn = na.compile(net.model(conv(y, 8)), coding="phase", weight_bits=4)
    ties = {each.op.inputs[4] for each in na.circuit(snn).populations}
    for tensor in (tensor for tensor in snn.graph.initializer if tensor.name in ties):
        tensor.CopyFrom(numpy_helper.from_array(np.float32(TIE_RULES[rule]), tensor.name))
    assert assert_same_bit_planes(snn, net.feeds(9)) == "event"
