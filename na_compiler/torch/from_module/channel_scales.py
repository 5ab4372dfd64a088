"""W2 * quantize(W1 x + b)  ->  (W2 r) * quantize((W1 x + b) / r),  in a traced PyTorch model

`r` has a factor for each channel, so the quantizer's one step acts as a step for each channel.
Where no weights can take the factors, as on a shortcut, a `ChannelScale` does, and learns.
"""

from __future__ import annotations

import functools
import operator
from collections import Counter
from typing import Any

import torch
from torch import Tensor, fx, nn

from na_compiler.torch.quantizer.adaptor import ChannelAdaptor

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
_SUMS = (operator.add, torch.add)


class ChannelScale(nn.Module):
    """Multiplies each channel by a learned weight."""

    def __init__(self, scale: Tensor) -> None:
        super().__init__()
        self.shape = tuple(scale.shape)
        self.scale = nn.Parameter(scale.flatten().clone())

    def forward(self, x: Tensor) -> Tensor:
        return x * self.scale.view(self.shape).to(x.dtype)


def accept_unscaled_states(model: nn.Module) -> None:
    """Let the model load all its weights from one whose channels were not rescaled."""
    kinds = (ChannelScale, ChannelAdaptor)
    ones = {
        f"{n}.scale": torch.ones_like(m.scale)
        for n, m in model.named_children()
        if isinstance(m, kinds)
    }
    weights = [name for name, p in model.named_parameters() if p.ndim > 1]
    # The public way to add this hook makes a cycle, with which a traced module cannot be pickled.
    model._register_load_state_dict_pre_hook(functools.partial(_add_ones, ones, weights))


def _add_ones(
    ones: dict[str, Tensor], weights: list[str], state: dict[str, Any], prefix: str, *_: Any
) -> None:
    if all(prefix + name in state for name in weights):
        for name, scale in ones.items():
            state.setdefault(prefix + name, scale)


class ChannelScaler:
    def __init__(self, traced: fx.GraphModule) -> None:
        self.traced = traced
        self.shapes: dict[fx.Node, torch.Size] = {}
        """The shape of each node's output. The caller fills this in."""
        modules = [m for m in map(self._module, traced.graph.nodes) if m is not None]
        read = [
            operator.attrgetter(n.target)(traced) for n in traced.graph.find_nodes(op="get_attr")
        ]
        self._uses = Counter(map(id, [*read, *(p for m in modules for p in m.parameters())]))

    def channel_axis(self, node: fx.Node) -> int | None:
        """The channel axis of the node's output, if a layer before it shows which that is."""
        rank, module = len(self.shapes[node]), self._module(node)
        if rank == 2 or isinstance(module, nn.Linear):
            return rank - 1
        if (
            isinstance(module, (*_CONVOLUTIONS, *_NORMS))
            or "ConvTranspose" in type(module).__name__
        ):
            return 1
        if any(word in str(node.target) for word in ("permute", "transpose", "movedim", "swap")):
            return None
        before = (n for n in node.all_input_nodes if len(self.shapes.get(n, ())) == rank)
        return next(filter(None, map(self.channel_axis, before)), None)

    @torch.no_grad()
    def rescale(self, quantizer: fx.Node, ratios: Tensor, axis: int) -> None:
        """Fold `ratios` into the weights around a quantizer. Call this in the order of the data
        flow."""
        self._scale_input(quantizer, 0, 1 / ratios, axis)
        self._scale_readers(quantizer, ratios, axis)

    def _scale_input(self, reader: fx.Node, index: int, factor: Tensor, axis: int) -> None:
        node = reader.args[index]
        module, alone = self._module(node), len(self._readers(node)) == 1
        if alone and isinstance(module, ChannelScale) and module.shape == factor.shape:
            module.scale *= factor.flatten()
        elif alone and self._has_channels(node, axis, (*_CONVOLUTIONS, *_NORMS)):
            for parameter in module.parameters():
                parameter *= factor.view(-1, *[1] * (parameter.ndim - 1))
        elif alone and self._keeps_channels(node, axis):
            self._scale_input(node, 0, factor, axis)
        elif alone and self._is_plain_sum(node):
            for operand in (0, 1):
                self._scale_input(node, operand, factor, axis)
        else:
            reader.update_arg(index, self._scaled(node, factor))

    def _scale_readers(self, node: fx.Node, factor: Tensor, axis: int) -> None:
        others = []
        for reader in self._readers(node):
            if self._has_channels(reader, axis, _CONVOLUTIONS):
                weight, groups = (
                    self._module(reader).weight,
                    getattr(self._module(reader), "groups", 1),
                )
                by_filter = factor.view(groups, -1).repeat_interleave(len(weight) // groups, 0)
                weight *= by_filter.view(*by_filter.shape, *[1] * (weight.ndim - 2))
            elif self._keeps_channels(reader, axis):
                self._scale_readers(reader, factor, axis)
            else:
                others.append(reader)
        scaled = self._scaled(node, factor) if others else None
        for reader in others:
            reader.replace_input_with(node, scaled)

    def _scaled(self, node: fx.Node, factor: Tensor) -> fx.Node:
        graph = self.traced.graph
        name = f"{node.name}_scale"
        while hasattr(self.traced, name):
            name += "d"
        self.traced.add_submodule(name, ChannelScale(factor))
        with graph.inserting_after(node):
            scaled = graph.call_module(name, (node,))
        self.shapes[scaled] = self.shapes[node]
        return scaled

    def _module(self, node: fx.Node) -> nn.Module:
        return self.traced.get_submodule(node.target) if node.op == "call_module" else None

    def _readers(self, node: fx.Node) -> list[fx.Node]:
        """The node's readers, apart from those that read only its shape."""
        return [
            user
            for user in node.users
            if user in self.shapes or user.target not in ("size", "dim", getattr)
        ]

    def _has_channels(self, node: fx.Node, axis: int, kinds: tuple[type, ...]) -> bool:
        """True if it is a layer with its channels on `axis`, whose weights nothing else uses."""
        module = self._module(node)
        dense = type(module) is nn.Linear and axis == len(self.shapes[node]) - 1
        if not dense and not (type(module) in kinds and axis == 1):
            return False
        own = dict(module.named_parameters())
        plain = "weight" in own and set(own) <= {"weight", "bias"}
        return plain and all(self._uses[id(p)] == 1 for p in own.values())

    def _keeps_channels(self, node: fx.Node, axis: int) -> bool:
        """True if a positive factor for each channel passes through it unchanged."""
        kind = type(self._module(node)).__name__
        pools = axis == 1 and ("AvgPool" in kind or "MaxPool" in kind or kind == "Upsample")
        return (
            node in self.shapes
            and bool(node.args)
            and (pools or kind == "Identity" or kind.startswith("Dropout"))
        )

    def _is_plain_sum(self, node: fx.Node) -> bool:
        operands = node.all_input_nodes
        alike = len(operands) == 2 and all(
            self.shapes.get(n) == self.shapes[node] for n in operands
        )
        return node.target in _SUMS and alike and not node.kwargs
