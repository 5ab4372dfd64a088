"""The C export on emulated microcontrollers, built by the example's Makefile."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pytest
from blocks import stack
from c_programs import assert_exact
from conftest import ROOT
from nets import run_bare

import na_compiler as na

TOOLS = ("make", "arm-none-eabi-gcc", "qemu-system-arm")
pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, TOOLS)) and not os.environ.get("CI"), reason=f"needs {TOOLS}"
)


def emulated(folder, x, **variables):
    """The mean number of instructions. The scores must be those of a stock session."""
    np.savez(folder / "data.npz", x=x)
    variables |= {"BUILD": folder, "PYTHON": sys.executable, "DATA": folder / "data.npz"}
    command = ["make", "-C", ROOT / "examples/mcu", *(f"{k}={v}" for k, v in variables.items())]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=300)
    assert done.returncode == 0 and "self-test passed" in done.stdout, done.stdout + done.stderr
    snn = onnx.load(folder / "snn.onnx")
    shuffled, _ = na.Data(x, shuffle=0).arrays(x.shape[1:])
    scores = np.fromfile(folder / "scores.bin", np.float32).reshape(len(x), -1)
    assert_exact(scores, run_bare(snn, {snn.graph.input[0].name: shuffled}))
    return np.mean([int(n) for n in re.findall(r"class \d+, in (\d+)", done.stdout)])


def test_the_cifar_10_network_on_a_cortex_m4(tmp_path):
    patches = np.random.default_rng(0).integers(40, 215, (3, 3, 4, 4))
    assert emulated(tmp_path, np.float32(patches.repeat(8, 2).repeat(8, 3))) > 1e6
    assert int(re.search(r"ARENA_BYTES (\d+)", (tmp_path / "network.h").read_text())[1]) <= 16_000
    assert (ROOT / "examples/cifar10-small-qat.onnx").stat().st_size < 500_000


def test_the_keyword_spotter_with_its_front_end(tmp_path):
    tones = np.sin(np.arange(8000) * np.float32([[0.2], [0.5], [1.1]])) * np.hanning(8000) / 4
    emulated(tmp_path, np.float32(tones), NET="keywords", READING="")


@pytest.mark.parametrize(
    "flags", ["-T 3 --weight-bits 4 --correction negative", "--coding phase --weight-bits 8"]
)
def test_a_cortex_m0_with_16_kb(flags, tmp_path):
    net, y = stack(["residual", "padded pool", "depthwise"])
    onnx.save(net.model(y), tmp_path / "model.onnx")
    board = {"CPU": "cortex-m0", "BOARD": "microbit", "RAM_BYTES": "16K"}
    x = np.rint(net.feeds(4)["x"] * 32) / 32
    flags += " --integer-input=-4,3.96875"
    emulated(tmp_path, x, MODEL=tmp_path / "model.onnx", FLAGS=flags, **board)
