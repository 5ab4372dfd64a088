"""From labels as they are stored, which may be words or folders, to the model's class numbers."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from na_compiler.data import splits
from na_compiler.data.found import Labels, ordered
from na_compiler.data.settings import Reading
from na_compiler.data.stores.formats import format_of
from na_compiler.data.tabular.frames import label_array
from na_compiler.data.tabular.rows import is_number
from na_compiler.errors import DataError
from na_compiler.files import reading, text_lines

_MISSING = re.compile(r"|\?|-|NA|<NA>|#?[Nn]/[Aa]|#[A-Z/0_]+[!?]|nan|NaN|null|NULL")
"""How tables spell a value that is not there."""
LIST_THEM = "list the model's classes in order, one to a line, and give that with --classes FILE"


@dataclass
class Classes:
    indices: np.ndarray
    """The class number of each sample."""
    names: dict[int, str] = field(default_factory=dict)
    """The name of each class, if the labels were words or folders."""
    by_number: np.ndarray | None = None
    """The class numbers that natural sorting would give, if they differ and no order was given."""
    guessed: bool = False
    """True if names were numbered in sorted order though there are fewer than the model has."""


def numbers(labels: np.ndarray) -> np.ndarray | None:
    """The labels as floats, unless they are words."""
    try:
        if labels.dtype.kind in "US":
            return np.char.replace(labels.astype(str), ",", ".").astype(np.float64)
        return labels.astype(np.float64)
    except (ValueError, TypeError):
        return None


def to_classes(labels: Labels, options: Reading, count: int, classes: int | None) -> Classes:
    """`classes` is the number that the model has, if that is known."""
    raw = np.asarray(labels.values[:])
    # Dataset.classes makes sure that no sample in use is one of the hub's without a label.
    raw = np.where(raw == -1, 0, raw) if labels.names and options.label_offset is None else raw
    raw = label_array(raw.reshape(count)) if raw.size == count else raw
    raw = np.char.decode(raw, errors="replace") if raw.dtype.kind == "S" else raw
    values = numbers(raw)
    if len(np.atleast_1d(raw)) != count or raw.ndim > 2 or (raw.ndim == 2 and values is None):
        raise DataError(
            f"{labels.origin}: has labels of shape {list(raw.shape)} for {count} samples; "
            "give one label per sample"
        )
    if raw.ndim == 1:
        listed = None if options.classes is None else _listed(options)
        if not labels.folders:
            _check_present(labels.origin, raw, listed or {})
        known = range(len(labels.names or ()))
        if labels.names and listed and values is not None and set(values) <= set(known):
            raw, values = np.array(labels.names)[values.astype(int)], None
        if values is None or labels.folders or (listed and set(raw.astype(str)) <= set(listed)):
            return _from_names(labels, raw.astype(str), listed, options, classes)
        values = values - (options.label_offset or 0)
    assert values is not None
    if values.ndim == 2:
        if values.min() < 0 or not np.allclose(values.sum(1), 1, atol=1e-2):
            raise DataError(
                f"{labels.origin}: the label rows are not one-hot; give one class per sample"
            )
        values = values.argmax(1)
    bad = np.flatnonzero(~((values >= 0) & (values < 2**31) & (values == np.rint(values))))
    if len(bad):
        more = ". If -1 means that there is no label, remove those rows"
        raise DataError(
            f"{labels.origin}: label {values[bad[0]]:g} of sample {bad[0]} is out of range; "
            "give whole class indices from 0, or the first class's label with --label-offset N"
            + (more if values[bad[0]] == -1 else "")
        )
    return Classes(values.astype(np.int64), dict(enumerate(labels.names or ())))


def _check_present(origin: str, labels: np.ndarray, listed: dict[str, int]) -> None:
    """Refuse labels that mark a missing value, and stray words among numeric labels."""
    words, firsts, counts = np.unique(labels.astype(str), return_index=True, return_counts=True)
    numeric = np.array(list(map(is_number, words)))
    mostly = counts[numeric].sum() > 0.8 * len(labels)
    for word, first, number in zip(words.tolist(), firsts, numeric, strict=True):
        is_stray = mostly and not number and numbers(np.array([word])) is None
        if word not in listed and (is_stray or _MISSING.fullmatch(word)):
            more = f", only '{word}'; list that with --classes FILE, or" if word else ";"
            raise DataError(f"{origin}: sample {first} has no label{more} give it one")


def _one_spelling(names: Iterable[str]) -> dict[str, str]:
    """Normalise names to Unicode's composed form, if some differ only in their normal form."""
    forms = {name: unicodedata.normalize("NFC", name) for name in names}
    sharing = Counter(forms.values())
    return {name: form if sharing[form] > 1 else name for name, form in forms.items()}


