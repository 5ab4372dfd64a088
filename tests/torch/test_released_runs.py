"""What a release wrote in the middle of a run goes on under the settings that it began with."""

import shutil

import numpy as np
import onnx
import pytest
import torch
from conftest import ROOT
from nets import bright_channel
from safetensors.torch import load_file
from torch import nn

from na_compiler.torch import fine_tune, prepare, train

RELEASED = ROOT / "tests/released"
RUNS = RELEASED / "checkpoints-fecca24"
COMMON = {"batch_size": 32, "threads": 1, "precision": "float32", "resume": True}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("checkpoints-fecca24/default", {"timesteps": 2}),
        ("checkpoints-fecca24/muon-adam", {"optimizer": "muon-adam", "schedule": "linear"}),
        ("checkpoints-75f704c/default", {"timesteps": 2}),
        ("checkpoints-75f704c/plain", {"lr": 0.01}),
    ],
)
def test_train_ends_where_the_release_would_have(name, settings, tmp_path):
    shutil.copy(RELEASED / f"{name}.ckpt", tmp_path / "qat.onnx.ckpt")
    data, output = bright_channel(400), tmp_path / "qat.onnx"
    ours = train(RELEASED / "float.onnx", data, output, epochs=2, **COMMON | settings)
    theirs = onnx.load(RELEASED / f"{name}-finished.onnx")
    assert [node.op_type for node in ours.graph.node] == [n.op_type for n in theirs.graph.node]
    # Another CPU rounds otherwise, so a few activations land on the next level.
    for a, b in zip(ours.graph.initializer, theirs.graph.initializer, strict=True):
        a, b = map(onnx.numpy_helper.to_array, (a, b))
        assert np.linalg.norm(a - b) <= 0.02 * np.linalg.norm(b)


def prepared():
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 4, 3), nn.ReLU()]
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3))
    return model, prepare(model, torch.from_numpy(bright_channel(400)["x"][:64]))


def test_fine_tune_goes_on(tmp_path):
    checkpoint = shutil.copy(RUNS / "module.ckpt", tmp_path)
    qat = prepared()[1]
    history = fine_tune(
        qat, bright_channel(400), (3, 8, 8), checkpoint=checkpoint, epochs=3, **COMMON
    )
    assert [entry["epoch"] for entry in history] == [1, 2, 3]
    assert history[2]["loss"] < history[0]["loss"]


def test_a_prepared_module_takes_the_state_of_a_released_one():
    (model, qat), state = prepared(), load_file(RUNS / "prepared-state.safetensors")
    qat.load_state_dict(state)
    x = y = torch.from_numpy(bright_channel(16)["x"])
    steps = iter(value for key, value in sorted(state.items()) if key.endswith("step"))
    for layer in model.eval():
        if isinstance(layer, nn.ReLU):
            y = (y / (step := next(steps))).clamp(0, 2).round() * step
        else:
            y = layer(y)
    torch.testing.assert_close(qat.eval()(x), y)
