"""A hardware profile: the price of each kind of operation, from a TOML file. See docs/cost.md."""

from __future__ import annotations

import math
import tomllib
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.errors import Error, OptionError, brief
from na_compiler.files import PathLike, note_input

PROFILES = Path(__file__).with_name("profiles")
BUILT_IN = ("float45", "int45", "memory45", "loihi")
ADD_PJ, MAC_PJ = 0.9, 4.6
"""The energies of a float addition and of a multiply-accumulate in the default profile."""
INT8_MAC_PJ = 0.23
"""From the same table: an 8-bit multiplication takes 0.2 pJ, and an 8-bit addition 0.03."""


@dataclass(frozen=True)
class Floats:
    add: float
    multiply_accumulate: float
    simple_operation: float
    other_operation: float


@dataclass(frozen=True)
class Integers:
    add_8: float
    add_32: float
    multiply_8: float
    shift: float
    ann_activation_bits: float
    ann_sum_bits: float

    def add(self, bits: float) -> float:
        return self.add_8 + (self.add_32 - self.add_8) * (bits - 8) / 24


@dataclass(frozen=True)
class Memory:
    kilobytes: list[float]
    access_32: list[float]
    ann_reuse: float

    def access(self, entries: float, bits: float) -> float:
        """The energy of one access to a memory of so many entries. A very large one is taken to
        have banks."""
        return float(np.interp(entries * bits / 2**13, self.kilobytes, self.access_32)) * bits / 32


@dataclass(frozen=True)
class Chip:
    synaptic_operation: float
    neuron_update: float
    spike: float


_TABLES = {"float": Floats, "integer": Integers, "memory": Memory, "chip": Chip}


@dataclass(frozen=True)
class Hardware:
    name: str
    description: str
    floats: Floats
    integers: Integers | None
    memory: Memory | None
    chip: Chip | None

    @staticmethod
    def of(
        given: PathLike = BUILT_IN[0], add_pj: float = ADD_PJ, mac_pj: float = MAC_PJ
    ) -> Hardware:
        """A built-in profile by name, or a file. The two energies change the default profile."""
        path = PROFILES / f"{given}.toml" if given in BUILT_IN else note_input(Path(given))
        if not path.suffix and not path.exists():
            raise OptionError(
                f"hardware '{given}' is unknown; use {', '.join(BUILT_IN)} or a .toml file"
            )
        try:
            stored = tomllib.loads(path.read_text("utf-8-sig"))
            description = str(stored.pop("description", "a profile of your own"))
            if wrong := set(stored) - set(_TABLES) | {"float"} - set(stored):
                raise ValueError(
                    f"[{min(wrong)}] is {'unknown' if min(wrong) in stored else 'missing'}"
                )
            tables = [_table(name, stored[name]) if name in stored else None for name in _TABLES]
        except (OSError, ValueError, TypeError) as error:
            raise Error(
                f"{given}: is no hardware profile ({brief(error)}); "
                f"start from a copy of one in {PROFILES}"
            ) from error
        found = Hardware(Path(given).name, description, *tables)  # type: ignore[arg-type]
        if (add_pj, mac_pj) == (ADD_PJ, MAC_PJ):
            return found
        if given != BUILT_IN[0]:
            raise OptionError(
                "--add-pj and --mac-pj change float45 alone; edit the profile instead"
            )
        if not (add_pj >= 0 and mac_pj >= 0):
            raise OptionError("an energy must be 0 or more")
        return replace(found, floats=Floats(add_pj, mac_pj, mac_pj, mac_pj))


def _table(name: str, given: Any) -> Any:
    keys = {field.name for field in fields(_TABLES[name])}
    if wrong := keys ^ set(given):
        raise ValueError(
            f"'{min(wrong)}' in [{name}] is {'missing' if min(wrong) in keys else 'unknown'}"
        )
    for key, value in given.items():
        listed = key in ("kilobytes", "access_32")
        numbers: list[Any] = (
            value if listed and isinstance(value, list) else [None if listed else value]
        )
        least = 1 if key.startswith("ann_") else 0
        if not numbers or not all(
            type(x) in (int, float) and least <= x < math.inf for x in numbers
        ):
            what = "a list of numbers" if listed else "a number"
            raise ValueError(f"'{key}' in [{name}] must be {what} from {least}")
    if name == "memory" and (
        len(given["kilobytes"]) != len(given["access_32"])
        or (np.diff(given["kilobytes"]) <= 0).any()
    ):
        raise ValueError("'kilobytes' in [memory] must rise, with an entry of 'access_32' for each")
    return _TABLES[name](**given)
