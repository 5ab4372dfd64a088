"""Thresholds for the graded neurons that no quantizer gave one, from the data.  (--coding graded)

All samples stream through the source once, into histograms. Then, on a few of them, each layer in
turn is rounded as its neurons would round it, which measures its effect on the worst part of
any output. The error that `--tolerance` allows is shared out by that, and a last trial rounds all
layers together. Afterwards every layer has its thresholds.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.data import Dataset
from na_compiler.errors import warn
from na_compiler.graphs.oplist import Arrays, length
from na_compiler.metrics.output_error import OutputError
from na_compiler.operators.entry import along
from na_compiler.passes.analysis.graph import Compilation, multiply_accumulates
from na_compiler.passes.analysis.grids import before_narrow_grids
from na_compiler.passes.analysis.sites import channel_powers, holds_rest, is_plain_layer
from na_compiler.passes.fitting.budget import (
    LayerStatistics,
    allocate_error,
    default_tolerance,
    settled,
)
from na_compiler.passes.fitting.histograms import Histogram, by_channel
from na_compiler.passes.fitting.outliers import without_outliers
from na_compiler.passes.fitting.scores import scored_tensors
from na_compiler.passes.fitting.segments import Segments, batch_size, in_batches

_Pair = tuple[list[np.ndarray], list[np.ndarray]]
"""Our outputs and the source's."""
_FIRST_SAMPLES, _KEPT_ROWS = 8, 512
"""How many samples, and how many rows of each, are used to estimate each channel's median."""
_RUNS_PER_SAMPLE = 2
"""Measuring the layers' effects may take this many times as long as running all the samples."""
_TOO_FAR, _JOINT_SAMPLES = 3, 16
_FLOORS = 8.0 ** np.arange(-4, 2)
"""Floors on a layer's measured effect, as shares of the mean over all layers. A confident model can
ignore any one layer's rounding and still collapse under all, so the floor is raised while it does.
"""


def choose_thresholds(c: Compilation) -> None:
    if c.request.calibration is None:
        return
    if all(node.attrs["layer"].threshold is not None for node in c.neurons()):
        warn("--calibrate has nothing to set, since quantizers give all thresholds")
        return
    study = _Calibration(c, without_outliers(c, c.fitted(c.request.calibration)))
    statistics = study.statistics()
    options, count = c.options, len(study.dataset)
    steps = options.nominal_timesteps
    outputs = sum(math.prod((tensor.shape or ())[1:]) for tensor in c.graph.outputs)
    tolerance = (
        options.tolerance or default_tolerance(len(statistics), steps, outputs) * c.request.fineness
    )

    def share() -> dict[int, np.ndarray]:
        found = allocate_error(
            list(statistics.values()), count, tolerance, steps, options.largest_spike
        )
        return dict(zip(statistics, found, strict=True))

    alike = {i: demand.gain for i, demand in statistics.items()}
    study.measure_gains(statistics, share())
    chosen, allowed = share(), _TOO_FAR * tolerance
    for floor in _FLOORS:
        if study.joint_error(statistics, chosen) <= allowed:
            break
        for i, demand in statistics.items():
            demand.gain = max(demand.gain, floor * alike[i])
        chosen, allowed = share(), tolerance
    sharing = before_narrow_grids(c)
    for i, thresholds in chosen.items():
        site, rank = study.nodes[i].attrs["layer"], len(study.nodes[i].inputs[0].shape)
        if study.nodes[i].name in sharing:
            thresholds = np.full_like(thresholds, np.median(thresholds))
        site.threshold = along(thresholds, site.axis or 0, rank)
        site.levels = statistics[i].histogram.levels(thresholds)
        site.rest = along(statistics[i].histogram.rest, site.axis or 0, rank)
    c.changes.append(
        f"calibrated {len(statistics)} layer(s) on {count} samples, "
        f"to a tolerance of {tolerance:.2g}"
    )


