"""parts  ->  parts in which no window slides over elements that were picked from any place

The C kernels either pick elements or slide a window. So a projection that does both is split, and
what it picks becomes a map of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from na_compiler.circuits.maps import Layout
from na_compiler.circuits.parts import Opaque, Part, Sum
from na_compiler.circuits.projections import Projection
from na_compiler.graphs.windows import Window


def with_gathers_apart(parts: Sequence[Part]) -> Iterator[Part]:
    for part in parts:
        is_pool, plain = isinstance(part, Opaque), []
        for i, p in enumerate(part.projections):
            slides = is_pool or p.layer is not None or not p.keeps_pixels
            if (p.picks.ndim > 1 and slides) or (is_pool and p.picks.min() < 0):
                channels, (height, width) = len(p.picks), p.window.size
                ones, window = np.ones((channels, 1, 1, 1)), Window.of({}, (height, width), (1, 1))
                picked = replace(
                    Sum.of(p.source, Projection(p.source, p.picks, ones, window)),
                    tensor=f"{part.outputs[-1]}\0{i}",
                    layout=Layout((channels, height, width)),
                )
                yield picked
                p = replace(p, source=picked, picks=np.arange(channels))
            plain.append(p)
        if isinstance(part, Opaque):
            yield replace(part, max_pool=plain[0])
        else:
            yield replace(part, projections=tuple(plain))
