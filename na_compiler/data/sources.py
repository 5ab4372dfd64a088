"""Finding the samples for each model input, and the labels, in whatever DATA is."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data import containers, frames, shards, sheets, splits, tables, texts
from na_compiler.data.arrays import Rows, open_array
from na_compiler.data.arrow import Arrow
from na_compiler.data.columns import Table
from na_compiler.data.folders import files_below
from na_compiler.data.formats import format_of, named_arrays
from na_compiler.data.found import Found, Labels
from na_compiler.data.frames import Batch
from na_compiler.data.media import is_media, open_media
from na_compiler.data.named import pick_arrays
from na_compiler.data.objects import ORIGIN, open_object
from na_compiler.data.settings import Reading
from na_compiler.data.tokens import Tokens, takes_tokens
from na_compiler.errors import DataError, OptionError, warn
from na_compiler.graphs.oplist import Port


@dataclass
class SampleFinder:
    options: Reading
    ports: Sequence[Port]
    training: bool
    longest: Callable[[], int | None]
    """A function that gives the most tokens that the model takes, if that is known."""

    def find(self) -> tuple[str, Found]:
        """Returns the data's name for messages, and the samples and labels that were found."""
        source, labels = self.options.source, None
        if isinstance(source, (str, os.PathLike)):
            path = Path(source)
            return str(source), self._folder(path) if path.is_dir() else self._file(path)
        if (
            isinstance(source, tuple)
            and len(source) == 2
            and (hasattr(source[0], "columns") or _is_text(source[0]))
        ):
            source, labels = source
        if hasattr(source, "column_names") and hasattr(source, "schema"):
            found = self._arrow(Arrow(ORIGIN, source))
        elif hasattr(source, "columns"):
            found = self._typed(ORIGIN, lambda: frames.frame_batches(source), self.options)
        elif _is_text(source):
            rows = [[text] if isinstance(text, str) else list(text) for text in source]
            header = ["text", "text2"][: len(rows[0])]
            found = self._texts(ORIGIN, frames.batched(header, rows), self.options)
        else:
            return ORIGIN, self._arrays(ORIGIN, open_object(source, self.ports))
        found.labels = (
            found.labels if labels is None else lambda: Labels(ORIGIN, np.asarray(labels))
        )
        return ORIGIN, found

    def _folder(self, path: Path) -> Found:
        if batches := containers.cifar_batches(path, self.training):
            found = self._arrays(str(path), containers.open_cifar(batches))
            found.choices = splits.said("test" if batches[0].name.startswith("test") else "train")
            return found
        files = files_below(path, self.options.order)
        if arrays := shards.idx_arrays(path, files):
            return self._arrays(str(path), arrays)
        by_split = shards.tables_by_split(path, files)
        if not by_split or (any(map(is_media, files)) and not shards.are_shards(files)):
            return open_media(path, self.options, self._only_port(path))
        order, opened = splits.in_order(by_split, self.training), []
        for split in order:
            shards.check_shards(path, chosen := by_split[split])
            found = (
                self._arrow(Arrow(str(path), chosen)) if len(chosen) > 1 else self._file(chosen[0])
            )
            found.choices = [*splits.said(split), *found.choices]
            opened.append(found)
            # A benchmark withholds its test labels, or sets them to -1.
            if self.training or self.options.labels is not None or _is_labelled(found):
                return found if self.training or splits.split_in(split) != "train" else opened[0]
            if all(splits.split_in(name) == "train" for name in order[len(opened) :]):
                break
        return opened[0]

    def _file(self, path: Path) -> Found:
        kind, options, label = format_of(path), self.options, str(path)
        if kind == "parquet":
            return self._arrow(Arrow(label, [path]))
        if is_media(path):
            return open_media(path, options, self._only_port(path))
        if (arrays := named_arrays(path, kind)) is not None:
            return self._arrays(label, arrays)
        if not kind and (array := open_array(path)):
            return self._arrays(label, {self._only_port(path).name: lambda: array})
        if batches := containers.cifar_batches(path, self.training):
            return self._arrays(label, containers.open_cifar(batches))
        if kind == "json":
            return self._typed(label, lambda: frames.json_batches(path), options)
        sheet, choices = sheets.choose_sheet(path, self.training) if kind == "xlsx" else ("", [])
        lines = (
            path.name.lower().removesuffix(".gz").endswith(".txt")
            and options.columns is options.label_column is None
        )

        def as_text() -> Iterator[Batch]:
            if lines:
                return texts.line_batches(path)
            rows = sheets.sheet_lines(path, sheet) if sheet else texts.delimited_rows(path)
            return texts.row_batches(label, rows, options)

        if self._wants_text(as_text):
            found = self._texts(label, as_text(), options)
        elif sheet:
            found = self._table(
                label, tables.parse(path, sheets.sheet_lines(path, sheet), "\t", options)
            )
        else:
            found = self._table(label, tables.read_table(path, options))
        found.choices = [*choices, *found.choices]
        return found

    def _arrow(self, table: Arrow) -> Found:
        options = self.options
        options = (
            options
            if options.label_column is not None
            else replace(options, label_column=table.label_column())
        )
        if (
            options.tokenizer is None
            and not takes_tokens(self.ports)
            and (column := table.chosen_media(options))
        ):
            found = table.media(column, options, self._only_port(table.origin))
        else:
            found = self._typed(table.origin, table.batches, options, table.index)
        if read := found.labels:
            found.labels = lambda: table.with_class_names(read())
        return found

    def _typed(
        self,
        origin: str,
        batches: Callable[[], Iterator[Batch]],
        options: Reading,
        index: Sequence[str] = (),
    ) -> Found:
        """Where each input has a column of its name, as in a tokenised data set, it gets that."""
        header, _ = next(batches(), ([], []))
        named = options.columns is None and all(port.name in header for port in self.ports)
        if (options.tokenizer is not None or not named) and self._wants_text(batches):
            return self._texts(origin, batches(), options, index)
        if len(self.ports) == 1 and not (named and takes_tokens(self.ports)):
            return self._table(origin, frames.typed_table(origin, batches(), options, index))
        parts = {
            p.name: frames.typed_table(origin, batches(), replace(options, columns=[p.name]), index)
            for p in self.ports
        }
        first = parts[self.ports[0].name]
        return Found(
            {name: part.values for name, part in parts.items()}, _reader(first.labels), first.names
        )

    def _wants_text(self, batches: Callable[[], Iterator[Batch]]) -> bool:
        if self.options.tokenizer is not None or not takes_tokens(self.ports):
            return self.options.tokenizer is not None
        return texts.holds_text(next(batches(), ([], [])))

    def _texts(
        self, origin: str, batches: Iterator[Batch], options: Reading, index: Sequence[str] = ()
    ) -> Found:
        if options.tokenizer is None:
            raise DataError(
                f"{origin}: holds text; make it into tokens with --tokenizer, which takes a "
                "tokenizer.json, its folder, or a model's name on the Hugging Face hub"
            )
        self._no_pictures(origin)
        return texts.read_texts(
            origin,
            batches,
            Tokens(origin, options.tokenizer, self.ports, self.longest()),
            options,
            index,
        )

    def _arrays(self, origin: str, arrays: containers.Openers) -> Found:
        self._no_pictures(origin)
        self._no_text(origin)
        return pick_arrays(origin, arrays, self.ports, self.training)

    def _no_pictures(self, origin: str) -> None:
        if (self.options.resize or self.options.crop) and origin != ORIGIN:
            raise OptionError(f"--resize and --crop apply to image files, and {origin} is not one")

    def _no_text(self, origin: object) -> None:
        if self.options.tokenizer is not None:
            raise OptionError(f"--tokenizer applies to text, and {origin} holds none")

    def _only_port(self, origin: object) -> Port:
        self._no_text(origin)
        if len(self.ports) > 1:
            names = ", ".join(port.name for port in self.ports)
            raise DataError(
                f"{origin}: the model has several inputs; save an .npz with arrays {names}"
            )
        return self.ports[0]

    def _table(self, origin: str, table: Table) -> Found:
        self._no_pictures(origin)
        port, rows = self._only_port(origin), table.values
        sample = [size for size in (port.shape or ())[1:] if isinstance(size, int)]
        if len(sample) + 1 == len(port.shape or ()) and len(rows.shape) == 2:
            columns, wanted = rows.shape[1], math.prod(sample)
            if columns != wanted:
                remedy = "name the columns to use with --columns A,B,C"
                if columns == wanted + 1 and table.labels is None:
                    remedy = "call the labels' column `label`, or give --label-column NAME|INDEX"
                raise DataError(
                    f"{origin}: has {columns} values a row, but {port} takes {wanted}; {remedy}"
                )
            if sum(size > 1 for size in sample) > 2:
                warn(
                    f"{origin}: a row does not say its layout; reading it in the "
                    f"model's order, {sample}"
                )
            rows = _Reshaped(rows, sample)
        return Found(
            {port.name: rows},
            _reader(table.labels),
            table.names,
            is_table=True,
            choices=table.choices,
        )


def _reader(labels: Labels | None) -> Callable[[], Labels] | None:
    return None if labels is None else lambda: labels


def _is_labelled(found: Found) -> bool:
    return found.labels is not None and not set(map(str, found.labels().values[:100].flat)) <= {
        "-1",
        "",
    }


def _is_text(source: Any) -> bool:
    """True for a list of texts, or of pairs of texts."""
    first = source[0] if isinstance(source, list) and source else None
    return isinstance(
        first[0] if isinstance(first, (tuple, list)) and len(first) == 2 else first, str
    )


class _Reshaped:
    def __init__(self, rows: Rows, sample: Sequence[int]) -> None:
        self.rows, self.shape = rows, (rows.shape[0], *sample)

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        return self.rows[index].reshape(-1, *self.shape[1:])
