"""Never silently wrong: the checks catch planted faults, and fidelity is measured."""

import numpy as np
import onnx
import onnx_graphsurgeon as gs
import pytest
from blocks import BLOCKS
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, assert_agree, relu, run_bare, small_cnn, small_model

import na_compiler as na
from na_compiler.graphs.modelfile import read_model, stored_weights
from na_compiler.passes import pipeline
from na_compiler.passes.analysis.graph import Request
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.spiking.options import Options


def plant(c, choice, factor):
    """Scale one layer's weights, wherever the compilation holds them now."""
    if hasattr(c, "model"):
        weights = [t for t in stored_weights(c.model) if len(t.dims) in (2, 4) and t.dims[0] > 1]
        tensor = weights[choice % len(weights)]
        tensor.CopyFrom(
            onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(tensor) * factor, tensor.name)
        )
    elif hasattr(c, "network"):
        layers = [op for op in c.network.ops if op.type in ("Conv", "Gemm")]
        name = layers[choice % len(layers)].inputs[1]
        c.network.constants[name] = c.network.constants[name] * factor
    else:
        layers = [node for node in c.graph.nodes if node.op in ("Conv", "Gemm")]
        node = layers[choice % len(layers)]
        node.inputs[1] = gs.Constant(c.names("faulty"), node.inputs[1].values * factor)


PASSES = [
    (coding, i)
    for coding, passes in (("rate", pipeline.PIPELINE), ("graded", pipeline.GRADED))
    for i, run in enumerate(passes)
    if not isinstance(run, pipeline.Only) and "check" not in run.__name__
]


@pytest.mark.parametrize(("coding", "index"), PASSES)
@settings(max_examples=4)
@given(
    st.integers(0, 9),
    st.sampled_from([-1, 0.8, 1.2]),
    st.sampled_from(["residual", "bottleneck", "pool"]),
)
def test_a_fault_planted_in_any_pass_is_caught(coding, index, choice, factor, block):
    net = Net()
    net.quant = net.quant if coding == "rate" else lambda x: net.op("Elu", x)
    model = net.model(net.head(net.quant(BLOCKS[block](net, net.quant(net.conv("x", 3, 8)))), 8))
    data = na.Data(net.feeds()) if coding == "graded" else None
    passes = list(pipeline.GRADED if data else pipeline.PIPELINE)
    passes.insert(index + 1, lambda c: plant(c, choice, np.float32(factor)))
    c = CompileInput(
        read_model(model), Request(Options(coding=coding), data, takes_float=bool(data))
    )
    with pytest.raises(na.ModelError, match="self-check failed"):
        pipeline.run_passes(c, passes)


def test_fidelity_is_measured_on_held_out_samples_and_a_far_network_is_warned_of():
    net = Net()
    x = net.op("MaxPool", net.op("Relu", net.conv("x", 3, 8)), kernel_shape=[4, 4], strides=[4, 4])
    model, feeds = net.model(net.conv(net.op("Relu", net.conv(x, 8, 8)), 8, 2)), net.feeds(64)
    with pytest.warns(na.ConversionWarning, match=r"far from its source.*--maxpool max"):
        snn = na.compile(model, 32, calibrate=feeds, maxpool="avg")
    held = {"x": feeds["x"][4::8]}
    got, wanted = run_bare(snn, held)[0], run_bare(model, held)[0]
    error = np.linalg.norm(got - wanted) / np.linalg.norm(wanted)
    name, spread = model.graph.output[0].name, wanted.std(0, ddof=1)
    against_spread = np.sqrt(((got - wanted) ** 2).mean() / (spread**2).mean())
    assert na.inspect(snn)["fidelity"] == {
        "samples": 8,
        "same_class": None,
        "relative_error": pytest.approx(error, 1e-2),
        "outputs": {name: {"error": pytest.approx(against_spread, 0.1)}},
        "worst_output": name,
    }
    kept = na.inspect(na.compile(model, 32, calibrate=feeds))
    assert kept["fidelity"]["relative_error"] < 0.15
    assert kept["spiking_layers"][0]["shape"] == [8, 2, 2]


