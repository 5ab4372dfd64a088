"""A network for sequences gets its T from DATA, unless one is named. The graph keeps its nodes."""

from __future__ import annotations

from na_compiler.passes.analysis.graph import Compilation


def choose_frames(c: Compilation) -> None:
    if c.request.data is not None and c.samples(c.request.data).data.sequence:
        frames = c.samples(c.request.data).frames().read(slice(1))
        c.choose(timesteps=min(x.shape[1] for x in frames.values()))
