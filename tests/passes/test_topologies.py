"""Folding keeps the function of every usual topology, and of random ones, in every engine."""

import numpy as np
import onnx
import pytest
from blocks import BLOCKS, C, ints, max_pooled, pool, stack
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, assert_agree, run_bare, small_cnn, small_model
from onnx import TensorProto, helper

import na_compiler as na


def check(net, *outputs, steps=5, engines=("numpy", "ort", "event"), **options):
    snn, feeds = na.compile(net.model(*outputs), steps, **options), net.feeds()
    onnx.checker.check_model(snn, full_check=True)
    wanted = net.oracle(outputs, feeds, steps)
    assert_agree(run_bare(snn, feeds), wanted)
    for engine in engines:
        assert_agree(na.Simulator(snn, engine, threads=1).run(feeds), wanted)
    return snn


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("block", BLOCKS)
def test_block(block, per_channel):
    check(*stack([block], per_channel))


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from(sorted(BLOCKS)), min_size=2, max_size=3),
    st.booleans(),
    st.sampled_from(["loop", "unrolled"]),
    st.integers(0, 99),
    st.integers(7, 10),
)
def test_random_graphs(blocks, per_channel, form, seed, size):
    check(*stack(blocks, per_channel, seed=seed, shape=(3, size, 9)), form=form)


@settings(max_examples=6)
@given(
    st.lists(st.sampled_from(sorted(BLOCKS)), min_size=1, max_size=2),
    st.sampled_from(["none", "negative", "offset"]),
)
def test_event_kernels_stay_in_bounds_and_agree_with_numpy(blocks, correction):
    net, y = stack(["strided_shortcut", *blocks], shape=(3, 9, 7))
    snn = na.compile(net.model(y), 18, correction=correction)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
        got = na.Simulator(snn, "event").run(net.feeds())
    assert_agree(got, na.Simulator(snn, "numpy").run(net.feeds()))


@pytest.mark.parametrize("block", ["norm after spikes", "split_and_concat", "conv", "grouped"])
@pytest.mark.parametrize("per_channel", [False, True])
def test_convolutions_receive_plain_spikes(block, per_channel):
    net, y = stack([block], per_channel)
    nodes = na.compile(net.model(y), form="step").graph.node
    maker = {name: node.op_type for node in nodes for name in node.output}
    assert {
        maker[n.input[0]] for n in nodes if n.op_type == "Conv" and n.name.startswith("step:")
    } <= {"IF", "Concat", "Split"}


def test_one_dimensional_convolution_with_batch_norm():
    net = Net((6, 6))
    x = net.quant(net.norm(net.conv("x", 6, 6, (3,)), 6))
    check(net, net.head(net.quant(net.norm(net.conv(x, 6, 6, (3,), strides=[2]), 6)), 6))


def test_three_dimensional_convolution():
    net = Net((2, 4, 4, 4))
    check(
        net,
        net.head(
            net.quant(net.conv(net.quant(net.conv("x", 2, 4, (3, 3, 3))), 4, 4, (3, 3, 3))), 4
        ),
    )


def test_dense_layers_after_a_pool_and_gemm_with_every_attribute():
    net = Net()
    x = net.op(
        "Flatten",
        pool(net, net.quant(net.conv("x", 3, 4), np.linspace(0.3, 0.6, 4).reshape(4, 1, 1))),
    )
    x = net.quant(
        net.op("Gemm", x, net.random(64, 20, scale=0.2), net.random(1, 20), alpha=0.7, beta=0.4)
    )
    check(
        net,
        net.op(
            "Add", net.op("MatMul", net.quant(net.dense(x, 20, 9)), net.random(9, 3)), net.random(3)
        ),
    )


def test_several_inputs_and_outputs():
    net = Net((5,))
    net.inputs["side"] = ("batch", 7)
    a, early = net.quant(net.dense("x", 5, 12)), net.dense("side", 7, 12)
    b = net.quant(
        net.op("Add", net.op("Mul", net.dense(a, 12, 12), net.op("Sigmoid", early)), early)
    )
    check(net, net.dense(b, 12, 3), early, a, net.dense(net.op("Concat", a, "side", axis=1), 19, 2))


@pytest.mark.parametrize("batch", [1, 3])
def test_a_fixed_batch_is_kept_and_takes_any_number_of_samples(batch):
    def build(size):
        net = Net(batch=size)
        x = net.op(
            "Reshape", net.quant(net.conv("x", 3, 2)), ints(batch if size == batch else 0, -1)
        )
        return net, net.dense(net.quant(net.dense(x, 128, 9)), 9, 4)

    (fixed, y), (free, _) = build(batch), build("batch")
    snn = na.compile(fixed.model(y), 4)
    assert snn.graph.input[0] == fixed.model(y).graph.input[0]
    for engine in ("numpy", "ort", "event"):
        assert_agree(na.Simulator(snn, engine).run(free.feeds()), free.oracle([y], free.feeds(), 4))


