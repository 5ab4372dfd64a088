"""The C export, built with every warning and the sanitizers, against a stock session."""

import re
import subprocess

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, C, ints, pool, stack
from c_programs import INTEGER, assert_exact, check, needs_gcc, random_bytes, run_c
from conftest import SHARED, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, relu, run_bare, small_model

import na_compiler as na

pytestmark = needs_gcc


def max_pool(n, x, **attrs):
    return n.op("MaxPool", x, **{"kernel_shape": [2, 2], "strides": [2, 2]} | attrs)


def flat_concat(n, x):
    parts = (
        n.op("Flatten", pool(n, y, kernel_shape=[1, 1], strides=[9, 9]))
        for y in (x, n.quant(n.conv(x, C, C)))
    )
    return n.op("Reshape", n.dense(n.op("Concat", *parts, axis=1), 2 * C, C), ints(0, C, 1, 1))


def wide_groups(n, x):
    y = n.quant(n.conv(n.quant(n.conv(x, C, 72, (1, 1))), 72, 36, (1, 3), group=3))
    return n.conv(y, 36, C, (1, 1))


REFUSED = {"transposed", "nearest", "bilinear", "einsum", "three_dimensions", "broadcast context"}
REFUSED |= {"gather_and_tile", "pad with a value"}
SIZED = {
    "pixel_shuffle",
    "pooled_stream",
    "tiling pool",
    "slice_and_pad",
    "shuffle",
    "strided_shortcut",
}
"""Blocks that need a map of 8 x 8."""
HELD = {name: block for name, block in BLOCKS.items() if name not in REFUSED} | {
    "max-pool": lambda n, x: n.conv(max_pool(n, x, kernel_shape=[3, 3], pads=[1] * 4), C, C),
    "global max-pool": lambda n, x: n.conv(n.op("GlobalMaxPool", x), C, C, (1, 1)),
    "flat concat": flat_concat,
    "wide groups": wide_groups,
    "padded pool alone": lambda n, x: n.op(
        "Mul", pool(n, x, kernel_shape=[3, 3], pads=[1] * 4), 2.0
    ),
    "depthwise with a multiplier": lambda n, x: n.conv(n.quant(n.conv(x, C, 24, group=C)), 24, C),
}
NEURONS = [{}, {"correction": "negative"}, {"reset": "zero"}, {"coding": "phase"}]
STEMS = [
    lambda n: n.conv("x", 3, C),
    lambda n: n.conv(n.norm("x", 3), 3, C, (5, 2), pads=[2, 0, 2, 1]),
    lambda n: n.norm(
        max_pool(n, n.conv(n.norm("x", 3), 3, C), strides=[1, 1], pads=[0, 0, 1, 1]), C
    ),
    lambda n: n.conv(n.conv(n.op("Add", "x", 0.7), 3, 3, group=3), 3, C, (1, 1)),
]


@settings(max_examples=30)
@given(
    st.sampled_from(STEMS),
    st.sampled_from(sorted(HELD)),
    st.lists(st.sampled_from(sorted(set(HELD) - SIZED)), max_size=2),
    st.sampled_from(NEURONS),
    st.sampled_from([8, 8, 5, 4, 2]),
    st.integers(1, 5),
    st.integers(0, 99),
)
def test_random_networks_give_the_file_s_outputs(
    tmp_path_factory, stem, first, blocks, neuron, bits, steps, seed
):
    net = Net(seed=seed)
    x = net.quant(stem(net), net.rng.uniform(0.3, 0.6, (C, 1, 1)))
    for block in (first, *blocks):
        x = net.quant(HELD[block](net, x))
    # The second output shows every spike of the last layer.
    model = net.model(net.head(x, C), net.conv(x, C, 3, (1, 1)))
    options = INTEGER | neuron | {"weight_bits": bits, "maxpool": "max"}
    check(na.compile(model, steps, threads=1, **options), tmp_path_factory.mktemp("c"))


