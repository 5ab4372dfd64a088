"""Samples that are passed from Python. PyTorch's objects are recognised without importing it."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from na_compiler.data.arrays import Fetched, Rows, Spool
from na_compiler.data.stores.containers import Openers
from na_compiler.errors import DataError, brief
from na_compiler.files import reading
from na_compiler.graphs.oplist import Port

ORIGIN = "the data"


def as_array(x: Any) -> np.ndarray:
    if hasattr(x, "detach"):
        x = x.detach().cpu()
        x = x.float() if "bfloat" in str(x.dtype) else x
    try:
        return np.asarray(x)
    except (ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{ORIGIN}: is not an array ({brief(error)}); give samples of one size"
        ) from error


def open_object(source: Any, ports: Sequence[Port]) -> Openers:
    is_array = isinstance(source, (Mapping, list)) or hasattr(source, "__array__")
    if is_array or _is_batch(source, ports):
        arrays = source if isinstance(source, (Mapping, tuple)) else [source]
        return {k: functools.partial(as_array, x) for k, x in _named(arrays, ports).items()}
    if isinstance(source, tuple):
        return open_object(list(source), ports)
    if hasattr(source, "__getitem__") and hasattr(source, "__len__"):
        return _indexed(source, ports)
    if isinstance(source, Iterable):
        return _spooled(source, ports)
    raise DataError(
        f"{ORIGIN}: is a {type(source).__name__}; give a path, an array, a dict of arrays, a pair "
        "(samples, labels), a DataFrame, a Dataset or a DataLoader"
    )


def _is_batch(source: Any, ports: Sequence[Port]) -> bool:
    """True if a tuple is the inputs in order, perhaps with labels, and not a row of samples."""
    if not isinstance(source, tuple) or not 0 <= len(source) - len(ports) <= 1:
        return False
    rank = len(ports[0].shape or ())
    samples = len(ports) == 1 and all(np.shape(x) == np.shape(source[0]) for x in source)
    return not (samples and np.ndim(source[0]) == rank - 1)


def _named(item: Any, ports: Sequence[Port]) -> dict[str, Any]:
    """A sample or a batch as a dict by name. A tuple holds the inputs in order, and then the
    labels."""
    if isinstance(item, Mapping):
        return dict(item)
    parts = list(item) if isinstance(item, (tuple, list)) else [item]
    if isinstance(parts[0], Mapping) or (len(ports) > 1 and isinstance(parts[0], (tuple, list))):
        return _named(parts[0], ports) | dict(zip(["labels"], parts[1:], strict=False))
    return dict(zip([*(port.name for port in ports), "labels"], parts, strict=False))


def _indexed(source: Any, ports: Sequence[Port]) -> Openers:
    def rows(name: str) -> Rows:
        def fetch(cut: slice) -> np.ndarray:
            items = (_named(source[i], ports) for i in range(cut.start, cut.stop))
            arrays = [as_array(item[name]) for item in items]
            if odd := {x.shape for x in arrays} - {first.shape}:
                raise DataError(
                    f"{ORIGIN}: has samples of shapes {list(first.shape)} and {list(min(odd))}; "
                    "give each the same size and number of frames, or give the events themselves"
                )
            return np.stack(arrays)

        with reading(ORIGIN):
            first = as_array(_named(source[0], ports)[name])
        return Fetched(ORIGIN, (len(source), *first.shape), fetch)

    if not len(source):
        raise DataError(f"{ORIGIN}: holds no samples; give at least one")
    return {name: functools.partial(rows, name) for name in _named(source[0], ports)}


def _spooled(source: Iterable[Any], ports: Sequence[Port]) -> Openers:
    """Read an iterable once into a temporary file, so that a shuffling loader cannot mix up
    labels."""
    spools: dict[str, Spool] = defaultdict(lambda: Spool(ORIGIN))
    words, single = defaultdict[str, list](list), None
    for item in source:
        arrays = {name: as_array(x) for name, x in _named(item, ports).items()}
        if single is None:  # A loader has batches, and an IterableDataset has samples.
            first, rank = next(iter(arrays.values())), len(ports[0].shape or ())
            single = getattr(source, "batch_size", None) is None and first.ndim == rank - 1
        for name, array in arrays.items():
            rows = np.atleast_1d(array[None] if single else array)
            (words[name].append if rows.dtype.kind in "USO" else spools[name].add)(rows)
    if not spools:
        raise DataError(f"{ORIGIN}: holds no samples; give at least one")
    joined: Openers = {name: functools.partial(np.concatenate, words[name]) for name in words}
    return joined | {name: spool.rows for name, spool in spools.items()}
