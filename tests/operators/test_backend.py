"""ONNX's own node tests, through every NumPy and PyTorch kernel."""

import warnings

import numpy as np
import onnx
import torch
from onnx.backend.test.case.node import collect_testcases

from na_compiler.graphs.oplist import Op
from na_compiler.operators.execute import evaluate, in_onnx_runtime
from na_compiler.operators.table import operator
from na_compiler.torch.from_onnx.operators import LAYERS
from na_compiler.torch.from_onnx.resizing import Resizes

NOT_IN_TRAINING = ("tf_crop_and_resize_extrapolation_value", "empty_set")
"""`train` refuses the first, by its check against ONNX Runtime. The second has no gradient."""
AS_ONNX_RUNTIME = (
    "dilations_large_count_include_pad_is_1_ceil_mode_is_True",
    "downsample_scales_linear_align_corners",
    "downsample_scales_cubic_align_corners",
)
"""Here ONNX Runtime differs from some release's reference, and our engines must agree with it."""
NOT_RUN = ("gemm_high_rank", "e8m0")
"""Of opsets or types that ONNX Runtime lacks, so that no compiled file has them."""


def as_array(x):
    return onnx.numpy_helper.to_array(x) if isinstance(x, onnx.TensorProto) else np.asarray(x)


def cases():
    """Those of one node on tensors, in types that the compiler leaves in a graph."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = collect_testcases(None)
    for case in found:
        graph = case.model.graph
        op = Op.from_proto(graph.node[0])
        kinds = {info.type.tensor_type.elem_type for info in (*graph.input, *graph.output)}
        wide = {onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16, onnx.TensorProto.STRING, 0}
        since = (
            onnx.defs.get_schema(op.type, 18).since_version if onnx.defs.has(op.type, 18, "") else 0
        )
        if (
            len(graph.node) == 1
            and not op.domain
            and not kinds & wide
            and case.model.opset_import[0].version >= since
        ):
            inputs, outputs = case.data_sets[0]
            given = dict(
                zip((info.name for info in graph.input), map(as_array, inputs), strict=True)
            )
            yield (
                case.name,
                op,
                [given.get(name) for name in op.inputs],
                list(map(as_array, outputs)),
            )


def differs(compute, wanted):
    try:
        for got, expected in zip(compute(), wanted, strict=True):
            got = np.asarray(got)
            assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
            np.testing.assert_allclose(got.astype(float), expected.astype(float), 1e-3, 1e-4)
    except Exception as error:
        return " ".join(repr(error).split())[:200]


def in_pytorch(op, inputs):
    tensors = [x if x is None else torch.tensor(x) for x in inputs]
    if op.type == "Resize":
        return [Resizes(19)(op, tensors[0], [*inputs[1:], None, None][:3])]
    result = LAYERS[op.type](op.attrs, *tensors)
    return [result] if isinstance(result, torch.Tensor) else result


def test_every_kernel_passes_onnx_s_node_tests():
    failures, tried = {}, 0
    for name, op, inputs, wanted in cases():
        if any(word in name for word in NOT_RUN):
            continue
        if any(word in name for word in AS_ONNX_RUNTIME):
            wanted = in_onnx_runtime(op, inputs, 22)
        runs = {}
        if operator(op.type).kernel and len(op.outputs) == 1:
            runs["numpy"] = lambda op=op, inputs=inputs: evaluate(op, inputs, 22)
        trains = (op.type in LAYERS or op.type == "Resize") and wanted[0].dtype == np.float32
        whole = len(op.outputs) == 1 or op.type == "Split"
        if trains and whole and not any(word in name for word in NOT_IN_TRAINING):
            runs["pytorch"] = lambda op=op, inputs=inputs: in_pytorch(op, inputs)
        tried += len(runs)
        failures |= {
            f"{name} in {k}": why for k, run in runs.items() if (why := differs(run, wanted))
        }
    assert tried > 600
    assert not failures, "\n".join(f"{name}: {why}" for name, why in failures.items())
