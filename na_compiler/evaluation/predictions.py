"""A model's answers as a table for a spreadsheet: a row for each sample."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np

from na_compiler.data import Dataset
from na_compiler.data.labels.classes import class_names
from na_compiler.errors import Error, printable
from na_compiler.evaluation.runner import Runner
from na_compiler.evaluation.shards import shards
from na_compiler.evaluation.tasks import BINARY, CLASSES, Task
from na_compiler.files import PathLike, replacing
from na_compiler.graphs.oplist import length

FRAME_ENERGY = "frame_energy_pj"
_MOST_COLUMNS = 16_000
"""The most columns that are written, which is about what a spreadsheet can hold."""


def as_text(name: object) -> str:
    """Escape a name that starts like a formula, which a spreadsheet would otherwise run."""
    text = printable(name)
    return ("'" if text.lstrip().startswith(("=", "+", "-", "@")) else "") + text


def write_predictions(runner: Runner, dataset: Dataset, path: PathLike, progress: bool) -> None:
    dataset = (
        dataset if all(len(p.shape or ()) < 3 for p in runner.outputs) else dataset.of_one_length()
    )
    names, done, task = class_names(dataset.data), 0, None
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, "excel-tab" if Path(path).suffix.lower() == ".tsv" else "excel")
        for feeds, parts in shards(runner, dataset, progress):
            ((_, part),), cut = parts.items(), slice(done, done + length(feeds))
            if any(
                y.shape[:1] != (length(feeds),) or y[0].size > _MOST_COLUMNS for y in part.outputs
            ):
                raise Error(f"{path}: the outputs do not fit in one row a sample; write an .npz")
            task = task or Task.of(runner.model, part.outputs[0], dataset, labelled=False)
            columns = {"sample": list(map(as_text, dataset.names(cut) or dataset.positions(cut)))}
            if task.kind in (CLASSES, BINARY):
                guesses = np.asarray(task.guesses(part.outputs[0])).tolist()
                columns["prediction"] = [as_text(names.get(i, i)) for i in guesses]
            if part.frames:
                columns[FRAME_ENERGY] = [f"{cost.energy_pj:.0f}" for cost in part.frames]
            header, cells = list(columns), list(columns.values())
            for port, y in zip(runner.outputs, part.outputs, strict=True):
                rows, name = y.reshape(len(y), -1), as_text(port.name)
                header += (
                    [name] if rows.shape[1] == 1 else [f"{name}_{i}" for i in range(rows.shape[1])]
                )
                cells += [
                    list(map(as_text if y.dtype == object else str, column)) for column in rows.T
                ]
            writer.writerows(
                ([header] if not done else []) + list(map(list, zip(*cells, strict=True)))
            )
            done = cut.stop
