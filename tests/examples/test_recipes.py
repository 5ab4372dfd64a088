"""The recipes, on a few random images, and the network that one of them made."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from conftest import ROOT, SHARED, in_ci, needs_shared, python
from nets import assert_agree, run_bare
from PIL import Image

import na_compiler as na
from na_compiler.torch import NoiseAdaptor, prepare

RECIPES = runpy.run_path(str(ROOT / "examples/paper_recipes.py"))


@in_ci
@pytest.mark.parametrize(
    ("recipe", "layers", "levels"), [("cifar10-resnet18", 17, 2), ("imagenet-resnet34", 33, 3)]
)
def test_a_recipe_trains_a_model_that_compiles(recipe, layers, levels, tmp_path):
    for i, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (6, 32, 32, 3), np.uint8)):
        (folder := tmp_path / f"data/{i % 2}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{i}.png")
    flags = [
        recipe,
        tmp_path / "data",
        "-o",
        tmp_path / "qat.onnx",
        "--epochs",
        1,
        "--float-epochs",
        1,
        "--size",
        32,
        *("--test", tmp_path / "data", "--limit", 4, "--minutes", 0 if levels == 2 else 9),
    ]
    said = []
    while not said or "this leg is over" in said[-1]:
        result = CliRunner().invoke(RECIPES["main"], list(map(str, flags)), catch_exceptions=False)
        assert result.exit_code == 0 and len(said) < 10
        said.append(result.stdout)
    assert "No GPU was found" in said[0] or torch.cuda.is_available()
    if levels == 2:  # A leg without time does one stage: three to train, and four rows to score.
        assert len(said) == 7 and "offset spikes" in said[-1] and "95.26" in said[-1]
    assert [layer["levels"] for layer in na.inspect(tmp_path / "qat.onnx")["spiking_layers"]] == [
        levels
    ] * layers


@pytest.mark.parametrize(
    ("depth", "parameters"), [(50, 25_557_032), (101, 44_549_160), (152, 60_192_808)]
)
def test_the_deep_resnets_are_the_standard_ones_and_take_a_step(depth, parameters):
    model, x = RECIPES["resnet"](depth, cifar=False), torch.rand(2, 3, 32, 32) * 255
    assert sum(p.numel() for p in model.parameters()) == parameters
    qat = prepare(model, x, levels=3)
    qat(x).sum().backward()
    assert (
        sum(m.step.grad is not None for m in qat.modules() if isinstance(m, NoiseAdaptor))
        == depth - 1
    )


@in_ci
@pytest.mark.parametrize(
    ("script", "flags", "made", "layers"),
    [
        ("resnet20", "-o . --float-epochs 1 --epochs 1", "resnet20-qat-plain.onnx", 19),
        ("cifar10_recipe", "-o qat.onnx --epochs 1 --spiking-epochs 1", "qat.onnx", 6),
    ],
)
def test_our_own_recipes_on_cifar_s_binary_batches(script, flags, made, layers, tmp_path):
    records = np.random.default_rng(0).integers(0, 256, (12, 3073), np.uint8)
    records[:, 0] %= 10
    (tmp_path / "data_batch_1.bin").write_bytes(records.tobytes())
    assert python(ROOT / f"examples/{script}.py", ".", *flags.split(), cwd=tmp_path).wait() == 0
    assert len(na.inspect(na.compile(tmp_path / made))["spiking_layers"]) == layers


@needs_shared
def test_the_shipped_model_holds_its_accuracy_in_a_stock_session():
    path = ROOT / "examples/cifar10-qat.onnx"
    assert path.stat().st_size < 8e6
    snn, data = na.compile(path), SHARED / "data/cifar10-test.npz"
    accuracy = na.evaluate(snn, data, [1, 2, 4], engine="event")["accuracy"]
    assert accuracy["1"] >= 0.91 and accuracy["2"] >= 0.92 and accuracy["4"] >= 0.925
    feeds = {"image": na.Data(data).batch((3, 32, 32), 64)}
    assert_agree(run_bare(snn, feeds), na.Simulator(snn, "event").run(feeds))


def test_the_shipped_model_has_only_spikes_between_its_layers_and_exports_to_nir(tmp_path):
    snn = na.compile(ROOT / "examples/cifar10-qat.onnx")
    info = na.inspect(snn)
    assert info["timesteps"] == 2 and not info["dense_in_event_engine"]
    with pytest.warns(na.ConversionWarning, match=r"input with snn-front\.onnx"):
        na.export_nir(snn, tmp_path / "snn.nir", reader="metadata")


def test_no_example_imports_an_internal_module():
    for path in ROOT.glob("examples/*.py"):
        assert set(re.findall(r"na_compiler\.(\w+)[. ]", path.read_text())) <= {"torch"}, path


@in_ci
def test_the_check_of_a_gpu_runs_without_one():
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = [ROOT / ".ci/gpu", "--samples", "32"]
    said = subprocess.check_output(command, env=os.environ | {"PATH": path}, text=True)
    assert "phase, integers" in said and "training on cpu" in said
    assert "not run: the engine and training on CUDA" in said or torch.cuda.is_available()
