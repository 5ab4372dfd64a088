"""The texts in a file of lines or in a table's columns, with their labels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data.account import assume, counted
from na_compiler.data.found import Found
from na_compiler.data.settings import Reading
from na_compiler.data.tabular.columns import TEXT_NAMES, Columns, is_key, plain
from na_compiler.data.tabular.frames import Batch, batched, label_array
from na_compiler.data.tabular.rows import Lines, below_header, is_number
from na_compiler.data.text.tokens import Tokens
from na_compiler.errors import DataError
from na_compiler.files import text_lines

_SURROGATE = re.compile("[\ud800-\udfff]")


def line_batches(path: Path, options: Reading) -> Iterator[Batch]:
    texts = counted(enumerate(map(str.strip, text_lines(path, options.encoding))))
    yield from batched(["text"], ([text] for _, text in texts))


def row_batches(origin: str, rows: Lines, options: Reading) -> Iterator[Batch]:
    named, first, rows = below_header(origin, rows, options)
    header = named or [str(i) for i in range(len(first[0]) if first else 0)]
    yield from batched(header, (row for _, row in rows))


def word_columns(arrays: Sequence[np.ndarray]) -> list[int]:
    def is_word(cell: Any) -> bool:
        return isinstance(cell, str) and bool(cell) and not is_number(cell)

    return [i for i, array in enumerate(arrays) if 2 * sum(map(is_word, array)) > len(array)]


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
        tokens.add(texts)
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
    keys = [i for i, name in enumerate(names) if is_key(name)]
    classes = [i for i, array in enumerate(arrays) if len(header) > 1 and _are_classes(array)]
    others = [*keys, *classes]
    texts = [i for i, name in enumerate(names) if TEXT_NAMES.fullmatch(name)]
    texts = texts or [i for i in words if i not in others and not names[i].startswith("label")]
    others = [i for i in words if i in others and i not in texts]
    columns = Columns.choose(origin, header, len(header), others, options, index, texts)
    rest = set(range(len(header))) - {*columns.kept, columns.key, *keys}
    if columns.label is None and len(rest) == 1 and rest <= set(classes):
        (columns.label,) = rest
    if len(columns.kept) > 2:
        raise DataError(f"{origin}: has several columns of text; name one or two with --columns")
    columns.chose = len(header) > 1
    return columns


def _are_classes(array: np.ndarray) -> bool:
    """True if a column repeats itself, or has only single words, as labels do and texts do not."""
    cells = list(map(str, array))
    repeats = 4 * len(set(cells)) <= len(cells) and max(map(len, cells)) < 30
    return repeats or all(" " not in cell for cell in cells)