@pytest.mark.parametrize("block", ["norm after spikes", "shuffle", "nearest"])
def test_free_height_and_width(block):
    net, y = stack([block], True, shape=(3, "height", "width"))
    snn = na.compile(net.model(y), 4)
    for size in (6, 11):
        feeds = {"x": net.random(12, 3, size, size + 1)}
        wanted = net.oracle([y], feeds, 4)
        assert_agree(run_bare(snn, feeds), wanted)
        assert_agree(na.Simulator(snn, "event").run(feeds), wanted)


@pytest.mark.parametrize("coding", ["rate", "graded"])
@pytest.mark.parametrize("kernel, stride", [(40, 40), (100, 80), (400, 320)])
def test_a_length_that_strides_hide_at_small_sizes_stays_free(kernel, stride, coding):
    net = Net((1, "samples"))
    spikes = net.quant(net.conv("x", 1, 4, (kernel,), strides=[stride], pads=[0, 0]))
    frames = net.op("Cast", net.op("Shape", spikes, start=2), to=1)
    model = net.model(net.op("Mul", net.conv(spikes, 4, 2, (1,)), frames))
    feeds = {"x": net.random(3, 1, 7 * stride + kernel)}
    snn = na.compile(model, 64, coding=coding)
    np.testing.assert_allclose(run_bare(snn, feeds)[0], run_bare(model, feeds)[0], atol=4)


def test_a_free_size_that_only_one_value_fits_can_be_given():
    net = Net((3, "height", "width"))
    model = net.model(net.dense(net.op("Flatten", net.quant(net.conv("x", 3, 2))), 2 * 5 * 7, 4))
    with pytest.raises(na.ModelError, match="--input-shape"):
        na.compile(model)
    assert run_bare(
        na.compile(model, input_shape={"x": (1, 3, 5, 7)}), {"x": net.random(6, 3, 5, 7)}
    )[0].shape == (6, 4)


def test_the_tail_is_applied_once_to_the_average():
    net, y = small_cnn()
    (mean,) = net.oracle([y], net.feeds(), 4)
    snn = na.compile(net.model(net.op("Softmax", y), net.op("ArgMax", y, axis=1, keepdims=0), y), 4)
    for probabilities, best, logits in (
        run_bare(snn, net.feeds()),
        na.Simulator(snn).run(net.feeds()),
    ):
        assert_agree(
            [probabilities, logits], [np.exp(mean) / np.exp(mean).sum(1, keepdims=True), mean]
        )
        np.testing.assert_array_equal(best, logits.argmax(1))


def test_max_pool_becomes_an_average_that_does_not_count_padding():
    (net, y), (averaged, z) = max_pooled("MaxPool", relu_first=True), max_pooled("AveragePool")
    with pytest.warns(na.ConversionWarning, match="max-pool.*changes a model"):
        snn = na.compile(net.model(y), 4, maxpool="avg")
    assert_agree(run_bare(snn, net.feeds()), averaged.oracle([z], net.feeds(), 4))


@pytest.mark.parametrize("engine", ["numpy", "ort", "event"])
def test_the_max_rule_adds_up_to_the_max_pool_of_the_totals(engine):
    net = Net()
    x = net.quant(net.conv("x", 3, C))
    pooled = net.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2])
    (rates,) = net.oracle([x], net.feeds(), 6)
    (got,) = na.Simulator(na.compile(net.model(pooled), 6, maxpool="max"), engine).run(net.feeds())
    assert_agree([got], [rates.reshape(16, C, 4, 2, 4, 2).max((3, 5))])


def test_functions_constant_branches_and_unsorted_nodes_are_normalised():
    net, y = small_cnn()
    model = net.model(y)
    last = model.graph.node[-1]
    last.output[0] = "inner"
    body = [helper.make_node("Identity", ["a"], ["b"])]
    model.functions.append(
        helper.make_function("mine", "Pass", ["a"], ["b"], body, [helper.make_opsetid("", 18)])
    )
    model.opset_import.append(helper.make_opsetid("mine", 1))

    def branch(kind):
        result = helper.make_tensor_value_info(kind, TensorProto.FLOAT, None)
        return helper.make_graph([helper.make_node(kind, ["passed"], [kind])], kind, [], [result])

    model.graph.initializer.append(helper.make_tensor("yes", TensorProto.BOOL, [], [True]))
    model.graph.node.insert(
        0,
        helper.make_node(
            "If", ["yes"], [y], then_branch=branch("Identity"), else_branch=branch("Tanh")
        ),
    )
    model.graph.node.insert(0, helper.make_node("Pass", ["inner"], ["passed"], domain="mine"))
    assert_agree(run_bare(na.compile(model, 4), net.feeds()), net.oracle([y], net.feeds(), 4))


def test_the_source_is_not_changed():
    model = small_model()
    before = model.SerializeToString()
    na.compile(model)
    assert model.SerializeToString() == before
