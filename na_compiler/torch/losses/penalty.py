"""The synaptic operations for each synapse and step, as a term of the loss.

With phase coding on a microcontroller, one product adds all of a neuron's spikes. So there it is
the share of the products whose input fires at all, in the layers that skip the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from na_compiler.exports.plain_c.program import BLOCK
from na_compiler.torch.quantizer.adaptor import CountingAdaptor, NoiseAdaptor

_FIRST_LEVEL = 1.02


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

    def __init__(self, in_c: bool) -> None:
        super().__init__()
        self.in_c = in_c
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
        if self.in_c:
            is_conv = name.startswith("conv")
            outputs, is_depthwise = y.shape[1 if is_conv else -1], is_conv and weight.shape[1] == 1
            products *= 0 if is_depthwise else math.ceil(outputs / BLOCK) * BLOCK / outputs
        if x.requires_grad and self.spikes:
            slopes = torch.autograd.grad(x.sum(), self.spikes, retain_graph=True, allow_unused=True)
            for i in (read := [i for i, slope in enumerate(slopes) if slope is not None]):
                self.operations[i] += self.spikes[i].numel() * products / x.numel()
            self.synapses += products * bool(read)
        return y.detach()


class SpikePenalty:
    def __init__(
        self,
        model: nn.Module,
        adaptors: Sequence[NoiseAdaptor],
        inputs: list[Tensor],
        in_c: bool = False,
    ) -> None:
        found, self.adaptors, self.in_c = _Synapses(in_c), adaptors, in_c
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
            step = adaptor.step.detach()
            if self.in_c:  # Only a neuron at its first level can be silenced by a small change.
                rate = output.clamp(max=_FIRST_LEVEL * float(step)).mean(dtype=torch.float32) / step
            elif isinstance(adaptor, CountingAdaptor):  # The spikes of a whole recording.
                rate = output.mean(dtype=torch.float32) * (adaptor._timesteps or 1) / step
            else:
                rate = output.mean(dtype=torch.float32) / (step * adaptor.levels)
            terms.append(rate * self.weights[len(terms)])

        with _hooked(self.adaptors, note):
            yield terms
