"""Parquet files and Arrow tables, with what pandas and the Hugging Face hub note about them."""

from __future__ import annotations

import contextlib
import io
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data.arrays import reading
from na_compiler.data.columns import LABEL_NAMES, Columns, find_column
from na_compiler.data.decoding import DecodedRows, EncodedFiles
from na_compiler.data.found import Found, Labels
from na_compiler.data.frames import Batch, label_array
from na_compiler.data.images import Pictures
from na_compiler.data.settings import Reading
from na_compiler.data.sounds import Sounds
from na_compiler.errors import DataError, require, warn
from na_compiler.files import note_input
from na_compiler.graphs.oplist import Port

_VALUES, _ENCODED_ROWS = 2**18, 16
_SOUND_MAGIC = (b"RF64", b"fLaC", b"OggS", b"ID3", b"FORM", b"\xff\xfb", b"\xff\xf3", b"\xff\xf2")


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
                    if file.schema_arrow.names != self.schema.names:
                        raise DataError(
                            f"{path}: has other columns than {source[0].name}; move it away"
                        )
                    for i, group in enumerate(
                        map(file.metadata.row_group, range(file.num_row_groups))
                    ):
                        values = sum(group.column(k).num_values for k in range(group.num_columns))
                        self._groups += [(path, i, group.num_rows, values)] * bool(group.num_rows)
            self.counts = [rows for _, _, rows, _ in self._groups]
        if not sum(self.counts):
            raise DataError(f"{origin}: holds no samples; give at least one")
        self.header: list[str] = self.schema.names
        self.index = [
            name for name in self._note("pandas").get("index_columns", []) if name in self.header
        ]
        """The columns in which pandas stored its index."""
        self._features = self._note("huggingface").get("info", {}).get("features") or {}

    def _note(self, key: str) -> dict[str, Any]:
        with contextlib.suppress(ValueError, TypeError):
            return dict(json.loads((self.schema.metadata or {}).get(key.encode(), "{}")))
        return {}

    def _feature(self, column: str, key: str) -> Any:
        feature = self._features.get(column)
        return feature.get(key) if isinstance(feature, dict) else None

    def _pieces(self, piece: int, columns: Sequence[str], rows: int = 0) -> Iterator[Any]:
        if not self._groups:
            table = self._table.select(list(columns))
            yield from table.to_batches(rows or None) if hasattr(table, "to_batches") else [table]
            return
        path, group, count, values = self._groups[piece]
        rows = rows or max(1, min(_VALUES * count // max(values, 1), 2**12))
        with (
            reading(str(path)),
            self._parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file,
        ):
            yield from file.iter_batches(rows, [group], list(columns), use_threads=False)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[Batch]:
        names = list(columns or self.header)
        for batch in (b for i in range(len(self.counts)) for b in self._pieces(i, names)):
            plain = (
                c.dictionary_decode() if hasattr(c, "dictionary_decode") else c
                for c in map(batch.column, names)
            )
            yield names, [column.to_numpy(zero_copy_only=False) for column in plain]

    def label_column(self) -> str | None:
        """The column that the hub's metadata marks as classes, unless another is named like
        labels."""
        marked = [name for name in self.header if self._feature(name, "names")]
        usual = any(name.lower() in LABEL_NAMES for name in self.header)
        return None if usual else next((n for n in marked if "fine" in n), next(iter(marked), None))

    def with_class_names(self, labels: Labels) -> Labels:
        labels.names = self._feature(labels.column, "names")
        return labels

    def media_columns(self) -> list[str]:
        """The columns that hold encoded files, as bytes alone or as bytes with a path."""
        kinds = {field.name: field.type for field in self.schema}
        inner = {
            name: kind.field("bytes").type
            for name, kind in kinds.items()
            if "bytes" in getattr(kind, "names", ())
        }
        return [
            name
            for name, kind in (kinds | inner).items()
            if "binary" in str(kind).split("<")[0] or name in inner
        ]

    def media(self, column: str, options: Reading, port: Port) -> Found:
        starts = np.cumsum([0, *self.counts])

        def read_items(piece: int) -> Iterator[tuple[str, Any]]:
            batches = self._pieces(piece, [column], _ENCODED_ROWS)
            for row, cell in enumerate(
                (c for b in batches for c in b.column(0).to_pylist()), starts[piece]
            ):
                name, content = (
                    f"{self.origin}, row {row}",
                    cell["bytes"] if isinstance(cell, dict) else cell,
                )
                if not content:
                    raise DataError(
                        f"{name}: has no bytes in '{column}'; save the files, not their paths"
                    )
                yield name, io.BytesIO(content)

        pieces = EncodedFiles(self.counts, read_items)
        start = next(iter(pieces))[1].read(12)
        sounds = (
            Sounds(pieces, port, options.crop)
            if start.startswith(_SOUND_MAGIC) or start[8:] == b"WAVE"
            else None
        )
        if sounds and (rate := self._feature(column, "sampling_rate")) not in (None, sounds.rate):
            warn(
                f"{self.origin}: its sounds have {sounds.rate} Hz, and are not resampled to {rate}"
            )
        words = [
            i for i, field in enumerate(self.schema) if "string" in str(field.type).split("<")[0]
        ]
        chosen = Columns.choose(
            self.origin,
            self.header,
            len(self.header),
            words,
            options,
            self.index,
            [self.header.index(column)],
        )
        found = Found(
            {port.name: DecodedRows(self.origin, pieces, sounds or Pictures(port, options))},
            choices=chosen.choices,
        )
        found.remedy = found.remedy if sounds else "use --resize and --crop"
        found.names = None if chosen.key is None else self._column(chosen.key).tolist()
        if (label := chosen.label) is not None:
            found.labels = lambda: chosen.labels(self._column(label))
        return found

    def _column(self, index: int) -> np.ndarray:
        return np.concatenate(
            [label_array(arrays[0]) for _, arrays in self.batches([self.header[index]])]
        )

    def chosen_media(self, options: Reading) -> str | None:
        named = [
            self.header[find_column(self.origin, self.header, len(self.header), name)]
            for name in options.columns or ()
        ]
        return next((name for name in self.media_columns() if not named or named == [name]), None)
