"""What a run chooses by itself and says, what `--resume` refuses, and `--minutes`."""

import re
from pathlib import Path

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, bright_channel, relu, small_model

import na_compiler as na
from na_compiler.recipe import Recipe
from na_compiler.torch import train
from na_compiler.torch.training import checkpoints, schedule, trainer
from na_compiler.torch.training.cluster import Cluster
from na_compiler.torch.training.schedule import Schedule, TimeLimit

TRAIN = ["train", "float.onnx", "data.npz", "-o", "out", "--batch-size", 32, "--threads", 1]


def linear_classifier(templates):
    """The class of an image is the template that it is most like."""
    net, rows = Net(templates.shape[1:]), templates.reshape(len(templates), -1)
    scores = net.op("Gemm", net.op("Flatten", "x"), rows / np.abs(rows).sum(1).max(), transB=1)
    return net.model(net.op("MatMul", relu(net, scores), 8 * np.eye(len(templates))))


def save_task(templates):
    rng = np.random.default_rng(0)
    labels = rng.integers(0, len(templates), 300)
    x = templates[labels] + 0.3 * rng.standard_normal((300, *templates.shape[1:]))
    onnx.save(linear_classifier(templates), "float.onnx")
    np.savez("data.npz", x=x.astype("f"), y=labels)


HALVES = np.kron(np.eye(2), np.ones(8))[:, None, None] * np.ones((16, 1))
TASKS = {
    "left or right": (HALVES, "crops that move by up to an eighth of the size ("),
    "top or bottom": (HALVES.swapaxes(2, 3), "an eighth of the size, and flips ("),
    "even or odd columns": (np.tile(np.eye(2), 8)[:, None, None] * np.ones((16, 1)), ": none ("),
    "even or odd rows": (np.tile(np.eye(2), 8)[:, None, :, None] * np.ones(16), ": flips ("),
}


@pytest.mark.parametrize("name", TASKS)
def test_auto_takes_only_the_changes_that_keep_the_class(name, cli):
    templates, chosen = TASKS[name]
    save_task(templates)
    assert chosen in cli(*TRAIN, "--epochs", 1).stderr


def test_a_run_ends_with_the_scores_of_eval_and_a_command_that_suits_p(cli):
    save_task(HALVES)
    result = cli(*TRAIN, "--epochs", 2, "--validation", 0.5, "-p", 3)
    title, columns, cells, work, rough, command = result.stdout.splitlines()
    cells = cells.removeprefix("score")
    assert work.startswith("synaptic operations") and "only a rough figure" in rough
    assert title == "top-1 on 150 held-out samples:" and command.endswith("out -o snn.onnx")
    assert na.Simulator(na.compile("out")).timesteps == 6
    assert re.split(r"\s\s+", columns.strip()) == ["source", "T = 1", "T = 2", "T = 4", "T = 6"]
    index = trainer.split(range(300), Recipe(validation=0.5))[1]
    held = {key: array[index] for key, array in np.load("data.npz").items()}
    scores = na.evaluate(na.compile("out"), held, [1, 2, 4, 6], ann="float.onnx")["accuracy"]
    assert cells.split() == [f"{scores[key]:.1%}" for key in ("ann", "1", "2", "4", "6")]
    assert re.search(r"epoch 1/2: .*; about 00:\d+ left", result.stderr)


@pytest.mark.parametrize(
    ("targets", "title"), [(None, "the source's class"), (np.ones((300, 2), "f") / 3, "RMS error")]
)
def test_the_closing_scores_suit_the_task(targets, title, cli):
    save_task(HALVES)
    x = np.load("data.npz")["x"]
    np.savez("data.npz", x=x, **{} if targets is None else {"y": targets * x[:, 0, 0, :2]})
    assert cli(*TRAIN, "--epochs", 1, "--validation", 0.2).stdout.startswith(f"{title} on 60")


@pytest.fixture
def begun(cli):
    onnx.save(
        small_model(relu), "float.onnx", save_as_external_data=True, location="w", size_threshold=64
    )
    np.savez("data.npz", **bright_channel(100))
    cli(*TRAIN, "--epochs", 1)
    return [*TRAIN, "--epochs", 1, "--resume"]


@pytest.mark.parametrize(("key", "saying"), [("x", "other samples"), ("y", "other labels")])
def test_resume_notices_one_changed_sample_or_label(key, saying, begun, refuses):
    data = bright_channel(100)
    data[key][37] = (data[key][37] + 1) % 3
    np.savez("data.npz", **data)
    refuses(*begun, saying=saying)


def test_resume_names_another_scale_and_another_recipe(begun, cli, refuses):
    refuses(*begun, "--divide", 2, saying="divide = None, not 2.0")
    save_task(HALVES)
    cli(*TRAIN, "--epochs", 1)
    refuses(*begun, "--recipe", "plain", saying="another --recipe")


