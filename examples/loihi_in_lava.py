"""Run an integer network in Lava's fixed-point models of Loihi, and compare every spike with ours.

Lava needs Python 3.10, so this script starts itself again in an environment that has it:

    python3.10 -m venv lava && lava/bin/pip install lava-nc
    na-compile qat.onnx -o snn.onnx --weight-bits 8 --thresholds layer
    python examples/loihi_in_lava.py snn.onnx test.npz --lava-python lava/bin/python
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

UNIT = 64
"""A weight of 1 adds this much to a membrane in Lava."""


def main() -> None:
    from loihi_layers import Network, conclude

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("snn")
    parser.add_argument("data")
    parser.add_argument("--limit", type=int, default=5, help="The number of samples.")
    parser.add_argument("--lava-python", default="lava/bin/python", help="A Python that has Lava.")
    given = parser.parse_args()
    network = Network(given.snn)
    samples, starts = list(network.samples(given.data, given.limit)), network.starts()
    layers = {name: x for name, x in network.layers.items() if np.isfinite(x.threshold).all()}
    if any(np.ptp(layer.threshold) for layer in layers.values()):
        sys.exit("Lava has one threshold for a layer; compile with --thresholds layer")
    biases, names = list(map(network.biases, samples)), list(layers)
    with tempfile.TemporaryDirectory() as folder:
        for i, (name, layer) in enumerate(layers.items()):
            # A layer's start potential comes in as a current, and its bias from its first step on.
            currents = np.zeros((len(samples), network.steps, len(layer.threshold)), np.int32)
            if name in starts:
                steps = slice(layer.first_step, layer.first_step + network.circuit.timesteps)
                currents[:, steps] = [[each[name]] for each in biases]
                currents[:, layer.first_step] += starts[name]
            neuron = {"threshold": layer.threshold[0], "resets_to_zero": layer.resets_to_zero}
            np.savez(f"{folder}/layer-{i}", currents=currents, **neuron)
            for source, weights in layer.weights.items():
                sparse.save_npz(f"{folder}/weights-{names.index(source)}-{i}", weights)
        try:
            subprocess.run([given.lava_python, __file__, "--in-lava", folder], check=True)
        except (OSError, subprocess.CalledProcessError):
            sys.exit(f"Lava did not run in {given.lava_python}; see --help for how to install it")
        fired = {name: np.load(f"{folder}/fired-{i}.npy") for i, name in enumerate(names)}
    counts = [
        network.compare(sample, {name: x[i] for name, x in fired.items()})
        for i, sample in enumerate(samples)
    ]
    conclude(*np.sum(counts, 0))


def neurons(size: int, threshold: int, resets_to_zero: bool) -> tuple[Any, int]:
    """Lava's process for a layer, and the power of two by which its input must be scaled."""
    from lava.proc.atrlif.process import ATRLIF
    from lava.proc.lif.process import LIF

    if resets_to_zero:
        return LIF(shape=(size,), du=4095, dv=0, vth=threshold), 0
    # ATRLIF fires when v - r reaches theta, and then adds two thetas to r. So theta is half of our
    # threshold, and v starts at minus theta. An odd threshold is doubled first.
    shift = threshold % 2
    theta, still = (
        (threshold << shift) // 2,
        dict.fromkeys(("delta_v", "delta_theta", "delta_r", "theta_step"), 0),
    )
    return ATRLIF(
        shape=(size,), v=-theta * UNIT, theta=theta, theta_0=theta, delta_i=4095 / 4096, **still
    ), shift


def connect(source: Any, target: Any, weights: Any, shift: int) -> Iterator[Any]:
    """Lava drops the lowest bit of a signed weight, and clips it to 8 more. So the weights go in
    doubled, and a wider one, such as a shortcut's, as several digits."""
    from lava.proc.sparse.process import Sparse

    left = sparse.csr_matrix(weights, dtype=np.int32)
    while left.count_nonzero():
        digit = left.copy()
        digit.data = 2 * np.fmod(left.data, 128)
        synapses = Sparse(weights=digit, weight_exp=shift - 1)
        source.s_out.connect(synapses.s_in)
        synapses.a_out.connect(target.a_in)
        yield synapses
        left.data, shift = (left.data - digit.data // 2) // 128, shift + 7


def in_lava(folder: Path) -> None:
    from lava.magma.core.run_conditions import RunSteps
    from lava.magma.core.run_configs import Loihi2SimCfg
    from lava.proc.io import sink, source

    stored = [np.load(folder / f"layer-{i}.npz") for i in range(len(list(folder.glob("layer-*"))))]
    (samples, steps, _), layers, sinks = stored[0]["currents"].shape, [], []
    for layer in stored:
        currents = layer["currents"].reshape(samples * steps, -1).T
        process, shift = neurons(len(currents), int(layer["threshold"]), layer["resets_to_zero"])
        source.RingBuffer(data=currents << shift).s_out.connect(process.a_in)
        sinks.append(sink.RingBuffer(shape=(len(currents),), buffer=samples * steps))
        process.s_out.connect(sinks[-1].a_in)
        layers.append((process, shift))
    connections = []
    for path in folder.glob("weights-*"):
        (before, _), (after, shift) = (layers[int(i)] for i in path.stem.split("-")[1:])
        connections += connect(before, after, sparse.load_npz(path), shift)
    first, config = layers[0][0], Loihi2SimCfg(select_tag="fixed_pt")
    # ATRLIF's v and r only grow. Where 24 bits might not hold them, r comes off v after each step.
    largest = 2 * max(int(layer["threshold"]) for layer in stored) * UNIT
    leg = steps if steps * largest < 2**23 else 1
    try:
        for done in range(leg, samples * steps + 1, leg):
            first.run(RunSteps(leg), config)
            for process, _ in layers:
                zeros = np.zeros(process.v.shape)
                if done % steps == 0:
                    process.v.set(zeros + process.v.init)
                elif hasattr(process, "r"):
                    process.v.set(process.v.get() - process.r.get())
                if hasattr(process, "r"):
                    process.r.set(zeros)
            for synapses in connections if done % steps == 0 else ():
                synapses.a_buff.set(np.zeros(synapses.a_buff.shape))
        for i, each in enumerate(sinks):
            np.save(folder / f"fired-{i}", each.data.get().T.reshape(samples, steps, -1))
    finally:
        first.stop()


if __name__ == "__main__":
    in_lava(Path(sys.argv[2])) if sys.argv[1:2] == ["--in-lava"] else main()
