"""The examples that run a network in SANA-FE and in Lava, on one with a pool and a shortcut."""

import importlib.util
import os
import re
import subprocess

import numpy as np
import pytest
from blocks import stack
from conftest import ROOT, need, python

import na_compiler as na


def run_example(name, folder, *flags, **options):
    net, y = stack(["bottleneck", "tiling pool", "channels_last"])
    snn = na.compile(net.model(y), 4, weight_bits=8, **options)
    na.save(snn, folder / "snn.onnx"), np.savez(folder / "x.npz", **net.feeds(2))
    script = ROOT / f"examples/loihi_in_{name}.py"
    process = python(script, "snn.onnx", "x.npz", *flags, cwd=folder, stdout=subprocess.PIPE)
    printed = process.communicate()[0]
    spikes = sum(x.sum() for x in na.Simulator(snn).record(net.feeds(2)).spikes.values())
    assert process.returncode == 0 and f"0 of {spikes:,.0f} spikes differ" in printed.splitlines()
    return snn, net.feeds(2), printed


@pytest.mark.parametrize("reset", ["subtract", "zero"])
def test_sanafe_has_our_spikes_our_cores_and_about_our_energy(reset, tmp_path):
    need(importlib.util.find_spec("sanafe"), "pip install sanafe")
    snn, feeds, printed = run_example("sanafe", tmp_path, reset=reset)
    assert f"{na.inspect(snn, chip='loihi')['chip']['cores']} cores" in printed
    cost = na.evaluate(snn, feeds | {"labels": np.zeros(2)}, hardware="loihi")["cost"]["4"]
    theirs = float(re.search(r"(\S+) uJ", printed)[1])
    assert cost["energy_pj"] / 1e6 == pytest.approx(theirs, rel=0.25)


@pytest.mark.skipif("LAVA_PYTHON" not in os.environ, reason="set LAVA_PYTHON to a Python with Lava")
@pytest.mark.parametrize("reset", ["subtract", "zero"])
def test_lava_has_our_spikes(reset, tmp_path):
    flags = "--lava-python", os.environ["LAVA_PYTHON"]
    run_example("lava", tmp_path, *flags, reset=reset, thresholds="layer")


def test_the_package_imports_neither_tool():
    sources = (
        p for top in ("na_compiler", "passes", "runtime") for p in (ROOT / top).rglob("*.py")
    )
    assert not [p for p in sources if re.search(r"(import|from) (sanafe|lava)", p.read_text())]
