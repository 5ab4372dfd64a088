"""Numbers as people read them."""

from __future__ import annotations

from collections.abc import Sequence


def quantity(number: float) -> str:
    return _scaled(number, ("", "k", "M", "G", "T"))


def energy(picojoules: float) -> str:
    return _scaled(picojoules, (" pJ", " nJ", " uJ", " mJ", " J"))


def size(count: float) -> str:
    return _scaled(count, (" B", " kB", " MB", " GB"))


def duration(seconds: float) -> str:
    return _scaled(seconds * 1e6, (" us", " ms", " s"))


def _scaled(number: float, units: Sequence[str]) -> str:
    power = 0
    while number >= 999.5 and power < len(units) - 1:
        number, power = number / 1000, power + 1
    return f"{number:.3g}{units[power]}"
