"""Setting the steps of a traced PyTorch model's quantizers from a batch of samples."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, fx, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from na_compiler.errors import ModelError, warn
from na_compiler.torch.from_module.channel_scales import ChannelScaler, accept_unscaled_states
from na_compiler.torch.quantizer.steps import best_step, channel_steps

Ceilings = dict[nn.Module, float]
"""For each new quantizer, where the ReLU that it replaces saturates."""


def set_layer_steps(traced: fx.GraphModule, batch: tuple[Tensor, ...], ceilings: Ceilings) -> None:
    """Calibrate one step for each quantizer, with the quantizers before it already in place."""

    def set_step(adaptor: nn.Module, given: tuple[Tensor, ...]) -> None:
        adaptor.step.fill_(best_step(given[0].clamp(0, ceilings[adaptor]), adaptor.levels))

    with ExitStack() as hooks:
        for adaptor in ceilings:
            hooks.enter_context(adaptor.register_forward_pre_hook(set_step))
        traced(*batch)


def set_channel_steps(
    traced: fx.GraphModule, batch: tuple[Tensor, ...], ceilings: Ceilings
) -> None:
    """Calibrate a step for each channel, and fold it into the weights around the quantizer's one
    step."""
    scaler, ratios = ChannelScaler(traced), {}

    class Measure(_AsFloat):
        def run_node(self, node: fx.Node) -> Any:
            adaptor: Any = self.fetch_attr(node.target) if node.op == "call_module" else None
            if isinstance(result := super().run_node(node), Tensor):
                scaler.shapes[node] = result.shape
            if adaptor in ceilings:
                adaptor.step.fill_(best_step(result, adaptor.levels))
                if axis := scaler.channel_axis(node.args[0]):
                    steps = channel_steps(self.env[node.args[0]], result, axis, adaptor.levels)
                    ratios[node] = adaptor, steps.to(result.dtype) / adaptor.step, axis
            return result

    before = Measure(traced, ceilings).run(*copy.deepcopy(batch))
    graph, state = copy.deepcopy(traced.graph), copy.deepcopy(traced.state_dict())
    for node, (adaptor, factors, axis) in ratios.items():
        scaler.rescale(node, factors, axis)
        adaptor.scale = factors
    # An operator that writes into its input, for one, can make the rescaling unsound.
    if not _agree(_AsFloat(traced, ceilings).run(*copy.deepcopy(batch)), before):
        warn("a step for each channel would change this model, so each layer gets one step")
        traced.graph = graph
        traced.delete_all_unused_submodules()
        for adaptor, _, _ in ratios.values():
            adaptor.scale = adaptor.scale.new_ones(())
        traced.load_state_dict(state, strict=False)
    accept_unscaled_states(traced)
    traced.recompile()


class _AsFloat(fx.Interpreter):
    """Runs a model with each new quantizer as the ReLU that it replaces."""

    def __init__(self, traced: fx.GraphModule, ceilings: Ceilings) -> None:
        super().__init__(traced)
        self.ceilings, self.extra_traceback = ceilings, False

    def call_module(self, target: str, args: Any, kwargs: Any) -> Any:
        if (adaptor := self.fetch_attr(target)) in self.ceilings:
            return (
                args[0]
                .clamp_min(0)
                .minimum(self.ceilings[adaptor] / adaptor.scale)
                .to(args[0].dtype)
            )
        return super().call_module(target, args, kwargs)


def _agree(ours: Any, theirs: Any) -> bool:
    pairs = zip(tree_leaves(ours), tree_leaves(theirs), strict=True)
    floats = ((a, b) for a, b in pairs if isinstance(b, Tensor) and b.is_floating_point())
    return not any((a - b).norm() > 0.02 * b.norm() for a, b in floats)


class _Watch(TorchDispatchMode):
    """Notices a ReLU that runs inside something that tracing could not open."""

    def __init__(self) -> None:
        super().__init__()
        self.inside = "a function wrapped with torch.fx.wrap"

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.overloadpacket.__name__.rstrip("_")
        fused = name == "_transformer_encoder_layer_fwd" or name.startswith("rnn_relu")
        if fused or name in ("relu", "relu6") or (name == "hardtanh" and tuple(args[1:2]) == (0,)):
            raise ModelError(
                f"a ReLU inside {self.inside} cannot be reached; "
                "write that part from plain layers, or put NoiseAdaptor in by hand"
            )
        return function(*args, **(kwargs or {}))


@contextmanager
def refusing_hidden_relus(traced: fx.GraphModule) -> Iterator[None]:
    """A context for running a prepared model, which fails if a ReLU that was not replaced runs."""
    watch = _Watch()
    outside = watch.inside
    with ExitStack() as hooks:
        for target in {node.target for node in traced.graph.nodes if node.op == "call_module"}:
            module = traced.get_submodule(target)
            inside = f"'{target}' ({type(module).__name__})"
            for hook in (
                module.register_forward_pre_hook(
                    lambda *_, at=inside: setattr(watch, "inside", at)
                ),
                module.register_forward_hook(lambda *_: setattr(watch, "inside", outside)),
            ):
                hooks.enter_context(hook)
        with watch:
            yield
