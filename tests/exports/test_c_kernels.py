"""Each kernel of the C export, on shapes of any size: on this machine, on Arm and on 16 bits."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from c_programs import INTEGER, assert_exact, check, needs_gcc, on_arm, random_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, relu

import na_compiler as na

pytestmark = needs_gcc


def calibrated(net, y, steps=6, **options):
    feeds = {"x": random_bytes(net.inputs["x"][1:], 24) / np.float32(32) - 4}
    options = INTEGER | {"coding": "phase"} | options
    return na.compile(net.model(y), steps, calibrate=feeds, threads=1, **options)


@st.composite
def windows(draw, rank):
    def each(low, high):
        return [draw(st.integers(low, high)) for _ in range(rank)]

    kernel = each(1, 5 if rank == 2 else 17)
    pads = [draw(st.integers(0, k - 1)) for k in kernel * 2]
    return kernel, {"strides": each(1, 3), "dilations": each(1, 2), "pads": pads}


@settings(max_examples=14)
@given(st.data(), st.sampled_from([1, 2]), st.integers(1, 40), st.sampled_from([3, 6, 8, 10]))
def test_windows_of_any_shape_are_exact_in_both_twins(tmp_path_factory, data, rank, width, steps):
    net = Net((3, 45, 37) if rank == 2 else (3, 300), data.draw(st.integers(0, 99)))
    x = relu(net, net.conv("x", 3, width, [3] * rank))
    kernel, attrs = data.draw(windows(rank))
    x = relu(net, net.conv(x, width, width, kernel, group=width, **attrs))
    kernel, attrs = data.draw(windows(rank))
    x = relu(net, net.conv(x, width, 19, kernel, **attrs))
    bits, folder = data.draw(st.sampled_from([8, 8, 4])), tmp_path_factory.mktemp("c")
    snn = calibrated(net, net.conv(x, 19, 2, [1] * rank), steps, weight_bits=bits)
    _, wanted = check(snn, folder)
    found = on_arm(folder, random_bytes(net.inputs["x"][1:])[:1], wanted[0][0].size)
    assert_exact(found.outputs.view(np.float32), [y[:1] for y in wanted])


def separable():
    net = Net((3, 20, 20))
    x = relu(net, net.conv("x", 3, 24, strides=[2, 2]))
    x = relu(net, net.conv(relu(net, net.conv(x, 24, 24, (5, 5), group=24)), 24, 48, (1, 1)))
    y = net.op("Add", net.conv(relu(net, net.conv(x, 48, 48)), 48, 48), x)
    return calibrated(net, net.op("Softmax", net.head(relu(net, y), 48)))


def pooled(**options):
    net = Net((3, 16, 16))
    x = net.quant(net.conv(net.quant(net.conv("x", 3, 24)), 24, 40))
    x = net.op("AveragePool", x, kernel_shape=[2, 2], strides=[2, 2])
    model = net.model(net.head(net.quant(net.conv(x, 40, 40)), 40))
    return na.compile(model, 3, threads=1, **INTEGER | options)


def sequence():
    net = Net((12, 90))
    x = relu(net, net.conv("x", 12, 40, (7,)))
    x = net.op("MaxPool", relu(net, net.conv(x, 40, 40, (3,))), kernel_shape=[2], strides=[2])
    x = relu(net, net.conv(x, 40, 40, (9,), group=40))
    return calibrated(net, net.dense(net.op("Flatten", x), 40 * 45, 5), 4)


def wide():
    net = Net((1700,))
    x = relu(net, net.dense(relu(net, net.dense("x", 1700, 100)), 100, 300))
    return calibrated(net, net.dense(x, 300, 30), 8)


NETWORKS = {
    "separable": separable,
    "pooled": pooled,
    "negative": lambda: pooled(correction="negative", weight_bits=4),
    "sequence": sequence,
    "wide": wide,
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_costs_are_the_emulator_s_on_networks_that_they_were_not_fitted_to(name, tmp_path):
    snn = NETWORKS[name]()
    _, wanted = check(snn, tmp_path)
    samples = random_bytes(na.inspect(snn)["inputs"][0]["shape"][1:])[:2]
    for core in ("cortex-m4", "cortex-m0plus"):
        said = na.inspect(snn, chip=core)["chip"]
        found = on_arm(tmp_path, samples, wanted[0][0].size, core)
        assert_exact(found.outputs.view(np.float32), [y[:2] for y in wanted])
        assert said["cycles"] == pytest.approx(found.cycles, rel=0.2)
        assert said["flash"] == pytest.approx(found.flash, rel=0.15)
        assert found.stack <= said["stack"]


@pytest.mark.parametrize("flags", ["-O0", "-Os", "-O2 -DNA_PORTABLE", "-O3 -flto"])
def test_the_assembly_builds_and_is_right_at_any_optimisation(flags, tmp_path):
    built, wanted = check(separable(), tmp_path)
    found = on_arm(tmp_path, random_bytes((3, 20, 20))[:1], 4, flags=flags.split())
    assert_exact(found.outputs.view(np.float32), [y[:1] for y in wanted])
    assert found.stack <= built["stack"] or flags == "-O0"


def test_only_the_kernels_that_are_used_are_printed(tmp_path):
    def printed(snn):
        layers = na.export_c(snn, tmp_path / "net.c")["layers"]
        text = (tmp_path / "net.c").read_text()
        names = "slide_window convolve_plane add_spikes add_counts follow_maximum".split()
        used = {kernel for layer in layers for kernel in layer["kernels"]}
        assert {x for x in names if f"void {x}(" in text} == used & set(names)
        return used

    assert printed(separable()) >= {"slide_window", "convolve_plane", "add_levels"}
    assert printed(pooled()) >= {"multiply_densely", "add_spikes", "add_counts"}


_ON_AVR = """
#include <avr/io.h>
#include <avr/sleep.h>
#include "net.h"
static int32_t arena[NET_ARENA_BYTES / 4];
int main(void)
{
    const char *said = net_self_test(arena) ? "wrong\\n" : "right\\n";
    for (UCSR0B = 1 << TXEN0; *said; UDR0 = *said++)
        while (!(UCSR0A & 1 << UDRE0)) {}
    sleep_mode();
}
"""


@pytest.mark.skipif(not all(map(shutil.which, ("avr-gcc", "simavr"))), reason="needs simavr")
@pytest.mark.parametrize("coding", ["rate", "phase"])
def test_it_is_right_where_an_int_has_16_bits(coding, tmp_path):
    net = Net((2, 6, 6))
    x = net.quant(net.conv(net.quant(net.conv("x", 2, 34), levels=63), 34, 34, group=34))
    x = net.op("AveragePool", net.quant(net.conv(x, 34, 5)), kernel_shape=[2, 2], strides=[2, 2])
    y = net.op("LogSoftmax", net.dense(net.op("Flatten", net.quant(net.conv(x, 5, 4))), 36, 3))
    snn = na.compile(net.model(y), 6, coding=coding, threads=1, **INTEGER)
    na.export_c(snn, tmp_path / "net.c")
    (tmp_path / "main.c").write_text(_ON_AVR)
    build = "avr-gcc -mmcu=atmega1284p -Os -std=c99 -Wall -Werror -DNET_SELF_TEST net.c main.c -o e"
    subprocess.run(build.split(), cwd=tmp_path, check=True)
    run = ["simavr", "-m", "atmega1284p", "-f", "16000000", tmp_path / "e"]
    done = subprocess.run(run, capture_output=True, text=True, timeout=120, check=False)
    assert re.findall("right|wrong", done.stdout + done.stderr) == ["right"]
