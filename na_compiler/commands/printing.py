"""Results as text for a terminal."""

from __future__ import annotations

import json
import math
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, redirect_stdout
from typing import Any

import click
import numpy as np

from na_compiler.choices import AUTO
from na_compiler.data.labels.classes import describe_classes
from na_compiler.errors import printable
from na_compiler.evaluation.comparison import Fidelity
from na_compiler.evaluation.quantities import energy, largest_error, quantity, size, table
from na_compiler.runtime.costs.hardware import BUILT_IN
from na_compiler.spiking.codings import CODINGS
from na_compiler.spiking.options import SEQUENCE

_COSTS = ("cycles", "flash", "arena")
WIDTH, _NAME_WIDTH = 100, 48


def show(*lines: str) -> None:
    for line in lines:
        click.echo(printable(line))


def keeping_stdout() -> AbstractContextManager[Any]:
    """A context in which anything that a library prints goes to standard error."""
    return redirect_stdout(sys.stderr)


def show_json(result: dict[str, Any]) -> None:
    """JSON has no NaN and no infinity, so those become null."""
    click.echo(json.dumps(json.loads(json.dumps(result), parse_constant=lambda _: None)))


def show_layers(info: dict[str, Any]) -> None:
    rows = []
    for layer in info["spiking_layers"]:
        name, low, high = layer["name"], np.min(layer["threshold"]), np.max(layer["threshold"])
        rows.append(
            (
                _short(name),
                "?" if None in layer["shape"] else math.prod(layer["shape"]),
                layer["levels"],
                f"{low:.4g}" if low == high else f"{low:.3g} to {high:.3g}",
            )
        )
    if rows:
        size = "largest spike" if info.get("options", {}).get("spike_sizes") else "p"
        show(*table(("layer", "neurons", size, "threshold"), rows))
    show_changes(info)


def show_changes(info: dict[str, Any]) -> None:
    show(*info["changes"], *wrapped(info.get("chosen", ""), "  "))
    if info.get("spiking_share"):
        verb = "drive" if info["kind"] == "snn" else "would drive"
        show(f"spikes {verb} {info['spiking_share']:.1%} of the multiply-accumulates")


def show_resources(info: dict[str, Any]) -> None:
    if "resources" not in info:
        return
    entries: list[Any] = info["resources"]
    summed, widest = ("neurons", "synapses", "weight_bytes", "state_bytes"), ("fan_in", "fan_out")
    total: Any = {
        key: (sum if key in summed else max)(e[key] for e in entries) for key in (*summed, *widest)
    }
    rows: list[Any] = [
        [_short(e["name"]), *(quantity(e[key]) for key in summed), *(e[key] for key in widest)]
        for e in (*entries, total | {"name": "(all)"})
    ]
    header = ("layer", "neurons", "synapses", "weight bytes", "state bytes", "fan-in", "fan-out")
    show("", *table(header, rows), "")


def show_chip(chip: dict[str, Any], timesteps: int) -> None:
    show("", f"On {chip['name']} ({chip['description']}):")
    if "cores" in chip:
        _show_cores(chip, timesteps)
    elif chip["cycles"]:
        rows = [
            [_short(x["name"]), ", ".join(x["kernels"]), *(f"{x[key]:,}" for key in _COSTS)]
            for x in chip["layers"]
        ]
        show(*table(("layer", "kernels", *_COSTS), rows), f"It takes {describe_costs(chip)}.")
    show("", "It fits, as far as was checked." if chip["fits"] else "It does not fit:")
    show(*_bullets(chip["reasons"]))
    unchecked = [*chip.get("unchecked", ()), "Whatever the chip's file does not list."]
    show("", "Not checked, and no chip was run:", *_bullets(unchecked))


def describe_costs(chip: dict[str, Any]) -> str:
    if "cores" in chip:
        return f"{chip['cores']:,} of its {chip['cores_per_chip']} cores"
    memory = f"{size(chip['flash'])} of flash and {size(chip['ram'])} of RAM"
    return f"about {quantity(chip['cycles'])} cycles for a sample, {memory}"


def _show_cores(chip: dict[str, Any], timesteps: int) -> None:
    keys = ("start_step", "neurons", "cores", "neurons_per_core", "weight_bytes_per_core")
    rows = [[_short(each["name"]), *(f"{each[key]:,}" for key in keys)] for each in chip["layers"]]
    header = ("layer", "starts at", "neurons", "cores", "neurons/core", "weight bytes/core")
    if rows:
        show(*table(header, rows))
        show(
            f"It takes {chip['cores']:,} cores, and a chip has {chip['cores_per_chip']}.",
            f"It answers after {chip['latency']} steps at T = {timesteps}: each layer adds one.",
            f"A host must do {chip['host_share']:.1%} of the multiply-accumulates, before and "
            "after the chip's part.",
        )


