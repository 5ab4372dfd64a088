"""From a float PyTorch model to one that is ready to fine-tune."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn import functional as F

from na_compiler.choices import MAXPOOLS, check_choice
from na_compiler.errors import ModelError, brief, warn
from na_compiler.recipe import RECIPES
from na_compiler.torch.from_module.exporting import Batch, as_arguments
from na_compiler.torch.from_module.traced_steps import (
    refusing_hidden_relus,
    set_channel_steps,
    set_layer_steps,
)
from na_compiler.torch.from_onnx.operators import LAYERS
from na_compiler.torch.losses.hidden_loss import Counterpart
from na_compiler.torch.quantizer.adaptor import ChannelAdaptor, NoiseAdaptor

_RELUS = (F.relu, F.relu_, F.relu6, torch.relu, torch.relu_, "relu", "relu_")
_CLAMPS = (
    torch.clamp,
    torch.clamp_,
    torch.clip,
    torch.clip_,
    torch.clamp_min,
    F.hardtanh,
    F.hardtanh_,
    "clamp",
    "clamp_",
    "clip",
    "clip_",
    "clamp_min",
    "clamp_min_",
)
_POOL_FIELDS = ("kernel_size", "stride", "padding", "dilation", "ceil_mode", "return_indices")
_MAX_POOLS = {
    getattr(owner, f"max_pool{rank}d"): rank for owner in (F, torch) for rank in (1, 2, 3)
}
_ADAPTIVE = {getattr(F, f"adaptive_max_pool{rank}d"): rank for rank in (1, 2, 3)}


def prepare(
    model: nn.Module,
    calibration_batch: Batch,
    levels: int = 2,
    *,
    noise: str | None = "uniform",
    amplitude: float = 1.0,
    maxpool: str = "avg",
    recipe: str = "default",
) -> nn.Module:
    """A copy of `model` in which each use of a ReLU is a NoiseAdaptor, and max-pools average.

    Each step is set on `calibration_batch` to the one closest to the float activation. In the
    default `recipe`, the weights around a quantizer are then rescaled so that this step suits each
    of its channels, and each shortcut gets a learned weight for each channel.
    """
    check_choice("maxpool", maxpool, MAXPOOLS)
    check_choice("recipe", recipe, RECIPES)
    per_channel = recipe == "default"
    NoiseAdaptor(levels, 1.0, noise, amplitude)  # Checks the arguments before any work is done.
    batch = as_arguments(model, calibration_batch)
    kind = ChannelAdaptor if per_channel else NoiseAdaptor
    traced, ceilings = _replace_relus(
        model, len(batch), lambda _: kind(levels, 1.0, noise, amplitude).to(batch[0].device)
    )
    # In training, BatchNorm will undo what the swap of the pools does to the activations' sizes.
    swaps_last = per_channel and any("BatchNorm" in type(m).__name__ for m in traced.modules())
    if maxpool == "avg" and not swaps_last:
        _replace_pools(traced)
    with refusing_hidden_relus(traced), torch.no_grad():
        (set_channel_steps if per_channel else set_layer_steps)(traced.eval(), batch, ceilings)
    if maxpool == "avg" and swaps_last:
        _replace_pools(traced)
    if not any(isinstance(module, NoiseAdaptor) for module in traced.modules()):
        raise ModelError(f"{type(model).__name__}: has no ReLU to replace; use ReLU activations")
    return traced.train()


def with_counterparts(
    teacher: nn.Module, model: nn.Module
) -> tuple[nn.Module, dict[ChannelAdaptor, Counterpart]]:
    """The teacher with a module for each use of a ReLU, and which quantizer took the place of each.

    They are matched by the names that tracing gives. A teacher that cannot be traced has none.
    """
    adaptors = {name: m for name, m in model.named_children() if isinstance(m, ChannelAdaptor)}
    if adaptors:
        try:
            traced, ceilings = _replace_relus(
                teacher, 1, lambda top: nn.ReLU() if top == torch.inf else nn.Hardtanh(0, top)
            )
            return traced, {
                adaptors[name]: Counterpart(
                    relu, None if ceilings[relu] == torch.inf else ceilings[relu]
                )
                for name, relu in traced.named_children()
                if name in adaptors and relu in ceilings
            }
        except ModelError as error:
            warn(f"only the teacher's outputs are followed, and not its hidden layers: {error}")
    return teacher, {}


def _replace_relus(
    model: nn.Module, inputs: int, make: Callable[[float], nn.Module]
) -> tuple[fx.GraphModule, dict[nn.Module, float]]:
    """A traced copy with `make(ceiling)` for each use of a ReLU, and those modules' ceilings."""
    traced, ceilings = _trace(model, inputs), {}
    for node in list(traced.graph.nodes):
        module = traced.get_submodule(node.target) if node.op == "call_module" else None
        if (ceiling := _ceiling(node, module)) is not None:
            ceilings[replacement := make(ceiling)] = ceiling
            _swap(traced, node, replacement, "quantizer", _in_place(node, module))
    for name, module in list(traced.named_modules()):
        called = any(n.op == "call_module" and n.target == name for n in traced.graph.nodes)
        if isinstance(module, (nn.ReLU, nn.Hardtanh)) and not called:
            traced.delete_submodule(name)
    traced.recompile()
    return traced, ceilings


