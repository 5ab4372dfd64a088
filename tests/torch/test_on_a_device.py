"""What a GPU needs, as far as it can be shown without one."""

import numpy as np
import pytest
import torch
from c_programs import INTEGER
from nets import bright_channel, small_model
from torch import nn

import na_compiler as na
from na_compiler.graphs.modelfile import read_model
from na_compiler.graphs.oplist import Names, Port
from na_compiler.recipe import Recipe
from na_compiler.runtime.engines.ort.exact_sums import with_rounded_sums
from na_compiler.spiking.reader import read_network
from na_compiler.torch import fine_tune, prepare
from na_compiler.torch.losses.objectives import Classify
from na_compiler.torch.training.augmentation import Augmentation
from na_compiler.torch.training.batches import Resident
from na_compiler.torch.training.cluster import Cluster
from na_compiler.torch.training.optimizers import optimizer_for
from na_compiler.torch.training.schedule import Schedule
from na_compiler.torch.training.trainer import Trainer

DATA = bright_channel(64)
SAMPLES = na.Data(DATA).open([Port("x", np.dtype(np.float32), ("batch", 3, 8, 8))])


def prepared():
    torch.manual_seed(0)
    layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Flatten(), nn.Linear(288, 3)
    return prepare(nn.Sequential(*layers), torch.from_numpy(DATA["x"]), recipe="plain")


@pytest.mark.parametrize("steps", [None, 2])
def test_no_step_reads_from_the_device(steps):
    """The meta device has no values, so any read of one is an error."""
    device, recipe = torch.device("meta"), Recipe(precision="float32", cutout=2)
    trainer = Trainer(
        prepared(), None, SAMPLES, recipe, Cluster(device), False, Classify(DATA["y"])
    )
    trainer.schedule, trainer.timesteps = Schedule(recipe, 4, 0, None), steps
    batches = Resident(SAMPLES, recipe, device)
    batches.augmentation = Augmentation("crop-flip", None)
    batch = batches.positions(np.arange(16))
    loss = trainer._step(trainer.model.train(), batch, batches.augmented(batch, None, None, 0))
    assert loss.is_meta and all(p.grad is not None for p in trainer.model.parameters())


@pytest.mark.parametrize("mode", ["crop", "crop-flip", "crop-alternate"])
def test_crops_on_the_device_are_those_of_a_reflected_image(mode):
    batches = Resident(SAMPLES, Recipe(), torch.device("cpu"))
    batches.augmentation = Augmentation(mode, 2)
    (crops,), seen = batches.augmented(torch.arange(64), None, None, 1), []
    for image, crop in zip(DATA["x"], crops.numpy(), strict=True):
        padded = np.pad(image, [(0, 0), (2, 2), (2, 2)], "reflect")
        (found,) = (
            (top, left, flip)
            for top, left, flip in np.ndindex(5, 5, 2)
            if (padded[:, top : top + 8, left : left + 8][..., :: 1 - 2 * flip] == crop).all()
        )
        seen.append(found)
    tops, lefts, flips = zip(*seen, strict=True)
    assert len(set(tops)) == len(set(lefts)) == 5 and len(set(flips)) == 1 + (mode != "crop")
    assert mode != "crop-alternate" or list(flips) == list(1 - batches.mirrored)


def test_legs_with_resident_data_end_where_an_unbroken_run_does(tmp_path, monkeypatch):
    monkeypatch.setattr(Resident, "suits", lambda *_: True)
    settings = {"epochs": 3, "batch_size": 16, "augment": "crop-flip", "cutout": 2}
    fine_tune(whole := prepared(), DATA, (3, 8, 8), **settings)
    settings |= {"checkpoint": tmp_path / "run.ckpt", "leg_minutes": 0}
    for leg in range(3):
        history = fine_tune(model := prepared(), DATA, (3, 8, 8), resume=leg > 0, **settings)
        assert len(history) == leg + 1
    torch.testing.assert_close(model.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("plain", [False, True])
def test_tied_weights_enter_the_optimizer_once(plain):
    model = nn.Sequential(
        nn.Conv2d(16, 16, 3), nn.Conv2d(16, 16, 3), nn.Linear(4, 4), nn.Linear(4, 4)
    )
    model[1].weight, model[3].weight = model[0].weight, model[2].weight
    groups = optimizer_for(model, Recipe(optimizer="muon-adam", plain=plain)).param_groups
    assert sorted(id(p) for g in groups for p in g["params"]) == sorted(map(id, model.parameters()))


@pytest.mark.parametrize("options", [INTEGER, {"weight_bits": 8}])
def test_on_cuda_the_first_layer_s_sums_are_rounded_if_its_input_is_integer(options):
    network = read_network(read_model(na.compile(small_model(), **options)))
    once = with_rounded_sums(network, Names()).once
    (after,) = (once[i + 1] for i, op in enumerate(once) if op.type == "Conv")
    assert (after.type == "Round") == ("integer_input" in options)
