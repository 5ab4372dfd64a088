"""The 8-bit model that a user of ONNX Runtime would deploy, by that library's own quantizer."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime

from na_compiler.errors import ModelError, brief, check_memory
from na_compiler.graphs.evaluation_mode import without_noise
from na_compiler.graphs.modelfile import ModelFile, read_model, store_weights
from na_compiler.graphs.oplist import Arrays, Op, needed

STATIC, DYNAMIC, ALREADY = "quantize_static", "quantize_dynamic", "the source itself"
_LAYERS = ("Conv", "ConvTranspose", "Gemm", "MatMul")
_WARNINGS, _ERRORS = 2, 3
_INTEGER_OPS = ("QLinear", "QGemm", "QAttention", "DynamicQuantize", "Integer", "DequantizeLinear")


def is_quantized(source: ModelFile) -> bool:
    """True if the model's weights are integers already."""
    integers = {
        name
        for name, array in source.weights.items()
        if array.dtype.itemsize == 1 and array.ndim > 1
    }
    readers = (node for node in source.proto.graph.node if integers.intersection(node.input))
    return any(word in node.op_type for node in readers for word in _INTEGER_OPS)


def methods_for(source: ModelFile) -> list[str]:
    """ONNX Runtime advises its static method for CNNs, and its dynamic one for transformers. The
    dynamic one would leave a CNN's convolutions in floating point."""
    kinds = Counter(node.op_type for node in source.proto.graph.node)
    is_cnn = 4 * kinds["Conv"] >= kinds["MatMul"] + kinds["Gemm"]
    return [STATIC] if is_cnn else [DYNAMIC, STATIC]


def plain(source: ModelFile) -> onnx.ModelProto:
    """The source with its weights, and without its training noise."""
    store_weights(model := without_noise(source.proto), source.weights)
    return model


def quantize(
    source: ModelFile, method: str, is_unsigned: bool, calibration: Iterable[Arrays], path: Path
) -> None:
    """Fold BatchNorm, and quantize with a scale for each channel.

    Products of unsigned and signed bytes overflow on a CPU with AVX2 alone. So the weights have 7
    bits, as ONNX Runtime advises, or else they are unsigned too, which is slower.
    A spectrogram stays in floating point, since 8 bits cannot hold its powers.
    """
    from onnxruntime import quantization

    model, feeds, folded = plain(source), iter(calibration), path.with_suffix(".folded.onnx")
    for i, node in enumerate(model.graph.node):
        node.name = node.name or f"{node.op_type}_{i}_unnamed"
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.log_severity_level, options.optimized_model_filepath = 4, str(folded)
    with _in_onnx_runtime():
        onnxruntime.InferenceSession(model.SerializeToString(), options)
        model = onnx.load(folded)
        ops = [Op(n.op_type, n.input, n.output, name=n.name) for n in model.graph.node]
        weighted = needed(ops, [t for op in ops if op.type in _LAYERS for t in op.inputs[:1]])
        front = needed(ops, [op.output for op in weighted if op.type == "Log"])
        shared = {
            "per_channel": True,
            "nodes_to_exclude": [op.name for op in front],
            "reduce_range": not is_unsigned,
            "weight_type": quantization.QuantType["QUInt8" if is_unsigned else "QInt8"],
        }
        if method == DYNAMIC:
            kinds = ["MatMul", "Gemm", "Attention", "Gather", "LSTM"]
            untyped = {"DefaultTensorType": onnx.TensorProto.FLOAT}  # As scikit-learn leaves them.
            quantization.quantize_dynamic(folded, path, kinds, extra_options=untyped, **shared)
        else:
            quantization.quantize_static(
                folded,
                path,
                SimpleNamespace(get_next=lambda: next(feeds, None)),
                quant_format=quantization.QuantFormat.QOperator,
                activation_type=quantization.QuantType.QUInt8,
                **shared,
            )
    if not is_quantized(read_model(path)):
        raise ModelError("ONNX Runtime's quantizer finds no weights that it can quantize")


@contextmanager
def _in_onnx_runtime() -> Iterator[None]:
    """The quantizer logs advice on two loggers, and its errors share no base class."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    onnxruntime.set_default_logger_severity(_ERRORS)
    try:
        with np.errstate(all="ignore"):  # It divides by a mask's infinite range.
            yield
    except Exception as error:
        check_memory(error)
        raise ModelError(
            f"ONNX Runtime's quantizer fails on this model ({brief(error)})"
        ) from error
    finally:
        logging.disable(before)
        onnxruntime.set_default_logger_severity(_WARNINGS)
