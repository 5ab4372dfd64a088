"""Finding the samples for each model input, and the labels, in whatever DATA is."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data import splits
from na_compiler.data.account import accounting, assume, is_hidden, of_files
from na_compiler.data.arrays import Fetched, open_array
from na_compiler.data.found import Found, Labels
from na_compiler.data.media.files import MEDIA_KINDS, is_media, open_media
from na_compiler.data.media.folders import files_below
from na_compiler.data.settings import Reading
from na_compiler.data.stores import containers, shards
from na_compiler.data.stores.formats import format_of, named_arrays
from na_compiler.data.stores.named import pick_arrays
from na_compiler.data.stores.objects import ORIGIN, open_object
from na_compiler.data.tabular import frames, sheets, tables
from na_compiler.data.tabular.arrow import Arrow
from na_compiler.data.tabular.columns import LABEL_NAMES
from na_compiler.data.tabular.frames import Batch
from na_compiler.data.tabular.rows import delimited, delimiter_of
from na_compiler.data.text import texts
from na_compiler.data.text.tokens import Tokens, takes_tokens
from na_compiler.errors import DataError, OptionError
from na_compiler.files import needing_space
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
        source, options = self.options.source, self.options
        path = Path(source) if isinstance(source, (str, os.PathLike)) else None
        try:
            with accounting() as account, needing_space():
                found = self._path(path) if path else self._object(source)
        except DataError as error:
            if options.tokenizer is None and takes_tokens(self.ports):
                error.args = (f"{error}. For text, give --tokenizer",)
            raise
        account.close(found)
        found.choices[:0] = [f"the split '{found.split}'"] if found.split else []
        misplaced = {
            "--sample-rate applies to sound": options.sample_rate and not found.sample_rate,
            "--tokenizer applies to text": options.tokenizer is not None and not found.is_text,
            "--resize and --crop apply to image files": (
                path and (options.resize or options.crop) and not found.is_media
            ),
        }
        for rule in filter(misplaced.get, misplaced):
            raise OptionError(f"{rule}, and {path or ORIGIN} holds none")
        return str(source) if path else ORIGIN, found

    def _path(self, path: Path) -> Found:
        if not path.is_dir():
            return self._file(path)
        files, options = list(files_below(path, self.options.order)), self.options
        found = self._folder(path, [x for x in files if not is_hidden(x.name)])
        found.choices += of_files(path, files, found.read, options.labels, options.classes)
        return found

    def _object(self, source: Any) -> Found:
        labels = None
        is_pair = isinstance(source, tuple) and len(source) == 2
        if is_pair and (hasattr(source[0], "columns") or _is_text(source[0])):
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
            return self._arrays(ORIGIN, open_object(source, self.ports))
        if labels is not None:
            found.labels = lambda: Labels(ORIGIN, np.asarray(labels))
        return found

    def _folder(self, path: Path, files: list[Path]) -> Found:
        if batches := containers.cifar_batches(path, self.training):
            found = self._arrays(str(path), containers.open_cifar(batches))
            return replace(found, read=batches, split=splits.kind_of(Path(batches[0].name)))
        if arrays := shards.idx_arrays(path, files, read := list[Path]()):
            return replace(self._arrays(str(path), arrays), read=read)
        by_split = shards.tables_by_split(path, files)
        every = [table for split in by_split.values() for table in split]
        media = max(([*filter(is_kind, files)] for is_kind in MEDIA_KINDS), key=_amount)
        if not every or (_amount(media) > _amount(every) and not shards.are_shards(files)):
            return open_media(path, media, self.options, self._only_port(path))
        order, opened = splits.in_order(by_split, self.training), []
        for split in order:
            shards.check_shards(path, chosen := by_split[split], every)
            with accounting() as account:  # Only the split that is taken counts.
                parquet = format_of(chosen[0]) == "parquet"
                found = self._arrow(Arrow(str(path), chosen)) if parquet else self._file(chosen[0])
            account.close(found)
            found.split, found.read = split, chosen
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
            return open_media(path, [path], options, self._only_port(path))
        if (arrays := named_arrays(path, kind)) is not None:
            return self._arrays(label, arrays)
        if not kind and (array := open_array(path)):
            return self._arrays(label, {self._only_port(path).name: lambda: array})
        if batches := containers.cifar_batches(path, self.training):
            return self._arrays(label, containers.open_cifar(batches))
        if kind == "json":
            return self._typed(label, lambda: frames.json_batches(path, options.encoding), options)
        sheet, choices = sheets.choose_sheet(path, self.training) if kind == "xlsx" else ("", [])

        mark = "\t" if sheet else delimiter_of(path, options.encoding)
        rows = sheets.sheet_lines(path, sheet) if sheet else delimited(path, options.encoding, mark)
        is_plain = path.name.lower().removesuffix(".gz").endswith(".txt")
        if options.tokenizer is None:
            found = self._table(label, tables.parse(path, rows, mark, options))
        elif is_plain and options.columns is options.label_column is None:
            found = self._texts(label, texts.line_batches(path, options), options)
        else:
            found = self._texts(label, texts.row_batches(label, rows, options), options)
        found.choices = [*choices, *found.choices]
        return found

    def _arrow(self, table: Arrow) -> Found:
        options = self.options
        table.add_keys([*LABEL_NAMES, options.label_column, *(options.columns or ())])
        if options.label_column is options.labels is None:
            options = replace(options, label_column=table.label_column())
        is_text = options.tokenizer is not None or takes_tokens(self.ports)
        if not is_text and (column := table.chosen_media(options)):
            found = table.media(column, options, self._only_port(table.origin))
        else:
            found = self._typed(table.origin, table.batches, options, table.index)
        if found.labels and table.class_names:
            labels = found.labels()
            labels.names, found.labels = table.class_names.get(labels.column), lambda: labels
            # Among classes that have names, the hub's label -1 means that there is none.
            if labels.names and options.labels is options.label_offset is None:
                found.unlabelled = labels.values[:] == -1 if len(labels.values.shape) == 1 else None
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
        if options.tokenizer is not None:
            return self._texts(origin, batches(), options, index)
        if len(self.ports) == 1 and not (named and takes_tokens(self.ports)):
            return self._table(origin, frames.typed_table(origin, batches(), options, index))
        parts = {
            p.name: frames.typed_table(origin, batches(), replace(options, columns=[p.name]), index)
            for p in self.ports
        }
        rows = {name: part.rows[""] for name, part in parts.items()}
        return replace(parts[self.ports[0].name], rows=rows, choices=[])

    def _texts(
        self, origin: str, batches: Iterator[Batch], options: Reading, index: Sequence[str] = ()
    ) -> Found:
        tokens = Tokens(origin, options.tokenizer, self.ports, self.longest())
        return replace(texts.read_texts(origin, batches, tokens, options, index), is_text=True)

    def _arrays(self, origin: str, arrays: containers.Openers) -> Found:
        return pick_arrays(origin, arrays, self.ports, self.training)

    def _only_port(self, origin: object) -> Port:
        if len(self.ports) > 1:
            names = ", ".join(port.name for port in self.ports)
            raise DataError(
                f"{origin}: the model has several inputs; save an .npz with arrays {names}"
            )
        return self.ports[0]

    def _table(self, origin: str, table: Found) -> Found:
        port = self._only_port(origin)
        rows = stored = table.rows[""]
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
                assume(origin, f"a row does not say its layout; it is read as the model's {sample}")
            shape = (stored.shape[0], *sample)
            rows = Fetched(origin, shape, lambda cut: stored[cut].reshape(-1, *sample))
        return replace(table, rows={port.name: rows}, is_table=True)


def _amount(files: Sequence[Path]) -> tuple[int, int]:
    """Of several kinds of file, the most numerous is taken for the samples, or else the largest."""
    return len(files), sum(path.stat().st_size for path in files[:16] if path.exists())


def _is_labelled(found: Found) -> bool:
    first = found.labels().values[:100].flat if found.labels else ()
    return bool(set(map(str, first)) - {"-1", ""})


def _is_text(source: Any) -> bool:
    """True for a list of texts, or of pairs of texts."""
    first = source[0] if isinstance(source, list) and source else None
    is_pair = isinstance(first, (tuple, list)) and len(first) == 2
    return isinstance(first[0] if first and is_pair else first, str)
