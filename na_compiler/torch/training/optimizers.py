"""SGD, and orthogonalised steps for convolutions beside SGD or Adam.

Those are Muon's (Keller Jordan and others, 2024), whose iteration and coefficients they use.
PyTorch's own Muon takes matrices only.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from na_compiler.recipe import Recipe

_MOMENTUM, _FAST_MOMENTUM = 0.9, 0.7
_RATES = {"sgd": (1.0, 1.0, 0.0), "muon": (3.0, 3.0, 0.25), "muon-adam": (0.15, 0.3, 1.0)}
_RATES["adam"] = (0.15, 0.3, 0.0)
"""The learning rates of matrices, vectors and filters, as multiples of the recipe's."""
_ADAM_RATE = 0.5
"""In the default recipe, the multiple for a tensor whose elements are about 1 in size."""
_FEWEST_FILTERS = 16
"""In the default recipe, a convolution with fewer filters goes to Adam. It is usually an output
layer, whose norm must be free to change."""


def optimizer_for(model: nn.Module, recipe: Recipe, bf16: bool = False) -> torch.optim.Optimizer:
    """Each group's `rate` is its multiple of the scheduled learning rate.

    With `bf16`, Muon orthogonalises in that precision, which is all that a direction needs.
    """
    fast = recipe.optimizer in ("muon-adam", "adam")
    groups = (_relative_groups if fast and not recipe.plain else _plain_groups)(model, recipe)
    if fast:
        optimizer = torch.optim.AdamW(groups, recipe.lr, betas=(0.8, 0.99))
    else:
        optimizer = torch.optim.SGD(groups, recipe.lr, momentum=_MOMENTUM, nesterov=True)
    optimizer.register_step_pre_hook(functools.partial(_muon_step, fast, bf16))
    return optimizer


def _plain_groups(model: nn.Module, recipe: Recipe) -> list[dict[str, Any]]:
    groups: list[dict[str, Any]] = [{"params": [], "rate": r} for r in _RATES[recipe.optimizer]]
    weights, vectors, filters = groups
    weights["weight_decay"], vectors["weight_decay"] = recipe.weight_decay, 0
    for p in model.parameters():
        if p.requires_grad:
            # Muon keeps a tensor's norm, so one of zeros would stay that.
            uses_muon = filters["rate"] and p.ndim > 2 and bool(p.any())
            (filters if uses_muon else weights if p.ndim > 1 else vectors)["params"].append(p)
    return groups


def _relative_groups(model: nn.Module, recipe: Recipe) -> list[dict[str, Any]]:
    """The default recipe's parameter groups, in which each tensor's rate follows its magnitude.

    Adam's steps do not depend on a tensor's magnitude, and a pretrained model's tensors may have
    any. A bias may well be zero, so it moves as fast as the largest tensor of its module.
    """
    groups: dict[tuple[float, bool], dict[str, Any]] = {}
    filters, seen = [], set[Tensor]()
    for module in model.modules():
        # A tied weight belongs to several modules, and must be stepped only once.
        own = [p for p in module.parameters(recurse=False) if p.requires_grad and p not in seen]
        seen.update(own)
        sizes = [float(p.detach().abs().median()) for p in own]
        for p, size in zip(own, sizes, strict=True):
            if p.ndim > 2 and size and len(p) >= _FEWEST_FILTERS and recipe.optimizer != "adam":
                filters.append(p)
                continue
            size = (size if p.ndim > 1 else max(sizes)) or 0.1
            # Rounded to a power of two, so that tensors share groups and any CPU finds the same.
            rate = _ADAM_RATE * 2.0 ** round(math.log2(size))
            decay = recipe.weight_decay if p.ndim > 1 else 0
            group = {"params": [], "rate": rate, "weight_decay": decay}
            groups.setdefault((rate, p.ndim > 1), group)["params"].append(p)
    return [*groups.values(), {"params": filters, "rate": 1.0}]


@torch.no_grad()
def _muon_step(fast: bool, bf16: bool, optimizer: torch.optim.Optimizer, *_: Any) -> None:
    """One step of Muon: move each tensor of the last group by a share of its norm, and keep that
    norm.

    The `fast` variant has less momentum and fewer iterations. Those leave weak directions short,
    and the step is not stretched to make up for them.
    """
    group, memory = optimizer.param_groups[-1], _FAST_MOMENTUM if fast else _MOMENTUM
    for weight in group["params"]:
        if (grad := weight.grad) is None:
            continue
        weight.grad = None  # So that the optimizer itself passes over it.
        momentum = optimizer.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
        ahead = grad.add_(momentum.mul_(memory).add_(grad), alpha=memory)
        # The order of a filter's elements does not matter here, so they are taken as they lie.
        order = [0, *sorted(range(1, weight.ndim), key=lambda axis: -weight.stride(axis))]
        matrix, laid_out = ahead.permute(order).flatten(1), weight.permute(order)
        direction = orthogonalised(matrix.bfloat16() if bf16 else matrix, 3 if fast else 5)
        direction, norm = direction.to(weight.dtype), weight.norm()
        length = math.sqrt(len(weight)) if fast else direction.norm().clamp_min(1e-12)
        size = group["lr"] * norm / length
        laid_out.addcmul_(direction.reshape(laid_out.shape), size, value=-1)
        weight.mul_(norm / weight.norm().clamp_min(1e-12))


def orthogonalised(matrix: Tensor, count: int = 5) -> Tensor:
    """The matrix with its singular values brought near 1, by `count` Newton-Schulz iterations.

    Each iteration multiplies from the left by a polynomial of the small Gram matrix. For a wide
    matrix it is cheaper to iterate on the Gram matrix alone, and apply the product of the factors
    afterwards. Rounding errors grow that way, so the Gram matrix is made afresh for the last three.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T, count).T.contiguous()
    x = _unit(matrix)
    for iterations in filter(None, (count - 3, 3) if x.shape[1] >= 2 * len(x) else (1,) * count):
        gram, product = x @ x.T, None
        for left in reversed(range(iterations)):
            factor = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
            factor.diagonal().add_(3.4445)
            product = factor if product is None else factor @ product
            gram = factor @ gram @ factor if left else gram
        x = product @ x
    return x


def _unit(x: Tensor) -> Tensor:
    return x / x.norm().clamp_min(1e-12)
