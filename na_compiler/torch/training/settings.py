"""What `train` and `fine_tune` make of their settings before a run begins."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import nn

from na_compiler.data import READING, Data, DataLike
from na_compiler.errors import OptionError
from na_compiler.recipe import Recipe
from na_compiler.runtime.chips.chip import Chip, Microcontroller, read_chip
from na_compiler.spiking.options import DEFAULT_TIMESTEPS
from na_compiler.torch.losses.objectives import Classify
from na_compiler.torch.training.schedule import TimeLimit

_PHASE_STEPS, _FIRING_PENALTY = 3, 3.0
"""The defaults for a microcontroller."""
_BY_CHIP = ("plain", "coding", "floor", "biases", "firing_outputs")
"""The fields of a recipe that are no settings."""


def time_limit(minutes: float | None, settings: dict[str, Any], started: float) -> TimeLimit | None:
    if minutes is not None and not 0 < minutes < math.inf:
        raise OptionError("--minutes must be above 0")
    return None if minutes is None else TimeLimit(started, 60 * minutes, "epochs" not in settings)


def take_data(data: DataLike, settings: dict[str, Any]) -> Data:
    known = {*READING, "recipe", "chip", *(x.name for x in fields(Recipe))} - set(_BY_CHIP)
    if unknown := set(settings) - known:
        raise OptionError(f"training has no setting '{min(unknown)}'; see `na-compile help train`")
    return Data.of(data, **{key: settings.pop(key) for key in READING if key in settings})


def take_chip(settings: dict[str, Any]) -> Chip | Microcontroller | None:
    """Put the settings that the chip asks for in place of its name, unless the user gave them."""
    if (given := settings.pop("chip", None)) is None:
        return None
    chip = read_chip(given)
    usual = {key: x for key, x in chip.needs.items() if key in Recipe.__annotations__}
    if usual["coding"] == "phase":
        if settings.get("reset") == "zero" or settings.get("spiking_epochs"):
            raise OptionError(
                f"--chip {given} trains for phase coding, which has no epochs on spikes; "
                "leave out --reset and --spiking-epochs"
            )
        steps = settings.pop("timesteps", _PHASE_STEPS)
        if not 1 <= steps <= 8:
            raise OptionError(f"--chip {given} trains for phase coding; give a -T from 1 to 8")
        usual |= {"levels": 2**steps - 1, "noise": "none", "maxpool": "max"}
        usual["spike_penalty"] = _FIRING_PENALTY
    elif not (usual["events"] or settings.get("events")):
        usual["timesteps"] = DEFAULT_TIMESTEPS
    settings.update(usual | settings | ({"events": False} if usual["coding"] == "phase" else {}))
    return chip


@torch.no_grad()
def is_pretrained(
    model: nn.Module, objective: Classify, index: np.ndarray, inputs: list[torch.Tensor]
) -> bool:
    """True if the float model knows the task, by its answers for the samples at `index`."""
    if not objective.labelled:
        return True
    output = model.eval()(*inputs)
    first = output if isinstance(output, torch.Tensor) else output[0]
    return objective.beats_guessing(first.float().cpu(), objective.truth(index, inputs).cpu())
