"""Neurons that fire several times in a step, against their source and a scalar simulation."""

import math
from pathlib import Path

import nir_reference
import numpy as np
import onnx
import pytest
from blocks import max_pooled, stack
from c_programs import INTEGER, check
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, assert_agree, bright_channel, relu, run_bare, session, small_model

import na_compiler as na
from na_compiler.comparing.timing import deployed
from na_compiler.runtime.costs.hardware import PROFILES

FEEDS = Net().feeds(24)
ENGINES = ("numpy", "ort", "event")


def spread_error(ours, theirs):
    return np.sqrt(np.mean((ours - theirs) ** 2)) / theirs.std(0).mean()


@pytest.mark.parametrize("form", ["loop", "unrolled", "step"])
def test_one_step_of_p_spikes_is_the_source(form):
    model = small_model()
    wanted, snn = run_bare(model, FEEDS), na.compile(model, 1, max_spikes=3, form=form)
    assert_agree(run_bare(snn, FEEDS, 1 if form == "step" else None), wanted)
    for engine in ENGINES:
        assert_agree(na.Simulator(snn, engine).run(FEEDS), wanted)


def test_in_c_too_if_the_source_is_on_the_grid(tmp_path):
    net = Net()
    grid = lambda *shape: net.rng.integers(-7, 8, shape) / 16  # noqa: E731
    x = net.quant(net.op("Conv", "x", grid(8, 3, 3, 3), np.full(8, 1 / 1024)), 0.5, 7)
    x = net.quant(net.op("Conv", x, grid(8, 8, 3, 3) / 2, np.full(8, 1 / 128)), 0.5, 7)
    model = net.model(net.op("Gemm", net.op("Flatten", x), grid(4, 128), transB=1))
    snn = na.compile(model, 1, max_spikes=7, **INTEGER)
    check(snn, tmp_path)
    feeds = {"x": np.rint(FEEDS["x"] * 32).clip(-128, 127) / 32}
    assert_agree(run_bare(snn, feeds), run_bare(model, feeds), 0.8)


@given(st.integers(2, 20), st.integers(1, 9), st.integers(1, 7), st.integers(0, 99))
def test_any_burst_and_t_follow_a_scalar_neuron(most, steps, levels, seed):
    net = Net((4,))
    x = net.quant(net.op("MatMul", "x", np.eye(4)), most / 8, levels)
    model = net.model(net.op("MatMul", x, np.eye(4)))
    threshold = levels / 8
    frames = np.random.default_rng(seed).uniform(-1, 1.3, (1, steps, 4)) * threshold * most
    wanted = np.zeros((steps, 4))
    for i in range(4):
        membrane = threshold / 2
        for t in range(steps):
            membrane += frames[0, t, i]
            wanted[t, i] = min(max(math.floor(membrane / threshold), 0), most)
            membrane -= wanted[t, i] * threshold
    snn, frames = na.compile(model, steps, max_spikes=most, sequence=True), frames.astype("f")
    np.testing.assert_allclose(run_bare(snn, {"x": frames})[0][0], wanted.mean(0) * threshold, 1e-5)
    for engine in ("numpy", "ort"):
        (spikes,) = na.Simulator(snn, engine).record(frames, sequence=True).spikes.values()
        np.testing.assert_array_equal(spikes[:, 0], wanted)


@pytest.mark.parametrize(
    ("blocks", "most", "options"),
    [
        (["slice_and_pad", "pooled_stream"], 4, {}),
        (["bottleneck", "shuffle"], 5, {"weight_bits": 8}),
        (["pooled_stream"], 2, INTEGER),
        (None, 3, {}),
        (None, 200, INTEGER),
    ],
)
def test_engines_count_and_fire_alike(blocks, most, options):
    net, y = stack(blocks) if blocks else max_pooled("MaxPool")
    snn = na.compile(net.model(y), 3, max_spikes=most, **options)
    results = {}
    for engine in ENGINES:
        simulator = na.Simulator(snn, engine)
        assert_agree(simulator.run(FEEDS), run_bare(snn, FEEDS), 0.7)
        results[engine] = [
            sum(map(np.sum, simulator.simulate(FEEDS, [3], count_spikes=True, **how)[3].counts))
            for how in ({}, {"bursts_as_one": True}, {"bursts_as_one": True, "early_exit": 1})
        ]
    spikes = na.Simulator(snn, "numpy").record(FEEDS).spikes.values()
    assert max(x.max() for x in spikes) == most
    wanted = [sum(x.sum() for x in spikes), *[sum((x > 0).sum() for x in spikes)] * 2]
    for counts in results.values():
        np.testing.assert_allclose(counts, wanted, 2e-3)


@pytest.mark.parametrize(("steps", "most"), [(1, 3), (2, 4), (3, 40)])
@pytest.mark.parametrize("pools", [False, True])
def test_c_gives_the_file_s_outputs(steps, most, pools, tmp_path):
    net, y = max_pooled("MaxPool") if pools else stack(["slice_and_pad", "pooled_stream"])
    check(na.compile(net.model(y), steps, max_spikes=most, **INTEGER), tmp_path)