class _Calibration:
    def __init__(self, c: Compilation, dataset: Dataset) -> None:
        self.c, self.nodes, self.dataset = c, c.neurons(), dataset
        self.outputs = scored_tensors(c)
        self.segments, self.margins = Segments(c, self.outputs), np.zeros(0)

    def statistics(self) -> dict[int, LayerStatistics]:
        open_ = [i for i, node in enumerate(self.nodes) if node.attrs["layer"].threshold is None]

        def read_first_samples(feeds: Arrays) -> dict[int, tuple[np.ndarray, float, float]]:
            seen, rng = {}, np.random.default_rng(0)
            for i, x in self.segments.walk(feeds):
                x = np.nan_to_num(by_channel(x, self.nodes[i].attrs["layer"].axis), False, 0, 0, 0)
                before, after = (rng.integers(n, size=_KEPT_ROWS // 4) for n in x.shape[::2])
                seen[i] = x[before, :, after], float(x.min()), float(np.abs(x).max())
            return seen

        first = list(
            in_batches(
                self.c,
                self.dataset.evenly(max(_FIRST_SAMPLES, batch_size(self.c, self.dataset))),
                read_first_samples,
                "first samples",
            )
        )
        statistics = {
            i: _statistics(self.nodes[i], *zip(*(f[i] for f in first), strict=True)) for i in open_
        }
        del first

        def count(feeds: Arrays) -> tuple[int, list[np.ndarray]]:
            size = length(feeds)
            for i, x in self.segments.walk(feeds):
                if i in statistics:
                    statistics[i].histogram.add(x)
            return size, [feeds[name] for name in self.outputs]

        spreads, margins = [OutputError() for _ in self.outputs], [self.margins]
        for size, outputs in in_batches(self.c, self.dataset, count, "calibrating"):
            margins += [_margins(y, size) for y in outputs[:1]]
            for gaps, y in zip(spreads, outputs, strict=True):
                gaps.add(y, y)
        self.margins, self.parts = np.concatenate(margins), [gaps.parts() for gaps in spreads]
        for demand in statistics.values():  # Until it is measured, all layers matter alike.
            demand.gain = 1 / max(demand.signal(len(self.dataset)), 1e-30)
        return statistics

    def measure_gains(
        self, statistics: dict[int, LayerStatistics], thresholds: dict[int, np.ndarray]
    ) -> None:
        if not self.outputs:
            return

        def trial(feeds: Arrays) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
            clean = self._outputs(dict(feeds))
            entries = 2 * sum(parts.count for parts in self.parts)
            local, final = np.zeros(len(self.nodes)), np.zeros((len(self.nodes), entries))
            for i, x in self.segments.walk(feeds):
                if i not in statistics:
                    continue
                rounded = _rounded(x, statistics[i].histogram, thresholds[i])
                errors = by_channel(np.square(rounded - x), statistics[i].histogram.axis)
                local[i] = np.nansum(errors, (0, 2)) @ statistics[i].powers
                ours = self._outputs(feeds | {self.segments.layers[i].output: rounded}, i + 1)
                final[i] = self._totals([(ours, clean)])[0]
            return clean, local, final

        count = int(np.clip(2 * _RUNS_PER_SAMPLE * len(self.dataset) / len(statistics), 4, 48))
        # A confident classifier hardly reacts to noise, so half the samples are its closest calls.
        hard = np.argsort(self.margins[: len(self.dataset)], kind="stable")[: count // 2]
        spaced = np.linspace(0, len(self.dataset) - 1, count - len(hard)).astype(np.int64)
        samples = self.dataset.subset(np.union1d(hard, spaced))
        cleans, local, final = zip(
            *in_batches(self.c, samples, trial, "measuring layers"), strict=True
        )
        spreads = self._totals([(clean, clean) for clean in cleans])[1]
        effects, causes = (np.sum(final, 0) / spreads).max(1), np.sum(local, 0) / len(samples)
        for i, demand in statistics.items():
            if causes[i] > 0 and effects[i] > 0:
                demand.gain = effects[i] / causes[i]

    def joint_error(
        self, statistics: dict[int, LayerStatistics], thresholds: dict[int, np.ndarray]
    ) -> float:
        """The error with all layers rounded together, in the units of `--tolerance`."""
        if not self.outputs:
            return 0

        def trial(feeds: Arrays) -> _Pair:
            clean, values = self._outputs(dict(feeds)), dict(feeds)
            for i, x in self.segments.walk(values):
                if i in statistics:
                    output = self.segments.layers[i].output
                    values[output] = _rounded(x, statistics[i].histogram, thresholds[i])
            return [values[name] for name in self.outputs], clean

        gaps, spreads = self._totals(
            in_batches(self.c, self.dataset.evenly(_JOINT_SAMPLES), trial, "checking")
        )
        return float((gaps / spreads).max() ** 0.5)

    def _outputs(self, values: Arrays, first: int = 0) -> list[np.ndarray]:
        deque(self.segments.walk(values, first), 0)
        return [values[name] for name in self.outputs]

    def _totals(self, batches: Iterable[_Pair]) -> tuple[np.ndarray, ...]:
        """The squared gaps and spreads of all parts of all outputs."""
        found = [OutputError() for _ in self.outputs]
        for ours, theirs in batches:
            for gaps, a, b in zip(found, ours, theirs, strict=True):
                gaps.add(a, b)
        totals = (gaps.totals(parts) for gaps, parts in zip(found, self.parts, strict=True))
        return tuple(map(np.concatenate, zip(*totals, strict=True)))


def _rounded(x: np.ndarray, histogram: Histogram, thresholds: np.ndarray) -> np.ndarray:
    """What a layer's neurons have sent once they have settled."""
    rest, step = histogram.rest[:, None], thresholds[:, None]
    return (settled((by_channel(x, histogram.axis) - rest) / step) * step + rest).reshape(x.shape)


def _margins(scores: np.ndarray, count: int) -> np.ndarray:
    """How far each sample's best class is ahead of the next; empty if there are no classes."""
    if scores.ndim != 2 or len(scores) != count or scores.shape[1] < 2:
        return np.zeros(0)
    return np.diff(np.partition(scores, -2)[:, -2:])[:, 0]


def _statistics(
    node: gs.Node, rows: tuple[np.ndarray, ...], lows: tuple[float, ...], peaks: tuple[float, ...]
) -> LayerStatistics:
    readers, rest = node.outputs[0].outputs, np.median(np.concatenate(rows), 0)
    if min(lows) >= 0 or not all(map(holds_rest, readers)):
        rest = np.zeros_like(rest)
    powers = np.ones(len(rest))
    if all(map(is_plain_layer, readers)):
        powers = np.sum([channel_powers(reader) for reader in readers], 0, np.float64)
    fan_out = sum(map(multiply_accumulates, readers)) / math.prod(node.outputs[0].shape)
    return LayerStatistics(
        Histogram(node.attrs["layer"].axis, rest, max(peaks)), powers, fan_out + 1
    )
