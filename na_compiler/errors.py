"""What goes wrong, said in one line: the file or node, the cause and the way out."""

from __future__ import annotations

import importlib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class Error(Exception):
    """Something that the user can put right. The command line prints it and exits with 1."""


class ModelError(Error, ValueError):
    """The model cannot be used."""


class DataError(Error, ValueError):
    """The data cannot be used."""


class OptionError(Error, ValueError):
    """The options are out of range or contradict each other. The command line exits with 2."""


class LimitError(Error, ValueError):
    """A request is past one of the stated limits."""


class MissingExtraError(Error, ImportError):
    """An optional dependency is not installed."""


class ConversionWarning(UserWarning):
    """The result is usable, but may not be what the user expects."""


def warn(message: str) -> None:
    warnings.warn(message, ConversionWarning, stacklevel=3)


def warn_of_wrong_scale(layer: str, symptom: str, arrays: Iterable[Any]) -> None:
    lows, highs = zip(*((x.min(), x.max()) for x in arrays), strict=True)
    warn(
        f"the first layer '{layer}' {symptom} this data, "
        f"which spans {min(lows):g} to {max(highs):g}; "
        "it may be scaled wrongly for the model, so check --divide, --mean and --std"
    )


def printable(text: object) -> str:
    """`text` with control characters escaped, so that a model's names cannot drive a terminal."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else repr(c)[1:-1]
        for c in str(text)
    )


def brief(error: BaseException) -> str:
    """A library's error message on one line."""
    return " ".join(str(error).split())[:300] or type(error).__name__


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]} ({brief(error)}); install it with: "
            f'pip install "na-compile[{extra}]", or in a checkout: pip install ".[{extra}]"'
        ) from error


def check_memory(error: Exception) -> None:
    """Raise a one-line error if a library's exception means that it ran out of memory."""
    if re.search("out of memory|failed to allocate|alloc_failed|bad_alloc", str(error), re.I):
        raise Error(
            f"out of memory ({brief(error)}); use a smaller model or input, or a larger device"
        ) from error


@contextmanager
def blaming_the_data() -> Iterator[None]:
    """A context for running a checked model. Any failure there is reported as bad data or no
    memory."""
    try:
        yield
    except (Error, MemoryError):
        raise
    except Exception as error:  # NumPy's and ONNX Runtime's errors share no base class.
        check_memory(error)
        raise DataError(
            f"the model fails on this data ({brief(error)}); check its shape and its values"
        ) from error
