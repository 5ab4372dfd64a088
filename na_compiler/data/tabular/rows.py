"""The one way to read a table as people save it: its delimiter, its rows and its header."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from na_compiler.data.account import assume, counted, skip_rows
from na_compiler.data.settings import Reading
from na_compiler.data.tabular.columns import is_known, plain
from na_compiler.errors import DataError
from na_compiler.files import LONGEST_LINE, text_lines

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_ERROR = re.compile(r"#(N/A|NA|[A-Z/0_]+[!?])", re.IGNORECASE)
"""What a spreadsheet shows in a cell whose formula failed."""
_STRAY = re.compile(r'(^|\t)(?!"([^"\t]|"")*+"(\t|$))"')
LOOK_AHEAD = 200
csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
Cells = list[list[str]]
Lines = Iterator[tuple[int, list[str]]]
"""The cells of each line, with its number."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip("'")) is not None


def delimiter_of(path: Path, encoding: str | None) -> str:
    """The one that splits the most lines into numbers or, failing that, into as many cells."""
    head = list(itertools.islice(text_lines(path, encoding), 40))

    def score(mark: str) -> tuple[int, int, int]:
        rows = list(
            filter(None, map(trimmed, csv.reader(head, delimiter=mark, skipinitialspace=True)))
        )
        numeric = [r for r in rows if len(r) > 1 and sum(map(is_number, r)) >= len(r) - 1]
        widths = [len(row) for row in rows if mark != " "]
        alike = max((widths.count(width) for width in widths if width > 1), default=0)
        whole = sum(all(map(is_number, row)) for row in numeric)
        return len(numeric), whole, alike if alike > widths.count(1) else 0

    return max("\t;,| ", key=score)


def delimited(path: Path, encoding: str | None, mark: str = "") -> Lines:
    mark = mark or delimiter_of(path, encoding)
    widths, stray = set(), False  # In GLUE's TSV files, a quote is text.
    for line in filter(str.strip, text_lines(path, encoding)) if mark == "\t" else ():
        widths.add(line.count("\t"))
        stray = stray or ('"' in line and _STRAY.search(line) is not None)
    quoting: Any = csv.QUOTE_NONE if stray and len(widths) == 1 else csv.QUOTE_MINIMAL
    lines = text_lines(path, encoding)
    reader = csv.reader(lines, delimiter=mark, quoting=quoting, strict=True, skipinitialspace=True)
    try:
        yield from counted((reader.line_num, trimmed(row)) for row in reader)
    except csv.Error as error:
        raise DataError(f"{path}: is not valid CSV ({error}); save it again") from error


def trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip().strip("\u200b\x1a") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def below_header(origin: object, rows: Lines, options: Reading) -> tuple[list[str], Cells, Lines]:
    """A table's header, its first samples, and all of them, each filled up to the table's width."""
    head = list(itertools.islice(rows := unindented(rows), LOOK_AHEAD))
    first = [cells for _, cells in head]
    start, header, sure = find_header(first, options)
    if options.header is not None and first and options.header != bool(header):
        start += 1 if options.header else -1
        header = first[start - 1] if options.header else []
    elif options.header is None and not sure:
        taken = "the header (--no-header" if header else "a sample (--header"
        assume(origin, f"the first row is taken for {taken} changes that)")
    skip_rows("above the table", start - bool(header))
    skip_rows("the header, unless you give --no-header", bool(header))
    width = len(header) or len([*first, []][start])

    def samples() -> Lines:
        for line, row in itertools.chain(head[start:], rows):
            repeats = row == header and width > 1 and not all(map(is_number, row))
            if repeats or (is_comment(row) and len(row) != width):
                skip_rows("a comment, or the header again")
            elif len(row) > width:
                raise DataError(
                    f"{origin}, line {line}: has {len(row)} values where the table has {width}; "
                    "correct the row, and put any text in quotes"
                )
            else:
                yield line, row + [""] * (width - len(row))

    return header, first[start:], samples()


def find_header(rows: Cells, options: Reading) -> tuple[int, list[str], bool]:
    """The first row of samples, the header above it, and whether that is sure.

    A header names a known column, or has words where the rows below have numbers.
    """
    widths = [len(row) for row in rows]
    width = max({0, *widths}, key=lambda w: (widths.count(w) > 1 or w > 1, w * widths.count(w)))
    body = [row for row in rows[len(rows) // 2 :] if len(row) == width] or [[""] * width]
    numeric = [i for i in range(width) if 2 * sum(_is_value(row[i]) for row in body) >= len(body)]
    asked = {plain(name) for name in (*(options.columns or ()), options.label_column) if name}
    header, named = list[str](), False
    for i, row in enumerate(rows):
        values = sum(_is_value(row[k]) for k in numeric if k < len(row))
        names = [x for x in map(plain, names_in(rows, i)) if not is_number(x)]
        is_full, fits = len(row) >= width, 2 * values >= len(numeric)
        if is_full and not named and any(is_known(x) or x in asked for x in names):
            header, named = row, True
        elif not header and _is_numbered(row, rows[i + 1 :]):
            header = row
        elif header and (fits or 2 * len(numeric) <= width) and not is_comment(row):
            known = all(is_known(x) or plain(x) in asked for x in header if x)
            words = any(not is_number(header[k]) for k in numeric if k < len(header))
            return i, header, known or words or header[0] in ("", "0")
        elif fits and not is_comment(row) and (len(row) == width or all(map(_is_value, row))):
            short = sum(name.count(" ") < 2 for name in names)
            return i, [], short < width or len(rows) < 2
        elif len(row) == width and not named:
            header = row
    return len(rows), header, True


def _is_value(cell: str) -> bool:
    return is_number(cell) or _ERROR.fullmatch(cell) is not None


def names_in(rows: Cells, i: int) -> list[str]:
    """The cells of row `i` that could name columns. One that is like the labels below it cannot."""
    below = [row for row in rows[i + 1 : i + 200] if row != rows[i]]
    columns = ({row[k] for row in below if k < len(row)} for k in range(len(rows[i])))
    return [
        cell
        for cell, under in zip(rows[i], columns, strict=True)
        if cell not in under
        and not (under and all(len(x) == 1 and x.isalpha() for x in (cell, *under)))
    ]


def _is_numbered(row: list[str], below: Cells) -> bool:
    """True if the row is a header of pandas, which names its columns 0, 1, 2 and so on."""
    numeric = list(filter(is_number, row))
    firsts = [n for n in (0, 1) if numeric == [str(n + i) for i in range(len(numeric))]]
    if not (firsts and below and 2 * len(numeric) >= len(row)):
        return False
    under = [
        cell for other in below for cell, top in zip(other, row, strict=False) if top.isdecimal()
    ]
    fractions = not any(cell.lstrip("-").isdecimal() for cell in under)
    return fractions or not row[0] or (firsts == [0] and len(numeric) > 2)


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not _ERROR.fullmatch(row[0])


def unindented(rows: Lines) -> Lines:
    """The rows without the empty columns to the left of the table. Those may hold a title."""
    head = list(itertools.islice(rows, LOOK_AHEAD))
    wide = [cells for _, cells in head if sum(map(bool, cells)) > 1] or [c for _, c in head[1:]]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for cells in wide), default=0)
    for line, cells in itertools.chain(head, rows):
        yield line, cells if any(cells[:margin]) else cells[margin:]