@pytest.mark.parametrize("coding", ["rate", "graded"])
def test_t_auto_is_the_smallest_that_is_close_enough(coding):
    net, _ = small_cnn(relu)
    model, feeds = net.model(net.conv(net.op("Relu", net.conv("x", 3, 8)), 8, 2)), net.feeds(64)
    loose, tight = (
        na.inspect(na.compile(model, "auto", calibrate=feeds, within=w, coding=coding))
        for w in (0.24, 0.06)
    )
    assert loose["timesteps"] < tight["timesteps"]
    name = model.graph.output[0].name
    assert tight["fidelity"]["outputs"][name]["error"] <= 0.06
    fewer = na.compile(model, tight["timesteps"] - 1, calibrate=feeds, coding=coding)
    assert na.inspect(fewer)["fidelity"]["outputs"][name]["error"] > 0.055


@pytest.mark.parametrize("form", ["loop", "unrolled", "step"])
def test_the_readout_s_window_holds_in_every_form_and_engine(form, monkeypatch):
    monkeypatch.setattr("na_compiler.passes.fitting.fit_window.WindowFit.choose", lambda self: 3)
    model, feeds = small_model(relu), Net().feeds()
    windowed = na.compile(model, 8, form=form, calibrate=feeds)
    monkeypatch.setattr("na_compiler.passes.fitting.fit_window.WindowFit.choose", lambda self: 0)
    means = na.Simulator(na.compile(model, 8, calibrate=feeds)).simulate(feeds, [2, 3, 8])
    early, late = 3 * means[3].outputs[0], 8 * means[8].outputs[0] - 3 * means[3].outputs[0]
    wanted = [(early / 32 + late) / (3 / 32 + 5)]
    assert_agree(run_bare(windowed, feeds, 8 if form == "step" else None), wanted)
    for engine in ("numpy", "ort", "event"):
        simulator = na.Simulator(windowed, engine)
        assert_agree(simulator.run(feeds), wanted)
        assert_agree(simulator.run(feeds, 2), means[2].outputs)
        assert_agree([simulator.step(feeds) for _ in range(8)][-1], wanted)
        result, each = (
            simulator.simulate(feeds, [8], early_exit=0.5)[8],
            simulator.simulate(feeds, range(1, 9)),
        )
        assert_agree(
            result.outputs, [np.array([each[t].outputs[0][i] for i, t in enumerate(result.steps)])]
        )


def test_tuning_a_small_network_gives_up_the_window(monkeypatch):
    monkeypatch.setattr("na_compiler.passes.fitting.fit_window.WindowFit.choose", lambda _: 3)
    model, feeds = small_model(relu), Net().feeds(64)
    for tune, windowed in ((None, True), (feeds, False)):
        snn = na.compile(model, 4, calibrate=feeds, tune=tune)
        assert ("leaves out" in str(na.inspect(snn)["changes"])) == windowed
        assert (read_model(snn).metadata["na_compiler.skipped_steps"] != "0") == windowed


def test_a_large_network_is_fitted_alike_without_holding_its_currents(monkeypatch):
    model, feeds = small_model(relu), Net().feeds(40)
    held = na.compile(model, calibrate=feeds)
    monkeypatch.setattr("na_compiler.passes.fitting.sweep._MEMORY", 2**17)
    assert_agree(run_bare(na.compile(model, calibrate=feeds), feeds), run_bare(held, feeds))


def test_a_refusal_names_a_few_nodes_and_counts_the_rest():
    net = Net((4,))
    x = net.quant(net.dense("x", 4, 4))
    for _ in range(40):
        x = net.op("Tanh", net.dense(x, 4, 4))
    with pytest.raises(na.ModelError, match=r"40 node.*36 more.*--coding graded") as refusal:
        na.compile(net.model(net.dense(net.quant(net.dense(x, 4, 4)), 4, 2)))
    assert len(str(refusal.value)) < 400