def _bullets(sentences: Sequence[str]) -> list[str]:
    return [line for text in sentences for line in wrapped(f"- {text}", "  ")]


def wrapped(text: str, indent: str = "") -> list[str]:
    """Lines that fit a terminal. Flags and paths are not broken."""
    keep = {"break_on_hyphens": False, "break_long_words": False}
    return textwrap.wrap(printable(text), WIDTH, subsequent_indent=indent, **keep)  # type: ignore[arg-type]


def _short(name: str) -> str:
    return name if len(name) <= _NAME_WIDTH else f"{name[:30]}...{name[-15:]}"


def show_codings(info: dict[str, Any]) -> None:
    words = {"compiles": "open", "needs calibration": "open, with --calibrate DATA"}
    for name, found in info.get("codings", {}).items():
        if found["verdict"] in words:
            share = f"spikes would drive {found['spiking_share']:.0%} of the work"
            show(f"--coding {name}: {words[found['verdict']]}; {share}")
        else:
            show(*wrapped(f"--coding {name}: closed; {found['reason']}", "  "))


def describe_checks(info: dict[str, Any]) -> list[str]:
    if "source_not_run" in info:
        text = f"not checked against the source file, since {info['source_not_run']}"
        return [*wrapped(text, "  "), "checked on probe inputs: each rewrite after the first"]
    return [
        "checked on probe inputs: each rewrite against the source, and the file in ONNX Runtime"
    ]


def describe_fidelity(info: dict[str, Any]) -> list[str]:
    if "fidelity" not in info:
        return []
    fidelity = Fidelity(**info["fidelity"])
    return wrapped(f"fidelity to the source at T = {info['timesteps']}: {fidelity}", "  ")


def describe_snn(info: dict[str, Any]) -> str:
    options = info["options"]
    steps = "T as an input" if options["timesteps"] == "input" else f"T = {options['timesteps']}"
    facts = {
        "frames of events": options["events"],
        f"{options['form']} form": options["form"] not in ("loop", options["events"] and SEQUENCE),
        f"bursts of up to {options['max_spikes']}": options["max_spikes"] > 1,
        CODINGS[options["coding"]].title: CODINGS[options["coding"]].needs,
        f"{options['spike_sizes']} size(s)": options["spike_sizes"],
        "reset to zero": options["reset"] == "zero",
        f"{options['weight_bits']}-bit weights": options["weight_bits"],
        "one threshold a layer": options["thresholds"] == "layer",
        f"{options['correction']} correction": options["correction"] != "none",
    }
    text = ", ".join(
        [f"{len(info['spiking_layers'])} spiking layers", steps, *filter(facts.get, facts)]
    )
    if info["latency"] != info["timesteps"]:
        text += f" (latency {info['latency']} steps at T = {info['timesteps']})"
    return text


_LEGEND = {
    "error / spread": "Error / spread is the RMS difference from the source's outputs, as a share "
    "of how much those vary from sample to sample.",
    "break-even": "Break-even is the spikes for each synapse at which the network would take as "
    "much energy as its source.",
}


def show_evaluation(result: dict[str, Any]) -> None:
    if names := result.get("classes"):
        show(*wrapped(describe_classes({i: name for name, i in names.items()})))
    scores, costs = _score_columns(result), _cost_columns(result)
    if max(map(len, lines := _by_steps(scores | costs))) > WIDTH:
        lines = [*_by_steps(scores), *(["", *_by_steps(costs)] if costs else [])]
    show(*lines)
    if legend := [text for title, text in _LEGEND.items() if title in scores | costs]:
        show("", *wrapped(" ".join(legend)))
    if "cost" not in result:
        show(f"{result['samples']} samples.")
        return
    show(
        *([] if legend else [""]), *(line for text in _on_energy(result) for line in wrapped(text))
    )
    if counts := result.get("neurobench"):
        titles = [key.replace("_", " ") for key in next(iter(counts.values()))]
        rows = [
            [steps, *(f"{x:.4g}" for x in figures.values())] for steps, figures in counts.items()
        ]
        show("", "As NeuroBench counts:", *table(["T", *titles], rows))


