"""Spreadsheets as rows of text."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from na_compiler import limits
from na_compiler.data import splits
from na_compiler.data.account import counted
from na_compiler.data.tabular.rows import Lines, trimmed
from na_compiler.errors import DataError, require
from na_compiler.files import reading


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = require("openpyxl", "data", f"reading the spreadsheet {path}")
    with reading(str(path), KeyError, SyntaxError), path.open("rb") as file:
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        if size > max(limits.FREE_ARCHIVE_BYTES, path.stat().st_size * limits.MAX_ARCHIVE_RATIO):
            raise DataError(f"{path}: expands past the limit for a table; save it as CSV")
        yield openpyxl.load_workbook(file, read_only=True, data_only=True)


def choose_sheet(path: Path, training: bool) -> tuple[str, list[str]]:
    """The sheet of the wanted split, or else the first visible one, and that choice in words."""
    with _workbook(path) as book:
        filled = [sheet for sheet in book.worksheets if any(cells for _, cells in _lines(sheet))]
    names = [sheet.title for sheet in filled if sheet.sheet_state == "visible"]
    if not names:
        raise DataError(f"{path}: has no visible sheet with cells; fill or unhide one")
    name, *_ = splits.in_order(filter(splits.split_in, names), training) or names
    said = [f"the sheet '{name}'", f"passed over {len(filled) - 1} other sheet(s)"]
    return name, said * (len(filled) > 1)


def sheet_lines(path: Path, name: str) -> Lines:
    with _workbook(path) as book:
        yield from counted(_lines(book[name]))


def _lines(sheet: Any) -> Lines:
    sheet.reset_dimensions()
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, trimmed(["" if x is None else str(+x if type(x) is bool else x) for x in row])
