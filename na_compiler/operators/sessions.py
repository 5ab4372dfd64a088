"""Opening ONNX Runtime sessions, on the device that was asked for and no other."""

from __future__ import annotations

import contextlib
import functools
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
import onnxruntime as ort
from onnx import helper, numpy_helper

from na_compiler.errors import Error, ModelError, OptionError, brief, check_memory
from na_compiler.graphs.modelfile import external_tensor
from na_compiler.graphs.oplist import Op, Port, free_inputs, make_model
from na_compiler.spiking.neurons import functions_for

_CUDA = "CUDAExecutionProvider"
_INSTALL_CUDA = (
    "run `pip uninstall -y onnxruntime onnxruntime-gpu`, since the two share their files, and then "
    '`pip install "onnxruntime-gpu[cuda,cudnn]"`; or use --device cpu'
)
_INTEGER = re.compile("QLinear|QGemm|Integer|DynamicQuantize")
_LARGE_BYTES = 2**16


@dataclass(frozen=True)
class Device:
    kind: str = "cpu"
    index: int = 0

    @staticmethod
    def parse(text: str) -> Device:
        match = re.fullmatch(r"cpu|cuda(?::(\d+))?", text)
        if not match:
            raise OptionError(f"device '{text}' is unknown; use cpu, cuda or cuda:N")
        return Device(text.partition(":")[0], int(match[1] or 0))

    def for_engine(self, engine: str) -> Device:
        """Returns this device, after checking that it exists and that the engine can run on it."""
        if self.kind != "cpu" and engine in ("numpy", "event"):
            raise OptionError(f"the {engine} engine runs on the CPU only; use --engine ort")
        self.providers()
        return self

    def providers(self) -> list[Any]:
        if self.kind == "cpu":
            return ["CPUExecutionProvider"]
        if _CUDA not in ort.get_available_providers():
            raise Error(f"this ONNX Runtime has no CUDA support; {_INSTALL_CUDA}")
        _load_cuda_libraries()
        # TF32 keeps 10 bits of a weight, which is enough to flip spikes.
        return [(_CUDA, {"device_id": self.index, "use_tf32": 0}), "CPUExecutionProvider"]


CPU = Device()


@functools.cache
def _load_cuda_libraries() -> None:
    """Load the CUDA libraries that pip installed. ONNX Runtime does not look for them by itself."""
    with contextlib.redirect_stdout(io.StringIO()):
        ort.preload_dlls()


def open_model(
    model: onnx.ModelProto,
    weights: Mapping[str, np.ndarray],
    *,
    threads: int = 1,
    device: Device = CPU,
    arena: bool = True,
    as_written: bool = False,
    stock: bool = False,
) -> ort.InferenceSession:
    """A session of `model`, which gains `weights` as its initializers.

    An arena keeps a session's working memory between runs, which many small sessions cannot afford.
    `as_written` turns off all optimisation that can be turned off, and `stock` turns off none.
    """
    options = ort.SessionOptions()
    options.enable_cpu_mem_arena = arena
    options.intra_op_num_threads = threads
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # Without this, products of 8-bit integers overflow on a CPU with AVX2 alone.
    options.add_session_config_entry("session.x64quantprecision", "1")
    # Fusing quantizers with the layers between them would round float weights to 8 bits.
    options.add_session_config_entry("session.disable_quant_qdq", "0" if stock else "1")
    weights = _with_own_integers(model.graph, weights)
    if as_written:
        integer = any(_INTEGER.search(node.op_type) for node in model.graph.node)
        levels = ort.GraphOptimizationLevel
        options.graph_optimization_level = (
            levels.ORT_ENABLE_EXTENDED if integer else levels.ORT_DISABLE_ALL
        )
    large = {}
    for name, array in weights.items():
        if array.nbytes < _LARGE_BYTES or array.dtype != np.float32:
            model.graph.initializer.append(numpy_helper.from_array(array, name))
        else:  # Handed over beside the graph, which may not pass 2 GB.
            kind = helper.np_dtype_to_tensor_dtype(array.dtype)
            model.graph.initializer.append(external_tensor(name, kind, array.shape, location="-"))
            large[name] = ort.OrtValue.ortvalue_from_numpy(np.ascontiguousarray(array))
    if large:
        options.add_external_initializers(list(large), list(large.values()))
    providers = device.providers()
    try:
        session = ort.InferenceSession(
            model.SerializeToString(), options, providers=providers, enable_fallback=False
        )
    except Exception as error:  # ONNX Runtime's errors share no base class.
        check_memory(error)
        if device.kind == "cuda":
            raise Error(f"CUDA did not start ({brief(error)}); {_INSTALL_CUDA}") from error
        raise ModelError(
            f"ONNX Runtime cannot load the model ({brief(error)}); "
            "upgrade onnxruntime, or export the model with an earlier opset"
        ) from error
    if device.kind == "cuda" and _CUDA not in session.get_providers():
        raise Error(f"CUDA did not start, and ONNX Runtime fell back to the CPU; {_INSTALL_CUDA}")
    session.weights = large  # Keep the weights alive, since the session does not own them.
    return session


def _with_own_integers(
    graph: onnx.GraphProto, weights: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Give each integer operator its own copy of the int8 constants that it shares with others.

    ONNX Runtime's guard against overflow rewrites such a constant once for each reader, and fails
    the second time.
    """
    owned, read = dict(weights), set[str]()
    for node in (node for node in graph.node if _INTEGER.search(node.op_type)):
        for i, name in enumerate(node.input):
            if name in read and name in weights and weights[name].dtype == np.int8:
                node.input[i] = f"{name}/copy{len(owned)}"
                owned[node.input[i]] = weights[name]
            read.add(name)
    return owned


@functools.cache
def runs_opset(opset: int) -> bool:
    """True if this ONNX Runtime takes the opset. onnx itself is often one ahead."""
    try:
        open_ops(
            [Op("Identity", ["x"], ["y"])], [Port("x", np.dtype(np.float32))], ["y"], {}, opset
        )
    except (ModelError, ValueError):  # onnx 1.22 knows no IR version for its newest opset.
        return False
    return True


def open_ops(
    ops: Sequence[Op],
    inputs: Sequence[Port],
    outputs: Sequence[str],
    constants: Mapping[str, np.ndarray],
    opset: int,
    *,
    threads: int = 1,
    device: Device = CPU,
    arena: bool = True,
) -> ort.InferenceSession:
    fed = {port.name for port in inputs}
    weights = {t: constants[t] for t in (*free_inputs(ops), *outputs) if t in constants}
    model = make_model(ops, inputs, outputs, {}, opset, functions_for(ops, opset))
    weights = {name: array for name, array in weights.items() if name not in fed}
    return open_model(model, weights, threads=threads, device=device, arena=arena)