def _replace_pools(traced: fx.GraphModule) -> None:
    for node in list(traced.graph.nodes):
        module = traced.get_submodule(node.target) if node.op == "call_module" else None
        if (pool := _average_pool(node, module)) is not None:
            _swap(traced, node, pool, "average", in_place=False)
    traced.recompile()


class _Tracer(fx.Tracer):
    proxy_buffer_attributes = True

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return isinstance(module, NoiseAdaptor) or super().is_leaf_module(module, name)


def _trace(model: nn.Module, inputs: int) -> fx.GraphModule:
    """Trace in both modes, since a branch on `self.training` would be frozen into the graph."""
    model, name = copy.deepcopy(model), type(model).__name__
    if _Tracer().is_leaf_module(model, ""):
        model = nn.Sequential(model)
    optional = list(inspect.signature(model.forward).parameters.values())[inputs:]
    defaults = {p.name: p.default for p in optional if p.default is not p.empty}
    try:
        evaluating, training = (
            _Tracer().trace(model.train(mode), defaults) for mode in (False, True)
        )
    except Exception as error:  # Whatever the model's own code raises when it meets a proxy.
        raise ModelError(
            f"{name}: torch.fx cannot trace it ({brief(error)}), "
            "so its ReLUs cannot all be reached; "
            "put NoiseAdaptor in by hand, or export it to ONNX and use `na-compile train`"
        ) from error
    if [n.target for n in evaluating.nodes if n.op != "get_attr"] != [
        n.target for n in training.nodes if n.op != "get_attr"
    ]:
        raise ModelError(
            f"{name}: takes another path in training than in evaluation, which tracing would "
            "freeze; move that choice into a module, or put NoiseAdaptor in by hand"
        )
    traced = fx.GraphModule(model, evaluating, name)
    for node in list(evaluating.nodes):
        if node.op == "call_function" and (dropout := _DROPOUTS.get(node.target)):
            rate = node.kwargs.get("p", node.args[1] if len(node.args) > 1 else 0.5)
            _swap(traced, node, dropout(rate), "dropout", in_place=False)
    return traced


_DROPOUTS: dict[Any, Callable[[float], nn.Module]] = {
    F.dropout: nn.Dropout,
    F.dropout1d: nn.Dropout1d,
    F.dropout2d: nn.Dropout2d,
    F.dropout3d: nn.Dropout3d,
    F.alpha_dropout: nn.AlphaDropout,
}


def _ceiling(node: fx.Node, module: nn.Module | None) -> float | None:
    """The value at which the node saturates, if it is a ReLU or a clamp, and otherwise None."""
    if isinstance(module, nn.Hardtanh):
        return module.max_val if module.min_val == 0 else None
    if module is not None or node.op not in ("call_function", "call_method"):
        return torch.inf if isinstance(module, nn.ReLU) else None
    if node.target in _RELUS:
        return 6.0 if node.target is F.relu6 else torch.inf
    if node.target in _CLAMPS and _follows_weights(node):
        bounds = dict(zip(("min", "max"), node.args[1:], strict=False))
        bounds |= {key.removesuffix("_val"): value for key, value in node.kwargs.items()}
        low, high = bounds.get("min"), bounds.get("max") or torch.inf
        return (
            high
            if isinstance(low, (int, float)) and low == 0 and isinstance(high, (int, float))
            else None
        )
    return None