@pytest.mark.parametrize("compiler", [("g++", "-x", "c++", "-O2"), ("gcc", "-std=c99", "-O3")])
def test_it_builds_as_c_plus_plus_and_fully_optimised(compiler, tmp_path):
    net, y = stack(["residual", "tiling pool"])
    _, (wanted,) = check(na.compile(net.model(y), 3, **INTEGER), tmp_path, compiler=compiler)
    assert len(np.unique(wanted)) > wanted.size // 2


def test_a_channels_last_sequence_in_and_out(tmp_path):
    net = Net((12, 2))
    x = net.conv(net.op("Transpose", net.op("Sub", "x", [0.5, -1]), perm=[0, 2, 1]), 2, 5, (3,))
    x = net.quant(net.conv(net.quant(x), 5, 6, (4,), strides=[2]))
    y = net.op(
        "Mul", net.op("Transpose", net.conv(x, 6, 3, (1,)), perm=[0, 2, 1]), net.random(7, 3)
    )
    check(na.compile(net.model(y), 4, **INTEGER), tmp_path)


@pytest.mark.parametrize(
    "options", [{"timesteps": 9}, {"coding": "phase", "timesteps": 11}], ids=str
)
def test_a_dense_network_with_lists_that_overflow(options, tmp_path):
    net = Net((700,))
    x = relu(net, net.op("Add", net.dense("x", 700, 600), 1.5))
    model = net.model(net.dense(relu(net, net.dense(x, 600, 20)), 20, 4))
    check(na.compile(model, calibrate=net.feeds(), **INTEGER | options), tmp_path)


