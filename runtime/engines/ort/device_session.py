"""A list of ops as an ONNX Runtime session whose values stay on the device between calls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import onnxruntime as ort

from na_compiler.errors import blaming_the_data
from na_compiler.graphs.oplist import Arrays, Op, Port, free_inputs, needed
from na_compiler.operators.probe import Probe
from na_compiler.operators.sessions import CPU, Device, open_ops

Values = dict[str, ort.OrtValue]


def to_device(arrays: Mapping[str, np.ndarray], device: Device) -> Values:
    return {
        name: ort.OrtValue.ortvalue_from_numpy(np.asarray(x, order="C"), device.kind, device.index)
        for name, x in arrays.items()
    }


class BoundSession:
    """A session that computes `outputs`. A tensor in `fed` is an input even if a constant has its
    name."""

    def __init__(
        self,
        ops: Sequence[Op],
        outputs: Sequence[str],
        constants: Arrays,
        opset: int,
        probe: Probe,
        *,
        fed: Mapping[str, tuple[int, ...]] | None = None,
        threads: int = 1,
        device: Device = CPU,
    ) -> None:
        ops, fed = needed(ops, outputs), fed or {}
        written = {name for op in ops for name in op.outputs}
        self.device = device
        self.outputs = [name for name in dict.fromkeys(outputs) if name in written]
        self.copied = [name for name in outputs if name not in written]
        self.inputs = [name for name in free_inputs(ops) if name in fed or name not in constants]
        ports = []
        for name in self.inputs:
            shape = fed[name] if name in fed else probe.shapes[name]
            dtype = probe.dtypes.get(name, np.dtype(np.float32))
            # Knowing that tensors share one shape lets ONNX Runtime keep them in its own layout.
            batched = probe.regular and len(shape) > 1 and shape[0] == probe.batch
            ports.append(
                Port(name, dtype, ("batch", *shape[1:]) if batched else (None,) * len(shape))
            )
        self.session = None
        if self.outputs:
            self.session = open_ops(
                ops, ports, self.outputs, constants, opset, threads=threads, device=device
            )

    def __call__(self, values: Values) -> Values:
        results = {name: values[name] for name in self.copied}
        if self.session is None:
            return results
        binding = self.session.io_binding()
        for name in self.inputs:
            binding.bind_ortvalue_input(name, values[name])
        for name in self.outputs:
            binding.bind_output(name, self.device.kind, self.device.index)
        with blaming_the_data():
            self.session.run_with_iobinding(binding)
        return results | dict(zip(self.outputs, binding.get_outputs(), strict=True))

    def on_arrays(self, arrays: Mapping[str, np.ndarray]) -> Arrays:
        given = {name: arrays[name] for name in (*self.inputs, *self.copied)}
        results = {name: given[name] for name in self.copied}
        if self.session is None:
            return results
        with blaming_the_data():
            made = self.session.run(
                self.outputs, {t: np.asarray(given[t], order="C") for t in self.inputs}
            )
        return results | dict(zip(self.outputs, made, strict=True))
