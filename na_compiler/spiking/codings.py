"""The codings, which are the ways in which spikes stand for a number over T steps.

A coding says how a network is run and read out, and which options it allows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from na_compiler.errors import OptionError

MOST_STEPS = 16
MOST_LEVELS = 2**MOST_STEPS - 1
_OF_GRADED = "belongs to graded spikes; add --coding graded"
_BINARY_REFUSES = {
    "--stream": "needs graded spikes; use --coding graded",
    "--spike-sizes": _OF_GRADED,
    "--tolerance": _OF_GRADED,
}
_OF_RATE = "belongs to rate coding; leave it out, or use --coding rate"
_ONLY_RATE_TAKES = dict.fromkeys(
    ("--correction", "--reset zero", "--tune", "--max-spikes", "--events"), _OF_RATE
)


@dataclass(frozen=True, eq=False)
class Coding:
    """Rate coding, in which the mean spike is the number. The others override what differs."""

    name: str
    title: str
    refuses: Mapping[str, str]
    """The options and uses that it rules out, each with the rest of the error's sentence."""
    advice: str
    """What may bring a network nearer to its source."""
    needs: str = ""
    """What it asks of hardware, beyond plain neurons."""
    usual_steps: tuple[int, ...] = (1, 2, 3, 4, 6, 8)
    most_steps: int = 256
    defaults: Mapping[str, object] = field(default_factory=dict)
    """The options that it sets unless the user names them, whatever the training was for."""
    windows: int = 1
    """A neuron is updated this many times T in one run."""
    follows_rounding: bool = False
    """True if it gives the very levels of a quantizer, and not their mean."""
    takes_any_model: bool = False
    """True if any operator may stand between its neurons, on tensors of any size."""
    sends_changes: bool = False
    """True if a spike is a change of a value, whose running total the next layer keeps."""
    is_correction: bool = False
    """True if it is rate coding with further passes, which no chip has."""

    counts_events: ClassVar[bool] = False
    """True if each step takes a frame of events, and the source their sum."""
    readout: ClassVar[str] = "mean"
    """The answer is the `mean` of all passes' readouts, their `sum`, or the `latest`."""

    def allow(self, use: str) -> None:
        if use in self.refuses:
            raise OptionError(f"{use} {self.refuses[use]}")

    def passes(self, steps: int) -> int:
        """How often the file runs its layers for so many steps."""
        return steps

    def delay(self, steps: int) -> int:
        """The steps by which a layer delays the answer."""
        return 0

    def levels(self, steps: int, levels: int) -> int:
        """How many levels a layer has at this T. `levels` are its quantizer's, or 0."""
        return levels

    def tally(self, total: np.ndarray | float, latest: np.ndarray) -> np.ndarray:
        """What is kept of a readout after a pass."""
        return total + latest

    def divisor(self, steps: int) -> np.float32:
        """What that is divided by, to give the answer."""
        return np.float32(steps)

    def decode(self, spikes: np.ndarray, levels: int, weights: np.ndarray) -> np.ndarray:
        """The rate that spikes [T, ...] stand for. `weights` are the steps' in a mean."""
        return np.tensordot(weights, spikes, 1)


class _Count(Coding):
    counts_events = True
    readout = "sum"

    def divisor(self, steps: int) -> np.float32:
        return np.float32(1)

    def decode(self, spikes: np.ndarray, levels: int, weights: np.ndarray) -> np.ndarray:
        return spikes.sum(0) / np.float32(levels)


class _Latest(Coding):
    readout = "latest"

    def tally(self, total: np.ndarray | float, latest: np.ndarray) -> np.ndarray:
        return latest

    def divisor(self, steps: int) -> np.float32:
        return np.float32(1)


class _LayerByLayer(_Latest):
    """A layer has its whole charge before it fires, so the file runs once, on totals."""

    def passes(self, steps: int) -> int:
        return 1

    def delay(self, steps: int) -> int:
        return steps


class _Phase(_LayerByLayer):
    def levels(self, steps: int, levels: int) -> int:
        return min(levels or MOST_LEVELS, 2 ** min(steps, MOST_STEPS) - 1)

    def decode(self, spikes: np.ndarray, levels: int, weights: np.ndarray) -> np.ndarray:
        places = 2.0 ** np.arange(len(spikes))[::-1]
        return np.tensordot(places, spikes, 1) / self.levels(len(spikes), levels)


def _waiting(title: str, remedy: str, *more: str) -> dict[str, str]:
    reason = f"is ruled out, since {title} works layer by layer; compile with {remedy} instead"
    return dict.fromkeys(("--form step", "--sequence", "--neurobench", *more), reason)


def _corrected(kind: type[Coding], name: str, *more: str) -> Coding:
    title = f"the {name} correction"
    refuses = {"--weight-bits": f"has no form with {title}; use --correction negative or none"}
    refuses |= _BINARY_REFUSES | _waiting(title, "--correction negative", *more)
    return kind("rate", title, refuses, RATE.advice, "", RATE.usual_steps, is_correction=True)


_STEPPING = ("stepping", "early exit")
RATE = Coding(
    "rate",
    "rate coding",
    _BINARY_REFUSES,
    "try --coding phase or graded, --correction negative, --tune DATA, or a larger -T",
    usual_steps=(1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32),
)
COUNT = _Count(
    "rate",
    "counts of events",
    _BINARY_REFUSES
    | {
        "--tune": "fits rates, and not counts of events; use `na-compile train` instead",
        "--form unrolled": "cannot take frames of events; use --form loop or step",
    },
    "a spike cannot be taken back when later events cancel it, so train it on the frames with "
    "`na-compile train`",
)
OFFSET, EXACT = _corrected(Coding, "offset"), _corrected(_LayerByLayer, "exact", *_STEPPING)
PHASE = _Phase(
    "phase",
    "phase coding",
    _BINARY_REFUSES
    | _ONLY_RATE_TAKES
    | _waiting("phase coding", "--coding rate", *_STEPPING)
    | {"-T input with --weight-bits": "is ruled out in phase coding, which is made for one T"},
    "try a larger -T, or --coding graded",
    "These neurons charge and then fire. That needs a programmable core, as on Loihi 2 or "
    "SpiNNaker2, or an FPGA.",
    most_steps=MOST_STEPS,
    defaults={"timesteps": None, "reset": "subtract", "maxpool": "max", "max_spikes": 1},
    windows=2,
    follows_rounding=True,
)
GRADED = _Latest(
    "graded",
    "graded spikes",
    _ONLY_RATE_TAKES
    | dict.fromkeys(
        ("--integer-input", "--thresholds layer"),
        "is for binary spikes; leave it out, or use --coding phase",
    ),
    "try a larger -T, or a smaller --tolerance",
    "These spikes carry a size, a power of two. That needs hardware with graded spikes, such as "
    "Loihi 2 or SpiNNaker2.",
    defaults={"reset": "subtract", "thresholds": "channel", "max_spikes": 1},
    takes_any_model=True,
    sends_changes=True,
)
CODINGS = {coding.name: coding for coding in (RATE, GRADED, PHASE)}
