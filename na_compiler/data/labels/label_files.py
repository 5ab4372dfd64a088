"""Labels that come apart from the samples, and joining them to the samples by name or id."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from na_compiler.data.account import assume, skip_rows
from na_compiler.data.arrays import open_array
from na_compiler.data.found import Found, Labels
from na_compiler.data.settings import Reading
from na_compiler.data.stores.formats import format_of, named_arrays
from na_compiler.data.stores.named import LABEL_ARRAYS
from na_compiler.data.stores.objects import as_array
from na_compiler.data.tabular import sheets
from na_compiler.data.tabular.arrow import Arrow
from na_compiler.data.tabular.columns import LABEL_NAMES, find_column, is_key, plain
from na_compiler.data.tabular.frames import cell_text, json_batches
from na_compiler.data.tabular.rows import (
    LOOK_AHEAD,
    Cells,
    delimited,
    find_header,
    is_comment,
    is_number,
    names_in,
    unindented,
)
from na_compiler.errors import DataError
from na_compiler.files import reading, text_lines


def given_labels(options: Reading, found: Found, count: int) -> Labels:
    if isinstance(options.labels, Mapping):
        rows = [[str(key), cell_text(label)] for key, label in options.labels.items()]
        return _from_cells("the labels", [["id", "label"], *rows], options, found, count)
    if not isinstance(options.labels, (str, os.PathLike)):
        return Labels("the labels", as_array(options.labels), by_position=True)
    path = Path(options.labels)
    if path.is_dir():
        raise DataError(f"{path}: is a folder; give a file of labels")
    kind = format_of(path)
    if (arrays := named_arrays(path, kind)) is not None:
        named = [key for name in LABEL_ARRAYS for key in arrays if key.lower() == name]
        if not named and len(arrays) != 1:
            raise DataError(f"{path}: has no array 'labels'; save them under that name")
        return Labels(str(path), arrays[(named or list(arrays))[0]](), by_position=True)
    if not kind and (array := open_array(path)):
        return Labels(str(path), array, by_position=True)
    return _from_cells(str(path), _cells(path, kind, options.encoding), options, found, count)


def _cells(path: Path, kind: str, encoding: str | None) -> Cells:
    if kind == "xlsx":
        sheet = sheets.sheet_lines(path, sheets.choose_sheet(path, False)[0])
        return [cells for _, cells in unindented(sheet)]
    if kind == "parquet" or path.suffix.lower() in (".jsonl", ".ndjson"):
        rows: Cells = []
        is_arrow = kind == "parquet"
        batches = Arrow(str(path), [path]).batches() if is_arrow else json_batches(path, encoding)
        for header, arrays in batches:
            rows += [header] if not rows else []
            rows += (list(map(cell_text, row)) for row in zip(*arrays, strict=True))
        return rows
    text = list(filter(None, map(str.strip, text_lines(path, encoding))))
    if path.suffix.lower() == ".json":
        with reading(str(path)):
            held = json.loads("".join(text))
            pairs = [["id", "label"], *held.items()] if isinstance(held, dict) else zip(held)
            return [list(map(cell_text, row)) for row in pairs]
    # ImageNet's lists are a file name, a space and a class.
    spaced = [line.rsplit(None, 1) for line in text]
    listed = all(len(row) == 2 and re.search(r"\.[A-Za-z]\w*$", row[0]) for row in spaced)
    return spaced if listed else [cells for _, cells in unindented(delimited(path, encoding))]


def _from_cells(origin: str, rows: Cells, options: Reading, found: Found, count: int) -> Labels:
    if not rows:
        raise DataError(f"{origin}: holds no labels; check the file")
    if len(rows) == 1 and len(rows[0]) == count:
        rows = [[cell] for cell in rows[0]]
    start, header, _ = find_header(rows[:LOOK_AHEAD], replace(options, columns=None))
    if len(rows) == count and max(map(len, rows)) == 1:
        start, header = 0, []
    elif (
        not header
        and len(rows) == start + count + 1
        and rows[start] in (names_in(rows, start), ["0"])
        and not any(map(is_number, set(rows[start]) - {"0"}))
    ):
        start, header = start + 1, rows[start]  # pandas calls a column without a name 0.
        assume(origin, f"'{header[0]}' is taken for a header, since there is one row too many")
    width = len(header or rows[min(start, len(rows) - 1)])
    given, rows = rows, [row for row in rows[start:] if len(row) == width or not is_comment(row)]
    if odd := next((row for row in rows if len(row) != width), None):
        raise DataError(f"{origin}: the row '{' '.join(odd)[:60]}' is not whole; correct it")
    skip_rows("a header, title or comment", len(given) - len(rows))
    columns = [[row[i] for row in rows] for i in range(width)]
    key = next((i for i, name in enumerate(header) if is_key(name) and width > 1), None)
    if key is None and width > 1 and _are_keys(columns[0], found, count):
        key = 0
    chosen = [i for i in range(width) if i != key]
    if options.label_column is not None:
        chosen = [find_column(origin, header, width, options.label_column)]
    elif named := [i for x in LABEL_NAMES for i in chosen if header and plain(header[i]) == x]:
        chosen = named[:1]
    elif len(chosen) > 1 and not all(is_number(cell) for i in chosen for cell in columns[i]):
        raise DataError(f"{origin}: has several columns; name the labels' with --label-column")
    values = np.array([columns[i] for i in chosen]).T
    values = values[:, 0] if len(chosen) == 1 else values
    blamed = f"{origin}, column '{header[chosen[0]]}'" if header and len(chosen) == 1 else origin
    if key is None or key in chosen:
        return Labels(blamed, values, by_position=True)
    if found.files and not any("#" in name for name in columns[key]):  # A label for each file.
        files, counts = found.files
        places = _joined(origin, columns[key], replace(found, names=files), len(files))
        places = np.repeat(places, counts)
    else:
        places = _joined(origin, columns[key], found, count)
    skip_rows("no sample has that name", len(rows) - len(set(places)))
    return Labels(blamed, values[places])


def _are_keys(cells: list[str], found: Found, count: int) -> bool:
    if not all(map(is_number, cells)):
        return len(set(cells)) > len(cells) / 2
    stems = {_spellings(name)[-1] for name in map(str, _names(found, count))}
    return (
        len(cells) > 2
        and len(set(cells)) == len(cells)
        and all(map(str.isdecimal, cells))
        and (found.names is None or stems <= {_spellings(cell)[-1] for cell in cells})
    )


def _names(found: Found, count: int) -> Sequence[str]:
    return [str(i) for i in range(count)] if found.names is None else found.names


def _spellings(name: str) -> list[str]:
    """The names by which a label file may refer to a sample, the most exact first: its path and its
    file name, each with and without the suffix."""
    path = PurePosixPath(unicodedata.normalize("NFC", name).replace("\\", "/") or "_")
    suffixed = bool(path.name) and re.fullmatch(r"\.[A-Za-z]\w{0,4}|\.0", path.suffix)
    bare = path.with_suffix("") if suffixed else path
    number = bare.name.lstrip("0") or "0" if bare.name.isdecimal() else bare.name
    return [str(path), str(bare), "/".join(bare.parts[-2:]), path.name, bare.name, number]


def _joined(origin: str, keys: list[str], found: Found, count: int) -> np.ndarray:
    """For each sample, the row that has its name. Samples without names are numbered."""
    if found.names is None:
        numbers = [int(key) for key in keys if key.isdecimal()]
        if len(keys) == count and (len(numbers) < count or numbers == sorted(numbers)):
            if len(numbers) < count:
                assume(origin, "its rows are taken in order, since the samples have no names")
            return np.arange(count)
        if sorted(numbers) in (list(range(count)), list(range(1, count + 1))):
            return np.argsort(numbers)
        raise DataError(
            f"{origin}: its {len(keys)} ids are not the positions of the {count} samples, which "
            "have no ids of their own; give one label for each sample, in their order"
        )
    ours, theirs = ([_spellings(str(name)) for name in names] for names in (found.names, keys))
    missing: list[str] = []
    for level in range(len(ours[0])):
        rows, wanted = {key[level]: i for i, key in enumerate(theirs)}, [n[level] for n in ours]
        repeated = Counter(key[level] for key in theirs)
        lacking = [n[0] for n in ours if repeated[n[level]] != 1]
        if not lacking and (not level or len(set(wanted)) == len(wanted)):
            return np.array([rows[name] for name in wanted])
        missing = lacking if lacking and (not missing or len(lacking) < len(missing)) else missing
    raise DataError(
        f"{origin}: does not have exactly one row for '{(missing or ours[0])[0]}'"
        f"{f' and {len(missing) - 1} more samples' if len(missing) > 1 else ''}; "
        "give each sample one row, under its file name or id"
    )
