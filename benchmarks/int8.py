"""The 8-bit ANN that a user of ONNX Runtime would deploy, by that library's own quantizer."""

from __future__ import annotations

import logging
import tempfile
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
from onnxruntime import quantization

from na_compiler.graphs.modelfile import read_model
from na_compiler.graphs.oplist import Op, make_model
from na_compiler.spiking.reader import read_network


def with_relus(snn: onnx.ModelProto) -> onnx.ModelProto:
    """The layers of a float spiking network as an ANN, with a ReLU for each layer of neurons.

    A max-pool before the first neurons changes places with the BatchNorm that follows it, so that
    the BatchNorm can be folded. That is exact as long as its gains are positive.
    """
    network = read_network(read_model(snn))
    once = list(network.once)
    if [op.type for op in once[-3:]] == ["MaxPool", "Mul", "Add"]:
        assert network.constants[once[-2].inputs[1]].min() > 0
        moved = zip((once[-2], once[-1], once[-3]), once[-3:], strict=True)
        once[-3:] = [
            replace(op, inputs=[place.inputs[0], *op.inputs[1:]], outputs=place.outputs)
            for op, place in moved
        ]
    step = [Op("Relu", op.inputs[:1], op.outputs[:1]) if op.domain else op for op in network.step]
    means = [Op("Identity", [x], [mean]) for mean, x in network.readouts.items()]
    ops = [*once, *step, *means, *network.tail]
    return make_model(
        ops, network.inputs, network.outputs, network.constants, network.opset, [], "ann"
    )


def quantized(ann: onnx.ModelProto, calibration: np.ndarray) -> onnx.ModelProto:
    """The ANN with BatchNorm folded, and each convolution a QLinearConv with scales by channel."""
    logging.getLogger().setLevel(logging.ERROR)
    feeds = ({ann.graph.input[0].name: x[None]} for x in calibration)
    with tempfile.TemporaryDirectory() as folder:
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.log_severity_level = 3
        options.optimized_model_filepath = f"{folder}/folded.onnx"
        onnxruntime.InferenceSession(ann.SerializeToString(), options)
        quantization.quantize_static(
            f"{folder}/folded.onnx",
            f"{folder}/int8.onnx",
            SimpleNamespace(get_next=lambda: next(feeds, None)),
            quant_format=quantization.QuantFormat.QOperator,
            per_channel=True,
            activation_type=quantization.QuantType.QUInt8,
        )
        model = onnx.load(f"{folder}/int8.onnx")
    assert all(node.op_type != "Conv" for node in model.graph.node)
    return model
