"""The two ends of a circuit as ONNX models: what comes before its steps, and what comes after."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import onnx

from na_compiler.circuits.maps import Node
from na_compiler.graphs.oplist import Names, Op, Port, free_inputs, make_model, needed
from na_compiler.operators.probe import Probe
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons import functions_for


def front(network: Network, maps: Mapping[Node, Sequence[int]]) -> onnx.ModelProto:
    """An ONNX model from the source's inputs to some static maps, each in the given shape."""
    graph = _Graph(network)
    outputs = []
    for node, shape in maps.items():
        (size, axes), preferred = node.layout, f"{node.tensor}/map"
        order = [axes.index(i) for i in range(3)]
        name = graph.relaid(
            node.tensor, [size[i] for i in axes], order, shape, graph.names(preferred)
        )
        outputs.append(Port(name, np.dtype(np.float32), ("batch", *shape)))
    return graph.model(network.once, [], outputs, "front")


def input_bytes(network: Network, codes: str, shape: Sequence[int]) -> onnx.ModelProto:
    """An ONNX model from the source's inputs to the codes of `--integer-input`, as bytes."""
    graph = _Graph(network)
    name = graph.names("bytes")
    graph.ops.append(Op("Cast", [codes], [name], {"to": onnx.TensorProto.UINT8}, name))
    return graph.model(
        network.once, [], [Port(name, np.dtype(np.uint8), ("batch", *shape))], "front"
    )


def tail(network: Network, probe: Probe, readouts: Sequence[Node]) -> onnx.ModelProto:
    """An ONNX model from the readouts' means, and any inputs that it needs, to the outputs."""
    graph = _Graph(network)
    inputs = []
    for mean, node in zip(network.readouts, readouts, strict=True):
        inputs.append(
            Port(graph.names(f"{mean}/map"), np.dtype(np.float32), ("batch", *node.shape))
        )
        graph.relaid(inputs[-1].name, node.shape, node.layout.axes, probe.shapes[mean][1:], mean)
    graph.ops += network.tail
    return graph.model(network.once, inputs, network.outputs, "tail")


class _Graph:
    def __init__(self, network: Network) -> None:
        self.network, self.constants = network, dict(network.constants)
        self.names = Names(t for op in network.ops for t in (op.name, *op.inputs, *op.outputs))
        self.ops: list[Op] = []

    def relaid(
        self, x: str, before: Sequence[int], axes: Sequence[int], after: Sequence[int], y: str
    ) -> str:
        """Add the operators that reshape, transpose and again reshape each sample of `x`."""
        sizes = [self.names(f"{y}/shape") for _ in range(2)]
        for name, shape in zip(sizes, (before, after), strict=True):
            self.constants[name] = np.array([-1, *shape], np.int64)
        split, turned = self.names(f"{y}/split"), self.names(f"{y}/transposed")
        self.ops += [
            Op("Reshape", [x, sizes[0]], [split], name=split),
            Op("Transpose", [split], [turned], {"perm": [0, *(1 + i for i in axes)]}, turned),
            Op("Reshape", [turned, sizes[1]], [y], name=self.names(f"{y}/reshape")),
        ]
        return y

    def model(
        self, first: list[Op], inputs: list[Port], outputs: list[Port], name: str
    ) -> onnx.ModelProto:
        ops = needed([*first, *self.ops], [port.name for port in outputs])
        read, opset = {*free_inputs(ops), *(port.name for port in outputs)}, self.network.opset
        inputs = [*inputs, *(port for port in self.network.inputs if port.name in read)]
        constants = {key: array for key, array in self.constants.items() if key in read}
        return make_model(ops, inputs, outputs, constants, opset, functions_for(ops, opset), name)
