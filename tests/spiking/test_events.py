"""Events as DATA, and networks that count them."""

import importlib.util
import json
import shlex
from pathlib import Path

import numpy as np
import onnx
import pytest
from conftest import ROOT, need, python
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, assert_agree, relu, run_bare

import na_compiler as na

SHAPE = (2, 8, 12)
TONIC = np.dtype([("x", "i2"), ("y", "i2"), ("t", "i8"), ("p", "?")])


def recordings(count, seed=0):
    """Noise, and more events in the left, the middle or the right, which is the class."""
    rng, found = np.random.default_rng(seed), []
    labels = rng.integers(0, 3, count)
    for label in labels:
        events = np.zeros(size := rng.integers(150, 250), TONIC)
        own = rng.integers(4 * label, 4 * label + 4, size)
        events["x"] = np.where(rng.random(size) < 0.6, own, rng.integers(0, 12, size))
        events["y"], events["p"] = rng.integers(0, 8, size), rng.integers(0, 2, size)
        events["t"] = np.sort(rng.integers(0, rng.integers(1000, 9000), size)) + 10**12
        found.append(events)
    return found, labels


def summed(found):
    counts = np.zeros((len(found), *SHAPE), np.float32)
    for total, events in zip(counts, found, strict=True):
        for x, y, _, p in events.tolist():
            total[int(p), y, x] += 1
    return counts


def columns(found, labels):
    joined = np.concatenate(found)
    return {k: joined[k] for k in "txyp"} | {"counts": list(map(len, found)), "labels": labels}


def source(biases=False, positive=False, pool="AveragePool", kernel=5):
    net = Net(SHAPE)

    def layer(kind, x, *shape, **attrs):
        weight = net.random(*shape, scale=1 / np.prod(shape[1:]) ** 0.5)
        bias = [net.random(shape[0], scale=0.5)] if biases else []
        return net.op(kind, x, np.abs(weight) if positive else weight, *bias, **attrs)

    x = layer("Conv", net.op("Add", "x", -0.5) if biases else "x", 6, 2, 3, 3, pads=[1] * 4)
    window = {"kernel_shape": [2, 2], "strides": [2, 2]}
    x = (
        relu(net, net.op(pool, x, **window))
        if pool == "MaxPool"
        else net.op(pool, relu(net, x), **window)
    )
    x = relu(net, layer("Conv", x, 8, 6, 3, kernel))
    return net.model(layer("Gemm", net.op("Flatten", x), 3, 16 * (7 - kernel), transB=1))


FOUND, LABELS = recordings(48)


def saved(kind):
    if kind == "npz":
        np.savez_compressed("events.npz", **columns(FOUND, LABELS))
        return "events.npz"
    for i, (events, label) in enumerate(zip(FOUND, LABELS, strict=True)):
        (path := Path(f"events/{label}/{i:02}.{kind}")).parent.mkdir(parents=True, exist_ok=True)
        if kind == "npy":
            np.save(path, events)
            continue
        faery = pytest.importorskip("faery")
        array = np.zeros(len(events), faery.EVENTS_DTYPE)
        for key in "txyp":
            array[key] = events[key] - (10**12 if key == "t" else 0)
        faery.events_stream_from_array(array, (12, 8)).to_file(path)
    return "events"


@pytest.mark.parametrize("kind", ["npz", "npy", "aedat4", "raw", "pairs", "pair", "columns"])
def test_every_kind_of_recording_sums_to_its_counts(kind, cli):
    given = {
        "pairs": list(zip(FOUND, LABELS, strict=True)),
        "pair": (FOUND, LABELS),
        "columns": columns(FOUND, LABELS),
    }
    data = given.get(kind) or saved(kind)
    order = np.argsort(LABELS, kind="stable") if data == "events" else slice(None)
    counts, labels = na.Data(data).arrays(SHAPE)
    np.testing.assert_array_equal(counts, summed(FOUND)[order])
    np.testing.assert_array_equal(labels, LABELS[order])
    np.testing.assert_array_equal(na.Data(data).arrays((8, 12, 2))[0], counts.transpose(0, 2, 3, 1))


