"""The measure against closed forms, and the decisions that rest on it."""

import json

import numpy as np
import onnx
import pytest
from blocks import ints
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, relu, run_bare

import na_compiler as na
from na_compiler.metrics.output_error import BROKEN, ClassAgreement, OutputError

LOWEST = np.finfo(np.float32).min


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def spread_error(got, wanted):
    return float(np.sqrt(np.mean(np.square(got - wanted)) / wanted.var(0).mean()))


@given(st.sampled_from([0, -700, 1e3]), st.sampled_from([1e-3, 1, 50]), st.integers(1, 50))
def test_it_is_the_error_over_the_spread_whatever_the_offset_and_the_batches(offset, scale, size):
    wanted = normal(200, 5).astype(float) * scale + offset * scale
    got, gaps = wanted + 0.1 * scale * normal(200, 5, seed=1), OutputError()
    for start in range(0, 200, size):
        gaps.add(got[start : start + size], wanted[start : start + size])
    assert gaps.error() == pytest.approx(spread_error(got, wanted), rel=1e-3)


@given(st.sampled_from([(7,), (7, 64), (64, 7), (84, 20), (3, 7, 5, 5)]), st.booleans())
def test_a_large_part_does_not_hide_a_small_one(shape, flat):
    axis = next(i for i, size in enumerate(shape, 1) if size in (7, 84))
    wanted = np.moveaxis(normal(60, *shape), axis, -1)
    wanted[..., :4] = wanted[..., :4] * 50 + 300
    wanted[..., 4:] = 1 / (1 + np.exp(3 - wanted[..., 4:]))
    got = wanted.copy()
    got[..., 4:] = wanted[..., 4:].mean(0)
    pair = (np.moveaxis(x, -1, axis) for x in (got, wanted))
    assert 0.95 < OutputError().add(*(x.reshape(60, -1) if flat else x for x in pair)).error() < 1.1


@pytest.mark.parametrize("mask", [-1e3, -1e4, -1e8, LOWEST, -np.inf])
@pytest.mark.parametrize("added", [False, True])
def test_a_mask_counts_for_nothing(mask, added):
    scores, real = normal(400, 9), np.arange(9) < np.arange(400)[:, None] % 6 + 4
    got, wanted = (
        np.where(real, x, x * added + np.float32(mask))
        for x in (scores + 0.2 * normal(400, 9, seed=1), scores)
    )
    gaps = OutputError().add(got, wanted)
    assert gaps.error() == pytest.approx(0.2, rel=0.07) == gaps.against_size()
    assert (gaps.weights().of(wanted) > 0).tolist() == real.tolist()


def test_logits_that_few_samples_raise_are_still_one_part():
    logits = normal(32, 1000) * np.linspace(0.6, 2, 1000, dtype=np.float32) - 10
    logits[np.arange(32), np.arange(32)] += 20
    assert OutputError().add(logits, logits).has_classes


def test_large_negative_values_that_are_no_mask_count():
    wanted = normal(200, 2) * [1, 2000]
    assert OutputError().add(np.maximum(wanted, -500), wanted).error() > 0.5


def test_nan_is_the_largest_error_unless_the_source_has_it_too():
    wanted = normal(20, 3)
    got = np.where(wanted > 1, np.nan, wanted)
    assert (OutputError().add(got, wanted).error(), OutputError().add(got, got).error()) == (
        BROKEN,
        0,
    )


def test_what_all_logits_share_does_not_hide_how_they_differ():
    wanted = normal(100, 4, 30) + 50 * normal(100, 4, 1, seed=2)
    got = wanted + 0.5 * normal(100, 4, 30, seed=1)
    assert OutputError().add(got, wanted).error() == pytest.approx(0.5, rel=0.05)


def test_the_weights_give_the_mean_squared_error_of_the_parts():
    wanted, noise = normal(300, 2) * [100, 1], normal(300, 2, seed=1) * [10, 0.3]
    weights = OutputError().add(wanted, wanted).weights().of(wanted)
    assert (weights * noise**2).mean() == pytest.approx(((noise**2).mean(0) / wanted.var(0)).mean())


def test_agreeing_on_the_background_proves_nothing():
    wanted, matches = (np.arange(1000) < 20).astype(int), ClassAgreement()
    matches.add(np.zeros_like(wanted), wanted)
    assert (matches.share, matches.error()) == (0.98, 1)