def _follows_weights(node: fx.Node) -> bool:
    """True if a layer comes before `node`. A clamp of the input is no activation."""
    seen, pending = set(), list(node.all_input_nodes)
    while pending:
        earlier = pending.pop()
        if earlier.op in ("call_module", "get_attr"):
            return True
        pending += [n for n in earlier.all_input_nodes if n not in seen]
        seen.update(earlier.all_input_nodes)
    return False


def _in_place(node: fx.Node, module: nn.Module | None) -> bool:
    name = getattr(node.target, "__name__", node.target) if module is None else ""
    return bool(
        getattr(module, "inplace", False) or node.kwargs.get("inplace") or name.endswith("_")
    )


def _swap(
    traced: fx.GraphModule, node: fx.Node, module: nn.Module, suffix: str, in_place: bool
) -> None:
    name, x = f"{node.name}_{suffix}", node.args[0] if node.args else node.kwargs["input"]
    traced.add_submodule(name, module)
    with traced.graph.inserting_after(node):
        new = traced.graph.call_module(name, (x,))
    node.replace_all_uses_with(new)
    traced.graph.erase_node(node)
    if in_place:  # Whatever reads the input afterwards was reading the result.
        order = {n: i for i, n in enumerate(traced.graph.nodes)}
        x.replace_all_uses_with(new, delete_user_cb=lambda user: order[user] > order[new])


class _DilatedAveragePool(nn.Module):
    def __init__(self, attrs: dict[str, Any]) -> None:
        super().__init__()
        self.attrs = attrs

    def forward(self, x: Tensor) -> Tensor:
        return LAYERS["AveragePool"](self.attrs, x)


def _average_pool(node: fx.Node, module: nn.Module | None) -> nn.Module | None:
    kind = type(module).__name__
    target = node.target if node.op == "call_function" else None
    if kind.startswith("AdaptiveMaxPool") or target in _ADAPTIVE:
        size = (
            module.output_size
            if module
            else node.kwargs.get(
                "output_size", node.args[-1] if len(node.args) < 3 else node.args[1]
            )
        )
        return getattr(nn, f"AdaptiveAvgPool{kind[-2] if module else _ADAPTIVE[target]}d")(size)
    if isinstance(module, (nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d)):
        rank = 1 + [
            isinstance(module, cls) for cls in (nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d)
        ].index(True)
        given = {key: getattr(module, key) for key in _POOL_FIELDS}
    elif target in _MAX_POOLS:
        rank, given = (
            _MAX_POOLS[target],
            dict(zip(_POOL_FIELDS, node.args[1:], strict=False)) | dict(node.kwargs),
        )
    else:
        return None
    if given.get("return_indices") or any(isinstance(value, fx.Node) for value in given.values()):
        raise ModelError(
            f"max-pool '{node.name}' returns indices or has a computed window, "
            "so it has no average; "
            "replace it by hand, or pass maxpool='max'"
        )

    def sizes(key: str, default: Any) -> list[int]:
        size = given.get(key) or default
        return [size] * rank if isinstance(size, int) else list(size)

    kernel = sizes("kernel_size", None)
    stride, padding, dilation = sizes("stride", kernel), sizes("padding", 0), sizes("dilation", 1)
    ceil = bool(given.get("ceil_mode"))
    if set(dilation) == {1}:
        return getattr(nn, f"AvgPool{rank}d")(
            tuple(kernel), tuple(stride), tuple(padding), ceil, False
        )
    return _DilatedAveragePool(
        {
            "kernel_shape": kernel,
            "strides": stride,
            "pads": padding * 2,
            "dilations": dilation,
            "ceil_mode": ceil,
        }
    )
