"""Bringing arrays into the layout and the type of a model's input."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from na_compiler.graphs.oplist import Port


def layout_for(sample: tuple[int, ...], port: Port) -> Callable[[np.ndarray], np.ndarray] | None:
    """How to bring samples into the input's layout, if there is one evident way."""
    if not port.shape:
        return lambda x: x
    wanted = port.shape[1:]

    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) == len(wanted) and all(
            size == want or not isinstance(want, int)
            for size, want in zip(shape, wanted, strict=True)
        )

    if fits(sample):
        return lambda x: x
    first, last = fits(sample[-1:] + sample[:-1]), fits(sample[1:] + sample[:1])
    if first and (not last or len(sample) == 2):
        return lambda x: np.moveaxis(x, -1, 1)
    if last and not first:
        return lambda x: np.moveaxis(x, 1, -1)
    # A single channel may be left out or flattened, since that reorders nothing.
    core = tuple(size for size in sample if size != 1)
    shapes = [core, (1, *core), (*core, 1), *([(math.prod(core),)] if len(core) <= 2 else [])]
    fixed = tuple(size for size in wanted if isinstance(size, int))
    if len(core) == 1 and math.prod(fixed) == core[0] and sum(size > 1 for size in fixed) <= 2:
        shapes.append(fixed)
    shape = next(filter(fits, shapes), None)
    return None if shape is None else lambda x: x.reshape(len(x), *shape)


def cast_for(x: np.ndarray, port: Port, may_mask: bool) -> tuple[np.ndarray, np.ndarray, str]:
    """`x` in the input's type, which of its values are good, and what is wrong with the others.

    If the input `may_mask`, as an additive mask does, it can hide a place with minus infinity.
    """
    with np.errstate(all="ignore"):
        cast = np.ascontiguousarray(x, port.dtype)
    if port.dtype.kind in "biu":
        cause = f"values that {port} cannot hold; shift or scale them with --mean and --divide"
        return cast, cast == x, cause
    good, hides = np.isfinite(cast), x == -np.inf
    if may_mask and (re.search("mask|bias", port.name, re.I) or (hides | (x == 0)).all()):
        good |= hides
    return cast, good, "NaN or infinity; correct or remove it"
