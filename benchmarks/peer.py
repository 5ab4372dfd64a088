"""A compiled network rebuilt in SpikingJelly, with every advantage that we could find for it.

It gets the folded weights (so BatchNorm and thresholds are fused), channels-last memory, the first
layer computed once, a shortcut's gain fused into its addition, and inference mode.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx
import torch
from spikingjelly.activation_based import neuron
from torch.nn import functional as F

from na_compiler.graphs.modelfile import read_model
from na_compiler.graphs.oplist import Op, last_uses
from na_compiler.spiking.network import step_weights
from na_compiler.spiking.reader import read_network
from na_compiler.torch.from_onnx.operators import LAYERS

Step = tuple[Callable[..., Any], list[str], str, list[str]]


class SpikingJelly:
    def __init__(self, snn: onnx.ModelProto) -> None:
        self.network = network = read_network(read_model(snn))
        self.constants = {name: torch.tensor(array) for name, array in network.constants.items()}
        self.neurons: list[Any] = []
        self.starts: list[Any] = []
        self.sizes = {layer.name: (layer.shape or [])[1:] for layer in network.layers}
        gains = {
            op.output: op
            for op in network.step
            if op.type == "Mul" and self.constants[op.inputs[1]].numel() == 1
        }
        step = []
        for op in network.step:
            gain = next((gains[name] for name in op.inputs if name in gains), None)
            if op.type == "Add" and gain is not None:
                other = next(name for name in op.inputs if name != gain.output)
                alpha = self.constants[gain.inputs[1]].item()
                op = Op("Add", [other, gain.inputs[0]], op.outputs, {"alpha": alpha})
            step.append(op)
        read = {name for op in step for name in op.inputs}
        self.once = self._bind(network.once)
        self.step = self._bind([op for op in step if op.output in read or op.output not in gains])

    def _bind(self, ops: list[Op]) -> list[Step]:
        steps = []
        for op, spent in zip(ops, last_uses(ops), strict=True):
            inputs, function = list(op.inputs), partial(LAYERS.get(op.type, print), op.attrs)
            if op.type == "IF":
                function, inputs = neuron.IFNode(v_threshold=1.0, v_reset=None).eval(), inputs[:1]
                function.size = self.sizes[op.name]
                self.neurons.append(function)
                start = self.constants[op.inputs[1]]
                self.starts.append(start if start.numel() > 1 else start.item())
            elif op.type == "Add":
                function = partial(torch.add, **op.attrs)
            elif op.type == "Conv":
                weight, bias = (self.constants[name] for name in inputs[1:])
                weight = weight.contiguous(memory_format=torch.channels_last)
                function = partial(
                    F.conv2d,
                    weight=weight,
                    bias=bias,
                    stride=op.attrs["strides"],
                    padding=op.attrs["pads"][:2],
                )
                inputs = inputs[:1]
            elif op.type == "AveragePool":
                function = partial(
                    F.avg_pool2d,
                    kernel_size=op.attrs["kernel_shape"],
                    stride=op.attrs["strides"],
                    padding=op.attrs["pads"][:2],
                )
            steps.append(
                (function, inputs, op.output, [name for name in spent if name != op.output])
            )
        return steps

    def _run(self, steps: list[Step], values: dict[str, Any]) -> dict[str, Any]:
        for function, inputs, output, spent in steps:
            values[output] = function(*map(values.get, inputs))
            for name in spent:
                values.pop(name, None)
        return values

    @torch.inference_mode()
    def run(
        self, images: np.ndarray, timesteps: int, batch: int, multi_step: bool = False
    ) -> np.ndarray:
        """`multi_step` takes each layer through all steps at once, like the peer's "m" mode."""
        (readout,), outputs = self.network.readouts.values(), []
        weights = torch.tensor(step_weights(timesteps, self.network.skipped))
        for start in range(0, len(images), batch):
            x = torch.from_numpy(images[start : start + batch]).contiguous(
                memory_format=torch.channels_last
            )
            static = self.constants | self._run(
                self.once, self.constants | {self.network.inputs[0].name: x}
            )
            for node, potential in zip(self.neurons, self.starts, strict=True):
                node.v = (
                    potential
                    if isinstance(potential, float)
                    else potential.expand(len(x), -1, *node.size).clone(
                        memory_format=torch.channels_last
                    )
                )
            if multi_step:
                steps = [
                    (partial(_all_steps, f, len(x), timesteps) if f in self.neurons else f, *rest)
                    for f, *rest in self.step
                ]
                each = self._run(steps, static)[readout].unflatten(0, (timesteps, -1))
            else:
                each = torch.stack([self._run(self.step, dict(static))[readout] for _ in weights])
            outputs.append(torch.tensordot(weights, each, 1))
        return torch.cat(outputs).numpy()


def _all_steps(node: Any, batch: int, timesteps: int, x: torch.Tensor) -> torch.Tensor:
    currents = [x] * timesteps if len(x) == batch else x.split(batch)
    return torch.cat([node(current) for current in currents])
