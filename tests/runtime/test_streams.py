"""Streams against the source on each frame, on every engine."""

import json

import numpy as np
import onnx
import pytest
from blocks import C
from nets import Net, errors_by_steps, relu, run_bare, small_model

import na_compiler as na


def scene(count, seed):
    """A still background, across which a small patch moves."""
    frames = np.repeat(
        np.random.default_rng(seed).standard_normal((1, 3, 16, 16), np.float32), count, 0
    )
    for t, frame in enumerate(frames):
        frame[:, 2:4, t % 14 :][..., :2] += 1.5
    return frames


def detector(batch="batch"):
    net = Net((3, 16, 16), batch=batch)
    x = relu(net, net.conv(net.op("Mul", "x", 1.1), 3, C))
    x = net.op("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    x = relu(net, net.op("Add", net.conv(relu(net, net.conv(x, C, 72)), 72, C), x))
    return net, net.model(net.conv(x, C, 2))


@pytest.mark.parametrize("bits", [None, 8])
@pytest.mark.parametrize("batch", ["batch", 2])
def test_only_changes_cost_and_errors_do_not_build_up(bits, batch, monkeypatch):
    monkeypatch.setenv("NA_COMPILER_BOUNDSCHECK", "1")
    (net, model), frames = detector(batch), np.concatenate([scene(60, 0), scene(6, 1)])
    snn = na.compile(model, 3, coding="graded", calibrate=net.feeds(64), weight_bits=bits)
    (wanted,), (fresh,) = run_bare(detector()[1], {"x": frames}), na.Simulator(snn).run(frames)
    spikes = []
    for engine in ("numpy", "ort", "event"):
        results = list(map(na.Stream(snn, 1, engine=engine).push, frames))
        got = np.concatenate([frame.outputs[0] for frame in results])
        errors, usual = (np.linalg.norm((y - wanted).reshape(66, -1), axis=1) for y in (got, fresh))
        np.testing.assert_allclose(got[0], fresh[0], atol=0.02)
        assert errors[46:60].mean() < 1.1 * errors[4:18].mean() < 2 * usual.mean()
        assert errors[-2:].mean() < 2 * usual.mean() < errors[60]
        spikes.append([frame.cost.spikes for frame in results])
        assert np.mean(spikes[-1][5:60]) < 0.2 * spikes[-1][0] < spikes[-1][60]
        assert results[9].cost.multiply_accumulates < 0.1 * results[0].cost.multiply_accumulates
    np.testing.assert_allclose(np.sum(spikes[1:], 1), np.sum(spikes[0]), rtol=0.02)


def test_an_array_that_is_filled_again_is_a_new_frame():
    (net, model), frames = detector(), scene(4, 0)
    snn = na.compile(model, 3, coding="graded", calibrate=net.feeds(32))
    reused, separate, buffer = (
        na.Stream(snn, engine="event"),
        na.Stream(snn, engine="event"),
        frames[0].copy(),
    )
    for frame in frames:
        buffer[...] = frame
        np.testing.assert_array_equal(reused.push(buffer).outputs, separate.push(frame).outputs)
    with pytest.raises(na.DataError, match="one by one"):
        reused.push(frames)


def test_run_eval_and_report(cli):
    (net, model), frames = detector(), scene(140, 0)
    onnx.save(model, "a.onnx"), np.save("x.npy", frames)
    onnx.save(
        na.compile(model, 3, coding="graded", calibrate=net.feeds(32), weight_bits=8), "snn.onnx"
    )
    cli("run", "snn.onnx", "x.npy", "-o", "y.npz", "--stream")
    y, energies = np.load("y.npz").values()
    results = list(map(na.Stream("snn.onnx").push, frames))
    np.testing.assert_allclose(y, np.concatenate([frame.outputs[0] for frame in results]))
    np.testing.assert_allclose(energies, [frame.cost.energy_pj for frame in results])
    stream = ("snn.onnx", "x.npy", "--stream", "--ann", "a.onnx", "--hardware", "int45")
    result = json.loads(cli("eval", *stream, "-T", "1,2", "--json").stdout)
    assert errors_by_steps(result)["2"] < errors_by_steps(result)["1"]
    assert result["cost"]["1"]["energy_pj"] == pytest.approx(
        np.mean(result["frames"]["1"]["energy_pj"])
    )
    assert "per frame" in cli("eval", "snn.onnx", "x.npy", "--stream").stdout
    cli("report", *stream, "-o", "r.html")
    with open("r.html") as page:
        assert "Energy of each frame" in page.read()
    for flags in ("--shuffle 0", "--sequence", "--early-exit 0.9", "--scheduler tcp://127.0.0.1:1"):
        cli("eval", *stream, *flags.split(), status=2)
    onnx.save(na.compile(small_model()), "snn.onnx")
    assert "--coding graded" in cli("eval", "snn.onnx", "x.npy", "--stream", status=2).stderr


@pytest.mark.parametrize("engine", ["numpy", "ort", "event"])
def test_auto_gives_a_cut_more_steps_and_counts_them(engine):
    (net, model), frames = detector(), np.concatenate([scene(8, 0), scene(4, 1)])
    snn = na.compile(model, 4, coding="graded", calibrate=net.feeds(64))
    (wanted,), (fresh,) = run_bare(model, {"x": frames}), na.Simulator(snn).run(frames)
    auto, one, four = (
        list(map(na.Stream(snn, steps, engine=engine).push, frames)) for steps in ("auto", 1, 4)
    )
    steps = [frame.timesteps for frame in auto]
    assert steps[0] == 4 and steps[8] > 2 and np.mean(steps[1:8]) < steps[8]
    ours, single, usual = (
        np.linalg.norm(y - wanted[8]) for y in (auto[8].outputs[0], one[8].outputs[0], fresh[8])
    )
    assert ours < 1.5 * usual < single
    assert auto[8].cost.neuron_updates == four[8].cost.neuron_updates * steps[8] / 4
    assert auto[8].cost.energy_pj > one[8].cost.energy_pj


def test_auto_on_the_command_line(cli):
    (net, model), frames = detector(), np.concatenate([scene(8, 0), scene(4, 1)])
    onnx.save(model, "a.onnx"), np.save("x.npy", frames)
    onnx.save(na.compile(model, 4, coding="graded", calibrate=net.feeds(32)), "snn.onnx")
    results = list(map(na.Stream("snn.onnx", "auto").push, frames))
    cli("run", "snn.onnx", "x.npy", "-o", "y.npz", "--stream", "-T", "auto")
    y, _ = np.load("y.npz").values()
    np.testing.assert_allclose(y, np.concatenate([frame.outputs[0] for frame in results]))
    stream = ("snn.onnx", "x.npy", "--stream", "--ann", "a.onnx", "-T", "1,auto")
    result = json.loads(cli("eval", *stream, "--json").stdout)
    assert result["mean_timesteps"]["auto"] == np.mean([frame.timesteps for frame in results])
    assert result == na.evaluate("snn.onnx", "x.npy", [1, "auto"], ann="a.onnx", stream=True)
    assert "\nauto " in cli("eval", *stream).stdout
    cli("report", *stream, "-o", "r.html")
    cli("eval", "snn.onnx", "x.npy", "--ann", "a.onnx", "-T", "auto", status=2)


def test_by_default_a_frame_takes_the_steps_that_it_needs():
    (net, model), frames = detector(), np.concatenate([scene(6, 0), scene(2, 1)])
    snn = na.compile(model, 3, coding="graded", calibrate=net.feeds(64))
    steps = [frame.timesteps for frame in map(na.Stream(snn).push, frames)]
    assert steps[5] == 1 < steps[6]
    assert na.evaluate(snn, frames, stream=True)["mean_timesteps"] == {"auto": np.mean(steps)}
