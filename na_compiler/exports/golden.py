"""Comparing a model with its golden graph, and saying in words what has changed."""

from __future__ import annotations

import difflib
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from na_compiler.errors import Error, printable
from na_compiler.exports import golden_v1
from na_compiler.exports.fingerprints import changed_rows, same_number
from na_compiler.exports.golden_text import HEADER, VERSION, Entry, entries_of, parse, written
from na_compiler.files import PathLike, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelFile, ModelLike, read_model
from na_compiler.spiking.options import Options

_WIDTH, _MOST_LINES = 100, 40


@guarding_inputs()
def compare_golden(model: ModelLike | ModelFile, path: PathLike, *, update: bool = False) -> str:
    """The difference from the text stored at `path`, empty if there is none. `update` stores it."""
    source = read_model(model)
    if update:
        with replacing(path) as scratch:
            scratch.write_text(written(entries_of(source)), "utf-8", newline="\n")
        return ""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise Error(
            f"{path}: cannot be read ({error.strerror}); create it with --update"
        ) from error
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    stored = raw.decode(encoding, "replace").splitlines()
    if not stored or not stored[0].startswith(HEADER):
        changes = golden_v1.changes(stored, source)
    elif stored[0].strip() != f"{HEADER}{VERSION}":
        raise Error(f"{path}: is of a newer format ({stored[0][:40]}); upgrade na-compile")
    else:
        try:
            changes = list(
                _changes(_upgraded(parse(stored)), parse(written(entries_of(source)).splitlines()))
            )
        except (ValueError, IndexError) as error:
            raise Error(
                f"{path}: is damaged; restore it, or write it anew with --update"
            ) from error
    more = [f"and {len(changes) - _MOST_LINES} more changes"] if len(changes) > _MOST_LINES else []
    return "\n".join(_fitted(printable(line), _WIDTH) for line in (*changes[:_MOST_LINES], *more))


def _upgraded(entries: list[Entry]) -> list[Entry]:
    """Earlier releases left out the options that had their defaults."""
    if options := entries[0].fields:
        defaults = {key: json.dumps(value) for key, value in asdict(Options()).items()}
        options.update(defaults | options)
    return entries


def _changes(old: list[Entry], new: list[Entry]) -> Iterator[str]:
    pairs, gone, added = _paired(old, new)
    numbers = {a.number: b.number for a, b in pairs}
    yield from (f"{_called(entry)} is gone" for entry in gone)
    yield from (f"{_called(entry)} is new" for entry in added)
    beside = {entry.number for entry in added}
    for a, b in pairs:
        for key in dict.fromkeys([*a.fields, *b.fields]):
            before, now = a.fields.get(key, "absent"), b.fields.get(key, "absent")
            if key.endswith(" rows") or (now.startswith("#") and now[1:].split(".")[0] in beside):
                continue
            rows = changed_rows(*(e.fields.get(f"{key} rows", "") for e in (a, b)))
            if before.startswith("#"):
                number, _, output = before[1:].partition(".")
                if number in numbers and f"#{numbers[number]}.{output}" != now:
                    yield f"{_called(b)}: {key} comes from elsewhere"
            elif rows and before.split()[0] == now.split()[0]:
                yield f"{_called(b)}: {key} has other values, or another order, in {rows}"
            elif not all(map(same_number, *_words(before, now))):
                yield f"{_called(b)}: {key} was {before}, and is {now}"


def _words(before: str, now: str) -> tuple[list[str], list[str]]:
    a, b = before.split(), now.split()
    return (a, b) if len(a) == len(b) else ([before], [now])


def _paired(
    old: list[Entry], new: list[Entry]
) -> tuple[list[tuple[Entry, Entry]], list[Entry], list[Entry]]:
    """Match the entries of two texts. Returns the pairs, the removed entries and the new ones."""
    kinds = [[entry.kind for entry in entries] for entries in (old, new)]
    if kinds[0] == kinds[1]:
        return list(zip(old, new, strict=True)), [], []
    pairs, gone, added = list[tuple[Entry, Entry]](), [], []
    for tag, i, j, k, m in difflib.SequenceMatcher(
        None, kinds[0], kinds[1], autojunk=False
    ).get_opcodes():
        if tag == "equal":
            pairs += zip(old[i:j], new[k:m], strict=True)
        else:
            gone += old[i:j]
            added += new[k:m]
    return pairs, gone, added


def _called(entry: Entry) -> str:
    return f"'{_fitted(entry.label, 28)}' ({entry.kind})" if entry.label else entry.kind


def _fitted(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width // 2 - 2]}...{text[-width // 2 + 1 :]}"
