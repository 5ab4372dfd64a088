"""The report's charts, as SVG data URLs. Names from the model are drawn as plain text."""

from __future__ import annotations

import base64
import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
)

from na_compiler.errors import printable
from na_compiler.evaluation.quantities import energy
from na_compiler.report.findings import Findings
from na_compiler.spiking.neurons.graded import FIRES_AT

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#666666"
_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.axisbelow": True,
    "legend.frameon": False,
    "text.parse_math": False,
    "svg.hashsalt": "na-compile",
}


def draw(f: Findings) -> dict[str, str]:
    with matplotlib.rc_context(_STYLE):
        figures = {
            "steps": _by_steps(f),
            "energy": _by_energy(f),
            "activity": _activity(f),
            "sample": _sample(f),
        }
        if f.layers[0].error is not None:
            figures["error"] = _error(f)
        if f.stream:
            figures["stream"] = _stream(f.stream)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The table below has every name in full.
            return {name: _as_url(figure) for name, figure in figures.items()}


def _as_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _score_axes(f: Findings, x: list[float], label: str) -> tuple[Figure, Any]:
    figure = Figure((5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(x, [point.score for point in f.points], "o-", color=_BLUE, markersize=4, label="SNN")
    if all(point.interval for point in f.points):
        low, high = np.transpose([point.interval or [] for point in f.points])
        axes.fill_between(x, low, high, color=_BLUE, alpha=0.15, linewidth=0, label="95% interval")
    if f.ann_interval:
        axes.axhspan(*f.ann_interval, color=_GREY, alpha=0.12, linewidth=0)
    if f.enough:
        at, name = x[f.points.index(f.enough)], f"within a point: T = {f.enough.timesteps}"
        axes.plot(at, f.enough.score, "o", color=_ORANGE, markersize=9, label=name)
    own = next(i for i, point in enumerate(f.points) if point.timesteps == f.info["timesteps"])
    ring: Any = {"markersize": 13, "fillstyle": "none", "color": "black"}
    axes.plot(
        x[own], f.points[own].score, "o", label=f"compiled: T = {f.info['timesteps']}", **ring
    )
    axes.set(xscale="log", xlabel=label, ylabel=f.measure)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_minor_formatter(NullFormatter())
    return figure, axes


def _by_steps(f: Findings) -> Figure:
    steps = [point.timesteps for point in f.points]
    figure, axes = _score_axes(f, [*map(float, steps)], "timesteps T")
    marked, gap = steps[:1], (steps[-1] / steps[0]) ** (1 / 15)
    for count in steps[1:]:
        marked += [count] if count >= marked[-1] * gap else []
    axes.set_xticks(marked, map(str, marked))
    axes.minorticks_off()
    if f.ann_score is not None:
        axes.axhline(f.ann_score, color=_GREY, linestyle="--", label="ANN")
    axes.legend(loc="best", fontsize=8)
    return figure


def _by_energy(f: Findings) -> Figure:
    figure, axes = _score_axes(
        f, [point.cost.energy_pj for point in f.points], "estimated energy per sample"
    )
    for point in (f.points[0], f.points[-1]):
        axes.annotate(
            f"T = {point.timesteps}",
            (point.cost.energy_pj, point.score),
            (10, -4) if point is f.points[0] else (-12, -34),
            textcoords="offset points",
            color=_BLUE,
            arrowprops=None if point is f.points[0] else {"arrowstyle": "-", "color": _BLUE},
        )
    axes.axvline(f.sparse_energy, color=_GREY, linestyle="-.", label="ANN that skips zeros")
    if f.int8_energy:
        axes.axvline(f.int8_energy, color=_GREY, linestyle=":", label="8-bit ANN's energy")
    if f.ann_score is None:
        axes.axvline(f.ann_energy, color=_GREY, linestyle="--", label="ANN")
    else:
        axes.plot(f.ann_energy, f.ann_score, "s", color=_GREY, label="ANN")
    low, high = axes.get_xlim()
    marks = (1,) if high > 100 * low else (1, 3) if high > 12 * low else (1, 2, 5)
    axes.xaxis.set_major_locator(
        LogLocator(subs=marks, numticks=6) if high > 4 * low else MaxNLocator(4)
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: energy(x)))
    axes.legend(loc="best", fontsize=8)
    return figure


def _bars(axes: Any, values: list[Any], label: str, colour: str) -> None:
    axes.bar(range(1, len(values) + 1), values, color=colour)
    axes.set(ylabel=label, xlim=(0.4, len(values) + 0.6), ylim=(0, max(0.01, max(values) * 1.1)))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _name_layers(axes: Any, f: Findings) -> None:
    """Label an axis with the layers' numbers and the ends of their names, as far as there
    is room."""
    numbers = range(1, len(f.layers) + 1, -(-len(f.layers) // 32))
    names = (printable(f.layers[i - 1].name) for i in numbers)
    labels = [
        f"{i}: {'...' if len(name) > 20 else ''}{name[-20:]}"
        for i, name in zip(numbers, names, strict=True)
    ]
    axes.set_xticks(numbers, labels, rotation=45, ha="right", rotation_mode="anchor", fontsize=8)


def _stream(result: dict[str, Any]) -> Figure:
    rows = 1 + any("relative_error" in frames for frames in result["frames"].values())
    figure = Figure((10, 1 + 2 * rows), layout="constrained")
    grid = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    for steps, frames in result["frames"].items():
        for axes, key in zip(grid, ("energy_pj", "relative_error"), strict=False):
            axes.plot(frames[key], linewidth=1.2, label=f"T = {steps} a frame")
    grid[0].axhline(result["ann_cost"]["energy_pj"], color=_GREY, linestyle="--", label="ANN")
    grid[0].set(yscale="log", ylabel="energy of the frame")
    grid[0].yaxis.set_major_formatter(FuncFormatter(lambda x, _: energy(x)))
    grid[0].yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    grid[0].yaxis.set_minor_formatter(NullFormatter())
    grid[0].legend(fontsize=8, loc="center right")
    for axes in grid[1:]:
        axes.set(ylabel="error against the ANN", ylim=(0, None))
    grid[-1].set_xlabel("frame")
    return figure


def _activity(f: Findings) -> Figure:
    """Chart each layer's firing rate and its dead and saturated neurons, leaving out what is always
    0."""
    kinds = [
        ("rate", "firing rate", _BLUE),
        ("dead", "dead", _GREY),
        ("saturated", "saturated", _ORANGE),
    ]
    kinds = kinds[:1] + [k for k in kinds[1:] if max(getattr(x, k[0]) for x in f.layers) >= 0.001]
    figure = Figure((10, 2.2 + len(kinds)), layout="constrained")
    ratios = (2, 1, 1)[: len(kinds)]
    grid = figure.subplots(len(kinds), sharex=True, height_ratios=ratios, squeeze=False)
    for (key, label, colour), axes in zip(kinds, grid[:, 0], strict=True):
        _bars(axes, [getattr(layer, key) for layer in f.layers], label, colour)
    _name_layers(axes, f)
    return figure


def _error(f: Findings) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    axes = figure.subplots()
    _bars(axes, [layer.error for layer in f.layers], "relative error", _BLUE)
    _name_layers(axes, f)
    return figure


def _sample(f: Findings) -> Figure:
    figure = Figure((10, 4.6), layout="constrained")
    grid = figure.subplots(2, len(f.traces), sharex=True, squeeze=False)
    for trace, (raster, membrane) in zip(f.traces, grid.T, strict=True):
        for sign, colour in ((1, _BLUE), (-1, _ORANGE)):
            steps, neurons = np.nonzero(np.sign(trace.spikes) == sign)
            sizes = 9 + 4 * np.log2(np.abs(trace.spikes[steps, neurons]))
            raster.scatter(steps + 1, neurons, s=sizes, c=colour, marker="s", linewidths=0)
        raster.set(title=f"layer {trace.layer}", ylim=(-1, trace.spikes.shape[1]), yticks=[])
        membrane.plot(np.arange(1, len(trace.membranes) + 1), trace.membranes, ".-", linewidth=1)
        for level in (FIRES_AT, -FIRES_AT) if f.graded else (1,):
            membrane.axhline(level, color=_GREY, linestyle="--", linewidth=1)
        membrane.set_xlim(0.5, len(trace.membranes) + 0.5)
        membrane.set_xlabel("timestep")
        membrane.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    grid[0, 0].set_ylabel("neurons, by rate")
    grid[1, 0].set_ylabel(f"{'owed' if f.graded else 'membrane'}, in thresholds")
    return figure
