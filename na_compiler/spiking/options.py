"""The compiler's options, checked in one place for the command line, Python and the reader."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

from na_compiler.choices import (
    MAXPOOLS,
    RESETS,
    check_choice,
    check_integer_options,
    check_timesteps,
)
from na_compiler.errors import OptionError
from na_compiler.spiking.neurons import CORRECTIONS
from na_compiler.spiking.neurons.graded import Graded
from na_compiler.spiking.neurons.integer import INTEGER
from na_compiler.spiking.neurons.neuron import Neuron
from na_compiler.spiking.neurons.offset import OffsetIF
from na_compiler.spiking.neurons.phase import Phase
from na_compiler.spiking.neurons.resetting import ResetIF
from na_compiler.spiking.neurons.ties import FixedPointExactIF, FixedPointPhase

FORMS = ("loop", "unrolled", "step")
SEQUENCE = "sequence"
"""The form whose inputs have a frame for each step."""
CODINGS = ("rate", "graded", "phase")
DEFAULT_TIMESTEPS = 8
SPIKE_SIZES, MAX_SPIKE_SIZES = 8, 16
_FIRST_RELEASED = ("timesteps", "form", "maxpool", "correction", "rho", "input_shapes")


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

    def __post_init__(self) -> None:
        check_choice("coding", self.coding, CODINGS)
        self._check_graded()
        check_choice("form", self.form, (*FORMS, SEQUENCE))
        check_choice("maxpool", self.maxpool, MAXPOOLS)
        check_choice("correction", self.correction, CORRECTIONS)
        self._check_hardware()
        if self.timesteps != "input":
            object.__setattr__(self, "timesteps", check_timesteps(self.timesteps))
        elif self.form != "loop":
            raise OptionError(f"the {self.form} form cannot take T as an input; use --form loop")
        if self.form in ("step", SEQUENCE) and self.neuron.waits:
            raise OptionError(
                f"{self.neuron.title} works layer by layer, so it has no {self.form} form; "
                "use --form loop"
            )
        if self.rho is not None:
            object.__setattr__(self, "rho", check_timesteps(self.rho, "rho"))
            if not self.neuron.trial_steps(1):
                raise OptionError("rho belongs to the offset correction; add --correction offset")

    def _check_graded(self) -> None:
        if self.coding != "graded":
            for flag, given in (("spike-sizes", self.spike_sizes), ("tolerance", self.tolerance)):
                if given is not None:
                    raise OptionError(f"--{flag} belongs to graded spikes; add --coding graded")
            return
        if self.correction != "none":
            raise OptionError("graded spikes correct themselves; leave out --correction")
        sizes = SPIKE_SIZES if self.spike_sizes is None else self.spike_sizes
        if not isinstance(sizes, Integral) or not 1 <= int(sizes) <= MAX_SPIKE_SIZES:
            raise OptionError(f"--spike-sizes must be from 1 to {MAX_SPIKE_SIZES}, not {sizes!r}")
        if self.tolerance is not None and not 0 < self.tolerance <= 1:
            raise OptionError(f"--tolerance must be above 0 and at most 1, not {self.tolerance!r}")
        object.__setattr__(self, "spike_sizes", int(sizes))
        object.__setattr__(self, "tolerance", self.tolerance and float(self.tolerance))

    def _check_hardware(self) -> None:
        check_choice("reset", self.reset, RESETS)
        check_integer_options(self.weight_bits, self.thresholds)
        object.__setattr__(self, "weight_bits", self.weight_bits and int(self.weight_bits))
        if self.integer_input and not self.weight_bits:
            raise OptionError("--integer-input belongs to an integer network; add --weight-bits 8")
        if self.integer_input and self.coding == "graded":
            raise OptionError(
                "graded spikes keep operators in floating point; leave out --integer-input, "
                "or use --coding phase"
            )
        if self.thresholds == "layer" and self.coding == "graded":
            raise OptionError("--thresholds layer is for binary spikes; leave out --coding graded")
        if self.reset == "zero" and (self.correction != "none" or self.coding != "rate"):
            raise OptionError(
                "--reset zero is a plain binary neuron; leave out --correction and --coding"
            )
        if self.coding == "phase":
            if self.correction != "none":
                raise OptionError(
                    "phase coding has no error of order to correct; leave out --correction"
                )
            if self.weight_bits and self.timesteps == "input":
                raise OptionError(
                    "with --weight-bits, phase coding is made for one T; give a number"
                )
        elif self.weight_bits and self.float_neuron.waits:
            raise OptionError(
                f"{self.float_neuron.title} has no integer form; use --correction negative or none"
            )

    def stored(self) -> dict[str, Any]:
        """The options as the file stores them. Newer ones appear only if set, so golden graphs
        still match."""
        return {
            key: value
            for key, value in asdict(self).items()
            if key in _FIRST_RELEASED or value != getattr(Options, key)
        }

    @property
    def largest_spike(self) -> int:
        """The size of the largest graded spike, in thresholds."""
        return 1 << ((self.spike_sizes or 1) - 1)

    @property
    def neuron(self) -> Neuron:
        kind = type(self.float_neuron)
        return INTEGER[kind]() if self.weight_bits and kind in INTEGER else self.float_neuron

    @property
    def float_neuron(self) -> Neuron:
        """The neuron that fitting simulates, before any rounding to integers."""
        if self.coding == "graded":
            return Graded()
        if self.coding == "phase":
            return FixedPointPhase() if self.fixed_point else Phase()
        if self.correction == "exact" and self.fixed_point:
            return FixedPointExactIF()
        if self.reset == "zero":
            return ResetIF()
        kind = CORRECTIONS[self.correction]
        return OffsetIF(self.rho) if kind is OffsetIF else kind()

    @property
    def nominal_timesteps(self) -> int:
        """The T to fit and to run by default, also when T is an input."""
        return self.timesteps if isinstance(self.timesteps, int) else DEFAULT_TIMESTEPS
