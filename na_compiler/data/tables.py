"""CSV and TSV as spreadsheets and people save them: a sample a row, perhaps with a label column."""

from __future__ import annotations

import codecs
import csv
import gzip
import itertools
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from na_compiler import limits
from na_compiler.data.account import assume, counted, skip_rows
from na_compiler.data.arrays import Spool, reading
from na_compiler.data.columns import LABEL_NAMES, Columns, plain
from na_compiler.data.found import Found
from na_compiler.data.settings import Reading
from na_compiler.errors import DataError

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}")
_ERROR = re.compile(r"#(N/A|NA|[A-Z/0_]+[!?])", re.IGNORECASE)
"""What a spreadsheet shows in a cell whose formula failed."""
_LOOK_AHEAD = 40
_LONGEST_LINE = 2**26
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_LINE))
Lines = Iterator[tuple[int, list[str]]]
"""The cells of each line that has any, with its number."""


@contextmanager
def text_lines(path: Path, encoding: str | None) -> Iterator[tuple[Iterator[str], str]]:
    """The file's lines, and the delimiter that they seem to have."""
    with reading(str(path)), _open_text(path, encoding) as text:
        head = list(itertools.islice(_lines(path, text), _LOOK_AHEAD))
        text.seek(0)
        try:
            yield _lines(path, text), _delimiter(head)
        except csv.Error as error:
            raise DataError(f"{path}: is not valid CSV ({error}); save it again") from error


def read_table(path: Path, options: Reading) -> Found:
    with text_lines(path, options.encoding) as (lines, delimiter):
        return parse(path, counted(_cells(lines, delimiter)), delimiter, options)


def _open_text(path: Path, named: str | None) -> IO[str]:
    with path.open("rb") as file:
        opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as raw:
        start = raw.read(4096)
    encoding = named if named and not start.startswith(codecs.BOM_UTF8) else "utf-8-sig"
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif not named and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    return opener(path, "rt", encoding=encoding, errors=errors)


def _lines(path: Path, text: IO[str]) -> Iterator[str]:
    allowed = max(limits.FREE_ARCHIVE_BYTES, path.stat().st_size * limits.MAX_ARCHIVE_RATIO)
    while line := text.readline(_LONGEST_LINE):
        allowed -= len(line)
        if allowed < 0 or len(line) == _LONGEST_LINE:
            raise DataError(f"{path}: expands past the limit for a table; save it as .npy")
        if "\0" in line:
            known = "docs/data.md lists them, and --encoding names that of a text"
            raise DataError(f"{path}: is in no format known here; {known}")
        if not line.isascii() and _NOT_UTF8.search(line):
            if (name := getattr(text, "encoding", "")) != "utf-8-sig":
                raise DataError(f"{path}: is not all in {name}; name another --encoding")
            assume(path, "what is not UTF-8 is read as cp1252 (--encoding names another)")
            line = _NOT_UTF8.sub(
                lambda m: bytes([ord(m[0]) % 256]).decode("cp1252", "replace"), line
            )
        yield line


def _delimiter(head: list[str]) -> str:
    """The delimiter that splits the most lines into numbers or, failing that, into several
    cells."""

    def score(delimiter: str) -> tuple[int, int, int]:
        rows = [cells for _, cells in split(iter(head), delimiter)]
        numeric = [r for r in rows if len(r) > 1 and sum(map(is_number, r)) >= max(len(r) - 1, 1)]
        return (
            len(numeric),
            sum(all(map(is_number, row)) for row in numeric),
            (0 if delimiter == " " else sum(len(row) > 1 for row in rows)),
        )

    return max(("\t", ";", ",", "|", " "), key=score)


def split(lines: Iterator[str], delimiter: str) -> Lines:
    return ((line, cells) for line, cells in _cells(lines, delimiter) if cells)


def _cells(lines: Iterator[str], delimiter: str) -> Lines:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b\x1a'") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield reader.line_num, cells


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


