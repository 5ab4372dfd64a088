"""compare: the command that says which way to take."""

from __future__ import annotations

from typing import Any

import click

from na_compiler.commands import flags
from na_compiler.commands.printing import keeping_stdout, show, show_json, table, wrapped
from na_compiler.compiler.compile import WITHIN
from na_compiler.evaluation.quantities import duration, energy, quantity, size


@click.command(
    "compare",
    epilog=flags.examples(
        "compare model.onnx test.npz", "compare model.onnx photos/ --crop 224 --divide 255 -o ways"
    ),
)
@click.argument("model", metavar="MODEL.onnx")
@click.argument("data")
@click.option("-o", "--output", metavar="FOLDER", help="Keep the models and the samples there.")
@click.option(
    "--within",
    default=WITHIN,
    help="The share of samples that may get another class than the source gives, or the error if "
    "there are no classes.",
)
@flags.chip("Give the cycles, flash and RAM on this core, or the fit on this chip.")
@flags.as_json
@flags.input_shape
@flags.threads
@flags.reading
def compare_command(model: str, data: str, as_json: bool, **options: Any) -> None:
    """Set int8 and each spike coding beside a model, and say which to take."""
    from na_compiler.comparing import compare

    with keeping_stdout():
        result = compare(model, flags.take_data(data, options), progress=True, **options)
    if as_json:
        show_json(result)
        return
    show(*_table(result["rows"]), "")
    if any("cycles" in row.get("chip", ()) for row in result["rows"]):
        show(*_on_core(result["rows"]), "")
    show(*_notes(result))
    for advice in result["advice"].values():
        show("", *wrapped(advice["text"]), *(f"  {command}" for command in advice["commands"]))
    if result["files"]:
        show("", *wrapped(f"wrote {', '.join(result['files'])}"))


def _table(rows: list[dict[str, Any]]) -> list[str]:
    has_classes = any(row.get("same_class") is not None for row in rows)
    columns: dict[str, tuple[str, Any]] = {
        "accuracy": ("accuracy", "{:.1%}".format),
        **(
            {"same class": ("same_class", "{:.1%}".format)}
            if has_classes
            else {"error": ("error", "{:.3f}".format)}
        ),
        "T": ("timesteps", str),
        "latency": ("latency", str),
        "ops": ("cost", lambda cost: quantity(cost["synaptic_operations"])),
        "file": ("bytes", size),
        "time": ("seconds", duration),
        "energy": ("energy_pj", energy),
        "runs as": ("runs_as", ", ".join),
    }
    columns = {title: how for title, how in columns.items() if any(how[0] in row for row in rows)}
    cells = [
        [
            row["name"] + ("*" if not row.get("close", True) else ""),
            *("" if row.get(key) is None else form(row[key]) for key, form in columns.values()),
        ]
        for row in rows
    ]
    header, *lines = table(["", *columns], cells)
    for i, row in enumerate(rows):
        lines[i] = f"{row['name']:<8}closed, see below" if "refused" in row else lines[i]
    return [header, *lines]


def _on_core(rows: list[dict[str, Any]]) -> list[str]:
    forms = {"cycles": quantity, "flash": size, "ram": size}
    cells = [
        [row["name"], *(form(row[key]) if key in row else "" for key, form in forms.items())]
        for row in rows
        if "cycles" in row
    ]
    return table(["estimated", "cycles", "flash", "RAM"], cells) if cells else []


def _notes(result: dict[str, Any]) -> list[str]:
    rows, count = result["rows"], result["samples"]["score"]
    text = f"Scored on {count} samples that nothing was fitted or chosen on"
    if ends := rows[0].get("interval"):
        text += (
            f", so an accuracy is good to about {50 * (ends[1] - ends[0]):.1f} points either way"
        )
    text += (
        ". Time is for a sample, in ONNX Runtime on one thread, with the library if there is one. "
        "Energy is an estimate of the arithmetic alone"
    )
    if skipping := next((row for row in rows if row.get("hardware") == "int45"), None):
        least = energy(skipping["sparse_ann_cost"]["energy_pj"])
        text += f"; an integer ANN that skips its zeros would take {least}"
    lines = wrapped(text + ".")
    if not all(row.get("close", True) for row in rows):
        lines.append(
            f"* Not shown to be as close to the source as --within {result['within']:g} asks."
        )
    if any("lacks_extra" in row for row in rows):
        lines += wrapped(
            "The library or NIR could not be tried, so the times may be too long; install them "
            'with: pip install "na-compile[library,nir]"'
        )
    closed: dict[str, list[str]] = {}
    for row in (row for row in rows if "refused" in row):
        closed.setdefault(row["refused"], []).append(row["name"])
    for row in (row for row in rows if "C" in row.get("not_as", ()) and row["name"] != "graded"):
        lines += wrapped(f"No C for {row['name']}: {row['not_as']['C']}.")
    return lines + [
        x
        for why, names in closed.items()
        for x in wrapped(f"Closed to {' and '.join(', '.join(names).rsplit(', ', 1))}: {why}.")
    ]
