"""The texts in a file of lines or in a table's columns, with their labels."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data import tables
from na_compiler.data.account import assume, counted, skip_rows
from na_compiler.data.columns import LABEL_NAMES, Columns, is_key, plain
from na_compiler.data.found import Found
from na_compiler.data.frames import Batch, batched, label_array
from na_compiler.data.settings import Reading
from na_compiler.data.tokens import Tokens
from na_compiler.errors import DataError

_TEXT = re.compile(
    r"(text|sentence|question|sent)[ _]?[12ab]?|premise|hypothesis|content|review|tweet|comment"
    r"|comment_text|document|passage|context|query|body|message|utterance|title"
)
_LOOK_AHEAD, _SURROGATE = 200, re.compile("[\ud800-\udfff]")


def line_batches(path: Path, options: Reading) -> Iterator[Batch]:
    with tables.text_lines(path, options.encoding) as (lines, _):
        texts = counted(enumerate(map(str.strip, lines)))
        yield from batched(["text"], ([text] for _, text in texts))


def delimited_rows(path: Path, options: Reading) -> tables.Lines:
    """The rows of a CSV or TSV of texts. In GLUE's TSV files, a quote is text and not CSV
    quoting."""
    with tables.text_lines(path, options.encoding) as (lines, _):
        head = list(itertools.islice(lines, _LOOK_AHEAD))

    def fit(delimiter: str) -> int:
        widths = [len(row) for row in csv.reader(head, delimiter=delimiter) if row]
        return widths.count(widths[0]) if widths and widths[0] > 1 else 0

    tabs = ".tsv" in path.name.lower() or all("\t" in line for line in head if line.strip())
    delimiter = "\t" if tabs else max(",;\t|", key=fit)
    quoting: Any = csv.QUOTE_MINIMAL
    if tabs:
        with tables.text_lines(path, options.encoding) as (lines, _):
            widths = {line.count("\t") for line in lines if line.strip()}
        with tables.text_lines(path, options.encoding) as (lines, _):
            cells = (cell for line in lines for cell in line.rstrip("\n").split("\t"))
            stray = any(
                cell[:1] == '"' and not re.fullmatch(r'"([^"]|"")*"', cell) for cell in cells
            )
        quoting = csv.QUOTE_NONE if len(widths) == 1 and stray else quoting
    with tables.text_lines(path, options.encoding) as (lines, _):
        reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, strict=True)
        yield from counted((reader.line_num, row * any(map(str.strip, row))) for row in reader)


def row_batches(origin: str, rows: tables.Lines, options: Reading) -> Iterator[Batch]:
    """The header is the first row that names a column, or else a row of words over numbers."""
    head = list(itertools.islice(rows, _LOOK_AHEAD))
    asked = {
        plain(name)
        for name in (*(options.columns or ()), options.label_column)
        if name and not tables.is_number(str(name))
    }

    def names_columns(row: list[str]) -> bool:
        return any(
            n in (*LABEL_NAMES, *asked) or _TEXT.fullmatch(n) or (n and is_key(n))
            for n in map(plain, row)
        )

    # Only a title, which has fewer cells, may lie above the header, unless numbers follow that.
    first, filled = [row for _, row in head], [sum(map(bool, row)) for _, row in head[:5]]
    tops = [i for i, count in enumerate(filled) if count > max(filled[:i], default=0)]
    tops += (i for i in range(len(filled)) if tables.heads_numbers(first[i:]))
    start = next((i + 1 for i in tops if names_columns(tables.names_in(first, i))), 0)
    start = start or int(tables.heads_numbers(first))
    start = start if options.header is None else (start or 1) * (options.header and bool(head))
    header = first[start - 1] if start else [str(i) for i in range(len(first[0]) if head else 0)]
    if start:
        sure = all(names_columns([cell]) for cell in header if cell)
        sure |= tables.heads_numbers(first[start - 1 :])
    else:  # A header has a word or two in each cell, and none that comes again below.
        names = [x for x in tables.names_in(first, 0) if x.count(" ") < 2] if len(head) > 1 else []
        sure = len(names) < len(header) or any(map(tables.is_number, names))
    tables.skip_top(origin, start, header * bool(start), options, sure or not head)

    def checked() -> Iterator[list[str]]:
        for line, row in itertools.chain(head[start:], rows):
            if start and row == header and len(row) > 1:
                skip_rows("the header again")
                continue
            if any(row[len(header) :]):
                raise DataError(
                    f"{origin}, line {line}: has {len(row)} cells where the table has "
                    f"{len(header)}; put the text in quotes, or save a text a line as .txt"
                )
            yield [*map(str.strip, row), *[""] * len(header)][: len(header)]

    yield from batched([name.strip() for name in header], checked())


def word_columns(arrays: Sequence[np.ndarray]) -> list[int]:
    def is_word(cell: Any) -> bool:
        return isinstance(cell, str) and bool(cell) and not tables.is_number(cell)

    return [i for i, array in enumerate(arrays) if 2 * sum(map(is_word, array)) > len(array)]


def holds_text(batch: Batch) -> bool:
    return any(
        re.search(r"[^\W\d]\W* ", str(cell)) for i in word_columns(batch[1]) for cell in batch[1][i]
    )


def read_texts(
    origin: str,
    batches: Iterable[Batch],
    tokens: Tokens,
    options: Reading,
    index: Sequence[str] = (),
) -> Found:
    columns, labels, ids, done = None, [], list[str](), 0
    for header, arrays in batches:
        columns = columns or _columns(origin, header, arrays, options, index)
        texts = list(zip(*(arrays[i] for i in columns.kept), strict=True))
        for row, parts in enumerate(texts, done):
            if not all(isinstance(part, str) for part in parts) or not any(parts):
                raise DataError(f"{origin}: sample {row} has no text; correct or remove it")
        if any(_SURROGATE.search(part) for parts in texts for part in parts):
            assume(origin, "half a character, as from a cut emoji, is read as U+FFFD")
            texts = [tuple(_SURROGATE.sub("\ufffd", part) for part in parts) for parts in texts]
        tokens.add([text for (text,) in texts] if len(columns.kept) == 1 else texts)
        labels += [] if columns.label is None else [label_array(arrays[columns.label])]
        ids += [] if columns.key is None else arrays[columns.key].tolist()
        done += len(texts)
    if columns is None:
        raise DataError(f"{origin}: holds no text; check the file")
    rows, lengths = tokens.finish()
    found = Found(rows, names=ids or None, choices=columns.choices, lengths=lengths)
    found.pads_left = tokens.pads_left
    if labels:
        found.labels = lambda: columns.labels(np.concatenate(labels))
    return found


def _columns(
    origin: str, header: list[str], arrays: list[np.ndarray], options: Reading, index: Sequence[str]
) -> Columns:
    names, words = list(map(plain, header)), word_columns(arrays)
    texts = [i for i, name in enumerate(names) if _TEXT.fullmatch(name)] or [
        i
        for i in words
        if not (
            is_key(names[i])
            or names[i].startswith(LABEL_NAMES[0])
            or _are_classes(arrays[i], len(header))
        )
    ]
    others = [
        i
        for i in words
        if i not in texts and (is_key(names[i]) or _are_classes(arrays[i], len(header)))
    ]
    columns = Columns.choose(origin, header, len(header), others, options, index, texts)
    rest = [
        i
        for i in range(len(header))
        if i not in (*columns.kept, columns.key) and not is_key(names[i])
    ]
    if columns.label is None and len(rest) == 1 and _are_classes(arrays[rest[0]], len(header)):
        (columns.label,) = rest
    if len(columns.kept) > 2:
        raise DataError(
            f"{origin}: has several columns of text; name one, or a pair, with --columns"
        )
    columns.chose = len(header) > 1
    return columns


def _are_classes(array: np.ndarray, width: int) -> bool:
    """True if a column repeats itself, or has only single words, as labels do and texts do not."""
    cells = list(map(str, array))
    return width > 1 and (
        all(" " not in cell for cell in cells)
        or (4 * len(set(cells)) <= len(cells) and max(map(len, cells)) < 30)
    )
