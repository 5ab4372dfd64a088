"""Checking the values that users choose."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral

from na_compiler import limits
from na_compiler.errors import LimitError, OptionError

MAXPOOLS = ("avg", "max")
RESETS = ("subtract", "zero")
THRESHOLDS = ("channel", "layer")
TASKS = ("classes", "values", "probability", "logit")
ORDERS = ("text", "number")
AUTO = "auto"
"""The value of `timesteps` that lets a stream choose the steps for each frame."""
MOST_SPIKES = 255
"""The most spikes that a neuron may fire in a step. Their number fits a byte."""
FRAMES = 100
"""The number of frames into which a recording of events is cut, unless T is named."""
ENGINES = ("auto", "ort", "numpy", "event")


def check_timesteps(value: object, what: str = "T") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise OptionError(f"{what} must be a whole number of 1 or more, not {value!r}")
    if int(value) > limits.MAX_TIMESTEPS:
        raise LimitError(f"{what} = {value} is past the limit of {limits.MAX_TIMESTEPS}; use less")
    return int(value)


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise OptionError(f"{what} must be one of {', '.join(choices)}, not {value!r}")


def check_threads(threads: int | None) -> None:
    if threads is not None and threads < 1:
        raise OptionError(f"threads must be 1 or more, not {threads}")


def check_integer_options(bits: object, thresholds: str) -> None:
    check_choice("thresholds", thresholds, THRESHOLDS)
    if bits is None and thresholds == "layer":
        raise OptionError("--thresholds layer belongs to an integer network; add --weight-bits 8")
    if bits is not None and (not isinstance(bits, Integral) or not 2 <= int(bits) <= 8):
        raise OptionError(f"--weight-bits must be from 2 to 8, not {bits!r}")


def check_max_spikes(value: object) -> None:
    if not isinstance(value, Integral) or not 1 <= int(value) <= MOST_SPIKES:
        raise OptionError(f"--max-spikes must be from 1 to {MOST_SPIKES}, not {value!r}")
