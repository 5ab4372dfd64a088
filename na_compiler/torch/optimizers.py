"""SGD, and SGD with orthogonalised steps for convolutions.

The latter is Muon (Keller Jordan and others, 2024), whose iteration and coefficients it uses.
PyTorch's own Muon takes matrices only.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from na_compiler.recipe import Recipe

_MOMENTUM = 0.9
_FILTER_RATE, _OTHER_RATE = 0.25, 3.0
"""Muon's learning rates as multiples of the recipe's, so that one default serves both."""


def optimizer_for(model: nn.Module, recipe: Recipe) -> torch.optim.SGD:
    """Each group's `rate` is its multiple of the scheduled learning rate."""
    muon = recipe.optimizer == "muon"
    rate = _OTHER_RATE if muon else 1.0
    weights, vectors, filters = groups = [
        {"params": [], "rate": rate, "weight_decay": recipe.weight_decay},
        {"params": [], "rate": rate},
        {"params": [], "rate": _FILTER_RATE},
    ]
    for p in model.parameters():
        if p.requires_grad:
            # Muon keeps a tensor's norm, so one of zeros would stay that.
            turned = muon and p.ndim > 2 and bool(p.any())
            group: dict[str, Any] = filters if turned else weights if p.ndim > 1 else vectors
            group["params"].append(p)
    optimizer = torch.optim.SGD(groups, recipe.lr, momentum=_MOMENTUM, nesterov=True)
    optimizer.register_step_pre_hook(_turn_filters)
    return optimizer


@torch.no_grad()
def _turn_filters(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    """Move each tensor of the last group by a share of its norm, and keep that norm."""
    group = optimizer.param_groups[-1]
    for weight in group["params"]:
        if (grad := weight.grad) is None:
            continue
        weight.grad = None  # So that SGD passes over it.
        momentum = optimizer.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
        ahead = grad + _MOMENTUM * momentum.mul_(_MOMENTUM).add_(grad)
        direction, norm = _unit(orthogonalised(ahead.flatten(1))), weight.norm()
        weight.copy_(_unit(weight / norm - group["lr"] * direction.view(weight.shape)) * norm)


def orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T.contiguous()
    x = _unit(matrix)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x


def _unit(x: Tensor) -> Tensor:
    return x / x.norm().clamp_min(1e-12)
