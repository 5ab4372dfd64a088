"""What shows the compiler at work: each pass's time, and the graph after it."""

from __future__ import annotations

import sys
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnx_graphsurgeon as gs

from na_compiler.errors import Error
from na_compiler.files import check_writable
from na_compiler.graphs.modelfile import save
from na_compiler.graphs.oplist import Op, Port, free_inputs, make_model
from na_compiler.passes.analysis.graph import NEURONS, Compilation, FreeSize
from na_compiler.passes.analysis.states import Emitted, SplitByTime, request_of
from na_compiler.spiking.neurons import functions_for
from na_compiler.spiking.neurons.neuron import DOMAIN


def trace(state: Compilation | SplitByTime, number: int, name: str, seconds: float) -> None:
    request = request_of(state)
    if request.verbose:
        print(f"{seconds:8.2f} s  {name}", file=sys.stderr, flush=True)
    if request.dump is not None:
        try:
            request.dump.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise Error(f"{request.dump}: is no folder ({error.strerror}); give another") from error
        save(_picture(state), Path(request.dump, f"{number:02}-{name}.onnx"))


def clear_dump(folder: Path, passes: Collection[str]) -> None:
    """Remove the graphs of an earlier run, whose passes had other numbers. Other files stay."""
    earlier = [path for path in folder.glob("[0-9][0-9]-*.onnx") if path.stem[3:] in passes]
    for path in earlier:
        check_writable(path)
    for path in earlier:
        path.unlink()


def _picture(state: Compilation | SplitByTime) -> onnx.ModelProto:
    """The graph as a model for a viewer such as Netron. Before time is added, it cannot be run."""
    if isinstance(state, Emitted):
        return state.model
    if isinstance(state, SplitByTime):
        network = state.network
        means = [Op("Readout", [x], [y], {}, y, DOMAIN) for y, x in network.readouts.items()]
        ops, functions = (
            [*network.once, *network.step, *means, *network.tail],
            functions_for(network.ops, network.opset),
        )
        constants = {t: network.constants[t] for t in free_inputs(ops) if t in network.constants}
        return make_model(ops, network.inputs, network.outputs, constants, network.opset, functions)
    graph = state.snapshot()
    model = make_model(
        list(map(_plain, graph.ops)), state.inputs, graph.outputs, graph.constants, state.opset
    )
    for tensor in (t for node in state.graph.nodes for t in node.outputs):
        if tensor.name and tensor.shape is not None and isinstance(tensor.dtype, np.dtype):
            shape = tuple(None if isinstance(size, FreeSize) else size for size in tensor.shape)
            model.graph.value_info.append(Port(tensor.name, tensor.dtype, shape).to_proto())
    return model


def _plain(op: Op) -> Op:
    if op.type == NEURONS:
        fields = vars(op.attrs["layer"]).items()
        shown = {key: x for key, x in fields if isinstance(x, (int, np.ndarray))}
        return replace(op, type="Neurons", domain=DOMAIN, attrs=shown)
    attrs = op.attrs.items()
    return replace(
        op,
        attrs={
            k: gs.export_onnx(x, False).graph if isinstance(x, gs.Graph) else x for k, x in attrs
        },
    )
