"""The options for a long run, and what guards a checkpoint."""

from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from nets import relu, run_bare, small_model
from torch import nn

import na_compiler as na
from na_compiler.passes.fitting.augment import augment
from na_compiler.torch import NoiseAdaptor, export, fine_tune, prepare, train

RNG = np.random.default_rng(0)
LABELS = RNG.integers(0, 3, 300)
IMAGES = (RNG.standard_normal((300, 3, 8, 8)) + np.eye(3)[LABELS][..., None, None]).astype("f")
LONG = {
    "optimizer": "muon-adam",
    "schedule": "linear",
    "float_epochs": 1,
    "label_smoothing": 0.1,
    "augment": "crop-alternate",
    "shift": 1,
    "cutout": 2,
    "timesteps": 2,
    "first_step_loss": 0.3,
    "epochs": 3,
    "batch_size": 32,
}


def test_shift_flips_and_cutout_do_what_they_say():
    images, flips = IMAGES[:6], np.arange(6) % 2
    mirrored = np.where(flips[:, None, None, None], images[..., ::-1], images)
    np.testing.assert_array_equal(augment(images, flips, RNG, shift=0), mirrored)
    assert ((augment(images, False, RNG, 0, 3) != images).sum((2, 3)) == 9).all()


def test_a_float_epoch_neither_rounds_nor_adds_noise():
    model, seen = nn.Sequential(nn.Conv2d(3, 3, 8), NoiseAdaptor(2, 0.5), nn.Flatten()), []
    model[1].register_forward_hook(lambda m, x, y: seen.append(torch.equal(y, x[0].clamp(0, 1))))
    fine_tune(model, (IMAGES, LABELS), (3, 8, 8), epochs=2, float_epochs=1, validation=0)
    assert seen[1:] == [True, True, False, False]


def test_an_interrupted_run_says_how_to_go_on_and_ends_as_an_unbroken_one(cli, interrupted):
    onnx.save(small_model(relu), "float.onnx")
    np.savez("data.npz", x=IMAGES, y=LABELS)
    command = ["train", "float.onnx", "data.npz", "--threads", 1, "--distill", 0]
    command += [word for k, v in LONG.items() for word in (f"--{k.replace('_', '-')}", v)]
    cli(*command, "-o", "whole.onnx")
    said = interrupted(*command, "-o", "qat.onnx").stderr
    assert "qat.onnx.ckpt holds the run up to epoch 2" in said and "--resume" in said
    cli(*command, "-o", "qat.onnx", "--resume")
    assert Path("qat.onnx").read_bytes() == Path("whole.onnx").read_bytes()
    assert na.evaluate(na.compile("qat.onnx"), "data.npz")["accuracy"]["2"] > 0.9


def test_a_new_run_keeps_the_checkpoints_of_earlier_ones(tmp_path):
    stored = []
    for seed in range(3):
        train(small_model(relu), (IMAGES, LABELS), tmp_path / "q", epochs=1, seed=seed, threads=1)
        stored.append((tmp_path / "q.ckpt").read_bytes())
    assert [(tmp_path / f"q.ckpt{end}").read_bytes() for end in (".1", ".2", "")] == stored


def test_label_smoothing_is_refused_without_classes():
    with pytest.raises(na.Error, match="label smoothing"):
        train(small_model(relu), IMAGES, epochs=1, label_smoothing=0.1)


def test_a_loader_s_batch_and_a_compact_export(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 64, 3), nn.ReLU(), nn.Conv2d(64, 64, 3))
    batch = [torch.from_numpy(IMAGES[:8]), torch.from_numpy(LABELS[:8])]
    qat, paths = prepare(model, batch), (tmp_path / "plain.onnx", tmp_path / "compact.onnx")
    for path in paths:
        export(qat, batch, path, input_names=["x"], compact=path is paths[1])
    assert paths[1].stat().st_size < 0.4 * paths[0].stat().st_size
    plain, compact = (run_bare(na.compile(path), {"x": IMAGES[:8]})[0] for path in paths)
    assert 0 < np.abs(plain - compact).max() < 0.05 * plain.std()
    assert na.inspect(paths[1])["spiking_layers"][0]["levels"] == 2


@pytest.mark.parametrize(("precision", "inside"), [("float32", "ieee"), ("auto", "tf32")])
def test_float32_turns_tf32_off_for_the_run(precision, inside):
    model, seen = nn.Sequential(nn.Conv2d(3, 3, 8), NoiseAdaptor(), nn.Flatten()), []
    model.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.conv.fp32_precision))
    fine_tune(model, (IMAGES, LABELS), (3, 8, 8), epochs=1, precision=precision)
    assert (seen[-1], torch.backends.cudnn.conv.fp32_precision) == (inside, "tf32")


def test_resuming_without_a_checkpoint_says_that_it_starts_afresh():
    model = nn.Sequential(nn.Conv2d(3, 3, 8), NoiseAdaptor(2, 0.5), nn.Flatten())
    with pytest.warns(na.ConversionWarning, match="no checkpoint to resume from"):
        fine_tune(model, (IMAGES, LABELS), (3, 8, 8), epochs=1, resume=True)
