"""The time for a sample, in stock ONNX Runtime sessions on one thread."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from pathlib import Path

from onnxruntime import InferenceSession, SessionOptions

from na_compiler.data import Dataset
from na_compiler.graphs.oplist import fixed_batch, length, padded_batches

_BATCH, _ROUNDS, _SECONDS = 8, range(3, 40), 3


def deployed(model: Path, library: Path | None = None) -> InferenceSession:
    """A session as a user makes it. Our own guard against overflow would halve int8's speed."""
    options = SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    if library:
        options.register_custom_ops_library(str(library))
    return InferenceSession(model, options)


def seconds_per_sample(
    sessions: Mapping[str, InferenceSession], samples: Dataset
) -> dict[str, float]:
    """Each session's best time on one batch. They take turns, so a slow spell hits all alike."""
    first = next(samples.evenly(_BATCH).batches(_BATCH))
    feeds, _ = next(padded_batches(first, _BATCH, fixed_batch(samples.ports)))
    best, until = dict.fromkeys(sessions, math.inf), time.monotonic() + _SECONDS
    for done in range(_ROUNDS.stop):
        if done >= _ROUNDS.start and time.monotonic() > until:
            break
        for name, session in sessions.items():
            start = time.perf_counter()
            session.run(None, feeds)
            best[name] = min(best[name], (time.perf_counter() - start) / length(feeds))
    return best
