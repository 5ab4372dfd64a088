"""Gradient descent on thresholds, start potentials, gains, weights and biases, all together.

Fitting layer by layer treats all errors alike; this weighs them by what they do to the outputs.
The hidden layers' errors count too, since the outputs of so few samples leave the weights loose.
The forward pass is the spiking network. The backward pass goes through time, taking a spike to be
a ramp from half a threshold below it to half above; with a correction, timing hardly matters and it
goes through the firing-rate curve instead. A gradient has a first axis of steps, of length 1 while
it is the same at every step.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
import onnx_graphsurgeon as gs
from tqdm import tqdm

from na_compiler.graphs.oplist import Arrays, length
from na_compiler.passes.analysis.affine import is_layer, set_input
from na_compiler.passes.analysis.graph import Activation, is_neurons, value
from na_compiler.passes.fitting.augment import augment
from na_compiler.passes.fitting.backward import Backward, weight_gradient
from na_compiler.passes.fitting.grid import gridded
from na_compiler.passes.fitting.scores import Loss
from na_compiler.passes.fitting.sweep import Sweep

_BATCH = 16
_MOST_WEIGHTS = 2**24
_FEWEST_NEURONS = 2**16
"""With fewer neurons in a batch than this, Python's overhead takes most of the time."""
_NEURON_STEPS = 3_770_000_000
"""The budget in neuron updates, which take a few minutes. A large T gets no epoch, but needs none.
"""


@dataclass(frozen=True)
class _DescentSettings:
    epochs: int
    rate: float
    """How far a start potential may move in one update, in thresholds."""
    weights: float
    """How far a weight may move, in standard deviations of its layer's weights and as a share of
    `rate`."""
    hidden: float
    """What the hidden layers' errors count beside the outputs'. Later layers get more of it."""


def _settings(sweep: Sweep) -> _DescentSettings:
    """The settings of the descent for this network. They were chosen on held-out training
    images."""
    timesteps = sweep.timesteps
    if any(node.attrs["layer"].calibrated for node in sweep.c.neurons()):
        return _DescentSettings(
            12, 0.006, 0.03, 3
        )  # Regression has put the weights near their best.
    # The surrogate gradient is least accurate here, and a long descent drifts off.
    if timesteps == 1:
        return _DescentSettings(6, 0.006, 0.5, 1.5)
    # A start potential matters less as T grows, so it has further to go.
    return _DescentSettings(12, 0.012 * math.sqrt(min(timesteps, 4)), 0.22, 3)