def _by_steps(columns: dict[str, dict[str, str]]) -> list[str]:
    """A table with a row for each T. Columns that do not fit go on in another."""
    keys = list(dict.fromkeys(key for column in columns.values() for key in column))
    keys.sort(key=lambda key: not key.isdecimal())
    rows = [[key, *(column.get(key, "") for column in columns.values())] for key in keys]
    lines, items = table(["T", *columns], rows), list(columns.items())
    if max(map(len, lines)) <= WIDTH or len(items) < 2:
        return lines
    half = len(items) // 2
    return [*_by_steps(dict(items[:half])), "", *_by_steps(dict(items[half:]))]


def _on_energy(result: dict[str, Any]) -> Iterator[str]:
    ann, int8, constants, hardware = (
        result[key] for key in ("ann_cost", "int8_ann_cost", "energy_constants", "hardware")
    )
    unit, usual = "frame" if "frames" in result else "sample", hardware["name"] == BUILT_IN[0]
    yield f"{result['samples']} {unit}s; costs are per {unit}."
    yield (
        f"As an ANN: "
        f"{quantity(ann['multiply_accumulates'])} multiply-accumulates, {energy(ann['energy_pj'])}"
        + (f" in float32, or {energy(int8['energy_pj'])} at 8 bits" if usual else "")
        + "."
    )
    sparse = result["sparse_ann_cost"]
    yield (
        f"As an ANN that skips its zeros, at its real widths: "
        f"{quantity(sparse['multiply_accumulates'])} multiply-accumulates, "
        f"{energy(sparse['energy_pj'])}{' in float32' if usual else ''}."
    )
    yield (
        f"Energy: {constants['add_pj']:g} pJ an add, {constants['mac_pj']:g} pJ a "
        f"multiply-accumulate ({int8['mac_pj']:g} at 8 bits); memory traffic is left out."
        if usual
        else f"Energy on {hardware['name']}: {hardware['description']}."
    )
    for title, baseline in (("its source", ann), ("the ANN that skips zeros", sparse)):
        costs = result["cost"].items() if baseline["energy_pj"] else ()
        shares = {steps: cost["energy_pj"] / baseline["energy_pj"] for steps, cost in costs}
        if dearer := [steps for steps, share in shares.items() if share > 1]:
            yield (
                f"At T = {dearer[0]}{' and above' if len(dearer) > 1 else ''} the spiking network "
                f"costs more than {title}: {shares[dearer[0]]:.2f} times as much."
            )
    yield CODINGS[result["coding"]].needs


def _score_columns(result: dict[str, Any]) -> dict[str, dict[str, str]]:
    def column(key: str, form: Callable[[Any], str]) -> dict[str, str]:
        return {steps: form(value) for steps, value in result.get(key, {}).items()}

    late = any(key not in (str(n), AUTO) for key, n in result.get("latency", {}).items())
    several = any(len(outputs) > 1 for outputs in result.get("outputs", {}).values())
    columns = {
        "latency": column("latency", str) if late else {},
        "mean steps": column("mean_timesteps", "{:.2f}".format),
        "top-1" if result["task"] == "classes" else "accuracy": column("accuracy", "{:.2%}".format),
        "95% interval": column(
            "interval", lambda ends: f"{100 * ends[0]:.1f} to {100 * ends[1]:.1f}"
        ),
        "top-5": column("top5", "{:.2%}".format),
        "perplexity": column("perplexity", "{:.4g}".format),
        "RMS error": column("error", lambda error: f"{error['rmse']:.4g}"),
        "mean error": column("error", lambda error: f"{error['mae']:.4g}"),
        "agreement": column("agreement", "{:.2%}".format),
        "error / spread": column("outputs", largest_error),
        "worst output": column("worst_output", _short) if several else {},
    }
    return {title: cells for title, cells in columns.items() if any(cells.values())}


def _cost_columns(result: dict[str, Any]) -> dict[str, dict[str, str]]:
    costs = result.get("cost", {})
    titles = {
        "spikes": "spikes",
        "synaptic_operations": "synaptic ops",
        "neuron_updates": "updates",
    }
    titles |= (
        {"float_operations": "float ops"}
        if any("float_operations" in c for c in costs.values())
        else {}
    )
    columns = {
        title: {t: quantity(c[key]) for t, c in costs.items()} for key, title in titles.items()
    }
    columns["energy"] = {steps: energy(cost["energy_pj"]) for steps, cost in costs.items()}
    for key, title in (("spikes_per_synapse", "spikes/synapse"), ("break_even", "break-even")):
        columns[title] = {t: "" if c[key] is None else f"{c[key]:.3g}" for t, c in costs.items()}
    return columns if costs else {}
