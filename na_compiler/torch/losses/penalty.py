"""The synaptic operations for each synapse and step, as a term of the loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from na_compiler.torch.quantizer.adaptor import NoiseAdaptor


@contextmanager
def _hooked(adaptors: Sequence[NoiseAdaptor], hook: Callable[..., Tensor | None]) -> Iterator[None]:
    handles = [adaptor.register_forward_hook(hook) for adaptor in adaptors]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


class _Synapses(TorchFunctionMode):
    """Notes which quantizers' outputs each layer of weights reads, by following gradients."""

    def __init__(self) -> None:
        super().__init__()
        self.spikes: list[Tensor] = []
        self.operations: list[float] = []
        """For each such quantizer, the additions that its layer of neurons would cause if all
        fired."""
        self.synapses = 0.0

    def note(self, adaptor: NoiseAdaptor, inputs: Any, output: Tensor) -> Tensor:
        self.spikes.append(output.detach().requires_grad_())
        self.operations.append(0)
        return self.spikes[-1].clone()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        y, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "").strip("_")
        if not (name.startswith("conv") or name in ("linear", "matmul", "mm", "bmm")):
            return y
        x, weight = args[:2]
        products = y.numel() * (weight[0].numel() if name.startswith("conv") else x.shape[-1])
        products = x.numel() * weight[0].numel() if "transpose" in name else products
        if x.requires_grad and self.spikes:
            slopes = torch.autograd.grad(x.sum(), self.spikes, retain_graph=True, allow_unused=True)
            for i in (read := [i for i, slope in enumerate(slopes) if slope is not None]):
                self.operations[i] += self.spikes[i].numel() * products / x.numel()
            self.synapses += products * bool(read)
        return y.detach()


class SpikePenalty:
    def __init__(
        self, model: nn.Module, adaptors: Sequence[NoiseAdaptor], inputs: list[Tensor]
    ) -> None:
        found, self.adaptors = _Synapses(), adaptors
        if adaptors:
            with _hooked(adaptors, found.note), found:
                model(*inputs)
        self.weights = [count / max(found.synapses, 1) for count in found.operations]

    @contextmanager
    def watching(self) -> Iterator[list[Tensor]]:
        """A context for a forward pass. It yields a list that collects each layer's share of the
        penalty."""
        terms: list[Tensor] = []

        def note(adaptor: NoiseAdaptor, inputs: Any, output: Tensor) -> None:
            rate = output.mean(dtype=torch.float32) / (adaptor.step.detach() * adaptor.levels)
            terms.append(rate * self.weights[len(terms)])

        with _hooked(self.adaptors, note):
            yield terms