def two_heads(tail):
    """Coordinates in pixels beside small scores, each from a branch of its own."""
    net = Net((6,))
    x = relu(net, net.dense("x", 6, 32))
    boxes, scores = (net.dense(relu(net, net.dense(x, 32, 32)), 32, n) for n in (4, 3))
    boxes = net.op("Add", net.op("Mul", boxes, 100.0), 300.0)
    return net, net.model(*tail(net, boxes, net.op("Sigmoid", net.op("Sub", scores, 2.0))))


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("coding", ["rate", "graded"])
def test_t_auto_and_the_thresholds_serve_every_part_of_every_output(joined, coding):
    net, model = two_heads(lambda n, *ys: [n.op("Concat", *ys, axis=1)] if joined else ys)
    snn = na.compile(model, "auto", coding=coding, calibrate=net.feeds(400), within=0.08)
    feeds = {"x": normal(500, 6, seed=5)}
    got, wanted = (np.concatenate(run_bare(m, feeds), 1) for m in (snn, model))
    assert max(spread_error(got[:, cut], wanted[:, cut]) for cut in (slice(4), slice(4, 7))) < 0.12


def test_the_warning_and_the_summary_name_the_worst_output(cli):
    net = Net((6,))
    x = net.dense("x", 6, 32)
    model = net.model(net.dense(x, 32, 2), far := net.dense(relu(net, x), 32, 1))
    onnx.save(model, "model.onnx")
    np.savez("fit.npz", **net.feeds(200))
    result = cli("model.onnx", "-o", "snn.onnx", "--calibrate", "fit.npz", "-T", 1)
    assert "far from" in result.stderr and f"worst output '{far}'" in result.stdout
    fidelity = json.loads(cli("inspect", "snn.onnx", "--json").stdout)["fidelity"]
    assert fidelity["relative_error"] < 1e-4 < 0.25 < fidelity["outputs"][far]["error"]
    assert far in cli("eval", "snn.onnx", "fit.npz", "--ann", "model.onnx").stdout


@pytest.mark.parametrize("coding", ["rate", "graded"])
@pytest.mark.parametrize("form", ["loop", "step"])
def test_a_selection_is_measured_at_what_it_selects_from(coding, form, tmp_path):
    def select(net, boxes, scores):
        chosen = net.op("Greater", net.op("ReduceMax", scores, ints(1), keepdims=0), 0.2)
        return [net.op("Compress", boxes, chosen, axis=0)]

    net, model = two_heads(select)
    snn = na.compile(model, 16, coding=coding, form=form, calibrate=net.feeds(200))
    assert snn.graph.output[0].name == model.graph.output[0].name
    assert len(snn.graph.output) == 1 or snn.graph.output[1].name == "timestep/next"
    scored = na.evaluate(snn, net.feeds(40), ann=model)["outputs"]["16"]
    for outputs in (na.inspect(snn)["fidelity"]["outputs"], scored):
        assert len(outputs) == 2 and all(0 < o["error"] < 0.25 for o in outputs.values())


def test_a_map_of_classes_is_compared_by_equality():
    net = Net()
    scores = net.conv(net.op("Tanh", net.conv("x", 3, 8)), 8, 5)
    model = net.model(net.op("ArgMax", scores, axis=1))
    snn = na.compile(model, 4, coding="graded", calibrate=net.feeds(64))
    equal = np.mean(np.equal(*(run_bare(m, net.feeds(20))[0] for m in (snn, model))))
    agreement = na.evaluate(snn, net.feeds(20), ann=model)["agreement"]["4"]
    assert 0.9 < equal < 1 and agreement == pytest.approx(equal, abs=2e-3)


def test_graded_spikes_answer_for_the_mean_frame_in_the_file_and_in_the_engines():
    _, model = two_heads(lambda net, boxes, scores: [boxes])
    frames = (normal(200, 12, 6) + normal(200, 1, 6, seed=1) > 0).astype(np.float32)
    snn = na.compile(model, 12, coding="graded", calibrate=frames, sequence=True)
    (wanted,), (got,) = run_bare(model, {"x": frames.mean(1)}), run_bare(snn, {"x": frames})
    assert spread_error(got, wanted) < 0.1
    for engine in ("numpy", "ort", "event"):
        assert spread_error(na.Simulator(snn, engine).run(frames, sequence=True)[0], got) < 0.01


def test_train_keeps_a_second_output_close_and_names_one_that_it_cannot(tmp_path):
    from na_compiler.torch import train

    net, model = two_heads(lambda n, boxes, scores: [scores, boxes, n.op("CumSum", boxes, 1)])
    feeds = net.feeds(1000)
    labels = run_bare(model, feeds)[0].argmax(1)
    with pytest.warns(na.ConversionWarning, match=f"'{model.graph.output[2].name}' has no gra"):
        qat = train(model, (feeds["x"], labels), levels=15, epochs=6, batch_size=32, threads=1)
    assert spread_error(run_bare(qat, feeds)[1], run_bare(model, feeds)[1]) < 0.25
