"""N-MNIST for Speck: our conversion, without training and with it, beside sinabs' `from_model`."""

from __future__ import annotations

import sys
import time
import warnings
from pathlib import Path

import click
import numpy as np
import onnx
import torch
from common import data_option, models_option, work_option
from torch import nn

import na_compiler as na
from na_compiler.torch import train

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from speck_in_sinabs import import_sinabs

_SHAPE, _FRAMES, _SCALES = (2, 34, 34), 150, (3, 5, 10, 20, 30)


def _in_torch(source: Path) -> nn.Sequential:
    """The source with sum pools, as Speck has them."""
    model, layers, pooled = onnx.load(source), list[nn.Module](), 1
    weights = {t.name: torch.tensor(onnx.numpy_helper.to_array(t)) for t in model.graph.initializer}
    for node in model.graph.node:
        given = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        if node.op_type in ("Conv", "Gemm"):
            w = weights[node.input[1]]
            layer: nn.Module = nn.Linear(w.shape[1], len(w), bias=False)
            if node.op_type == "Conv":
                stride, pad = given.get("strides", [1])[0], given.get("pads", [0])[0]
                layer = nn.Conv2d(w.shape[1], len(w), w.shape[2], stride, pad, bias=False)
            layer.weight, pooled = nn.Parameter(w / pooled), 1
        elif node.op_type == "AveragePool":
            pooled = given["kernel_shape"][0] ** 2
            layer = nn.AvgPool2d(given["kernel_shape"], divisor_override=1)
        else:
            layer = nn.ReLU() if node.op_type == "Relu" else nn.Flatten()
        layers.append(layer)
    return nn.Sequential(*layers)


@torch.no_grad()
def _scaled(model: nn.Sequential, counts: torch.Tensor, spikes: float) -> nn.Sequential:
    """Each layer's 99th percentile becomes so many spikes."""
    for layer in model:
        if hasattr(layer, "weight"):
            y = layer(counts)
            layer.weight *= spikes / y[y > 0].quantile(0.99)
        counts = layer(counts)
    return model


@torch.no_grad()
def _in_sinabs(model: nn.Sequential, data: na.Data) -> tuple[float, float]:
    """The top-1, and the synaptic operations for a recording."""
    snn = import_sinabs().from_model(model, add_spiking_output=True, num_timesteps=_FRAMES)
    work: list[float] = []

    def count(layer: nn.Module, inputs: tuple[torch.Tensor]) -> None:
        ones = {"weight": torch.ones_like(layer.weight)}
        hook, layer._forward_pre_hooks = layer._forward_pre_hooks, {}
        work.append(float(torch.func.functional_call(layer, ones, inputs[0].sum(0)[None]).sum()))
        layer._forward_pre_hooks = hook

    for layer in (x for x in snn.spiking_model.modules() if isinstance(x, (nn.Conv2d, nn.Linear))):
        layer.register_forward_pre_hook(count)
    frames, guesses = data.frames(_SHAPE, _FRAMES), []
    while batch := [each for _, each in zip(range(25), frames, strict=False)]:
        snn.reset_states()
        spikes = snn(torch.from_numpy(np.concatenate(batch))).unflatten(0, (len(batch), -1))
        guesses += spikes.sum(1).argmax(1).tolist()
    return float(np.mean(guesses == data.arrays(_SHAPE)[1])), sum(work) / len(guesses)


def _show(name: str, accuracy: float, work: float) -> None:
    print(f"{name}: {accuracy:.1%}, {work / 1e6:.2f} M synaptic operations", flush=True)


@click.command(help=__doc__)
@data_option
@models_option
@work_option
def main(data: Path, models: Path, work: Path) -> None:
    warnings.simplefilter("ignore")
    source, fitted = models / "nmnist-float.onnx", data / "nmnist-train.npz"
    test, trained = na.Data(data / "nmnist-test.npz"), work / "nmnist-for-speck.onnx"
    if not trained.exists():
        work.mkdir(exist_ok=True)
        start = time.process_time()
        train(source, fitted, trained, chip="speck")
        print(f"trained in {(time.process_time() - start) / 60:.1f} core-minutes")
    print(f"the source: {na.evaluate(source, test)['accuracy']['ann']:.1%}")
    _show("sinabs as it comes", *_in_sinabs(_in_torch(source), test))
    counts = torch.from_numpy(na.Data(fitted).batch(_SHAPE, 100))
    for spikes in _SCALES:
        _show(f"sinabs at {spikes}", *_in_sinabs(_scaled(_in_torch(source), counts, spikes), test))
    for name, snn, steps in (
        ("calibrated", na.compile(source, chip="speck", calibrate=fitted), [_FRAMES]),
        ("trained", na.compile(trained), [50, _FRAMES, 300]),
    ):
        result = na.evaluate(snn, test, steps)
        for key, cost in result["cost"].items():
            _show(f"{name}, T = {key}", result["accuracy"][key], cost["synaptic_operations"])


if __name__ == "__main__":
    main()
