"""`compare`: its figures against `eval`'s, its commands by running them, and its advice."""

import json
import shlex
from pathlib import Path

import numpy as np
import onnx
import pytest
from conftest import SHARED, in_ci, needs_shared
from nets import Net, relu, run_bare
from transformer import padded_tokens, transformer

import na_compiler as na
from na_compiler import demo

NAMES = ["source", "int8", "rate", "phase", "graded", "bursts"]


def rows_of(result):
    assert [row["name"] for row in result["rows"]] == NAMES
    return {row["name"]: row for row in result["rows"]}


def perceptron(outputs):
    net = Net((6,))
    hidden = relu(net, net.dense(relu(net, net.dense("x", 6, 32)), 32, 32))
    return net, net.model(net.dense(hidden, 32, outputs))


def test_its_figures_are_eval_s_and_its_commands_give_its_files(cli):
    cli("demo", "--save", ".")
    result = json.loads(cli("compare", "float.onnx", "test.npz", "-o", "w", "--json").stdout)
    rows, fit, score = (
        rows_of(result),
        np.load("w/fit.npz")["image"],
        np.load("w/score.npz")["image"],
    )
    assert len(score) == result["samples"]["score"] == 251
    assert not {x.tobytes() for x in fit} & {x.tobytes() for x in score}
    for name, row in rows.items():
        file, hardware = (
            ("float.onnx", "float45") if name == "source" else (f"w/{name}.onnx", "int45")
        )
        theirs = na.evaluate(file, "w/score.npz", ann="float.onnx", hardware=hardware)
        key = str(row.get("timesteps", "ann"))
        assert (row["accuracy"], row["same_class"]) == (
            theirs["accuracy"][key],
            theirs["agreement"][key],
        )
        assert row["bytes"] == pytest.approx(Path(file).stat().st_size, rel=0.01)
        assert row["close"] and row["seconds"] > 0
        if "cost" in theirs:
            assert row["energy_pj"] == pytest.approx(theirs["cost"][key]["energy_pj"])
            assert row["latency"] == theirs["latency"][key]
            assert rows["int8"]["energy_pj"] == pytest.approx(theirs["ann_cost"]["energy_pj"])
            scored = Path(file).read_bytes()
            cli(*shlex.split(row["command"])[1:])
            assert Path(file).read_bytes() == scored
    assert [rows[name]["runs_as"][1:] for name in NAMES[2:5]] == [
        ["library", "C", "NIR"],
        ["library", "C"],
        [],
    ]
    assert "QLinearConv" in {node.op_type for node in onnx.load("w/int8.onnx").graph.node}
    for command in (
        c for key in ("microcontroller", "chip") for c in result["advice"][key]["commands"]
    ):
        cli(*shlex.split(command)[1:])
    (training,) = result["advice"]["training"]["commands"]
    assert training.startswith("na-compile train float.onnx TRAINING_DATA")


def test_a_transformer_is_closed_to_binary_spikes_and_the_table_fits(cli):
    onnx.save(transformer("plain"), "m.onnx"), np.savez("x.npz", **padded_tokens(300, 8))
    result = cli("compare", "m.onnx", "x.npz")
    text = " ".join(result.stdout.split())
    assert (
        max(map(len, result.stdout.splitlines())) <= 100 and "graded: trying T = 1" in result.stderr
    )
    assert "Closed to rate, phase and bursts: no activation" in text and "Training" not in text
    assert "On a microcontroller, take int8" in text and "SpiNNaker2, take graded spikes" in text
    assert sorted(path.name for path in Path().iterdir()) == ["m.onnx", "x.npz"]


def test_a_training_split_is_fitted_and_the_reading_flags_reach_the_commands(cli):
    net, model = perceptron(1)
    x = net.feeds(400)["x"]
    (y,) = run_bare(model, {"x": x})
    onnx.save(model, "my model.onnx")
    np.savez("x.npz", x_train=x[:300] * 2 - 1, x_test=x[300:] * 2 - 1, y_test=y[300:])
    flags = "--mean=-1", "--std", 2
    result = json.loads(cli("compare", "my model.onnx", "x.npz", *flags, "--json").stdout)
    rows = rows_of(result)
    assert result["samples"] == {"fit": 100, "choose": 200, "score": 100}
    assert rows["phase"]["same_class"] is None and rows["phase"]["error"] < 0.15
    assert rows["phase"]["command"].endswith("--integer-input x.npz --mean=-1 --std=2")
    assert " x.npz " in result["advice"]["training"]["commands"][0]
    assert "far" not in cli(*shlex.split(rows["phase"]["command"])[1:]).stderr


