"""Three sets of samples with none in common: to fit on, to choose T on, and to score."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from na_compiler.compiler.auto_steps import FEW_SAMPLES
from na_compiler.data import Data, Dataset
from na_compiler.errors import DataError, warn
from na_compiler.evaluation.runner import Runner

_COUNTS, _FEWER = (128, 400, 1000), (48, 128, 256)
"""The most samples in each set, and the same for a large model. So the time does not grow with
DATA."""
_MANY_WEIGHTS, _MANY_VALUES = 5 * 10**6, 50_000
_FEWEST = 16


@dataclass(frozen=True)
class Samples:
    fit: Dataset
    choose: Dataset
    score: Dataset
    is_large: bool

    @staticmethod
    def of(source: Runner, data: Data, progress: bool) -> Samples:
        """The sets are drawn at random, with a fixed seed. If DATA has a training split, the first
        two come from that."""
        scored = fitted = source.open(data).labelled()
        if scored.found.split:
            fitted = source.open(data, training=True)
            fitted = scored if fitted.found.split == scored.found.split else fitted
        for dataset in dict.fromkeys([fitted, scored]) if progress else ():
            dataset.say_taken()
        if len(fitted) < _FEWEST:
            raise DataError(
                f"{fitted.label}: has {len(fitted)} samples, too few to both fit and score; "
                "give a thousand or so"
            )
        weights = sum(array.size for array in source.model.weights.values())
        is_large = weights > _MANY_WEIGHTS or scored.values_per_sample > _MANY_VALUES
        most, rng = _FEWER if is_large else _COUNTS, np.random.default_rng(0)
        shared = len(fitted) * (1 if fitted is scored else 2)
        ends = np.cumsum([min(most[0], shared // 6), min(most[1], shared // 3)])
        fit, choose, rest = np.split(rng.permutation(len(fitted)), ends)
        score = (rest if fitted is scored else rng.permutation(len(scored)))[: most[2]]
        if len(score) < FEW_SAMPLES:
            warn(
                f"{scored.label}: leaves {len(score)} samples to score, so chance may decide "
                "which ways are close enough; give a thousand or so"
            )
        parts = (fitted.subset(np.sort(index)) for index in (fit, choose))
        return Samples(next(parts), next(parts), scored.subset(np.sort(score)), is_large)

    def save(self, folder: Path, labels: np.ndarray | None) -> None:
        """Write the samples as the model takes them, so that the figures can be repeated."""
        labelled = {} if labels is None else {"labels": labels}
        np.savez(folder / "fit.npz", **self.fit.read(slice(None)))  # type: ignore[arg-type]
        np.savez(folder / "score.npz", **self.score.read(slice(None)) | labelled)  # type: ignore[arg-type]