@given(st.integers(1, 40), st.integers(0, 47))
def test_a_recording_s_own_duration_is_cut_evenly(steps, index):
    events = FOUND[index]
    (frames,) = na.Data(events).frames(SHAPE, steps)
    elapsed = events["t"] - events["t"][0]
    places = np.minimum(elapsed * steps // elapsed[-1], steps - 1)
    np.testing.assert_array_equal(frames.sum((1, 2, 3)), np.bincount(places, minlength=steps))


@pytest.mark.parametrize(
    ("key", "value", "saying"),
    [("x", 12, "outside the model's 12 x 8"), ("y", -1, "outside"), ("counts", 1, "add up")],
)
def test_bad_recordings_are_refused(key, value, saying, refuses):
    bad = columns(FOUND, LABELS)
    bad[key][5] = value
    np.savez("bad.npz", **bad)
    onnx.save(source(), "model.onnx")
    refuses("eval", "model.onnx", "bad.npz", saying=saying)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ({}, {}),
        ({"biases": True}, {}),
        ({"biases": True, "pool": "MaxPool"}, {"form": "step"}),
        ({"biases": True}, {"weight_bits": 8, "integer_input": (0, 255)}),
        ({}, {"chip": "speck"}),
        ({}, {"chip": "loihi", "timesteps": 200}),
    ],
)
def test_counts_give_the_source_on_the_sum_in_every_engine(kind, options):
    """With weights above 0 no spike comes too early, so only rounding is left."""
    model = source(positive=True, **kind)
    snn = na.compile(model, calibrate=FOUND, **options)
    (wanted,) = run_bare(model, {"x": summed(FOUND)})
    steps = options.get("timesteps", 7)
    results = [na.Simulator(snn, engine).run(FOUND, steps) for engine in ("numpy", "ort", "event")]
    assert np.abs(results[0][0] / wanted - 1).mean() < (0.4 if "chip" in options else 0.04)
    for other in results[1:]:
        assert_agree(other, results[0], 0.5)
    if "form" not in options:
        frames = np.stack(list(na.Data(FOUND).frames(SHAPE, steps)))
        assert_agree(run_bare(snn, {"x": frames}), results[0], 0.5)
    if "chip" in options:
        assert na.inspect(snn, chip=options["chip"])["chip"]["fits"]


def test_an_event_costs_an_addition_for_each_synapse_at_any_t():
    net = Net(SHAPE)
    x = relu(net, net.op("Conv", "x", -np.ones((5, 2, 1, 1)), np.zeros(5)))
    model = net.model(net.op("MatMul", net.op("Flatten", x), net.random(480, 3)))
    snn = na.compile(model, calibrate=FOUND, weight_bits=8, integer_input=(0, 255))
    result = na.evaluate(snn, (FOUND, LABELS), (1, 30), neurobench=True)
    for cost in result["cost"].values():
        assert cost["multiply_accumulates"] == 0
        assert cost["synaptic_operations"] == pytest.approx(5 * np.mean(list(map(len, FOUND))))
    assert result["neurobench"]["30"]["activation_sparsity"] == 1


def test_several_t_give_what_each_gives_alone_and_frames_what_recordings_do():
    model = source()
    snn = na.compile(model, calibrate=FOUND)
    together = na.evaluate(snn, FOUND, (4, 6), ann=model)
    frames = np.stack(list(na.Data(FOUND).frames(SHAPE, 12)))
    for steps in ("4", "6"):
        for data in (FOUND, frames):
            alone = na.evaluate(snn, data, int(steps), ann=model)
            assert alone["cost"][steps] == pytest.approx(together["cost"][steps])


