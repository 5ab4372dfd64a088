"""Let T spikes reach the range of each quantizer that gives a threshold.          (--coding graded)

The spikes get more sizes, unless the user has set their number. Where that is not enough, the
threshold is raised, as long as the range keeps many levels. What is still out of reach is named.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from na_compiler.errors import warn
from na_compiler.passes.analysis.graph import Compilation, listed
from na_compiler.passes.analysis.ranges import Ranges
from na_compiler.spiking.options import MAX_SPIKE_SIZES

_FEWEST_LEVELS = 128


def reach_ranges(c: Compilation) -> None:
    graph = c.snapshot()
    dtypes = {t.name: t.dtype for node in c.graph.nodes for t in (*node.inputs, *node.outputs)}
    ranges, nodes = Ranges(graph.ops, graph.constants, dtypes), []
    for node in c.neurons():
        site, peak = node.attrs["layer"], max(map(abs, ranges[node.inputs[0].name]))
        if site.threshold is not None and math.isfinite(peak):
            site.levels = round(peak / float(site.threshold.max()))
            nodes.append(node)
    most = max((node.attrs["layer"].levels for node in nodes), default=0)
    if most > 2 * c.options.largest_spike and not c.request.chose_sizes:
        sizes = min(math.ceil(math.log2(most)), MAX_SPIKE_SIZES)
        c.request = replace(c.request, options=replace(c.options, spike_sizes=sizes))
        c.changes.append(f"spikes of {sizes} sizes, to reach {most} levels of a quantizer")
    largest, steps, short = c.options.largest_spike, c.options.nominal_timesteps, []
    for node in nodes:
        site = node.attrs["layer"]
        # Half of the steps are left for the layers after it to follow.
        easy = largest * max(steps // 2, 2)
        if site.levels > easy and 2 * largest >= _FEWEST_LEVELS:
            factor = math.ceil(site.levels / easy)
            site.threshold, site.levels = site.threshold * np.float32(factor), site.levels // factor
            c.changes.append(f"'{node.name}': a threshold of {factor} steps, to reach its range")
        short += [node] if site.levels > largest * steps else []
    if short:
        levels = max(node.attrs["layer"].levels for node in short)
        warn(
            f"{steps} spike(s) of at most {largest} cannot reach the {levels} levels of "
            f"{listed(short)}; raise -T or --spike-sizes"
        )
