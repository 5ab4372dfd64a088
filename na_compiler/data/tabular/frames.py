"""Tables whose columns have types, a batch at a time: DataFrames, JSON Lines, and Arrow's."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data.account import counted
from na_compiler.data.arrays import Spool
from na_compiler.data.found import Found
from na_compiler.data.settings import Reading
from na_compiler.data.tabular.columns import Columns
from na_compiler.errors import DataError, brief
from na_compiler.files import text_lines

Batch = tuple[list[str], list[np.ndarray]]
"""The names of the columns, and some rows of each."""
_ROWS = 256


def batched(header: list[str], rows: Iterable[Sequence[Any]]) -> Iterator[Batch]:
    rows = iter(rows)
    while some := list(itertools.islice(rows, _ROWS)):
        yield header, [np.fromiter(column, object) for column in zip(*some, strict=True)]


def json_batches(path: Path, encoding: str | None) -> Iterator[Batch]:
    """An object on each line, or one list of objects."""

    def parsed(text: str, where: str) -> list[dict[str, Any]]:
        try:
            held = json.loads(text)
            return [{**record} for record in (held if isinstance(held, list) else [held])]
        except (ValueError, TypeError, RecursionError) as error:
            raise DataError(
                f"{path}{where}: is not a JSON object ({brief(error)}); write one a line"
            ) from error

    numbered = ((i, line) for i, line in enumerate(text_lines(path, encoding), 1) if line.strip())
    first = list(itertools.islice(numbered, 1))
    if not first or first[0][1].lstrip().startswith("["):
        records = iter(parsed("".join(line for _, line in [*first, *numbered]), ""))
    else:
        every = itertools.chain(first, numbered)
        records = (record for i, line in every for record in parsed(line, f", line {i}"))
    head = list(itertools.islice(records, _ROWS))
    header = list(dict.fromkeys(name for record in head for name in record))
    rows = counted(enumerate(list(map(r.get, header)) for r in itertools.chain(head, records)))
    yield from batched(header, (row for _, row in rows))


def cell_text(cell: Any) -> str:
    """A cell as text, which is empty if its value is missing."""
    if cell is None or (not isinstance(cell, (str, bytes)) and str(cell) in ("nan", "<NA>", "NaT")):
        return ""
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def label_array(array: np.ndarray) -> np.ndarray:
    if array.dtype != object:
        return array
    if any(isinstance(cell, (list, np.ndarray)) for cell in array):
        return np.array(_nested(array))
    return np.array([cell_text(+cell if type(cell) is bool else cell) for cell in array])


def frame_batches(frame: Any) -> Iterator[Batch]:
    yield list(map(str, frame.columns)), [np.asarray(frame[name]) for name in frame.columns]


def typed_table(
    origin: str, batches: Iterable[Batch], options: Reading, index: Sequence[str] = ()
) -> Found:
    """A column may hold a whole list of values in each row."""
    spool, labels, ids, columns = Spool(origin), [], [], None
    for header, arrays in batches:
        if not len(arrays[0]):
            continue
        if columns is None:
            words = [
                i
                for i, array in enumerate(arrays)
                if any(isinstance(cell, (str, bytes)) for cell in array[:_ROWS])
            ]
            columns = Columns.choose(origin, header, len(header), words, options, index)
        parts = [_numbers(columns, i, arrays[i]) for i in columns.kept]
        flat = (part.reshape(len(part), -1) for part in parts)
        spool.add(parts[0] if len(parts) == 1 and parts[0].ndim > 1 else np.hstack(list(flat)))
        if columns.label is not None:
            labels.append(label_array(arrays[columns.label]))
        ids += [] if columns.key is None else [arrays[columns.key]]
    values = spool.rows()
    assert columns is not None
    joined: list[Any] = [np.concatenate(part or [np.zeros(0)]) for part in (labels, ids)]
    return columns.table(values, *joined)


def _nested(cell: Any) -> Any:
    return list(map(_nested, cell)) if getattr(cell, "dtype", None) == np.object_ else cell


def _numbers(columns: Columns, index: int, array: np.ndarray) -> np.ndarray:
    try:
        if array.dtype.kind in "mM":
            raise TypeError("it holds times")
        return np.array(_nested(array), np.float64)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{columns.origin}: {columns.name(index)} does not hold numbers, or lists of one "
            f"length ({brief(error)[:80]}); name the columns to use with --columns"
        ) from error
