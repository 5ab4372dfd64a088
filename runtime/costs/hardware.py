"""A hardware profile: the price of each kind of operation, from a TOML file. See docs/cost.md."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
from msgspec import field
from msgspec.structs import replace

from na_compiler.errors import OptionError
from na_compiler.files import PathLike
from na_compiler.runtime.descriptions import (
    Amount,
    Count,
    FromOne,
    Several,
    Table,
    as_description,
    read_table,
)

FORMAT_VERSION = 2
"""Version 1 has no `format_version`, and no routing in its [chip] table."""
PROFILES = Path(__file__).with_name("profiles")
BUILT_IN = ("float45", "int45", "memory45", "loihi")
ADD_PJ, MAC_PJ = 0.9, 4.6
"""The energies of a float addition and of a multiply-accumulate in the default profile."""


class Floats(Table, frozen=True):
    add: Amount
    multiply_accumulate: Amount
    simple_operation: Amount
    other_operation: Amount


class Integers(Table, frozen=True):
    add_8: Amount
    add_32: Amount
    multiply_8: Amount
    shift: Amount
    ann_activation_bits: FromOne
    ann_sum_bits: FromOne

    def __post_init__(self) -> None:
        if self.add(self.ann_sum_bits) < 0:
            raise ValueError(
                "'add_8' and 'add_32' in [integer] give a negative energy for an addition of "
                f"'ann_sum_bits' = {self.ann_sum_bits:g}"
            )

    def add(self, bits: float) -> float:
        return self.add_8 + (self.add_32 - self.add_8) * (bits - 8) / 24

    def multiply(self, bits: float, other_bits: float) -> float:
        return self.multiply_8 * bits * other_bits / 64


class Memory(Table, frozen=True):
    kilobytes: Several[Amount]
    access_32: Several[Amount]
    ann_reuse: FromOne

    def __post_init__(self) -> None:
        if len(self.kilobytes) != len(self.access_32) or (np.diff(self.kilobytes) <= 0).any():
            raise ValueError(
                "'kilobytes' in [memory] must rise, with an entry of 'access_32' for each"
            )

    def access(self, entries: float, bits: float) -> float:
        """The energy of one access to a memory of so many entries. A very large one is taken to
        have banks."""
        return float(np.interp(entries * bits / 2**13, self.kilobytes, self.access_32)) * bits / 32


class ChipPrices(Table, frozen=True):
    synaptic_operation: Amount
    neuron_update: Amount
    spike: Amount
    idle_update: Amount | None = None
    """The update of a neuron whose layer has not begun, or is done. None: as any other."""
    message: Amount = 0
    """The energy of sending a spike to one core."""
    neurons_per_core: Count = 1024


class Hardware(Table, frozen=True):
    name: str
    floats: Floats = field(name="float")
    integers: Integers | None = field(default=None, name="integer")
    memory: Memory | None = None
    chip: ChipPrices | None = None
    description: str = "a profile of your own"
    burst_is_one_message: bool = False
    """True if a burst of any size costs what one spike does."""

    @staticmethod
    def of(
        given: PathLike = BUILT_IN[0], add_pj: float = ADD_PJ, mac_pj: float = MAC_PJ
    ) -> Hardware:
        """A built-in profile by name, or a file. The two energies change the default profile."""
        table = read_table(given, PROFILES, BUILT_IN, "hardware profile", FORMAT_VERSION)
        found = as_description(Hardware, table, given, PROFILES, "hardware profile")
        if (add_pj, mac_pj) == (ADD_PJ, MAC_PJ):
            return found
        if given != BUILT_IN[0]:
            raise OptionError(
                "--add-pj and --mac-pj change float45 alone; edit the profile instead"
            )
        if not (add_pj >= 0 and mac_pj >= 0):
            raise OptionError("an energy must be 0 or more")
        return replace(found, floats=Floats(add_pj, mac_pj, mac_pj, mac_pj))


@cache
def int8_mac_pj() -> float:
    """The energy of a multiply-accumulate in the 8-bit ANN, as `int45` prices it."""
    integers = Hardware.of("int45").integers
    assert integers is not None
    return integers.multiply(8, 8) + integers.add(integers.ann_sum_bits)