def test_what_does_not_add_up_is_refused():
    net = Net(SHAPE)
    x = relu(net, net.conv(net.op("Sqrt", net.op("Abs", "x")), 2, 4))
    with pytest.raises(na.Error, match="not linear in the frames"):
        na.compile(net.model(net.head(x, 4)), calibrate=FOUND)
    for options in ({"tune": FOUND}, {"reset": "zero"}, {"form": "unrolled"}, {"mean": 1}):
        with pytest.raises(na.Error, match="--"):
            na.compile(source(), calibrate=FOUND, **options)
    with pytest.raises(na.Error, match="no frames of events"):
        na.export_c(na.compile(source(), calibrate=FOUND, chip="speck"), "net.c")


@pytest.mark.parametrize(
    ("kernel", "saying"), [(3, "dense layer on a map of 2 x 4"), (4, "two conv")]
)
def test_kernels_that_sinabs_would_refuse_do_not_fit(kernel, saying):
    snn = na.compile(source(kernel=kernel), calibrate=FOUND, chip="speck")
    assert saying in " ".join(na.inspect(snn, chip="speck")["chip"]["reasons"])


def test_other_codings_take_the_sum():
    model = source(biases=True)
    snn = na.compile(model, 8, coding="phase", calibrate=FOUND)
    assert na.evaluate(snn, FOUND, ann=model)["outputs"]["8"].popitem()[1]["error"] < 0.2


def test_from_recordings_to_sinabs(cli):
    need(importlib.util.find_spec("sinabs"), "pip install --no-deps sinabs")
    onnx.save(source(biases=False), "float.onnx")
    np.savez("train.npz", **columns(*recordings(200, 1)))
    cli(*shlex.split("train float.onnx train.npz -o qat.onnx --chip speck -T 4 --augment none"))
    cli("qat.onnx", "-o", "snn.onnx")
    cli("inspect", "snn.onnx", "--chip", "speck")
    scores = json.loads(cli("eval", "snn.onnx", saved("npz"), "-T", "10,40", "--json").stdout)
    assert min(scores["accuracy"].values()) > 0.85
    cli("export", "snn.onnx", "-o", "snn.nir")
    cli("report", "snn.onnx", "events.npz", "-o", "report.html", "--ann", "float.onnx")
    example = ROOT / "examples/speck_in_sinabs.py"
    with python(example, "snn.onnx", "events.npz", "-T", 30, "--limit", 4, stdout=-1) as run:
        said = run.stdout.read().split()
    assert run.returncode == 0 and said[0] == "0" and int(said[2]) > 10


def test_the_spikes_of_training_are_those_of_the_file_with_biases():
    pytest.importorskip("torch")
    from na_compiler.torch import train
    from na_compiler.torch.training.trainer import Trainer

    trainers, fit = [], Trainer.fit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Trainer, "fit", lambda *args: trainers.append(args[0]) or fit(*args))
        qat = train(source(biases=True), (FOUND, LABELS), epochs=1, timesteps=5, threads=1)
    (trainer,) = trainers
    (theirs,) = trainer._outputs(trainer.model.eval(), trainer._inputs(np.arange(48)))
    ours = na.Simulator(na.compile(qat)).run(FOUND, 5)
    assert_agree(ours, [theirs[0].detach().numpy()], 0.7)


def test_compare_takes_events_and_its_commands_run(cli):
    onnx.save(source(), "float.onnx")
    found = json.loads(cli("compare", "float.onnx", saved("npz"), "--json", "-o", "kept").stdout)
    rows = {row["name"]: row for row in found["rows"]}
    assert rows["rate"]["timesteps"] == 100 and "refused" not in rows["phase"]
    for name in ("rate", "phase"):
        cli(*shlex.split(rows[name]["command"])[1:])
        assert na.inspect(f"kept/{name}.onnx")["options"]["events"] == (name == "rate")
    assert "train" in found["advice"]["chip"]["commands"][0]


def test_samples_that_only_share_the_names_are_no_events(tmp_path):
    arrays = {"x": summed(FOUND), "y": LABELS, "t": np.arange(48), "p": np.ones(48)}
    np.savez(tmp_path / "data.npz", **arrays)
    for data in (arrays, tmp_path / "data.npz"):
        assert not na.inspect(na.compile(source(), 4, calibrate=data))["options"]["events"]
