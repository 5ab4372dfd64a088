"""Building an exported C file into a program that maps input bytes to output floats."""

import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from nets import run_bare

import na_compiler as na

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-Wshadow", "-Wconversion"]
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
_MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "net.h"
int main(void)
{
    /* Each from the heap and of its exact size, so that the sanitizer sees any overrun. */
    uint8_t *input = (uint8_t *)malloc(NET_INPUT_SIZE);
    float *output = (float *)malloc(NET_OUTPUT_SIZE * sizeof(float));
    void *arena = memset(malloc(NET_ARENA_BYTES), 0x7F, NET_ARENA_BYTES);
    const int wrong = net_self_test(arena);
    while (fread(input, NET_INPUT_SIZE, 1, stdin)) {
        net_run(input, output, arena);
        fwrite(output, sizeof(float), NET_OUTPUT_SIZE, stdout);
    }
    free(input), free(output), free(arena);
    return wrong ? 3 : 0;
}
"""


def run_c(folder, samples, compiler=("gcc", "-std=c99", *SANITIZED)):
    """The outputs of folder/net.c, a row for each sample of bytes. Its self-test must pass too."""
    (folder / "main.c").write_text(_MAIN)
    command = [*compiler, *STRICT, "-DNET_SELF_TEST", "net.c", "main.c", "-o", "net"]
    built = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr[:3000]
    given = np.ascontiguousarray(samples, np.uint8).tobytes()
    done = subprocess.run([folder / "net"], input=given, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()[:3000] or "the self-test failed"
    return np.frombuffer(done.stdout, np.float32).reshape(len(samples), -1)


def assert_exact(got, wanted):
    """One spike more or less would move an output by far more than a float's last bits."""
    wanted = np.concatenate([y.reshape(len(y), -1) for y in wanted], 1)
    np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-6 * np.abs(wanted).max())


RANGE = (-4, 3.96875)
"""Its levels are multiples of 1/32, so that a test's samples are exactly its bytes."""
INTEGER = {"weight_bits": 8, "integer_input": RANGE}


def random_bytes(shape, count=6):
    return np.random.default_rng(1).normal(128, 32, (count, *shape)).clip(0, 255).astype(np.uint8)


def check(snn, folder, **build):
    (port,) = na.inspect(snn)["inputs"]
    built, samples = na.export_c(snn, folder / "net.c"), random_bytes(port["shape"][1:])
    wanted = run_bare(snn, {port["name"]: samples / np.float32(32) - 4})
    assert_exact(run_c(folder, samples, **build), wanted)
    return built, wanted


def on_arm(folder, samples, words, core="cortex-m4", flags=("-O2",), entry="net_run"):
    """What the emulator of the benchmarks measures of folder/net.c."""
    if not shutil.which("arm-none-eabi-gcc"):
        pytest.skip("needs arm-none-eabi-gcc")
    for module in ("unicorn", "capstone", "elftools"):
        pytest.importorskip(module)
    emulator = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/cortex_m.py"))
    program = emulator["build"](folder / "net.c", core, entry, [*flags, "-std=c99", *STRICT])
    return emulator["run"](program, core, samples, words)
