"""Running a model that does not spike, as the baseline for one that does."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from na_compiler.errors import ModelError, blaming_the_data, warn
from na_compiler.graphs.evaluation_mode import all_nodes, without_noise
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import Arrays, fixed_batch, joined, name_outputs, padded_batches
from na_compiler.operators.sessions import Device, open_model, open_ops
from na_compiler.operators.threads import usable_cores
from na_compiler.passes.analysis.graph import Request
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.passes.lowering.qonnx import is_qonnx
from na_compiler.passes.pipeline import NORMALISE, front
from na_compiler.passes.stages.front.load import port_of

_VALUES = 2**19
"""The most input values in one batch. An index, such as a token, counts as a vector of values."""


class Ann:
    """A model that does not spike, run in ONNX Runtime without its training noise."""

    def __init__(self, model: ModelFile, threads: int | None = None, device: str = "cpu") -> None:
        threads, place = threads or usable_cores(), Device.parse(device)
        place.providers()
        graph, refusal, self.runs_as_it_is = model.proto.graph, None, False
        if not any(map(is_qonnx, all_nodes(model.proto))):
            self.inputs = [port_of(i) for i in graph.input if i.name not in model.weights]
            self.outputs = [port_of(info) for info in graph.output]
            try:
                quiet = without_noise(model.proto)
                self.session = open_model(quiet, model.weights, threads=threads, device=place)
                self.runs_as_it_is = True
                return
            except ModelError as error:
                refusal = error
        # ONNX Runtime lacks QONNX and the newest opsets, so it gets the compiler's reading of them.
        c = front(CompileInput(model, Request()), NORMALISE)
        lowered, self.inputs, self.outputs = c.snapshot(), c.inputs, c.outputs
        ops = name_outputs(lowered.ops, lowered.outputs, c.outputs, c.names)
        names = [port.name for port in c.outputs]
        self.session = open_ops(
            ops, c.inputs, names, lowered.constants, c.opset, threads=threads, device=place
        )
        if refusal:
            warn(f"{model.label}: the compiler's reading of it runs in its place, since {refusal}")

    def run(self, feeds: Arrays) -> list[np.ndarray]:
        with blaming_the_data():
            return in_batches(partial(self.session.run, None), feeds, fixed_batch(self.inputs))


def in_batches(
    run: Callable[[Arrays], list[np.ndarray]], feeds: Arrays, fixed: int | None
) -> list[np.ndarray]:
    """The outputs for all samples, from batches that are small enough or of the `fixed` size."""
    values = sum(x[0].size * (1 if x.dtype.kind == "f" else 2**10) for x in feeds.values())
    size = int(np.clip(_VALUES // max(values, 1), 1, 32))
    parts = [
        [y[:count] if len(y) == fixed else y for y in map(np.atleast_1d, run(batch))]
        for batch, count in padded_batches(feeds, size, fixed)
    ]
    return [joined(arrays) for arrays in zip(*parts, strict=True)]
