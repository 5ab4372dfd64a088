"""A compiled file in a stock ONNX Runtime session, run as docs/format.md tells its users to."""

from __future__ import annotations

import numpy as np
import onnx

from na_compiler.errors import ModelError, brief, check_memory
from na_compiler.graphs.modelfile import ModelFile, store_weights
from na_compiler.graphs.oplist import Arrays, Port
from na_compiler.operators.sessions import open_model
from na_compiler.spiking.network import TIMESTEPS

_COPIED_BYTES = 2**26
"""Weights larger than this are shared with the session instead of copied, so they stay outside the
loop."""


class StockSession:
    """Runs `steps` timesteps. A file with T unrolled in it runs its own number.

    A file for one step may be given a frame for each.
    """

    def __init__(self, file: ModelFile, steps: int, threads: int = 1) -> None:
        self.steps, self.graph = steps, file.proto.graph
        proto = onnx.ModelProto()
        proto.CopyFrom(file.proto)
        weights = file.weights | ({TIMESTEPS: np.array(steps)} if TIMESTEPS in file.weights else {})
        if sum(array.nbytes for array in weights.values()) < _COPIED_BYTES:
            store_weights(proto, weights)
            weights = {}
        self.session = open_model(proto, weights, threads=threads, arena=False, stock=True)

    def run(self, feeds: Arrays) -> list[np.ndarray]:
        ports = [Port.from_proto(info) for info in self.graph.input if info.name not in feeds]
        if [port.name for port in ports] in ([], [TIMESTEPS]):
            return self._run(feeds | {port.name: np.array(self.steps) for port in ports})
        state = {
            port.name: np.zeros(
                [d if isinstance(d, int) else 1 for d in port.shape or ()], port.dtype
            )
            for port in ports
        }
        ranks = {info.name: len(Port.from_proto(info).shape or ()) for info in self.graph.input}
        for t in range(self.steps):
            frame = {name: x[:, t] if x.ndim > ranks[name] else x for name, x in feeds.items()}
            results = self._run(frame | state)
            state = dict(zip(state, results[-len(state) :], strict=True))
        return results[: -len(state)]

    def _run(self, feeds: Arrays) -> list[np.ndarray]:
        try:
            return list(self.session.run(None, feeds))
        except Exception as error:  # ONNX Runtime's errors share no base class.
            check_memory(error)
            raise ModelError(
                f"self-check failed: the compiled file does not run ({brief(error)}); "
                "nothing was written, so please report this with the model"
            ) from error
