"""Sharing out an error among the layers of graded neurons, for the fewest synaptic additions.

Each channel takes the threshold that minimises its error at the output plus `price` times its
additions. Both are read from its histogram, and from a table of what a neuron does to a value. One
price holds for all layers, and is set so that their errors add up to the tolerance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from na_compiler.passes.fitting.histograms import BINS, GRID, Histogram, bin_values
from na_compiler.spiking.neurons.graded import FIRES_AT, nearest_spike

_LATE_ERROR_WEIGHT = 0.1
"""The weight of an error one step before the last. Later layers must still follow its correction.
"""
_LONGEST = 256


def default_tolerance(layers: int, steps: int, outputs: int) -> float:
    """The default tolerance: 3.5% for each layer, up to 14%, and less when T is above 4.

    With few outputs to a sample, a layer's effect is measured only roughly, and the error comes out
    larger than planned. Half is allowed then.
    """
    most = 0.14 if outputs >= 10 else 0.07
    return min(0.035 * layers**0.5, most) * min(max(4 / steps, 0.25), 1)


def settled(residual: np.ndarray) -> np.ndarray:
    """About what a neuron has sent once it has settled on this input, in thresholds."""
    return np.rint(residual) * (np.abs(residual) >= FIRES_AT)


def _tables(steps: int, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """[bin, threshold]: the squared error and the spikes of a neuron that is given one value."""
    residual = (bin_values(16)[:, None] / GRID[:, None]).astype(np.float32)
    error, spikes = np.zeros(residual.shape), np.zeros(residual.shape)
    for _ in range(steps):
        spike = nearest_spike(residual, largest)
        residual = residual - spike
        error, spikes = (
            _LATE_ERROR_WEIGHT * error + np.square(residual, dtype=np.float64),
            spikes + (spike != 0),
        )
    return error.mean(2) * GRID**2, spikes.mean(2)


@dataclass
class LayerStatistics:
    """The statistics of one layer from which its thresholds are chosen."""

    histogram: Histogram
    powers: np.ndarray
    """For each channel, the factor by which its squared error reaches the layers that read it."""
    fan_out: float
    gain: float = 0
    """The factor from that error to the relative squared error of the model's output."""

    def signal(self, samples: int) -> float:
        squares = np.square(bin_values(1)[:, 0] * self.histogram.unit)
        return float(self.powers @ (self.histogram.counts @ squares)) / samples


def allocate_error(
    statistics: Sequence[LayerStatistics], samples: int, tolerance: float, steps: int, largest: int
) -> list[np.ndarray]:
    """Choose each layer's thresholds, so that the layers' errors add up to `tolerance`.

    The price is found as if neurons could reach any value. Where T steps of the largest spike
    cannot, that layer's thresholds are raised, and the other layers do not make up for it.
    """

    def curves(error: np.ndarray, spikes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for d in statistics:
            counts, weight = (
                d.histogram.smoothed() / samples,
                d.gain * d.histogram.unit**2 * d.powers[:, None],
            )
            found.append((counts @ error * weight, counts @ spikes * d.fan_out))
        return found

    residual = bin_values(16)[:, None] / GRID[:, None]
    ideal = curves(
        np.square(residual - settled(residual)).mean(2) * GRID**2, _tables(3, 2.0**40)[1]
    )
    low, high = -100.0, 20.0
    for _ in range(12):
        middle = (low + high) / 2
        total = sum(
            np.take_along_axis(error, _best(error, additions, 2**middle)[:, None], 1).sum()
            for error, additions in ideal
        )
        low, high = (middle, high) if total < tolerance**2 else (low, middle)
    del ideal
    thresholds = []
    for d, (error, additions) in zip(
        statistics, curves(*_tables(min(steps, _LONGEST), largest)), strict=True
    ):
        chosen, live = GRID[_best(error, additions, 2**low)], d.histogram.counts[:, 1:].any(1)
        chosen[~live] = np.median(chosen[live]) if live.any() else GRID[BINS // 2]
        thresholds.append((chosen * d.histogram.unit).astype(np.float32))
    return thresholds


def _best(error: np.ndarray, additions: np.ndarray, price: float) -> np.ndarray:
    return np.argmin(error + price * additions, 1)
