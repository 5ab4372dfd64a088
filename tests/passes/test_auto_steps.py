"""`-T auto` keeps its promise on samples that it has not seen."""

import math

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, relu, run_bare

import na_compiler as na
from na_compiler.compiler.auto_steps import smallest_steps
from na_compiler.data import Dataset
from na_compiler.evaluation.comparison import Fidelity


def classifier():
    net = Net((8,))
    x = relu(net, net.dense(relu(net, net.dense("x", 8, 32)), 32, 32))
    return net, net.model(net.dense(x, 32, 6))


@given(st.integers(60, 600), st.sampled_from([0.05, 0.1]))
def test_a_network_that_just_misses_the_promise_is_seldom_taken(samples, within):
    def taken(wrong):
        figures = {"y": {"same": 1 - wrong / samples, "differs": wrong / samples}}
        return smallest_steps(lambda _: Fidelity(samples, None, None, figures, "y"), within, 1)[1]

    chances = (
        math.comb(samples, wrong) * within**wrong * (1 - within) ** (samples - wrong)
        for wrong in range(samples // 8)
        if taken(wrong)
    )
    assert 0 < sum(chances) < 0.07


def test_the_promise_holds_on_new_samples_and_progress_names_each_t(cli):
    net, model = classifier()
    onnx.save(model, "float.onnx"), np.save("x.npy", net.feeds(512)["x"])
    result = cli("float.onnx", "-o", "snn.onnx", "-T", "auto", "--calibrate", "x.npy")
    assert (
        "T = 1\ntrying rate coding at T = 2\n" in result.stderr and "warning" not in result.stderr
    )
    assert "on 256 held-out samples" in result.stdout
    new = {"x": net.random(4000, 8)}
    ours, theirs = (run_bare(m, new)[0].argmax(1) for m in (onnx.load("snn.onnx"), model))
    assert (ours == theirs).mean() >= 0.95


@pytest.mark.parametrize(("count", "effect"), [(64, "too small"), (256, "larger than is needed")])
def test_too_few_samples_are_warned_of(count, effect):
    net, model = classifier()
    with pytest.warns(na.ConversionWarning, match=f"only {count // 2} held-out.*{effect}"):
        na.compile(model, "auto", calibrate=net.feeds(count))


def test_no_more_than_two_thousand_samples_are_read(monkeypatch):
    (net, model), seen, real = classifier(), set(), Dataset._convert

    def convert(self, port, index):
        seen.update(np.arange(self.stored)[index].tolist())
        return real(self, port, index)

    monkeypatch.setattr(Dataset, "_convert", convert)
    na.compile(model, "auto", calibrate=net.feeds(50_000), within=0.2)
    assert 512 < len(seen) <= 2000


def test_samples_that_the_source_knows_by_heart_get_a_margin():
    net, model = classifier()
    feeds = net.feeds(1024)
    answers = run_bare(model, feeds)[0].argmax(1)
    noisy = np.where(np.arange(1024) % 5 < 1, (answers + 1) % 6, answers)
    by_heart, unseen = (
        na.inspect(na.compile(model, "auto", calibrate=feeds | {"y": y}, within=0.1))
        for y in (answers, noisy)
    )
    assert by_heart["timesteps"] > unseen["timesteps"]
    assert by_heart["fidelity"]["same_class"] > 0.95 > unseen["fidelity"]["same_class"]
