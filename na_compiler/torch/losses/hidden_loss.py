"""A loss that holds some hidden activations near the float model's.

The gradient of the output's loss is weak by the time it has passed many coarse quantizers. This
one enters at the end of each stage of the network, and says what every neuron there should send.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from na_compiler.torch.quantizer.adaptor import ChannelAdaptor

_LONGEST_STAGE = 8
"""The most quantizers in a row without one that this loss watches."""
_DEEP = 18
"""The number of quantizers from which the loss has its full weight."""
_ALIKE = 0.5
"""The least correlation of two models' first activations for one to count as made from the other.
"""


class Counterpart(NamedTuple):
    """The float model's counterpart of a quantizer."""

    module: nn.Module
    """The module whose output is the float activation."""
    ceiling: float | None
    """The value at which that activation saturates, as ReLU6 does, or None."""


class HiddenLoss:
    """The mean, over the chosen layers, of the squared error over the activation's mean square.

    The error is that of the quantizer's input after a ReLU, so rounding is no part of it. On
    spikes, that input is the mean current.
    """

    def __init__(
        self,
        model: nn.Module,
        teacher: nn.Module | None,
        counterparts: Mapping[ChannelAdaptor, Counterpart],
        inputs: list[Tensor],
    ) -> None:
        """No layer is chosen if the teacher is not the model that `model` was prepared from."""
        self.counterparts = dict(counterparts)
        self.depth = min(len(counterparts) / _DEEP, 1)
        """A factor on the loss's weight. A shallow network needs less, since the output's gradient
        reaches far."""
        self._currents: dict[nn.Module, Tensor] = {}
        self._wanted: dict[nn.Module, Tensor] = {}
        if not counterparts or teacher is None:
            self.counterparts = {}
            return
        with self.watching(), torch.no_grad():
            teacher(*inputs)
            sources = _sources(model, list(counterparts), inputs)
        shapes = {a: x.shape for a, x in self._currents.items()}
        alike = [a for a in sources if shapes[a] == getattr(self._wanted.get(a), "shape", None)]
        ends = stage_ends(sources, {a: _resolution(a, shape) for a, shape in shapes.items()})
        related = bool(alike) and self._correlation(alike[0]) > _ALIKE
        self.counterparts = {a: counterparts[a] for a in ends if related and a in alike}
        self._currents, self._wanted = {}, {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        """A context, for the forward passes of both models, that records the chosen activations."""
        with ExitStack() as hooks:
            for adaptor, counterpart in self.counterparts.items():

                def note(_: nn.Module, __: Any, y: Tensor, adaptor: nn.Module = adaptor) -> None:
                    self._wanted[adaptor] = y

                hooks.enter_context(counterpart.module.register_forward_hook(note))
                hooks.enter_context(
                    adaptor.register_forward_pre_hook(lambda m, x: self._currents.update({m: x[0]}))
                )
            yield

    def __call__(self) -> Tensor | float:
        """The loss for the forward passes that were just recorded."""
        errors = [_Error.apply(*self._compared(adaptor)) for adaptor in self.counterparts]
        self._currents, self._wanted = {}, {}
        return sum(errors) / max(len(errors), 1)

    def _compared(self, adaptor: ChannelAdaptor) -> tuple[Tensor, Tensor, Tensor, float | None]:
        current, wanted = self._currents[adaptor], self._wanted[adaptor]
        first, *later = current.split(len(wanted)) if len(current) > len(wanted) else [current]
        scale = (adaptor.scale / (1 + len(later))).to(current.dtype)
        return sum(later, first), scale, wanted, self.counterparts[adaptor].ceiling

    def _correlation(self, adaptor: ChannelAdaptor) -> float:
        current, scale, wanted, _ = self._compared(adaptor)
        pair = ((current.detach() * scale).relu(), wanted.float())
        return float(torch.cosine_similarity(*((x - x.mean(0)).flatten() for x in pair), 0))


class _Error(torch.autograd.Function):
    """|clip(current * scale, 0, ceiling) - wanted|^2 / |wanted|^2, in few passes over memory."""

    @staticmethod
    def forward(
        ctx: Any, current: Tensor, scale: Tensor, wanted: Tensor, ceiling: float | None
    ) -> Tensor:
        ours = (current * scale).clamp_(0, ceiling)
        gap = ours - wanted
        size = torch.linalg.vector_norm(wanted).float().square()
        # A layer that is silent for a whole batch says nothing of its scale.
        weight, ctx.ceiling = torch.where(size > 0, 1 / size, 0), ceiling or torch.inf
        ctx.save_for_backward(ours, gap, 2 * weight * scale)
        return torch.linalg.vector_norm(gap).float().square() * weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        ours, gap, slope = ctx.saved_tensors
        if ctx.ceiling < torch.inf:
            inside = torch.ops.aten.hardtanh_backward(gap, ours, 0, ctx.ceiling)
        else:
            inside = torch.ops.aten.threshold_backward(gap, ours, 0)
        return inside.mul_((grad * slope).to(gap.dtype)), None, None, None


def stage_ends(sources: Mapping[Any, set[Any]], resolutions: Mapping[Any, Any]) -> list[Any]:
    """The layers that feed one of another resolution or none at all, and some between those.

    `sources` gives, in data-flow order, the layers that feed each layer.
    """
    depths: dict[Any, int] = {}
    ends = []
    for layer, feeding in sources.items():
        depth = 1 + max((depths[source] for source in feeding), default=0)
        following = {resolutions[other] for other in sources if layer in sources[other]}
        is_end = following != {resolutions[layer]} or depth >= _LONGEST_STAGE
        depths[layer] = 0 if is_end else depth
        ends += [layer] if is_end else []
    return ends


def _resolution(adaptor: ChannelAdaptor, shape: torch.Size) -> list[int] | tuple[int, ...]:
    """The sizes of the axes that are neither the batch nor the channels."""
    per_channel = (1,) * (len(shape) - adaptor.scale.ndim) + adaptor.scale.shape
    return tuple(size for size, n in zip(shape[1:], per_channel[1:], strict=True) if n == 1 < size)


def _sources(
    model: nn.Module, adaptors: list[ChannelAdaptor], inputs: list[Tensor]
) -> dict[ChannelAdaptor, set[ChannelAdaptor]]:
    """For each quantizer, in the order in which they run, the quantizers that feed it.

    They are read off autograd's graph, which any module has.
    """
    makers: dict[Any, ChannelAdaptor] = {}
    sources: dict[ChannelAdaptor, set[ChannelAdaptor]] = {}

    def note(adaptor: ChannelAdaptor, given: tuple[Tensor, ...], output: Tensor) -> None:
        pending, seen = [given[0].grad_fn], set()
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                seen.add(node)
                pending += [] if node in makers else [edge[0] for edge in node.next_functions]
        sources[adaptor] = {makers[node] for node in seen if node in makers}
        makers[output.grad_fn] = adaptor

    with ExitStack() as hooks, torch.enable_grad():
        for adaptor in adaptors:
            hooks.enter_context(adaptor.register_forward_hook(note))
        model(*inputs)
    return sources
