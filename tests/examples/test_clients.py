"""The clients in Python, C and Node, each in a process of its own, and C on emulated CPUs."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from blocks import C, stack
from conftest import ROOT, need

import na_compiler as na

CLIENTS = ROOT / "examples/clients"
STEPS = 6
pytestmark = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="needs Linux on x86-64"
)


@pytest.fixture(scope="module", params=[8, 4])
def files(request, tmp_path_factory):
    """An integer network whose output is its last layer's firing rates, and those at each step."""
    folder, (net, _) = tmp_path_factory.mktemp("clients"), stack(["wide", "tiling pool"])
    # A wide layer with small weights takes the kernels for pairs of steps and for 4 bits.
    wide = net.quant(net.conv(net.quant(net.conv(net.quantizers[-1][1], C, 96)), 96, 96))
    model, x = net.model(net.quant(net.conv(wide, 96, C))), net.feeds(1)["x"]
    options = {"weight_bits": request.param, "integer_input": (-4, 4)}
    for form in ("step", "loop"):
        na.save(snn := na.compile(model, STEPS, form=form, **options), folder / f"{form}.onnx")
    na.export_library(snn, folder / "fast.onnx", folder / "snn.so", cpu="x86-64-v2")
    np.save(folder / "x.npy", x)
    x.tofile(folder / "x.bin")
    return folder, na.Simulator(snn, "numpy").record(x).outputs[0].reshape(STEPS, -1)


def gives(files, rows, *command):
    done = subprocess.run(command, cwd=files[0], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    got = np.loadtxt(done.stdout.splitlines(), ndmin=2)
    assert len(np.unique(got)) > 3
    np.testing.assert_allclose(got, files[1][-rows:], atol=1e-6)


def c_client(folder, compiler, runtime):
    headers = need(os.environ.get("ONNXRUNTIME_HEADERS"), "ONNXRUNTIME_HEADERS; see .ci/run")
    (library := folder / "libonnxruntime.so.1").symlink_to(next(runtime.glob("libonnxruntime.so*")))
    flags = [f"-I{headers}", library, f"-Wl,-rpath,{folder}", "-o", folder / "client"]
    subprocess.run([*compiler, CLIENTS / "client.c", *flags], check=True)
    return folder / "client"


def test_python(files):
    client = sys.executable, CLIENTS / "client.py"
    gives(files, 1, *client, "fast.onnx", "x.npy", "./snn.so")
    gives(files, STEPS, *client, "step.onnx", "x.npy", str(STEPS))


def test_node(files):
    need(
        shutil.which("node") and (CLIENTS / "node_modules").is_dir(),
        "npm install in examples/clients",
    )
    gives(files, 1, "node", CLIENTS / "client.mjs", "fast.onnx", "x.bin")
    gives(files, STEPS, "node", CLIENTS / "client.mjs", "step.onnx", "x.bin", str(STEPS))


def test_c_and_a_cpu_that_lacks_the_instructions(files, tmp_path):
    client = c_client(tmp_path, ["cc"], Path(onnxruntime.__file__).parent / "capi")
    gives(files, 1, client, "loop.onnx", "x.bin")
    gives(files, 1, client, "fast.onnx", "x.bin", "./snn.so")
    gives(files, STEPS, client, "step.onnx", "x.bin", str(STEPS))
    old = (
        need(shutil.which("qemu-x86_64"), "qemu-user"),
        "-cpu",
        "Nehalem",
        client,
        "fast.onnx",
        "x.bin",
    )
    gives(files, 1, *old, "./snn.so")
    na.export_library(files[0] / "loop.onnx", tmp_path / "f", tmp_path / "new.so", cpu="haswell")
    done = subprocess.run(
        [*old, tmp_path / "new.so"], cwd=files[0], capture_output=True, check=False
    )
    assert done.returncode == 1 and b"lacks instructions of x86-64-v3" in done.stderr


def test_aarch64_gives_the_same_spikes(files, tmp_path):
    qemu, target = need(shutil.which("qemu-aarch64"), "qemu-user"), "aarch64-linux-gnu"
    runtime = need(os.environ.get("ONNXRUNTIME_AARCH64"), "ONNXRUNTIME_AARCH64; see .ci/run")
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", target]
    na.export_library(files[0] / "loop.onnx", tmp_path / "f", tmp_path / "arm.so", target=target)
    # ONNX Runtime crashes if it reads the host's list of CPUs, so the emulator shows it another.
    (tmp_path / "lib").symlink_to(f"/usr/{target}/lib")
    (tmp_path / "proc").mkdir()
    core = "Features\t: fp asimd\nCPU implementer\t: 0x41\nCPU architecture: 8\nCPU part\t: 0xd08\n"
    cores = (f"processor\t: {i}\n{core}\n" for i in range(os.cpu_count()))
    (tmp_path / "proc/cpuinfo").write_text("".join(cores))
    client = qemu, "-cpu", "cortex-a72", "-L", tmp_path, c_client(tmp_path, zig, Path(runtime))
    gives(files, 1, *client, "fast.onnx", "x.bin", tmp_path / "arm.so")
