"""Python's values as C text, and the constant arrays that a file collects."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from na_compiler.graphs.oplist import compact

_TYPES = {"float32": "float"}


def comment(text: str) -> str:
    """Only characters that cannot end a C comment, or mean anything in it, are kept."""
    return re.sub(r"[^\w .,:;'()/[\]-]", "_", text, flags=re.ASCII)


def number(value: float) -> str:
    """A float32 as a C literal that gives it exactly. Infinity becomes the largest float."""
    return f"{np.nan_to_num(np.float32(value))!s}f"


def array(name: str, values: np.ndarray) -> str:
    kind, forms = values.dtype.name, {"uint32": "0x{:08X}".format, "float32": number}
    listed = ", ".join(map(forms.get(kind, str), values.reshape(-1).tolist()))
    # textwrap is too slow for the weights, whose words all have one width.
    body = "".join(f"    {line}\n" for line in re.findall(r"(\S.{0,94})(?: |$)", listed))
    return f"static const {_TYPES.get(kind, f'{kind}_t')} {name}[{values.size}] = {{\n{body}}};\n"


def struct(fields: Iterable[object]) -> str:
    return f"{{{', '.join(map(str, fields))}}}"


def wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False) + "\n"


def function(signature: str, lines: Iterable[str]) -> str:
    body = "".join(f"{line}\n" if line.startswith("#") else f"    {line}\n" for line in lines)
    return f"\n{signature}\n{{\n{body}}}\n"


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def index(names: Sequence[str], strides: Sequence[int], first: int = 0) -> str:
    """The sum of each variable times its stride."""
    pairs = zip(names, strides, strict=True)
    terms = [name if stride == 1 else f"{name} * {stride}" for name, stride in pairs if stride]
    return " + ".join([*terms, str(first)] if first or not terms else terms)


class Constants:
    """The arrays of a file. Equal ones are written once."""

    def __init__(self) -> None:
        self.size = 0
        """The bytes of all so far."""
        self._known: dict[tuple[str, bytes], str] = {}
        self._names: set[str] = set()
        self._unwritten: list[str] = []

    def named(self, name: str, values: np.ndarray | None) -> str:
        """The name of an array with these values, or a null pointer. Most types become int32."""
        if values is None:
            return "0"
        keeps = values.dtype.name in ("uint32", "float32", "int8")
        values = values if keeps else values.astype(np.int32)
        if (key := (values.dtype.name, values.tobytes())) not in self._known:
            while name in self._names:
                name += "_"
            self._known[key] = name
            self._names.add(name)
            self._unwritten.append(array(name, values))
            self.size += values.nbytes
        return self._known[key]

    def elements(self, name: str, constants: Sequence[np.ndarray]) -> list[str]:
        """For integers that broadcast to a map, the expression for each at (c, y, x).

        Those of one shape are interleaved, so that one pointer serves them all.
        """
        cut, found = [compact(x.astype(np.int64)) for x in constants], dict[int, str]()
        for shape in dict.fromkeys(x.shape for x in cut if x.size > 1):
            members = [i for i, x in enumerate(cut) if x.shape == shape]
            table = self.named(name, np.stack([np.moveaxis(cut[i], 0, -1) for i in members], -1))
            sizes = (*shape[1:], shape[0], len(members))
            strides = [math.prod(sizes[k + 1 :]) if sizes[k] > 1 else 0 for k in range(3)]
            found |= {i: f"{table}[{index('yxc', strides, k)}]" for k, i in enumerate(members)}
        return [found.get(i) or str(x.item()) for i, x in enumerate(cut)]

    def row(self, name: str, values: np.ndarray | None, channels: int) -> str:
        """For integers that broadcast to a map, a pointer to the channels at (y, x)."""
        if values is None:
            return "0"
        _, height, width = values.shape
        full = np.moveaxis(np.broadcast_to(values, (channels, height, width)), 0, -1)
        strides = width * channels if height > 1 else 0, channels if width > 1 else 0
        return f"{self.named(name, full.astype(np.int32))} + {index('yx', strides)}".removesuffix(
            " + 0"
        )

    def text(self) -> str:
        """The definitions of the arrays that were named since the last call."""
        text, self._unwritten = "".join(self._unwritten), []
        return text
