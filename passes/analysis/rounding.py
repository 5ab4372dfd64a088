"""Rounding a layer's weights to a few bits, with one scale for each output channel or for all."""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError
from na_compiler.operators.entry import along
from na_compiler.passes.analysis.affine import (
    channel_axis,
    is_layer,
    per_channel,
    scale_output,
    set_input,
)
from na_compiler.passes.analysis.graph import Compilation, describe, value
from na_compiler.passes.analysis.grids import grid_units

_CLIPS = np.linspace(1, 0.3, 15, dtype=np.float32)
"""Shares of a row's largest weight at which to try clipping it."""


def largest_code(bits: int) -> int:
    return (1 << (bits - 1)) - 1


def rows_of(node: gs.Node) -> np.ndarray:
    """A plain layer's weights as [output channels, the rest]."""
    weight = node.inputs[1].values
    if node.op == "ConvTranspose":
        weight = weight.reshape(node.attrs.get("group", 1), -1, *weight.shape[1:]).swapaxes(1, 2)
        return weight.reshape(weight.shape[0] * weight.shape[1], -1)
    return weight.T if node.op == "MatMul" else weight.reshape(len(weight), -1)


def sharing_scales(c: Compilation, rows: np.ndarray) -> np.ndarray:
    """The weights, regrouped so that each row has one scale: one row with `--thresholds layer`."""
    return rows.reshape(1, -1) if c.options.thresholds == "layer" else rows


def best_clip_range(rows: np.ndarray, bits: int) -> np.ndarray:
    """For each row, the clipping range: the magnitude that the largest integer code should stand
    for."""
    top, peak = largest_code(bits), np.abs(rows).max(1, keepdims=True)
    if bits > 6:
        return peak[:, 0]
    scaled = rows / np.where(peak > 0, peak, 1) * top
    errors = [
        np.square(scaled - np.clip(np.rint(scaled / k), -top, top) * k).sum(1) for k in _CLIPS
    ]
    return peak[:, 0] * _CLIPS[np.argmin(errors, 0)]


def on_grid(rows: np.ndarray, bits: int) -> np.ndarray:
    """The rows after quantizing and dequantizing them."""
    if grid_units(rows, bits) is not None:
        return rows
    top = largest_code(bits)
    step = np.maximum(best_clip_range(rows, bits)[:, None] / top, np.float32(1e-30))
    return np.clip(np.rint(rows / step), -top, top) * step


def balanced(weight: np.ndarray) -> np.ndarray:
    """Round weights [outputs, inputs, taps...] so that their errors cancel in each kernel and row.

    Neighbouring inputs fire alike, and no rate is negative, so errors of one sign would add up. The
    idea is SQuant's (Guo et al., 2022).
    """
    exact = weight.reshape(*weight.shape[:2], -1)
    codes = np.rint(exact)
    codes += _flips(exact - codes, exact - codes)
    error = exact - codes
    need = np.where(error * error.sum((1, 2), keepdims=True) > 0, error, 0)
    need = np.where(need != 0, need + error.sum(2, keepdims=True) + np.sign(need), 0)
    rows = _flips(error.reshape(len(error), -1), need.reshape(len(need), -1))
    return (codes + rows.reshape(codes.shape)).reshape(weight.shape)


def _flips(error: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Changes of 1 that take the summed rounding error of the last axis to zero, largest errors
    first."""
    count = np.rint(error.sum(-1, keepdims=True))
    ranks = np.argsort(np.argsort(-np.sign(count) * need, kind="stable"))
    return np.sign(count) * (ranks < np.abs(count))


def kept_units(c: Compilation, name: str, layer: gs.Node, bits: int) -> np.ndarray | None:
    """The quantization step of each output channel, if the layer still has the source's quantized
    weights.

    The result broadcasts to the layer's output, and is the coarsest step that fits. `name` is the
    layer's name in the source.
    """
    if name not in c.on_grid or not is_layer(layer):
        return None
    if (units := grid_units(sharing_scales(c, rows_of(layer)), bits)) is None:
        return None
    c.on_grid[name] = True
    units = np.where(units != 0, units, np.abs(units).max() or 1)
    return along(units, channel_axis(layer), len(layer.outputs[0].shape))


def own_scale(c: Compilation, node: gs.Node, bits: int) -> np.ndarray:
    """The scale for a layer's output at which its weights use the full range of their bits."""
    if not is_layer(node):
        reach = best_clip_range(
            node.inputs[weight_index(node)].values.reshape(1, -1), bits
        ).reshape(())
    else:
        reach = along(
            best_clip_range(sharing_scales(c, rows_of(node)), bits),
            channel_axis(node),
            len(node.outputs[0].shape),
        )
    return (largest_code(bits) / np.where(reach > 0, reach, reach.max() or 1)).astype(np.float32)


def weight_index(node: gs.Node) -> int:
    found = [i for i in range(2) if value(node, i) is not None]
    if len(found) != 1 or (node.op == "Einsum" and len(node.inputs) > 2):
        raise ModelError(
            f"{describe(node)} has no one tensor of weights to round; compile without --weight-bits"
        )
    return found[0]


def round_layer(
    c: Compilation, node: gs.Node, scale: np.ndarray, bits: int, on_grid: bool = False
) -> None:
    """Quantize a layer's weights and bias, so that it gives about `scale` times its output.

    Only weights that were trained `on_grid` use the lowest integer, which has no positive twin.
    """
    top, index = largest_code(bits), weight_index(node)
    if is_layer(node) and per_channel(scale, node.outputs[0], channel_axis(node)) is not None:
        scale_output(c, node, scale)
    else:
        for i in (index, 2):
            if value(node, i) is not None:
                set_input(c, node, i, node.inputs[i].values * scale.item())
    weight = np.clip(node.inputs[index].values, -top - on_grid, top)
    if is_layer(node) and node.op != "ConvTranspose":
        weight = balanced(weight.T).T if node.op == "MatMul" else balanced(weight)
    set_input(c, node, index, np.rint(weight))
    if (bias := value(node, 2)) is not None:
        set_input(c, node, 2, np.rint(bias))


def round_alone(c: Compilation, node: gs.Node, bits: int, unit: np.ndarray | float = 1) -> None:
    """Quantize a layer's weights, and add a Mul that brings its output back to the source's
    units."""
    units, y = kept_units(c, node.name, node, bits), node.outputs[0]
    scale = own_scale(c, node, bits) if units is None else 1 / units
    bias = (
        node.inputs.pop()
        if len(node.inputs) > 2 and is_layer(node) and node.inputs[2].name
        else None
    )
    round_layer(c, node, scale, bits, units is not None)
    real = c.add("Mul", [y, c.constant(unit / scale, f"{node.name}/scale")], y, f"{node.name}/real")
    c.replace(y, real)
    if bias is not None:
        shift = along(bias.values, 1, len(y.shape)) if bias.values.ndim == 1 else bias.values
        c.replace(real, c.add("Add", [real, c.constant(shift, bias.name)], y, f"{node.name}/shift"))
