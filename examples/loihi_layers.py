"""What loihi_in_sanafe.py and loihi_in_lava.py share: a network as Loihi holds it.

Loihi has only neurons and synapses, so pools are folded into the synapses that follow them. A spike
takes a step to arrive, so each layer starts a step after those that feed it, and a shortcut passes
through relay neurons until its target is ready. This uses the public circuit alone.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnxruntime as ort
from scipy import sparse

import na_compiler as na


@dataclass
class Layer:
    """Its arrays have an entry for each neuron."""

    first_step: int
    per_core: int
    threshold: np.ndarray
    resets_to_zero: bool
    lowest: int
    """The membrane saturates here."""
    weights: dict[str, sparse.csr_array]
    """By the layer that they come from, as [target, source]."""


class Network:
    def __init__(self, snn: str) -> None:
        chip = na.inspect(snn, chip="loihi")["chip"]
        if not chip["fits"]:
            sys.exit(f"{snn} does not fit Loihi. {' '.join(chip['reasons'])}")
        self.snn, self.circuit, self.steps = snn, na.circuit(snn), chip["latency"]
        self.layers: dict[str, Layer] = {}
        """By name, in the order in which they fill the chip's cores."""
        inputs, readouts = (
            self.circuit.inputs,
            (x for x in self.circuit.readouts if x.kind == "sum"),
        )
        populations = {each.name: each for each in self.circuit.populations}
        for placed in chip["layers"]:
            name, step, size = placed["name"], placed["start_step"], placed["neurons"]
            if part := populations.get(name):
                weights = {
                    _relay(source.name, step - self.circuit.start_step(source) - 1): w
                    for source, w in _weights(part, inputs).items()
                }
                neuron = _flat(part.threshold, part), "Reset" in part.neuron, part.bounds[0]
            elif name.startswith("(readout"):  # Its neurons only add up, and never fire.
                weights = {s.name: w for s, w in _weights(next(readouts), inputs).items()}
                neuron = np.full(size, np.inf), False, -(2**24)
            else:  # A relay fires for each spike of the layer before it.
                weights = {list(self.layers)[-1]: sparse.eye_array(size, dtype=int, format="csr")}
                neuron = np.ones(size, int), False, 0
            self.layers[name] = Layer(step, placed["neurons_per_core"], *neuron, weights)

    def samples(self, data: str, limit: int) -> Iterator[dict[str, np.ndarray]]:
        ports = na.inspect(self.snn)["inputs"]
        arrays = (
            {ports[0]["name"]: na.Data(data).batch(ports[0]["shape"][1:], limit)}
            if len(ports) == 1
            else np.load(data)
        )
        for i in range(min(limit, len(arrays[ports[0]["name"]]))):
            yield {p["name"]: arrays[p["name"]][i : i + 1].astype(p["type"]) for p in ports}

    def biases(self, sample: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """For each population, the current that it gets at each of its steps without any spike.

        That is the first layer's result, or a later layer's bias."""
        front = ort.InferenceSession(self.circuit.front.SerializeToString())
        feeds = {
            port.name: sample[port.name].repeat(n if isinstance(n := port.shape[0], int) else 1, 0)
            for port in front.get_inputs()
        }
        maps = {
            node: x[0].ravel()
            for node, x in zip(self.circuit.inputs, front.run(None, feeds), strict=True)
        }

        def constant(part: Any) -> np.ndarray:
            return _flat(part.bias, part) + sum(
                _matrix(p, part) @ (maps[p.source] if p.source in maps else constant(p.source))
                for p in part.projections
                if p.source.kind != "population"
            )

        return {each.name: constant(each).astype(int) for each in self.circuit.populations}

    def starts(self) -> dict[str, np.ndarray]:
        return {each.name: _flat(each.start, each) for each in self.circuit.populations}

    def compare(self, sample: dict[str, np.ndarray], fired: dict[str, np.ndarray]) -> np.ndarray:
        """Our spikes, and how many differ from those in `fired`, which are [step, neuron]."""
        ours, counts = na.Simulator(self.snn).record(sample).spikes, np.zeros(2, int)
        for each in self.circuit.populations:
            wanted = each.as_maps(ours[each.name]).reshape(self.circuit.timesteps, -1)
            theirs = fired[each.name][self.layers[each.name].first_step :][: len(wanted)]
            counts += np.count_nonzero(wanted), (wanted != theirs).sum()
        return counts


def conclude(spikes: int, differing: int) -> None:
    print(f"{differing:,} of {spikes:,} spikes differ")
    sys.exit(1 if differing else 0)


def _relay(name: str, wait: int) -> str:
    return f"{name} (relay {wait})" if wait else name


def _flat(array: np.ndarray, part: Any) -> np.ndarray:
    return np.broadcast_to(array, part.shape).ravel()


def _matrix(projection: Any, part: Any) -> sparse.csr_array:
    source, target, weight = projection.synapses()
    shape = np.prod(part.shape), np.prod(projection.source.shape)
    return sparse.csr_array((weight, (target, source)), shape)


def _weights(part: Any, inputs: list[Any]) -> dict[Any, sparse.csr_array]:
    """The weights into a part from each population, through any sums between them."""
    found: dict[Any, sparse.csr_array] = {}
    for p in (p for p in part.projections if p.source not in inputs):
        last = _matrix(p, part)
        earlier = {p.source: None} if p.source.kind == "population" else _weights(p.source, inputs)
        for source, weights in earlier.items():
            weights = last if weights is None else last @ weights
            found[source] = found[source] + weights if source in found else weights
    return found
