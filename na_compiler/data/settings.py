"""What the user says about DATA: where it is, and how to read it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from na_compiler.choices import ORDERS, TASKS, check_choice
from na_compiler.errors import OptionError
from na_compiler.files import PathLike


@dataclass(frozen=True)
class Reading:
    """The fields of `Data`, which the readers of each format share."""

    source: Any
    labels: Any = None
    limit: int | None = None
    divide: float | None = None
    mean: float | Sequence[float] | None = None
    std: float | Sequence[float] | None = None
    resize: int | None = None
    crop: int | None = None
    label_column: str | int | None = None
    label_offset: int | None = None
    columns: Sequence[str | int] | None = None
    classes: PathLike | Sequence[str] | None = None
    order: str | None = None
    shuffle: int | None = None
    sequence: bool = False
    tokenizer: Any = None
    encoding: str | None = None
    header: bool | None = None
    sample_rate: int | None = None
    task: str | None = None
    events: bool = False

    @property
    def event_size(self) -> float:
        """What one event adds to the model's input."""
        return 1 / (self.divide or 1)

    def __post_init__(self) -> None:
        for name in ("limit", "resize", "crop", "sample_rate"):
            if getattr(self, name) is not None and getattr(self, name) < 1:
                raise OptionError(f"{name} must be 1 or more")
        for name in ("divide", "mean", "std"):
            numbers = getattr(self, name)
            if numbers is not None and not np.isfinite(numbers).all():
                raise OptionError(f"{name} must be finite")
            if numbers is not None and name != "mean" and not np.all(numbers):
                raise OptionError(f"{name} must not be zero")
        check_choice("order", self.order or ORDERS[0], ORDERS)
        check_choice("task", self.task or TASKS[0], TASKS)
        if (self.shuffle or 0) < 0:
            raise OptionError("the seed of shuffle must be 0 or more")
        try:
            b" ".decode(self.encoding or "utf-8", "ignore")
        except LookupError:
            raise OptionError(f"no encoding is called {self.encoding}; try cp1251 or gbk") from None
        if self.events and not (self.mean is None and self.std is None):
            raise OptionError("counts of events take no --mean or --std; put that into the model")
        if self.events:
            object.__setattr__(self, "sequence", True)
        if isinstance(self.columns, str):
            object.__setattr__(self, "columns", self.columns.split(","))