def test_resume_notices_changed_external_weights(begun, refuses):
    (np.fromfile("w", np.float32) * 1.01).tofile("w")
    refuses(*begun, saying="other weights in the model")


@pytest.mark.parametrize("place", [-1, -200, -3000])
def test_resume_notices_one_damaged_bit(place, begun, refuses):
    stored = bytearray(Path("out.ckpt").read_bytes())
    stored[place] ^= 1
    Path("out.ckpt").write_bytes(stored)
    refuses(*begun, saying="damaged")


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


def simulate(recipe, limit, step_seconds, done=0.0):
    """The seconds that a run takes, and each step's learning rate and T."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "time", clock := Clock())
        run, steps = Schedule(recipe, 50, done, limit), []
        while not run.finished:
            for _ in run.epoch(Cluster("cpu")):
                steps.append((run.learning_rate(), run.timesteps))
                clock.now += step_seconds * (run.timesteps or 1)
    return clock.now, steps


@pytest.mark.parametrize(
    ("named", "ratio"), [({}, 0.5), ({"recipe": "plain", "schedule": "linear"}, 1)]
)
def test_the_default_recipe_halves_its_rate_in_a_run_four_times_as_long(named, ratio):
    short, long = (simulate(Recipe.of(named | {"epochs": n}), None, 0)[1] for n in (16, 64))
    assert long[len(long) // 2][0] == pytest.approx(ratio * short[len(short) // 2][0], rel=0.01)


@given(st.floats(0.01, 0.5), st.sampled_from([None, 2, 4]), st.booleans())
def test_a_time_limit_is_met_with_the_whole_schedule(step_seconds, timesteps, capped):
    recipe = Recipe.of({"timesteps": timesteps} | ({"epochs": 1000} if capped else {}))
    seconds, steps = simulate(recipe, TimeLimit(0, 60, not capped, 5), step_seconds)
    assert 54.99 <= seconds <= 55 + 2 * 4 * step_seconds
    assert steps[-1][0] < 0.1 * max(rate for rate, _ in steps) and steps[-1][1] == timesteps


def test_epochs_that_fit_the_time_are_run_as_they_are_without_it():
    recipe = Recipe.of({"epochs": 3, "timesteps": 2})
    assert simulate(recipe, TimeLimit(0, 60, False), 0.01) == simulate(recipe, None, 0.01)


def test_a_resumed_run_takes_the_time_that_its_remaining_work_has():
    seconds, _ = simulate(Recipe.of({}), TimeLimit(0, 60, True), 0.01, done=7.5)
    assert seconds == pytest.approx(15, abs=0.1)


def test_minutes_runs_both_stages_and_leaves_a_finished_checkpoint(cli, monkeypatch):
    clock, real = Clock(), trainer.Trainer._loss

    def loss(*arguments):
        clock.now += 1
        return real(*arguments)

    for module in ("training.schedule", "entry_points", "onnx_training"):
        monkeypatch.setattr(f"na_compiler.torch.{module}.time", clock)
    monkeypatch.setattr(trainer.Trainer, "_loss", loss)
    settings = {"minutes": 1, "timesteps": 2, "distill": 0, "batch_size": 32}
    qat = train(small_model(relu), bright_channel(400), "out", **settings)
    history = checkpoints.parse(Path(), Path("out.ckpt").read_bytes()).history
    assert 59 <= clock.now <= 61 and history[-1]["position"] == 13
    assert na.evaluate(na.compile(qat), bright_channel(200, 1))["accuracy"]["2"] > 0.9
    assert train(small_model(relu), bright_channel(400), "out", resume=True, **settings) == qat
    cli(*TRAIN, "--minutes", 0, status=2)


@pytest.mark.parametrize(
    "flags",
    [
        "--start-levels 5 --float-epochs 1 --final-amplitude 0",
        "-T 2 --first-step-loss 0.3 --spike-penalty 0.1 --label-smoothing 0.1",
        "-T 4 --reset zero --weight-bits 4 --precision bf16",
    ],
)
def test_the_default_recipe_takes_every_option_and_resumes_to_the_same_bytes(
    flags, cli, interrupted
):
    save_task(HALVES)
    command = [*TRAIN, "--epochs", 3, "--validation", 0.3, *flags.split()]
    scores = cli(*command).stdout.splitlines()[2].split()
    unbroken = Path("out").read_bytes()
    interrupted(*command)
    assert "epoch 2/" not in cli(*command, "--resume").stderr
    assert Path("out").read_bytes() == unbroken and scores[-1] == "100.0%"
    assert not checkpoints.parse(Path(), Path("out.ckpt").read_bytes()).run["plain"]
