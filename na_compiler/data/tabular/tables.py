"""A table of numbers as samples: a sample a row, perhaps with a label column."""

from __future__ import annotations

import re
import sys
from pathlib import Path

import numpy as np

from na_compiler.data.arrays import Spool
from na_compiler.data.found import Found
from na_compiler.data.settings import Reading
from na_compiler.data.tabular.columns import Columns
from na_compiler.data.tabular.rows import Lines, below_header, is_number
from na_compiler.errors import DataError

_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}")


class _Numbers:
    """Reads cells, and holds a file to one decimal mark."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self.path, self.delimiter = path, delimiter
        self.marks: set[str] = set()
        self.doubt: tuple[int, str] | None = None

    def read(self, line: int, row: list[str], columns: Columns) -> np.ndarray:
        cells = [row[i].strip("'") for i in columns.kept]
        joined = "".join(cells)
        if "." in joined:
            self.marks.add(".")
        commas = [cell for cell in cells if "," in cell] if "," in joined else []
        if commas and (self.delimiter == ";" or not all(map(_THOUSANDS.fullmatch, commas))):
            self.marks.add(",")
        self.doubt = self.doubt or ((line, commas[0]) if commas else None)
        dotted = cells
        if commas or "\u2212" in joined:
            dotted = [cell.replace(",", ".").replace("\u2212", "-") for cell in cells]
        try:
            return np.array(dotted, np.float64)
        except ValueError:
            bad = next(c for c in cells if not is_number(c) or c.count(".") + c.count(",") > 1)
            cause = f"'{bad[:40]}' is not a plain number" if bad else "a cell is empty"
            raise DataError(
                f"{self.path}, line {line}: {cause} in "
                f"{columns.name(columns.kept[cells.index(bad)])}; correct or remove the row, "
                "or name the columns to use with --columns"
            ) from None

    def finish(self) -> None:
        if self.doubt and self.marks != {","}:
            line, cell = self.doubt
            raise DataError(
                f"{self.path}, line {line}: the comma in '{cell}' may be a decimal mark or a "
                "thousands separator; save the numbers with one decimal mark and no separators"
            )


def parse(path: Path, rows: Lines, delimiter: str, options: Reading) -> Found:
    """Parse the rows once into a temporary file of floats, so that memory does not grow
    with them."""
    header, first, rows = below_header(path, rows, options)
    if not any(is_number(cell) for row in first for cell in row):
        raise DataError(f"{path}: holds no rows of numbers; check the file")
    width, numbers = len(header or first[0]), _Numbers(path, delimiter)
    body = [row for row in first if len(row) == width]
    words = [i for i in range(width) if body and not any(is_number(row[i]) for row in body)]
    columns = Columns.choose(str(path), header, width, words, options)
    spool, labels, ids = Spool(str(path)), [], []
    for line, cells in rows:
        spool.add(numbers.read(line, cells, columns)[None])
        labels += [] if columns.label is None else [sys.intern(cells[columns.label].strip("'"))]
        ids += [] if columns.key is None else [cells[columns.key]]
    numbers.finish()
    return columns.table(spool.rows(), np.array(labels), ids)
