"""The C kernels. Each is a record in a Python file here, beside the C file of the same name."""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path

_FILES = ("base", "rows", "dense", "planes", "channels", "neurons", "outputs")
_WORD = re.compile(r"\w+")
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)


@cache
def _pieces() -> list[tuple[set[str], str]]:
    """A piece starts with a line `//:`, which names what it defines. It uses only earlier ones."""
    text = "\n".join((Path(__file__).parent / f"{x}.c").read_text("ascii") for x in _FILES)
    first, *rest = re.split(r"^//: (.*)\n", text, flags=re.MULTILINE)
    named = zip(rest[::2], rest[1::2], strict=True)
    return [(set(), first), *((set(names.split()), piece) for names, piece in named)]


def used_by(code: str) -> tuple[str, set[str]]:
    """The C of the kernels that `code` needs, and their names."""
    words, kept, defined = set(_WORD.findall(_COMMENT.sub("", code))), [], set()
    for names, piece in reversed(_pieces()):
        if not names or names & words:
            kept.append(piece)
            defined |= names
            words.update(_WORD.findall(_COMMENT.sub("", piece)))
    return "".join(reversed(kept)), defined