def affordable_epochs(sweep: Sweep, chunks: list[Arrays]) -> int:
    if math.isfinite(sweep.c.request.deadline):  # The clock then ends the descent.
        return _settings(sweep).epochs * (time.monotonic() < sweep.c.request.deadline)
    neurons = sum(math.prod(node.outputs[0].shape[1:]) for node in sweep.c.neurons())
    work = max(neurons, _FEWEST_NEURONS) * sum(map(length, chunks))
    work *= sweep.c.coding.passes(sweep.steps)
    return min(_settings(sweep).epochs, _NEURON_STEPS // work)


def descend(sweep: Sweep, chunks: list[Arrays], losses: dict[str, Loss], epochs: int) -> None:
    """Minimise the loss of each tensor that `losses` names, on shifted and mirrored images.

    The model need not be invariant to those changes, since the source sees the same images.
    """
    samples = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    count, fixed = length(samples), sweep.c.batch
    size = fixed or length(chunks[0])
    parts = max(1, min(_BATCH, count) // size)
    per_epoch = count // (size * parts)
    rng, descent = np.random.default_rng(0), _Descent(sweep, losses)
    descent.free_weights(chunks[0])
    orders = [rng.permutation(count)[: per_epoch * parts * size] for _ in range(epochs)]
    batches = np.array(orders, int).reshape(epochs * per_epoch, parts, size)
    start = time.monotonic()
    left = sweep.c.request.deadline - start
    for i, batch in enumerate(
        tqdm(
            batches,
            "tuning together",
            leave=False,
            disable=None if sweep.c.request.progress else True,
        )
    ):
        # A tenth of the time is left for measuring the result.
        done = max(i / len(batches), (time.monotonic() - start) / (0.9 * max(left, 1e-9)))
        if done >= 1:
            break
        gradients = [
            descent.gradients(
                {
                    name: np.ascontiguousarray(augment(x[rows], True, rng))
                    for name, x in samples.items()
                }
            )
            for rows in batch
        ]
        rate = descent.pace.rate * (1 + math.cos(math.pi * done)) / 2
        descent.update(
            {name: np.sum([g[name] for g in gradients], 0) for name in gradients[0]}, rate
        )


class _Descent:
    def __init__(self, sweep: Sweep, losses: dict[str, Loss]) -> None:
        self.sweep, self.losses, self.backward = sweep, losses, Backward(sweep)
        self.layers = {node.name: node.attrs["layer"] for node in sweep.c.neurons()}
        self.pace = _settings(sweep)
        shares = np.arange(1, len(self.layers) + 1) ** 2
        self.shares = dict(
            zip(self.layers, (self.pace.hidden * shares / shares.sum()).tolist(), strict=True)
        )
        self.weights: dict[str, tuple[np.ndarray, float]] = {}
        """For each constant that is trained: its values, which change in place, and the scale of an
        update."""
        self.rounded: list[tuple[gs.Node, np.ndarray]] = []
        """The layers whose weights will be rounded, and the free weights that they follow."""
        self.moments: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.updates = 0
        sweep.kept.update(node.outputs[0].name for node in sweep.c.neurons())

    def free_weights(self, chunk: Arrays) -> None:
        """Give the layers, as far as the budget goes, weights and biases of their own to change."""
        sweep, left = self.sweep, _MOST_WEIGHTS
        for node in sweep.walk([chunk]):
            if not is_layer(node) or node.op not in ("Conv", "Gemm"):
                continue
            weight, bias = node.inputs[1].values, value(node, 2)
            if weight.size > left or (bias is not None and bias.shape != weight.shape[:1]):
                continue
            left -= weight.size
            free = [(weight, self.pace.weights * weight.std())]
            if sweep.has_biases or bias is not None:
                bias = np.zeros(len(weight), np.float32) if bias is None else bias
                free.append((bias, sweep.source[node.outputs[0].name][0].std()))
            for i, (array, scale) in enumerate(free, 1):
                set_input(sweep.c, node, i, array.copy())
                self.weights[node.inputs[i].name] = node.inputs[i].values, float(scale)
            if sweep.c.options.weight_bits:
                name = node.inputs[1].name
                self.weights[name] = weight.copy(), self.weights[name][1]
                self.rounded.append((node, self.weights[name][0]))
            sweep.changing.add(node.name)
            sweep.kept.add(node.inputs[0].name)

    def gradients(self, chunk: Arrays) -> Arrays:
        """The gradients of each constant, and of each layer's start, log threshold and log spike
        value."""
        sweep, trains = self.sweep, {}
        shapes = {name: array.shape for name, array in self.backward.constants.items()}
        for node in sweep.walk([chunk]):
            shapes |= {
                t.name: sweep.spiking[t.name][0].shape[1:]
                for t in node.inputs
                if t.name in sweep.spiking
            }
            if is_neurons(node):
                trains[node.name] = sweep.spiking[node.inputs[0].name][0][: sweep.timesteps]
        after, found = {}, {}
        for name, loss in self.losses.items():
            after[name] = self._by_step(loss(*self._means(name))[1])
            shapes[name] = after[name].shape[1:]
        for node in reversed(sweep.c.graph.nodes):
            if not any(t.name in after for t in node.outputs):
                continue
            grads = [
                after.pop(t.name)
                if t.name in after
                else np.zeros((1, *shapes.get(t.name, ())), np.float32)
                for t in node.outputs
            ]
            if node.name in sweep.changing:
                # From means over time, which costs one step and not T.
                x, grad = (
                    sweep.spiking[node.inputs[0].name].mean(0, sweep.weights),
                    grads[0].mean(0),
                )
                found[node.inputs[1].name] = weight_gradient(node, x, grad)
                for bias in node.inputs[2:]:
                    found[bias.name] = grad.sum((0, *range(2, grad.ndim)))
            for i, tensor in enumerate(node.inputs):
                if is_neurons(node):
                    before, found[node.name] = self._through_neurons(
                        node.attrs["layer"],
                        grads[0] + self._by_step(self._layer_error_gradient(node)),
                        trains[node.name],
                    )
                elif tensor.name in sweep.timing.spiking:
                    steps = [
                        self.backward.through(node, i, [g[t % len(g)] for g in grads], shapes)
                        for t in range(max(map(len, grads)))
                    ]
                    before = np.array(
                        [np.broadcast_to(step, shapes[tensor.name]) for step in steps], np.float32
                    )
                else:
                    continue
                after[tensor.name] = after[tensor.name] + before if tensor.name in after else before
        return found

    def _by_step(self, grad: np.ndarray) -> np.ndarray:
        """Turn the gradient of a mean over time into the gradient of each step."""
        if not self.sweep.c.skipped:
            return grad[None]
        return np.multiply.outer(self.sweep.weights * len(self.sweep.weights), grad)

    def _means(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A tensor's mean over time in the network, and its value in the source."""
        sweep = self.sweep
        return sweep.spiking[name].mean(0, sweep.weights), sweep.source[name][0][0]

    def _layer_error_gradient(self, node: gs.Node) -> np.ndarray:
        """The gradient of a layer's own squared error, relative to the source's variance."""
        ours, theirs = self._means(node.outputs[0].name)
        variance = max(float(theirs.var()), 1e-3 * float(node.attrs["layer"].threshold.mean()) ** 2)
        return (ours - theirs) * (2 * self.shares[node.name] / (variance * theirs[0].size))

    def _through_neurons(
        self, layer: Activation, grad: np.ndarray, currents: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        steps, currents = self.sweep.timesteps, currents / layer.unit
        firing = self.sweep.neuron.firing
        # A corrected neuron hardly depends on the order of its input.
        if self.sweep.c.options.correction == "none":
            membrane, near, spikes = layer.start, [], []
            for t in range(steps):
                charged = membrane + currents[t % len(currents)]
                near.append((charged > 0.5) & (charged < firing.largest_spike + 0.5))
                spike, membrane = firing.fire(charged)
                spikes.append(spike)
            # Charge counts at the first later step at which the membrane is near the threshold.
            charge = np.zeros((steps + 1, *grad.shape[1:]), np.float32)
            for t in reversed(range(steps)):
                later = charge[t + 1] * (1 - spikes[t]) if firing.reset_to_zero else charge[t + 1]
                charge[t] = later + near[t] * (grad[t % len(grad)] - charge[t + 1])
            charge, rates = charge[:-1], np.array(spikes)
        else:
            currents, grad = currents.mean(0, keepdims=True), grad.mean(0, keepdims=True)
            rates = np.clip(currents + (layer.start - np.float32(0.5)) / steps, 0, 1)
            charge = grad * ((rates > 0) & (rates < 1))
        shape = (1,) * (grad.ndim - layer.start.ndim) + layer.start.shape
        axes, worth = (
            tuple(i for i, size in enumerate(shape) if size == 1),
            layer.unit * layer.gain,
        )
        parts = (charge[:1] / steps, charge * currents / -len(charge), grad * rates / len(charge))
        return charge * layer.gain, np.array(
            [(part * worth).sum(axes).reshape(layer.start.shape) for part in parts]
        )

    def update(self, gradients: Arrays, rate: float) -> None:
        """One step of Adam."""
        self.updates += 1
        for name, gradient in gradients.items():
            mean, square = self.moments.get(name, (0, 0))
            mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
            self.moments[name] = mean, square
            size = rate * math.sqrt(1 - 0.99**self.updates) / (1 - 0.9**self.updates)
            change = (-size * mean / (np.sqrt(square) + 1e-12)).astype(np.float32)
            if name in self.weights:
                values, scale = self.weights[name]
                values += scale * change
            else:
                layer, (start, threshold, worth) = self.layers[name], change
                layer.start = layer.start + start * bool(self.sweep.neuron.firing.start)
                layer.step = layer.step * np.exp(threshold)
                layer.gain = layer.gain * np.exp(worth - threshold)
        for node, free in self.rounded:
            node.inputs[1].values[...] = gridded(self.sweep.c, node, free)
