"""The choice of a quantizer's step, shared by calibration and training."""

from __future__ import annotations

import numpy as np


def closest_steps(rows: np.ndarray, levels: int) -> np.ndarray:
    """For each row of activations, the s that minimises |x - s * round(clip(x / s, 0, levels))|.

    A row that is never positive gets 0.
    """
    peak = rows.max(1, keepdims=True)
    scaled = rows / np.where(peak > 0, peak, 1)

    def error(steps: np.ndarray) -> np.ndarray:
        residue = scaled - steps * np.rint(np.clip(scaled / steps, 0, levels))
        return np.einsum("ij,ij->i", residue, residue)

    # A coarse grid that reaches far below the peak, which may be an outlier; then a fine one.
    best = np.full((len(rows), 1), 1 / levels, np.float32)
    for exponents in (np.arange(-8, 0.3, 0.25), np.arange(-0.25, 0.26, 1 / 32)):
        factors = (2.0**exponents).astype(np.float32)
        best = best * factors[np.argmin([error(best * factor) for factor in factors], 0)][:, None]
    return (best * np.maximum(peak, 0))[:, 0]


def counting_step(activations: np.ndarray, spikes: int) -> np.ndarray:
    """The step at which the 99th percentile of the positive activations is so many spikes."""
    positive = activations[activations > 0]
    return np.array(np.quantile(positive, 0.99) / spikes if positive.size else 1, np.float32)
