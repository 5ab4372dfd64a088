"""The compiler's options, checked in one place for the command line, Python and the reader."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

from na_compiler.choices import (
    MAXPOOLS,
    RESETS,
    check_choice,
    check_integer_options,
    check_max_spikes,
    check_timesteps,
)
from na_compiler.errors import OptionError
from na_compiler.spiking.codings import CODINGS
from na_compiler.spiking.neurons import CORRECTIONS, float_neuron
from na_compiler.spiking.neurons.burst import BurstIF
from na_compiler.spiking.neurons.integer import INTEGER, IntegerBurstIF
from na_compiler.spiking.neurons.neuron import Neuron

FORMS = ("loop", "unrolled", "step")
SEQUENCE = "sequence"
"""The form whose inputs have a frame for each step."""
DEFAULT_TIMESTEPS = 8
SPIKE_SIZES, MAX_SPIKE_SIZES = 8, 16


@dataclass(frozen=True)
class Options:
    timesteps: int | str = DEFAULT_TIMESTEPS
    form: str = "loop"
    maxpool: str = "avg"
    correction: str = "none"
    rho: int | None = None
    input_shapes: Mapping[str, Sequence[int]] | None = None
    coding: str = "rate"
    spike_sizes: int | None = None
    tolerance: float | None = None
    reset: str = "subtract"
    weight_bits: int | None = None
    integer_input: bool = False
    fixed_point: bool = False
    """True if single-pass neurons follow the source's rule at ties. The compiler sets it."""
    thresholds: str = "channel"
    max_spikes: int = 1
    floor: int | None = None
    """The least that a membrane holds, in thresholds. A chip's file sets it."""
    events: bool = False
    """True if the source takes the sum of the frames, and a number of spikes is an activation."""
    firing_outputs: bool = False
    """True if the last layers fire too. A chip's file sets it."""

    def __post_init__(self) -> None:
        check_choice("coding", self.coding, CODINGS)
        check_choice("form", self.form, (*FORMS, SEQUENCE))
        check_choice("maxpool", self.maxpool, MAXPOOLS)
        check_choice("correction", self.correction, CORRECTIONS)
        check_choice("reset", self.reset, RESETS)
        check_integer_options(self.weight_bits, self.thresholds)
        check_max_spikes(self.max_spikes)
        uses = {
            "--spike-sizes": self.spike_sizes is not None,
            "--tolerance": self.tolerance is not None,
            "--correction": self.correction != "none",
            "--weight-bits": self.weight_bits,
            "--integer-input": self.integer_input,
            "-T input with --weight-bits": self.timesteps == "input" and self.weight_bits,
            "--sequence": self.form == SEQUENCE,
            "--max-spikes": self.max_spikes != 1,
            "--events": self.events,
        }
        named = [f"--{key} {getattr(self, key)}" for key in ("form", "reset", "thresholds")]
        for use in (*filter(uses.get, uses), *named):
            self.float_neuron.coding.allow(use)
        sizes = SPIKE_SIZES if self.spike_sizes is None else self.spike_sizes
        is_input = self.timesteps == "input"
        rules = {
            f"the {self.form} form cannot take T as an input; use --form loop": (
                is_input and self.form != "loop"
            ),
            "rho belongs to the offset correction; add --correction offset": (
                self.rho is not None and self.correction != "offset"
            ),
            "--integer-input belongs to an integer network; add --weight-bits 8": (
                self.integer_input and not self.weight_bits
            ),
            "--reset zero is a plain binary neuron; leave out --correction": (
                self.reset == "zero" and self.correction != "none"
            ),
            "neurons that burst or count events reset by subtraction, and need no correction; "
            "leave out --reset and --correction": (
                self._bursts and (self.reset == "zero" or self.correction != "none")
            ),
            f"--spike-sizes must be from 1 to {MAX_SPIKE_SIZES}, not {sizes!r}": (
                not isinstance(sizes, Integral) or not 1 <= int(sizes) <= MAX_SPIKE_SIZES
            ),
            f"--tolerance must be above 0 and at most 1, not {self.tolerance!r}": (
                self.tolerance is not None and not 0 < self.tolerance <= 1
            ),
        }
        for broken in filter(rules.get, rules):
            raise OptionError(broken)
        vars(self).update(
            timesteps=self.timesteps if is_input else check_timesteps(self.timesteps),
            max_spikes=int(self.max_spikes),
            rho=None if self.rho is None else check_timesteps(self.rho, "rho"),
            weight_bits=self.weight_bits and int(self.weight_bits),
            spike_sizes=None if "--spike-sizes" in CODINGS[self.coding].refuses else int(sizes),
            tolerance=self.tolerance and float(self.tolerance),
        )

    @property
    def largest_spike(self) -> int:
        """The size of the largest graded spike, in thresholds."""
        return 1 << ((self.spike_sizes or 1) - 1)

    @property
    def _bursts(self) -> bool:
        return self.coding == "rate" and (self.max_spikes, self.floor, self.events) != (1, None, 0)

    @property
    def neuron(self) -> Neuron:
        if self._bursts and self.weight_bits:
            return IntegerBurstIF(self.max_spikes, self.floor, self.events)
        kind = type(self.float_neuron)
        return INTEGER[kind]() if self.weight_bits and kind in INTEGER else self.float_neuron

    @property
    def float_neuron(self) -> Neuron:
        """The neuron that fitting simulates, before any rounding to integers."""
        if self._bursts:
            return BurstIF(self.max_spikes, self.floor, self.events)
        return float_neuron(self.coding, self.correction, self.reset, self.fixed_point, self.rho)

    @property
    def nominal_timesteps(self) -> int:
        """The T to fit and to run by default, also when T is an input."""
        return self.timesteps if isinstance(self.timesteps, int) else DEFAULT_TIMESTEPS