def _from_names(
    labels: Labels,
    words: np.ndarray,
    listed: dict[str, int] | None,
    options: Reading,
    classes: int | None,
) -> Classes:
    spelling = _one_spelling(labels.folders or np.unique(words).tolist())
    present, inverse = np.unique([spelling[word] for word in words], return_inverse=True)
    names = ordered(set(spelling.values()), options.order)
    what, origin = "folder" if labels.folders else "label", labels.origin

    def numbered(places: dict[str, int]) -> Classes:
        indices = np.array([places[name] for name in present])[inverse]
        return Classes(indices, {places[name]: name for name in names if name in places})

    if listed is not None:
        # Kaggle's ImageNet labels go on with a bounding box.
        places = {
            n: listed.get(n, listed.get(_folded(n), listed.get(n.split()[0], -1))) for n in present
        }
        if unknown := [name for name in present if places[name] < 0]:
            raise DataError(
                f"{origin}: the {what} '{unknown[0]}' is not in --classes; add it there"
            )
        return numbered(places)
    if labels.folders and {name.lower() for name in names} <= set(splits.WORDS):
        raise DataError(
            f"{origin}: holds the splits {', '.join(names)}, not a folder for each class; "
            f"give one of them, such as {Path(origin, names[-1])}"
        )
    offset = options.label_offset
    if all(map(str.isdecimal, names)):
        largest = max(map(int, names)) - (offset or 0)
        if offset is not None or (len(names) < (classes or 0) and largest < (classes or 0)):
            if min(map(int, names)) < (offset or 0):
                raise DataError(f"{origin}: has a folder below --label-offset {offset}; lower that")
            return numbered({name: int(name) - (offset or 0) for name in names})
    if classes is not None and (
        len(present) > classes or (labels.folders and len(names) == 1 < classes)
    ):
        remedy = LIST_THEM + (", or give the labels with --labels FILE" if labels.folders else "")
        raise DataError(
            f"{origin}: has {len(names)} class {what}(s), {', '.join(names[:4])}"
            f"{', ...' if len(names) > 4 else ''}, but the model has {classes} classes; {remedy}"
        )
    found = numbered({name: i for i, name in enumerate(names)})
    found.guessed = classes is not None and len(names) != classes
    if options.order is None and (other := ordered(names, "number")) != names:
        found.by_number = numbered({name: i for i, name in enumerate(other)}).indices
    return found


def describe_classes(names: dict[int, str]) -> str:
    mapping = [f"{i} = {name}" for i, name in sorted(names.items())]
    shown = mapping if len(mapping) <= 16 else [*mapping[:12], "...", mapping[-1]]
    return f"classes: {', '.join(shown)}"


def class_names(options: Reading) -> dict[int, str]:
    """What --classes calls each class."""
    return {} if options.classes is None else {i: names[0] for i, names in _entries(options)}


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name).strip().lower())


def _listed(options: Reading) -> dict[str, int]:
    """The class numbers of a --classes file, under every name by which a label may refer to
    them."""
    entries, places = _entries(options), dict[str, int]()
    for spell in (str, _folded, lambda name: re.split(r"[,\s]", name)[0]):
        for i, names in entries:
            places |= {spell(name): i for name in names if spell(name) not in places}
    return places


def _entries(options: Reading) -> list[tuple[int, list[str]]]:
    """Read a --classes file: one name to a line, perhaps numbered, or Hugging Face's or Keras'
    JSON."""
    if not isinstance(given := options.classes, (str, os.PathLike)):
        return [(i, [str(name)]) for i, name in enumerate(given or ())]
    format_of(path := Path(given))
    text = list(filter(None, map(str.strip, text_lines(path, options.encoding))))
    if text and text[0][0] in "[{":
        with reading(str(path)):
            held = json.loads("".join(text))
            held = held.get("id2label", held) if isinstance(held, dict) else dict(enumerate(held))
            pairs = (
                pair[::-1] if type(pair[1]) is int and type(pair[0]) is str else pair
                for pair in held.items()
            )
            return [(int(i), list(map(str, n if type(n) is list else [n]))) for i, n in pairs]
    for pattern in (r"(?P<i>\d+)[\s,:;]+(?P<name>.+)", r"(?P<name>.+?)[\s,:;]+(?P<i>\d+)"):
        matches = [match for line in text if (match := re.fullmatch(pattern, line))]
        numbered = {int(match["i"]) for match in matches} == set(range(len(matches)))
        if numbered and len(text) - 1 <= len(matches) > 1:
            return [(int(match["i"]), [match["name"], match[0]]) for match in matches]
    return [(i, [line]) for i, line in enumerate(text)]