@pytest.mark.parametrize("coding", ["rate", "phase"])
def test_weights_that_the_source_quantized_keep_their_gains_and_ties(coding, tmp_path):
    net = Net()

    def conv(x, inputs, size):
        codes = net.rng.integers(-8, 8, (C, inputs, size, size))
        return net.op("Conv", x, codes / 16, np.full(C, 0.25), pads=[size // 2] * 4)

    a = net.quant(conv("x", 3, 3), 0.5, 7)
    b = net.quant(net.op("Add", conv(a, C, 3), conv(a, C, 1)), 0.5, 7)
    snn = na.compile(net.model(conv(b, C, 1)), 3, coding=coding, **INTEGER | {"weight_bits": 4})
    assert "keep their grid" in str(na.inspect(snn)["changes"])
    assert coding == "rate" or "FixedPoint" in na.circuit(snn).populations[0].neuron
    check(snn, tmp_path)


def test_channels_that_never_fire_are_left_out_and_few_bits_are_packed(tmp_path):
    def flash(bits, bias):
        net = Net()
        x = net.quant(net.op("Add", net.conv(net.quant(net.conv("x", 3, 32)), 32, 64), bias))
        model = net.model(net.head(net.quant(net.conv(pool(net, x), 64, 64)), 64))
        built, _ = check(na.compile(model, 2, **INTEGER | {"weight_bits": bits}), tmp_path)
        return built["constants"], built["summary"][-1]

    (full, _), (packed, _) = flash(8, 0.0), flash(4, 0.0)
    pruned, said = flash(8, np.tile([0.0, -60], 32).reshape(-1, 1, 1))
    assert packed < 0.56 * full and pruned < 0.56 * full and "left out 32 channel" in said


def test_the_arena_does_not_grow_with_the_depth(tmp_path):
    def arena(depth):
        net, y = stack(["conv"] * depth)
        return na.export_c(na.compile(net.model(y), 2, **INTEGER), tmp_path / "net.c")["arena"]

    assert arena(12) == arena(2)


def test_two_networks_link_and_need_nothing_but_string_h(cli):
    onnx.save(na.compile(small_model(), 2, **INTEGER), "snn.onnx")
    for name in ("wake-word", "2nd"):
        said = cli("export", "snn.onnx", "-o", f"{name}.c").stdout
        assert all(word in said for word in ("flash", "RAM", "largest layer", f"{name}.h"))
    subprocess.run(["gcc", "-O2", "-r", "-nostdlib", "wake-word.c", "2nd.c", "-o", "o"], check=True)
    listed = subprocess.run(["nm", "o"], capture_output=True, text=True, check=True).stdout
    kinds = dict(line.split()[:-3:-1] for line in listed.splitlines())
    assert {name for name in kinds if kinds[name] == "T"} == {
        f"{x}_{y}" for x in ("wake_word", "net_2nd") for y in ("run", "scores")
    }
    assert all(name.startswith(("mem", "__stack_chk")) for name in kinds if kinds[name] == "U")
    assert set(kinds.values()) <= set("TtrU")


def test_the_self_test_notices_a_wrong_build(tmp_path):
    na.export_c(na.compile(small_model(), 4, **INTEGER), path := tmp_path / "net.c")
    path.write_text(path.read_text().replace("-(total) * (term)->excess", "-(total) * 99"))
    with pytest.raises(AssertionError, match="the self-test failed"):
        run_c(tmp_path, random_bytes((3, 8, 8)))


def test_names_from_the_model_stay_comments(tmp_path):
    net = Net()
    x = net.quant(net.conv("x", 3, C), name="*/ #error \u00e9??/\n/*")
    check(na.compile(net.model(net.head(x, C)), 2, **INTEGER), tmp_path)


def check_with_front(snn, feeds, folder):
    assert na.export_c(snn, folder / "net.c")["files"][-1] == str(folder / "net-front.onnx")
    (samples,) = run_bare(onnx.load(folder / "net-front.onnx"), feeds)
    assert samples.dtype == np.uint8 and np.ptp(samples) > 200
    assert re.search(rf"NET_INPUT_SIZE {samples[0].size}\n", (folder / "net.h").read_text())
    assert_exact(run_c(folder, samples), run_bare(snn, feeds))


def test_a_front_end_is_written_beside_it_and_gives_the_bytes(tmp_path):
    net = Net()
    x = net.op("Log", net.op("Add", net.op("Abs", net.conv("x", 3, 5)), 0.1))
    model = net.model(net.head(net.quant(net.conv(net.norm(x, 5), 5, C)), C))
    check_with_front(
        na.compile(model, 4, weight_bits=8, integer_input=net.feeds()), net.feeds(), tmp_path
    )


@needs_shared
def test_the_spoken_digits_with_phase_coding(tmp_path):
    sounds = na.Data(SHARED / "data/spoken-digits/train", crop=8000, limit=48, shuffle=0)
    options = {"coding": "phase", "weight_bits": 8, "calibrate": sounds, "integer_input": sounds}
    snn = na.compile(SHARED / "models/digits-stft.onnx", **options)
    check_with_front(snn, {snn.graph.input[0].name: sounds.arrays([8000])[0]}, tmp_path)


def test_what_it_cannot_hold_is_refused_with_the_way_out(refuses):
    def refused(model, saying, **options):
        onnx.save(na.compile(model, 2, **options), "snn.onnx")
        refuses("export", "snn.onnx", "-o", "out.c", saying=saying)

    refused(small_model(), "compile with --weight-bits 8 --integer-input")
    refused(small_model(), "compile with --integer-input", weight_bits=4)
    refused(small_model(), "without --correction", correction="offset")
    refused(small_model(), "--coding phase", coding="graded")
    refused(small_model(), "without --sequence", sequence=True, **INTEGER)
    for block, kind in (
        ("transposed", "ConvTranspose"),
        ("nearest", "Resize"),
        ("gather_and_tile", "Expand"),
    ):
        net, y = stack([block])
        refused(net.model(y), f"({kind})", **INTEGER)
    net, y = stack(["conv"])
    refused(net.model(net.op("Sin", y)), "(Sin), which follows the last layer", **INTEGER)
