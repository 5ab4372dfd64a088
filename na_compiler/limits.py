"""Bounds on what an input may ask for. Each is checked before anything is allocated."""

import math
from collections.abc import Sequence

MAX_TIMESTEPS = 65_536
MAX_UNROLLED_NODES = 500_000
MAX_NESTING = 16
"""The deepest nesting of subgraphs, and of functions that call functions."""
MAX_NODES = 2_000_000
"""The most nodes in a source model, once its functions are expanded."""
MAX_CONSTANT_BYTES = 2**30
"""What constant folding may add to a model, and what one sparse tensor may expand to."""
MAX_ARCHIVE_RATIO = 200
FREE_ARCHIVE_BYTES = 2**30
"""An archive may expand to this size at any ratio, and past it at MAX_ARCHIVE_RATIO."""
MAX_SAMPLE_BYTES = 2**30
MAX_RECORDING_BYTES = 2**32
"""The most memory for the spikes and membranes that `Simulator.record` returns."""


def sample_excess(shape: Sequence[int], itemsize: int) -> str | None:
    """For an error message, how far a sample of this shape is past the limit, if it is."""
    size = math.prod(map(int, shape)) * itemsize
    if size <= MAX_SAMPLE_BYTES:
        return None
    return f"a sample of {size / 2**30:.3g} GiB, past the limit of {MAX_SAMPLE_BYTES >> 30} GiB"
