"""Choosing each channel's threshold, start potential and gain by simulating its neurons."""

from __future__ import annotations

import functools

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.entry import Kind
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.graph import FreeSize, kind, producer, variables
from na_compiler.passes.fitting.step_search import closest_steps
from na_compiler.passes.fitting.sweep import Sweep

_POINTS = 2**17
"""How many neurons are simulated for a layer, over all channels and samples."""
_RECOMPUTED = 56
"""How many samples are used for a layer whose currents must be recomputed."""
_MANY_POINTS, _UNSEEN, _MANY_STEPS = 1024, 1.3, 16
"""Fewer values than this understate a channel's range, so one this far beyond them is added.
That pays from so many steps on, where clipping costs more than rounding."""
_MIN_POINTS = 48
"""If a channel has fewer simulated neurons than this, all channels share one value."""


class NeuronFit:
    """Some of a layer's neurons, grouped by channel, with their currents and the source's rates."""

    def __init__(self, sweep: Sweep, node: gs.Node, chunks: int) -> None:
        self.sweep, self.layer = sweep, node.attrs["layer"]
        currents, wanted = sweep.spiking[node.inputs[0].name], sweep.source[node.outputs[0].name]
        shape = wanted[0].shape[1:]
        # Where currents must be computed again, each layer takes another share of the samples.
        every = max(1, chunks * shape[0] // _RECOMPUTED) if currents.computed else 1
        used = range(len(sweep.fitted) % every, chunks, every)
        sweep.fitted.append(node.name)
        axis = channel_axis_of(node.inputs[0])
        points = sum(wanted[i].size for i in used)
        varied = [i for i, size in enumerate(self.layer.threshold.shape) if size > 1]
        free = isinstance(node.inputs[0].shape[axis], FreeSize)
        shared = (
            free
            or len(shape) < 2
            or points // shape[axis] < _MIN_POINTS
            or bool(set(varied) - {axis})
            or node.name in sweep.share_thresholds
        )
        rows = 1 if shared else shape[axis]
        self.shape = () if shared else tuple(rows if i == axis else 1 for i in range(len(shape)))
        # In units of the present threshold, whatever its shape.
        unit, rng, xs, ys = self.layer.threshold, np.random.default_rng(0), [], []
        for i in used:
            x, y = (
                np.moveaxis(a, axis + 1, 1)
                for a in (currents[i], wanted[i] / (unit * self.layer.gain))
            )
            places = y[0].size // rows
            chosen = rng.choice(
                places, min(places, max(_POINTS // rows, 1024) // len(used) + 1), replace=False
            )
            index = np.arange(rows)[:, None] * places + np.sort(chosen)
            index = np.unravel_index(index, y.shape[1:])
            scale = np.moveaxis(np.broadcast_to(unit, wanted[i].shape[1:]), axis, 0)[index]
            xs.append(x[:, *index] / scale)
            ys.append(y[0][index])
        self.currents, self.wanted = np.concatenate(xs, -1), np.concatenate(ys, -1)
        self.scale = np.ones((rows, 1), np.float32)
        self.start = np.full((rows, 1), sweep.neuron.firing.start, np.float32)

    def closest_thresholds(self, headroom: float) -> None:
        """Set the thresholds to `headroom` times those with the least squared quantization error in
        T steps."""
        levels = self.sweep.timesteps * self.layer.burst
        seen = self.wanted
        if seen.shape[1] < _MANY_POINTS and levels >= _MANY_STEPS:
            seen = np.hstack([seen, _UNSEEN * seen.max(1, keepdims=True)])
        thresholds = closest_steps(seen, levels)[:, None] * levels * headroom
        # A channel that was hardly ever active gets at least the layer's typical threshold.
        awake = (self.wanted > 0).sum(1, keepdims=True) >= 4
        usual = np.median(thresholds[awake]) if awake.any() else max(thresholds.max(), 1)
        self.scale = np.where(awake, thresholds, np.maximum(thresholds, usual)).astype(np.float32)
        self.layer.calibrated = True

    def match_rates(self) -> None:
        """Bisect each channel's start potential until its mean rate is the source's."""
        wanted = self.wanted.mean(1, keepdims=True) / self.scale
        reach = np.float32(self.sweep.timesteps**0.5 / 2)
        for _ in range(7 if self.sweep.neuron.firing.start else 0):
            reach /= 2
            gap = wanted - self._rates(self.scale, self.start).mean(1, keepdims=True)
            self.start = self.start + reach * np.sign(gap) * (np.abs(gap) * self.layer.burst > 1e-3)
        self._store()

    def minimise_error(self) -> None:
        """Search starts and thresholds in turn for the least squared error, at the best gain."""
        if self.layer.start.size in (1, self.start.size):
            self.start = self.start * 0 + self.layer.start.reshape(-1, 1)
        for size in (1, 0.5):
            if self.sweep.neuron.firing.start:
                self._choose([(self.scale, self.start + d) for d in _around(size / 8)])
            self._choose([(self.scale * 2**d, self.start) for d in _around(size / 5)])
        gain = self._gain(self._rates(self.scale, self.start), self.scale) / self.scale
        self.layer.gain = self.layer.gain * np.maximum(gain, 0.25).reshape(self.shape)
        self._store()

    def _store(self) -> None:
        self.layer.step = self.layer.step * self.scale.reshape(self.shape)
        self.layer.start = self.start.reshape(self.shape)

    def _rates(self, scale: np.ndarray, start: np.ndarray) -> np.ndarray:
        neuron, steps = self.sweep.neuron, self.sweep.timesteps
        burst = np.float32(self.layer.burst)
        spikes = neuron.fire(self.currents / (scale / burst), start, steps, self.layer.levels)
        weights = self.sweep.weights / burst if neuron.state else [np.float32(1)]
        return functools.reduce(np.add, map(np.multiply, spikes, weights))

    def _gain(self, rates: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """What a rate of 1 should be worth, by least squares. A silent channel keeps `prior`."""
        return ((rates * self.wanted).sum(1, keepdims=True) + prior) / (
            (rates**2).sum(1, keepdims=True) + 1
        )

    def _choose(self, candidates: list[tuple[np.ndarray, np.ndarray]]) -> None:
        errors = []
        for scale, start in candidates:
            rates = self._rates(scale, start)
            errors.append(((rates * self._gain(rates, scale) - self.wanted) ** 2).sum(1))
        best = np.argmin(errors, 0)[None, None, :, None]
        self.scale, self.start = np.take_along_axis(np.array(candidates), best, 0)[0]


def _around(step: float) -> list[np.float32]:
    """Offsets to try around the present value. 0 comes first, so that a tie changes nothing."""
    return [np.float32(step * i) for i in (0, 1, -1, 2, -2, 3, -3)]


def channel_axis_of(tensor: gs.Tensor) -> int:
    """The axis of the output channels of the layer that makes `tensor`."""
    node = producer(tensor)
    while node is not None and not is_layer(node) and kind(node) in (Kind.SUM, Kind.PRODUCT):
        node = producer(variables(node)[0])
    if node is not None and node.op == "Transpose" and 1 in node.attrs.get("perm", ()):
        return int(node.attrs["perm"].index(1))
    last = node is not None and node.op == "MatMul"
    return len(tensor.shape) - 1 if last else min(1, len(tensor.shape) - 1)
