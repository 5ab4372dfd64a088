"""Parquet files and Arrow tables, with what pandas and the Hugging Face hub note about them."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from na_compiler.data.account import assume
from na_compiler.data.found import Found
from na_compiler.data.media.decoding import DecodedRows, EncodedFiles
from na_compiler.data.media.images import Pictures
from na_compiler.data.media.sounds import Sounds
from na_compiler.data.settings import Reading
from na_compiler.data.tabular.columns import LABEL_NAMES, Columns, find_column
from na_compiler.data.tabular.frames import Batch, label_array
from na_compiler.errors import DataError, require
from na_compiler.files import note_input, reading
from na_compiler.graphs.oplist import Port

_VALUES, _ENCODED_ROWS = 2**18, 16
_SOUND = re.compile(rb"RF64|fLaC|OggS|ID3|FORM|\xff[\xe2-\xff]|.{8}WAVE", re.DOTALL)


class Arrow:
    """One table in memory, or the shards of one in files."""

    def __init__(self, origin: str, source: Any) -> None:
        self.origin, self._table, self._groups = origin, source, list[tuple[Path, int, int, int]]()
        if not isinstance(source, list):
            self.schema, self.counts = source.schema, [source.num_rows]
        else:
            self._parquet = require("pyarrow.parquet", "data", f"reading the Parquet data {origin}")
            for path in source:
                with reading(str(path)), self._parquet.ParquetFile(note_input(path)) as file:
                    self.schema = file.schema_arrow if path == source[0] else self.schema
                    if not _are_alike(file.schema_arrow, self.schema):
                        unlike = f"other columns or classes than {source[0].name}"
                        raise DataError(f"{path}: has {unlike}; move it away")
                    groups = map(file.metadata.row_group, range(file.num_row_groups))
                    for i, group in (pair for pair in enumerate(groups) if pair[1].num_rows):
                        values = sum(group.column(k).num_values for k in range(group.num_columns))
                        self._groups.append((path, i, group.num_rows, values))
            self.counts = [rows for _, _, rows, _ in self._groups]
        if not sum(self.counts):
            raise DataError(f"{origin}: holds no samples; give at least one")
        self.header = list[str](self.schema.names)
        indices = _note(self.schema, "pandas").get("index_columns", [])
        self.index = [name for name in indices if name in self.header]
        """The columns in which pandas stored its index."""
        self.class_names = _feature(self.schema, "names")
        self._keys = [_partition(path) for path, *_ in self._groups]

    def add_keys(self, wanted: Sequence[Any]) -> None:
        """Make a column of each wanted key by which the folders are named, as in label=cat."""
        for key in (key for key in (self._keys or [{}])[0] if key not in self.header):
            if key in wanted or key.lower() in wanted:
                self.header.append(key)
            elif key != "split":
                assume(self.origin, f"the folders' key '{key}' is left out (--columns takes it)")

    def _pieces(self, piece: int, columns: Sequence[str], rows: int = 0) -> Iterator[Any]:
        if not self._groups:
            table = self._table.select(list(columns))
            yield from table.to_batches(rows or None) if hasattr(table, "to_batches") else [table]
            return
        path, group, count, values = self._groups[piece]
        rows = rows or max(1, min(_VALUES * count // max(values, 1), 2**12))
        with reading(str(path)):
            file = self._parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)
            yield from file.iter_batches(rows, [group], list(columns), use_threads=False)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[Batch]:
        names = list(columns or self.header)
        stored = [name for name in names if name in self.schema.names]

        def values(piece: int, batch: Any, name: str) -> np.ndarray:
            if name not in stored:
                return np.full(batch.num_rows, self._keys[piece].get(name, ""), object)
            c = batch.column(name)
            c = c.dictionary_decode() if hasattr(c, "dictionary_decode") else c
            is_tensor = hasattr(c, "to_numpy_ndarray")
            return c.to_numpy_ndarray() if is_tensor else c.to_numpy(zero_copy_only=False)

        for i in range(len(self.counts)):
            for batch in self._pieces(i, stored):
                yield names, [values(i, batch, name) for name in names]

    def label_column(self) -> str | None:
        """The column that the hub's metadata marks as classes, unless another is named like
        labels."""
        marked = list(self.class_names)
        if any(name.lower() in LABEL_NAMES for name in self.header):
            return None
        marked = [name for name in marked if "fine" in name] or marked
        if len(marked) > 1:
            raise DataError(
                f"{self.origin}: has classes in {' and '.join(marked)}; give --label-column"
            )
        return next(iter(marked), None)

    def chosen_media(self, options: Reading) -> str | None:
        """The column of encoded files, which are bytes alone or bytes with a path."""
        width = len(self.header)
        named = [find_column(self.origin, self.header, width, x) for x in options.columns or ()]
        for i, field in enumerate(self.schema):
            is_bytes = "bytes" in getattr(field.type, "names", ()) or _is(field, "binary")
            if is_bytes and named in ([], [i]):
                return field.name
        return None

    def media(self, column: str, options: Reading, port: Port) -> Found:
        starts = np.cumsum([0, *self.counts])

        def read_items(piece: int) -> Iterator[tuple[str, Any]]:
            batches = self._pieces(piece, [column], _ENCODED_ROWS)
            cells = (cell for batch in batches for cell in batch.column(0).to_pylist())
            for row, cell in enumerate(cells, starts[piece]):
                name = f"{self.origin}, row {row}"
                if not (content := cell["bytes"] if isinstance(cell, dict) else cell):
                    raise DataError(f"{name}: has no bytes in '{column}'; save files, not paths")
                yield name, io.BytesIO(content)

        pieces = EncodedFiles(self.counts, read_items)
        rate, sounds = (
            options.sample_rate or _feature(self.schema, "sampling_rate").get(column),
            None,
        )
        if _SOUND.match(next(iter(pieces))[1].read(12)):
            sounds = Sounds(pieces, port, options.crop, rate)
        words = [i for i, field in enumerate(self.schema) if _is(field, "string")]
        header, own = self.header, [self.header.index(column)]
        chosen = Columns.choose(self.origin, header, len(header), words, options, self.index, own)
        rows = DecodedRows(self.origin, pieces, sounds or Pictures(port, options))
        found = Found({port.name: rows}, choices=chosen.choices, is_media=True)
        if sounds:
            sounds.describe(found)
        found.names = None if chosen.key is None else self._column(chosen.key).tolist()
        if (label := chosen.label) is not None:
            found.labels = lambda: chosen.labels(self._column(label))
        return found

    def _column(self, index: int) -> np.ndarray:
        batches = self.batches([self.header[index]])
        return np.concatenate([label_array(arrays[0]) for _, arrays in batches])


def _is(field: Any, kind: str) -> bool:
    return kind in str(field.type).split("<")[0]


def _note(schema: Any, key: str) -> dict[str, Any]:
    with reading(f"the table's metadata '{key}'", TypeError):
        return dict(json.loads((schema.metadata or {}).get(key.encode(), "{}")))


def _feature(schema: Any, key: str) -> dict[str, Any]:
    """For each column of which the hub's metadata states `key`, its value."""
    features = _note(schema, "huggingface").get("info", {}).get("features") or {}
    return {name: x[key] for name, x in features.items() if isinstance(x, dict) and x.get(key)}


def _are_alike(shard: Any, first: Any) -> bool:
    return shard.names == first.names and _feature(shard, "names") in ({}, _feature(first, "names"))


def _partition(path: Path) -> dict[str, str]:
    pairs = (unquote(part).partition("=") for part in path.parent.parts if "=" in part)
    return {key: value.replace("__HIVE_DEFAULT_PARTITION__", "") for key, _, value in pairs}
