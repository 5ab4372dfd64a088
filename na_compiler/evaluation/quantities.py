"""Numbers and tables as people read them."""

from __future__ import annotations

from collections.abc import Sequence

from tabulate import tabulate

from na_compiler.errors import printable


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    align = ["left", *["right"] * (len(header) - 1)]
    return tabulate(cells, tablefmt="plain", disable_numparse=True, colalign=align).splitlines()


def quantity(number: float) -> str:
    return _scaled(number, ("", "k", "M", "G", "T"))


def energy(picojoules: float) -> str:
    return _scaled(picojoules, (" pJ", " nJ", " uJ", " mJ", " J"))


def size(count: float) -> str:
    return _scaled(count, (" B", " kB", " MB", " GB"))


def duration(seconds: float) -> str:
    return _scaled(seconds * 1e6, (" us", " ms", " s"))


def largest_error(outputs: dict[str, dict[str, float]]) -> str:
    errors = [figures["error"] for figures in outputs.values() if "error" in figures]
    return f"{max(errors):.3g}" if errors else ""


def _scaled(number: float, units: Sequence[str]) -> str:
    power = 0
    while number >= 999.5 and power < len(units) - 1:
        number, power = number / 1000, power + 1
    return f"{number:.3g}{units[power]}"