def test_a_model_that_was_trained_for_a_t_keeps_it_and_needs_no_training():
    source = onnx.load(demo.MODEL)
    onnx.helper.set_model_props(source, {"na_compiler.trained_for": '{"timesteps": 4}'})
    result = na.compare(source, demo.DATA, limit=200)
    assert rows_of(result)["rate"]["timesteps"] == 4 and "training" not in result["advice"]
    assert result["advice"]["chip"]["take"] == "rate"


def test_int8_is_not_advised_where_it_is_far_and_few_samples_get_a_warning():
    net = Net((6,))
    # One huge input leaves 8 bits nothing for the others, which alone decide the output.
    weight = net.random(6, 32) * (np.arange(6) > 0)[:, None]
    model = net.model(net.dense(net.op("Tanh", net.op("MatMul", "x", weight)), 32, 1))
    with pytest.warns(na.ConversionWarning, match="leaves 51 samples to score"):
        result = na.compare(model, np.float32(net.feeds(100)["x"] * [1e4, 1, 1, 1, 1, 1]))
    assert not rows_of(result)["int8"]["close"]
    assert [result["advice"][key]["take"] for key in ("cpu", "microcontroller")] == ["source", None]


@needs_shared
def test_a_row_whose_outputs_cannot_be_compared_does_not_count_as_close():
    folder = SHARED / "faults/models/nms-batch1"
    result = na.compare(folder / "model.onnx", folder / "test.npz", limit=48)
    assert not rows_of(result)["int8"]["close"]
    assert "int8 could not be checked" in result["advice"]["cpu"]["text"]


@pytest.mark.parametrize(("activation", "trains"), [("Elu", True), ("Softmax", False)])
def test_training_is_advised_only_if_it_opens_rate_coding(activation, trains, cli):
    net = Net((6,))
    x = net.op(activation, net.dense(relu(net, net.dense("x", 6, 2)), 2, 64))
    x = relu(net, net.dense(x, 64, 2)) if activation == "Softmax" else x
    onnx.save(net.model(net.dense(x, 64 if trains else 2, 64)), "m.onnx")
    np.savez("x.npz", **net.feeds(64))
    result = na.compare("m.onnx", "x.npz")
    assert "binary spikes need" in rows_of(result)["rate"]["refused"]
    assert ("training" in result["advice"]) == trains
    for command in result["advice"]["training"]["commands"] if trains else ():
        cli(*shlex.split(command.replace("TRAINING_DATA", "x.npz"))[1:], "--epochs", 1)
        assert na.inspect("qat.onnx")["spiking_share"] > 0.9


def test_what_is_refused(cli, refuses):
    net, model = perceptron(3)
    onnx.save(model, "m.onnx"), np.savez("x.npz", **net.feeds(64))
    refuses("compare", "m.onnx", "x.npz", "--limit", 5, saying="too few")
    refuses("compare", "m.onnx", "x.npz", "-o", "out", saying="is no folder")
    onnx.save(model, "rate.onnx")
    refuses("compare", "rate.onnx", "x.npz", "-o", ".", saying="would overwrite an input")
    cli("m.onnx", "-o", "s.onnx", "--calibrate", "x.npz")
    refuses("compare", "s.onnx", "x.npz", saying="give its source")
    cli("compare", "m.onnx", "x.npz", "--within", 2, status=2)


@in_ci
@needs_shared
def test_a_keyword_spotter_keeps_its_spectrogram_in_floats_and_goes_to_a_microcontroller():
    result = na.compare(
        SHARED / "models/digits-stft.onnx", SHARED / "data/spoken-digits/test", crop=8000
    )
    assert all(row["accuracy"] > 0.95 for row in rows_of(result).values())
    cycles = {name: rows_of(result)[name]["cycles"] for name in ("rate", "phase", "bursts")}
    assert result["advice"]["microcontroller"]["take"] == min(cycles, key=cycles.get)
    assert "front end" in result["advice"]["microcontroller"]["text"]
    assert "--maxpool avg" in result["advice"]["chip"]["text"]


def test_a_row_that_fails_ends_nothing_and_leaves_no_stale_file(tmp_path, monkeypatch):
    from na_compiler.comparing import ways

    def failing(model, steps, **options):
        if options.get("coding") == "phase":
            raise ZeroDivisionError("by accident")
        return na.compile(model, steps, **options)

    net, model = perceptron(3)
    monkeypatch.setattr(ways, "compile", failing)
    (tmp_path / "phase.onnx").write_bytes(b"of an earlier run")
    rows = rows_of(na.compare(model, net.feeds(300), tmp_path, within=0.3, task="values"))
    assert "by accident" in rows["phase"]["refused"] and not (tmp_path / "phase.onnx").exists()
    assert rows["graded"]["close"] and rows["graded"]["same_class"] is None