class _Numbers:
    """Reads cells, and holds a file to one decimal mark."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self.path, self.delimiter = path, delimiter
        self.marks: set[str] = set()
        self.doubt: tuple[int, str] | None = None

    def read(self, line: int, row: list[str], columns: Columns) -> np.ndarray:
        cells = [row[i] for i in columns.kept]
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
    rows = unindented(rows)
    head, numbers = list(itertools.islice(rows, _LOOK_AHEAD)), _Numbers(path, delimiter)
    first = [cells for _, cells in head]
    named = {plain(name) for name in (*(options.columns or ()), options.label_column or "") if name}
    named = {name for name in named if not is_number(name)}
    above = next((i for i, row in enumerate(first[:-1]) if named & set(map(plain, row))), None)
    start, header = _find_start(first) if above is None else (above + 1, first[above])
    if options.header is not None and first and options.header != bool(header):
        start = (start or 0) + (1 if options.header else -1 if start else 0)
        header = first[start - 1] * options.header
    if start is None or start >= len(first):
        raise DataError(
            f"{path}: holds no rows of numbers; check the file, or name its columns with --columns"
        )
    # Numbers in a header may be pandas' own, from 0, or the values of a first sample.
    is_clear = not any(map(is_number, header)) or header[0] in ("", "0")
    skip_top(path, start, header, options, is_clear or heads_numbers(first[start - 1 :]))
    width = max(len(header), len(first[start]))
    body = [row for row in first[start:] if len(row) == width]
    words = [i for i in range(width) if body and not any(is_number(row[i]) for row in body)]
    columns = Columns.choose(str(path), header, width, words, options)
    needed = max(*columns.kept, columns.label or 0, columns.key or 0) + 1
    spool, labels, ids = Spool(str(path)), [], []
    for line, cells in itertools.chain(head[start:], rows):
        if (cells == header and not all(map(is_number, cells))) or (
            is_comment(cells) and len(cells) != width
        ):
            skip_rows("a comment, or the header again")
            continue
        if len(cells) == columns.label == width - 1:
            cells = [*cells, ""]
        if not needed <= len(cells) <= width:
            raise DataError(
                f"{path}, line {line}: has {len(cells)} values where the table has {width}; "
                "correct or remove the row"
            )
        spool.add(numbers.read(line, cells, columns)[None])
        labels += [] if columns.label is None else [sys.intern(cells[columns.label])]
        ids += [] if columns.key is None else [cells[columns.key]]
    numbers.finish()
    return columns.table(spool.rows(), np.array(labels), ids)


def skip_top(origin: object, rows: int, header: list[str], options: Reading, sure: bool) -> None:
    """Account for the rows above the first sample, and warn unless we are `sure` of the header."""
    skip_rows("above the table", rows - bool(header))
    skip_rows("the header, unless you give --no-header", bool(header))
    if not sure and options.header is None:
        taken = "the header (--no-header" if header else "a sample (--header"
        assume(origin, f"the first row is taken for {taken} changes that)")


def heads_numbers(rows: list[list[str]]) -> bool:
    """True if the first row has a word where the second has a number."""
    return len(rows) > 1 and any(map(lambda a, b: is_number(b) > is_number(a), *rows[:2]))


def names_in(rows: list[list[str]], i: int) -> list[str]:
    """The cells of row `i` that could name columns. One that is like the labels below it cannot."""
    below = [row for row in rows[i + 1 : i + 200] if row != rows[i]]
    columns = ({row[k] for row in below if k < len(row)} for k in range(len(rows[i])))
    return [
        cell
        for cell, under in zip(rows[i], columns, strict=True)
        if cell not in under
        and not (under and all(len(x) == 1 and x.isalpha() for x in (cell, *under)))
    ]


def _find_start(rows: list[list[str]]) -> tuple[int | None, list[str]]:
    """The first row of data and the header above it. Anything above both is a title."""
    widths = [len(row) for row in rows]
    width = max(
        set(widths), key=lambda w: (widths.count(w) > 1 or w > 1, w * widths.count(w)), default=0
    )
    header: list[str] = []
    for i, row in enumerate(rows):
        numeric = [cell for cell in row if is_number(cell) or _ERROR.fullmatch(cell)]
        words = [cell for cell in row if not (is_number(cell) or _ERROR.fullmatch(cell))]
        numbered = _is_numbered(row, numeric, rows[i + 1 :])
        named = _names_labels(names_in(rows, i))
        mostly_numbers = numeric and len(numeric) >= len(words)
        if mostly_numbers and not named and (header or not numbered):
            if len(row) == width or header or not words or _ERROR.fullmatch(row[0]):
                return i, header
        elif (named and len(row) >= width) or (len(row) == width and not _names_labels(header)):
            header = row
    return None, header


def _is_numbered(row: list[str], numeric: list[str], below: list[list[str]]) -> bool:
    """True if the row is a header of pandas, which names its columns 0, 1, 2 and so on."""
    firsts = [n for n in (0, 1) if numeric == [str(n + i) for i in range(len(numeric))]]
    if not (numeric and firsts and below):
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
    head = list(itertools.islice(rows, _LOOK_AHEAD))
    wide = [cells for _, cells in head if sum(map(bool, cells)) > 1] or [c for _, c in head[1:]]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for cells in wide), default=0)
    for line, cells in itertools.chain(head, rows):
        yield line, cells if any(cells[:margin]) else cells[margin:]


def _names_labels(cells: list[str]) -> bool:
    return any(plain(cell) in LABEL_NAMES for cell in cells)
