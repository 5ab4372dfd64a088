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
from na_compiler.torch.losses.objectives import Classify
from na_compiler.torch.training.schedule import TimeLimit


def time_limit(minutes: float | None, settings: dict[str, Any], started: float) -> TimeLimit | None:
    if minutes is not None and not 0 < minutes < math.inf:
        raise OptionError("--minutes must be above 0")
    return None if minutes is None else TimeLimit(started, 60 * minutes, "epochs" not in settings)


def take_data(data: DataLike, settings: dict[str, Any]) -> Data:
    known = {*READING, "recipe", *(field.name for field in fields(Recipe))} - {"plain"}
    if unknown := set(settings) - known:
        raise OptionError(f"training has no setting '{min(unknown)}'; see `na-compile help train`")
    return Data.of(data, **{key: settings.pop(key) for key in READING if key in settings})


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
