"""The command lines that `compare` suggests, with the user's own files and flags in them."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from na_compiler.data import READING, Data
from na_compiler.data.events.recordings import holds_events
from na_compiler.errors import printable


@dataclass(frozen=True)
class Commands:
    model: str
    data: Data
    folder: Path | None
    input_shape: Mapping[str, Sequence[int]]
    has_training_split: bool

    def file(self, name: str) -> str:
        return as_argument((self.folder or Path()) / name)

    def on_data(self, command: str, *more: object) -> str:
        return line(command, self.model, self._source, *more, *self._reading)

    def train(self, *more: object) -> str:
        """DATA is for scoring, so it is named only if it has a split to train on."""
        source = self._source if self.has_training_split else "TRAINING_DATA"
        return line("train", self.model, source, *more, *self._reading)

    def compile(self, name: str, steps: int, options: Mapping[str, Any]) -> str:
        """`options` are those of `compile`, with True in place of the samples to fit on.

        If those samples were kept, the command gives the very file that was scored.
        """
        flags: list[object] = ["-T", steps]
        # The kept samples are sums, so a network for frames of events needs DATA itself.
        is_kept = self.folder and not (self.data.events and options.get("coding", "rate") == "rate")
        fitted = self.file("fit.npz") if is_kept else self._source
        for key, value in options.items():
            flags += [_flag(key), fitted if value is True else _text(value)]
        for port, sizes in self.input_shape.items():
            flags += ["--input-shape", f"{port}={_text(sizes)}"]
        reads = not is_kept and any(value is True for value in options.values())
        return line(self.model, "-o", self.file(name), *flags, *(self._reading if reads else ()))

    @property
    def _source(self) -> str:
        source = self.data.source
        return as_argument(source) if isinstance(source, (str, os.PathLike)) else "DATA"

    @property
    def _reading(self) -> list[str]:
        flags = []
        for key in READING:
            value = getattr(self.data, key)
            if key in ("events", "sequence"):
                flags += (
                    ["--events"]
                    if key == "events" and value and not holds_events(self.data.source)
                    else []
                )
            elif key == "header" and value is not None:
                flags.append("--header" if value else "--no-header")
            elif key in ("mean", "std", "columns") and value is not None:
                flags.append(f"{_flag(key)}={_text(value)}")
            elif isinstance(value, (str, int, float, os.PathLike)) and value is not False:
                text = _text(value)
                flags += [f"{_flag(key)}={text}"] if text[:1] == "-" else [_flag(key), text]
        return flags


def line(*words: object) -> str:
    return " ".join(map(_quoted, ["na-compile", *map(str, words)]))


def _quoted(word: str) -> str:
    """A word for a shell. What a terminal would not show is written as bytes, in $'...'."""
    if printable(word) == word:
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"


def as_argument(path: object) -> str:
    """A file's name, such that it is taken for no flag and no command."""
    text = str(path)
    return os.path.join(os.curdir, text) if text[:1] == "-" or text.isalpha() else text


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return ",".join(map(_text, value)) if isinstance(value, (list, tuple)) else str(value)