def test_the_library_and_nir_hold_bursts(tmp_path):
    snn = na.compile(small_model(), 2, max_spikes=4)
    na.export_library(snn, fast := tmp_path / "fast.onnx", library := tmp_path / "snn.so")
    opened = deployed(fast, library)
    assert_agree(opened.run(None, FEEDS), run_bare(snn, FEEDS))
    with pytest.raises(na.Error, match="would misread"):
        na.export_nir(snn, tmp_path / "snn.nir")
    with pytest.warns(UserWarning, match="max_spikes"):
        na.export_nir(snn, tmp_path / "snn.nir", reader="metadata")
    assert_agree(nir_reference.simulate(tmp_path / "snn.nir", FEEDS["x"], 2), run_bare(snn, FEEDS))


def test_fitting_gains_from_bursts():
    model, data = small_model(relu), Net().feeds(200)
    (wanted,) = session(model).run(None, FEEDS)

    def error(**options):
        return spread_error(
            run_bare(na.compile(model, 2, calibrate=data, **options), FEEDS)[0], wanted
        )

    bursts = error(max_spikes=4)
    assert error(max_spikes=16) < 0.6 * bursts < 0.4 * error(coding="rate")
    assert error(max_spikes=4, tune=data, minutes=0.05) < 1.05 * bursts


def test_a_burst_costs_its_spikes_unless_one_message_carries_it(tmp_path):
    model = small_model()
    snn, profile = na.compile(model, 2, max_spikes=6), tmp_path / "graded.toml"
    profile.write_text("burst_is_one_message = true\n" + (PROFILES / "float45.toml").read_text())
    spikes = na.Simulator(snn).record(FEEDS).spikes.values()
    for hardware, count in (("float45", np.sum), (profile, np.count_nonzero)):
        cost = na.evaluate(snn, FEEDS, ann=model, hardware=hardware)["cost"]["2"]
        assert cost["spikes"] == pytest.approx(sum(map(count, spikes)) / 24, 2e-3)


def test_training_records_the_burst_and_its_levels():
    train = pytest.importorskip("na_compiler.torch").train
    data = bright_channel(256)
    for steps in (None, 2):
        settings = {"timesteps": steps} if steps else {}
        qat = train(small_model(relu), data, epochs=4, max_spikes=4, threads=1, **settings)
        info = na.inspect(snn := na.compile(qat))
        assert (info["timesteps"], info["options"]["max_spikes"]) == (2, 4)
        assert {layer["levels"] for layer in info["spiking_layers"]} == {4}
        assert_agree(na.Simulator(snn).run(data["x"], 1), run_bare(qat, {"x": data["x"]}))


@pytest.mark.parametrize(
    ("flags", "said"),
    [([], "-p 4 --noise uniform --amplitude 0.5\n"), (["--amplitude", "1"], "--noise uniform\n")],
)
def test_bursts_get_half_the_noise_unless_more_is_named(cli, flags, said):
    pytest.importorskip("torch")
    na.save(small_model(relu), "float.onnx")
    np.savez("train.npz", **bright_channel(64))
    arguments = "train float.onnx train.npz -o qat.onnx --max-spikes 4 --epochs 1".split()
    assert said in cli(*arguments, *flags).stderr


def test_the_neurons_of_training_are_those_of_the_file():
    torch = pytest.importorskip("torch")
    from na_compiler.spiking.neurons.firing import Firing
    from na_compiler.torch.quantizer.gradients import fire

    currents = torch.randn(5, 30, generator=torch.Generator().manual_seed(0)) * 3
    membrane, wanted = 0.5, []
    for current in currents.numpy() / 0.5:
        wanted.append(np.clip(np.floor(membrane + current), 0, 4))
        membrane = membrane + current - wanted[-1]
    found = fire(currents, torch.tensor(1.0), 2, 5, Firing(largest_spike=4))
    np.testing.assert_allclose(found, np.array(wanted) * 0.5, atol=1e-6)


@pytest.mark.parametrize(
    "flags", ["--coding phase", "--coding graded", "--reset zero", "--correction negative"]
)
def test_pairs_that_make_no_sense_are_refused(flags, cli):
    onnx.save(small_model(), "model.onnx")
    said = cli("model.onnx", "-o", "out", "--max-spikes", 2, *flags.split(), status=2).stderr
    assert "--max-spikes" in said or "burst" in said


def test_a_chip_says_how_long_a_burst_may_be(cli):
    from na_compiler.runtime.chips.chip import SPECS

    text = (SPECS / "loihi.toml").read_text().replace("[neurons]", "[neurons]\nmax_spikes = 4")
    Path("bursting.toml").write_text(text)
    snn = na.compile(small_model(), chip="bursting.toml")
    assert na.inspect(snn)["options"]["max_spikes"] == 4
    assert na.inspect(snn, chip="bursting.toml")["chip"]["fits"]
    assert "--max-spikes 1" in na.inspect(snn, chip="loihi")["chip"]["reasons"][0]
    found = na.compare(small_model(relu), Net().feeds(300), chip="bursting.toml", within=0.3)
    assert found["advice"]["chip"]["take"] == "bursts"
    assert "--max-spikes 4" in found["advice"]["chip"]["commands"][0]
