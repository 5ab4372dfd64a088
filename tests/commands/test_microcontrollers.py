"""`--chip` with a microcontroller, on each command that takes it."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
from nets import Net, relu, run_bare, small_model

import na_compiler as na
from na_compiler.runtime.chips.chip import SPECS


def float_model():
    net = Net((3, 8, 8))
    x = relu(net, net.conv(relu(net, net.conv("x", 3, 16)), 16, 32))
    onnx.save(model := net.model(net.dense(net.op("Flatten", x), 32 * 64, 4)), "float.onnx")
    np.savez("data.npz", x=(x := net.feeds(600)["x"]))
    return model, x


def test_it_sets_the_flags_and_a_copy_of_its_file_adds_a_budget(cli, refuses):
    float_model()
    said = cli("float.onnx", "-o", "snn.onnx", "--chip", "cortex-m4", "--calibrate", "data.npz")
    options = na.inspect("snn.onnx")["options"]
    assert (options["coding"], options["weight_bits"], options["integer_input"]) == ("phase", 8, 1)
    assert "cycles for a sample" in said.stdout and 6 <= options["timesteps"] <= 8
    chip = json.loads(cli("inspect", "snn.onnx", "--chip", "cortex-m4", "--json").stdout)["chip"]
    built = na.export_c("snn.onnx", "net.c")
    assert chip["fits"] and all(chip[key] == built[key] for key in ("cycles", "flash", "ram"))
    for key, word in (("flash", "flash"), ("ram", "RAM")):
        text = (SPECS / "cortex-m4.toml").read_text()
        Path("mine.toml").write_text(f"{text}{key} = {chip[key]}\n")
        assert "It fits" in cli("inspect", "snn.onnx", "--chip", "mine.toml").stdout
        Path("mine.toml").write_text(f"{text}{key} = {chip[key] - 1}\n")
        (reason,) = na.inspect("snn.onnx", chip="mine.toml")["chip"]["reasons"]
        assert f"bytes of {word}" in reason


def test_what_the_user_names_wins_and_what_cannot_be_c_does_not_fit():
    def options(**named):
        snn = na.compile(small_model(), chip="cortex-m0plus", integer_input=(-4, 4), **named)
        return [na.inspect(snn)["options"][key] for key in ("coding", "weight_bits")]

    assert options() == ["phase", 8] and options(coding="rate", weight_bits=4) == ["rate", 4]
    assert options(correction="negative") == ["rate", 8]
    with pytest.raises(na.Error, match="give --integer-input LO,HI or DATA"):
        na.compile(small_model(), chip="cortex-m4")
    chip = na.inspect(na.compile(small_model()), chip="cortex-m4")["chip"]
    assert not chip["fits"] and "--weight-bits 8" in chip["reasons"][0]


def test_compare_gives_the_costs_and_knows_that_helium_favours_int8(cli):
    float_model()
    text = (SPECS / "cortex-m4.toml").read_text().replace('= "dsp"', '= "helium"')
    Path("m55.toml").write_text(text)
    found = na.compare("float.onnx", "data.npz", "ways", chip="m55.toml", within=0.2, threads=1)
    rows, advice = {row["name"]: row for row in found["rows"]}, found["advice"]["microcontroller"]
    chip = na.inspect("ways/phase.onnx", chip="m55.toml")["chip"]
    assert all(rows["phase"][key] == chip[key] for key in ("cycles", "flash", "ram"))
    assert advice["take"] == "int8" and "Helium" in advice["text"]
    assert rows["int8"]["cycles"] < rows["phase"]["cycles"]


def test_training_for_it_saves_cycles_and_the_file_compiles_without_flags(cli):
    train = pytest.importorskip("na_compiler.torch").train
    model, x = float_model()

    def trained(**settings):
        qat = train(model, x, chip="cortex-m4", epochs=2, augment="none", threads=1, **settings)
        snn = na.compile(qat)
        same = np.mean(np.equal(*(run_bare(m, {"x": x})[0].argmax(1) for m in (snn, qat))))
        assert same > 0.9 and na.inspect(snn)["timesteps"] == settings.get("timesteps", 3)
        return na.inspect(na.compile(qat, integer_input=x), chip="cortex-m4")["chip"]["cycles"]

    assert (
        trained(spike_penalty=20) < trained(spike_penalty=0) < trained(timesteps=5, spike_penalty=0)
    )
    with pytest.raises(na.Error, match="no epochs on spikes"):
        train(model, x, chip="cortex-m4", reset="zero")


def test_a_tflite_file_is_refused_with_the_whole_command(refuses):
    Path("my model.tflite").write_bytes(b"\x1c\0\0\0TFL3" + bytes(40))
    command = "tf2onnx.convert --tflite 'my model.tflite' --output 'my model.onnx'"
    refuses("my model.tflite", "-o", "snn.onnx", saying=command)
