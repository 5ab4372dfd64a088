"""Run an integer network in SANA-FE, a simulator of Loihi 1, and compare every spike with ours.

\b
    pip install sanafe scipy
    na-compile qat.onnx -o snn.onnx --weight-bits 8
    python examples/loihi_in_sanafe.py snn.onnx test.npz

It also prints SANA-FE's energy and time. SANA-FE is under the GPL, and na-compile never imports it.
"""

from __future__ import annotations

import io
from collections.abc import Iterable
from contextlib import redirect_stdout
from typing import Any

import click
import numpy as np
import sanafe
from loihi_layers import Network, conclude


def load(network: Network) -> tuple[Any, int]:
    """A simulated chip that holds the network, and the number of its cores that are in use."""
    loihi, graph, groups, used = sanafe.load_loihi(), sanafe.Network(), [], 0
    cores, names = loihi.cores(), list(network.layers)
    for number, layer in enumerate(network.layers.values()):
        neuron = {
            "reset_mode": "hard" if layer.resets_to_zero else "soft",
            "reverse_reset_mode": "saturate",
            "reverse_threshold": layer.lowest + 0.5 * (not layer.resets_to_zero),
        }
        group = graph.create_neuron_group(
            str(number), len(layer.threshold), neuron, log_spikes=True
        )
        for i, threshold in enumerate(layer.threshold.tolist()):
            group[i].set_attributes(model_attributes={"threshold": float(threshold)})
            group[i].map_to_core(cores[used + i // layer.per_core])
        used += -(-len(group) // layer.per_core)
        for source, weights in layer.weights.items():
            w = weights.tocoo()
            pairs = list(zip(w.col.tolist(), w.row.tolist(), strict=True))
            attributes = {"weight": w.data.astype(float).tolist()}
            groups[names.index(source)].connect_neurons_sparse(group, attributes, pairs)
        groups.append(group)
    chip = sanafe.SpikingChip(loihi)
    chip.load(graph)
    return chip, used


def run(chip: Any, network: Network, sample: dict[str, np.ndarray]) -> tuple[dict, np.ndarray]:
    """Each layer's spikes, as [step, neuron], and the joules and seconds that they took."""
    biases, starts, names = network.biases(sample), network.starts(), list(network.layers)
    fired = {n: np.zeros((network.steps, len(x.threshold))) for n, x in network.layers.items()}
    groups, spent = chip.mapped_neuron_groups, np.zeros(2)

    def set_each(name: str, key: str, values: Iterable[float]) -> None:
        for neuron, value in zip(groups[str(names.index(name))], values, strict=True):
            neuron.set_attributes(model_attributes={key: float(value)})

    for step in range(network.steps):
        for name, layer in network.layers.items():
            if step == layer.first_step:
                # Loihi fires above its threshold. Half a unit more makes that "at or above".
                half = np.full(len(layer.threshold), 0.5 * (not layer.resets_to_zero))
                set_each(name, "potential", starts.get(name, 0) + half)
                set_each(name, "bias", biases.get(name, 0 * half))
            elif step == layer.first_step + network.circuit.timesteps:
                # It is done. With charge left, it would spend energy on spikes that no one reads.
                for key in ("potential", "bias"):
                    set_each(name, key, np.zeros(len(layer.threshold)))
        with redirect_stdout(io.StringIO()):  # It prints each step's number.
            result = chip.sim(1, spike_trace=True)
        spent += result["energy"]["total"], result["sim_time"]
        for spike in result["spike_trace"][0]:
            fired[names[int(spike.group_name)]][step, spike.neuron_offset] = 1
    chip.reset()
    return fired, spent


@click.command(help=__doc__)
@click.argument("snn")
@click.argument("data")
@click.option("--limit", default=5, help="The number of samples.")
def main(snn: str, data: str, limit: int) -> None:
    network, counts, spent = Network(snn), [], []
    chip, cores = load(network)
    for sample in network.samples(data, limit):
        fired, joules_and_seconds = run(chip, network, sample)
        counts.append(network.compare(sample, fired))
        spent.append(joules_and_seconds)
    energy, seconds = np.mean(spent, 0)
    print(f"{cores} cores, {network.steps} steps")
    print(f"{energy * 1e6:.4g} uJ and {seconds * 1e3:.3g} ms for a sample")
    conclude(*np.sum(counts, 0))


if __name__ == "__main__":
    main()
