"""An ONNX model as a PyTorch module that can be fine-tuned, and the way back to ONNX.

The compiler's own front end reads the model, so what trains is what will compile. The trained
weights are written into the same graph, which keeps the source's inputs, outputs and tail.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from na_compiler.errors import ModelError
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import (
    Arrays,
    Op,
    fixed_batch,
    last_uses,
    needed,
    padded_batches,
)
from na_compiler.metrics.points import after_selection
from na_compiler.operators import execute
from na_compiler.operators.entry import Kind
from na_compiler.operators.logits import find_logits
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.checking import expect
from na_compiler.passes.analysis.graph import (
    NEURONS,
    Compilation,
    Request,
    Snapshot,
    downstream,
    has_weights,
    is_neurons,
    upstream,
)
from na_compiler.passes.analysis.states import CompileInput
from na_compiler.passes.fitting.step_search import counting_step
from na_compiler.passes.pipeline import FRONT_END, NORMALISE, front
from na_compiler.passes.stages.binary.fold_thresholds import fold_thresholds
from na_compiler.passes.stages.front.fold_affine import fold_affine
from na_compiler.spiking.options import Options
from na_compiler.torch.from_onnx.graph_roles import channel_axes, front_end
from na_compiler.torch.from_onnx.onnx_writing import with_parts
from na_compiler.torch.from_onnx.operators import LAYERS, Elementwise
from na_compiler.torch.from_onnx.resizing import Resizes
from na_compiler.torch.from_onnx.trained_layer import Activation, Affine, Layer
from na_compiler.torch.losses.hidden_loss import Counterpart
from na_compiler.torch.quantizer.adaptor import ChannelAdaptor, CountingAdaptor, NoiseAdaptor
from na_compiler.torch.quantizer.steps import best_step, channel_steps

_SPIKES, _OUTPUT_SPIKES, _SPIKES_FOR_A_LOGIT = 3, 20, 4
"""With events: the spikes of a large activation when training starts, those of a large output, and
the output spikes that the loss takes for a difference of 1 between two logits."""


class OnnxModule(nn.Module):
    """Maps the model's inputs to its logits: its first output, before any Softmax.

    With `further` outputs, it gives a tuple, in which their logits follow.
    """

    def __init__(
        self,
        source: ModelFile,
        maxpool: str = "avg",
        *,
        swaps: bool = False,
        teaches: Sequence[int] | None = None,
        keeps_front: bool = False,
        options: Options | None = None,
        adds_biases: bool = False,
    ) -> None:
        """A teacher is the source as it is, so nothing in it has to be able to spike.

        It `teaches` the first output and these further ones. With `keeps_front`, what lies before
        the layer that feeds the first neurons is not trained. Unless it `adds_biases`, a source
        that has none gets none.
        """
        super().__init__()
        options = options or Options(maxpool=maxpool)
        request = Request(options, takes_float=True, for_training=True, swaps=swaps)
        self._adds_biases, self._drops_biases = adds_biases, False
        self.temperature = 1.0
        """It divides the logits before they are held against labels."""
        self.compilation = c = front(
            CompileInput(source, request),
            [*NORMALISE, fold_affine] if teaches is not None else FRONT_END,
        )
        self.classifies = True
        """True if the first output is treated as logits. If not, it is given in its own shape."""
        self.exact: set[str] = front_end(c) if keeps_front else set()
        """The nodes that are not trained, and that always run in float32."""
        self.taps: dict[str, nn.Module] = {}
        """By tensor name, an identity module that the tensor passes through, so that hooks can see
        it."""
        self._batch = fixed_batch(c.inputs)
        self._resizes = Resizes(c.opset)
        self._read_graph(teaches)

    def _read_graph(self, teaches: Sequence[int] | None, learns_affine: bool = False) -> None:
        c = self.compilation
        self.graph = c.snapshot()
        self.logits, *others = (
            find_logits(self.graph.ops, name, self.graph.constants) for name in self.graph.outputs
        )
        self.ops = needed(self.graph.ops, [self.logits])
        if teaches is None:
            teaches = [i for i, name in enumerate(others, 1) if _can_train(c, self.graph, name)]
        self.further = {i: others[i - 1] for i in teaches}
        """The logits of the further outputs that are trained, by their place among the outputs."""
        # They come last, so that a part has the number that it has in older checkpoints.
        self.ops += needed(
            self.graph.ops, self.further.values(), {t for op in self.ops for t in op.outputs}
        )
        self._head = needed(self.graph.ops, self.graph.outputs[:1], [self.logits])
        self._spent = last_uses(self.ops)
        self._shapes = {
            t.name: t.shape for node in c.graph.nodes for t in (*node.inputs, *node.outputs)
        }
        self._constants: dict[tuple[str, torch.device], Tensor] = {}
        nodes = {node.name: node for node in c.graph.nodes}
        self._hidden = upstream(c.graph.nodes, is_neurons)
        trained = downstream(c.graph.nodes, lambda n: is_layer(n) and n.name not in self.exact)
        self.parts = nn.ModuleDict()
        if missed := [n.name for n in c.neurons() if n.name not in {op.name for op in self.ops}]:
            raise ModelError(
                f"{c.source.label}: '{missed[0]}' leads to no output that can be "
                "trained here; train this model in PyTorch with na_compiler.torch.prepare"
            )
        for i, op in enumerate(self.ops):
            constant, bias = map(self.graph.constants.get, [*op.inputs, "", ""][1:3])
            if op.type == NEURONS:
                last = op.output not in self._hidden
                self.parts[str(i)] = Activation(op.attrs["layer"].ceiling, last)
            elif op.name in self.exact or constant is None:
                continue
            elif is_layer(nodes[op.name]):
                channels = self._shapes[op.output][-1 if op.type == "MatMul" else 1]
                self.parts[str(i)] = Layer(op, constant, bias, channels)
            elif learns_affine and op.output in trained & self._hidden and _is_affine(op, constant):
                self.parts[str(i)] = Affine(op, constant)
        for layer in self._unbiased():
            layer.drop_bias()

    def _unbiased(self) -> list[Layer]:
        """The layers that get no bias, since the chip or the source's hidden layers have none."""
        layers = [part for part in self.parts.values() if isinstance(part, Layer)]
        if self._drops_biases:
            return [layer for layer in layers if layer.op.output in self._hidden]
        constants, source = self.graph.constants, self.compilation.source.proto.graph.node
        shifted = [op for op in self.ops if op.type == "Add" and op.inputs[1] in constants]
        biased = [*shifted, *(layer.op for layer in layers if layer.had_bias)]
        if (
            self._adds_biases
            or any(op.output in self._hidden for op in biased)
            or any(node.op_type == "BatchNormalization" for node in source)
        ):
            return []
        return [layer for layer in layers if not layer.had_bias]

    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        values = deque(self._steps(inputs), 1)[0][1]
        further = [values[name] for name in self.further.values()]
        first = self._first({self.logits: values[self.logits]}, inputs)
        return (first, *further) if further else first

    def _first(self, values: dict[str, Tensor], inputs: Sequence[Tensor]) -> Tensor:
        device = inputs[0].device
        if not self.classifies:
            for op in self._head:
                if not operator(op.type).rounds and op.type != "DequantizeLinear":
                    y = self._apply_op(
                        op, [self._fetch(name, values, device) for name in op.inputs]
                    )
                else:  # An output's quantizer is passed straight through.
                    y = values[op.inputs[0]]
                values[op.output] = y if isinstance(y, Tensor) else y[0]
            return values[self.graph.outputs[0]]
        logits = values[self.logits].reshape(len(inputs[0]), -1)
        # A single logit z is the two classes (0, z).
        return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits

    def _steps(self, inputs: Sequence[Tensor]) -> Iterator[tuple[Op, dict[str, Tensor]]]:
        """Yield each op once it has run, with the tensors that are live."""
        values = {port.name: x for port, x in zip(self.compilation.inputs, inputs, strict=True)}
        for i, (op, spent) in enumerate(zip(self.ops, self._spent, strict=True)):
            if op.name in self.exact:
                with torch.autocast(inputs[0].device.type, enabled=False):
                    results = self._run(i, values, inputs[0].device)
            else:
                results = self._run(i, values, inputs[0].device)
            results = (results,) if isinstance(results, Tensor) else results
            values.update(zip(op.outputs, results, strict=True))
            if op.output in self.taps:
                self.taps[op.output](results[0])
            yield op, values
            for name in spent:
                if name != self.logits and name not in self.further.values():
                    values.pop(name, None)

    def _run(self, index: int, values: dict[str, Tensor], device: torch.device) -> Any:
        op = self.ops[index]
        if str(index) in self.parts:
            return self.parts[str(index)](values[op.inputs[0]])
        return self._apply_op(op, [self._fetch(name, values, device) for name in op.inputs])

    @torch.no_grad()
    def check(self, samples: Arrays) -> None:
        """Before `prepare`: hold each op against ONNX Runtime, on the inputs that it gets."""
        c, (feeds, _) = self.compilation, next(padded_batches(samples, 2, self._batch))
        known = self.graph.constants | feeds
        for op, values in self._steps([torch.tensor(x) for x in feeds.values()]):
            if op.type == NEURONS:
                continue
            inputs = [_to_numpy(values[t]) if t in values else known.get(t) for t in op.inputs]
            theirs = execute.in_onnx_runtime(op, inputs, c.opset)
            try:
                for name, wanted in zip(op.outputs, theirs, strict=True):
                    if values[name].shape != wanted.shape:
                        raise ModelError(name)
                    expect(_to_numpy(values[name]), wanted, name, ties=0.02)
            except ModelError:
                raise ModelError(
                    f"{c.source.label}: PyTorch would compute {op} otherwise than ONNX Runtime; "
                    "train this model in PyTorch with na_compiler.torch.prepare"
                ) from None

    @torch.no_grad()
    def prepare(self, batch: Sequence[Tensor], levels: int, noise: str, amplitude: float) -> None:
        """In one pass, in data-flow order: put BatchNorm back, and set each quantizer's step."""

        def visit(op: Op, part: nn.Module, x: Tensor) -> None:
            if isinstance(part, Activation):
                step = best_step(part.forward(x), levels)
                part.adaptor = NoiseAdaptor(levels, step, noise, amplitude).eval()
            elif self._gets_batch_norm(op):
                part.add_batch_norm(x)

        self._visit(batch, visit)

    @torch.no_grad()
    def prepare_channels(
        self, batch: Sequence[Tensor], levels: int, noise: str, amplitude: float
    ) -> None:
        """Give each channel a step of its own, and fold it into the weights around the quantizer.

        Where no weights can take it, as on a shortcut, it becomes a gain that is learned. BatchNorm
        is put back so that each layer's output has the mean and the variance that it has in the
        source, whatever the quantizers and the swapped pools before it do.
        """
        c, scales = self.compilation, {}
        axes = channel_axes(c)

        def set_step(op: Op, part: nn.Module, x: Tensor) -> None:
            if isinstance(part, Activation):
                step, layer = (
                    channel_steps(x, part.forward(x), axes.get(op.inputs[0]), levels),
                    op.attrs["layer"],
                )
                # `fold_thresholds` folds levels times step, so that each step becomes 1.
                layer.levels, layer.step = 1, step.numpy()[None] if step.ndim else step.numpy()
                layer.ceiling, scales[op.name] = (
                    layer.ceiling / layer.step,
                    step * torch.tensor(layer.gain),
                )

        def add_batch_norm(op: Op, part: nn.Module, x: Tensor) -> None:
            if self._gets_batch_norm(op):
                part.add_batch_norm(x)

        def quantize(op: Op, part: nn.Module, x: Tensor) -> None:
            if isinstance(part, Activation):
                part.adaptor = ChannelAdaptor(levels, 1.0, noise, amplitude).eval()
                part.adaptor.scale = scales[op.name]
                part.adaptor.step.requires_grad_(False)  # The layer before it learns the scale.
            elif self._gets_batch_norm(op):
                part.measure(x)

        self._visit(batch, set_step, as_source=True)
        fold_thresholds(c)
        self._read_graph(list(self.further), learns_affine=True)
        self._visit(batch, add_batch_norm, as_source=True)
        self._visit(batch, quantize)

    @torch.no_grad()
    def prepare_counts(self, batch: Sequence[Tensor], levels: int) -> None:
        """For events: set each layer's step so that it fires a few times in a recording."""

        def visit(op: Op, part: nn.Module, x: Tensor) -> None:
            if isinstance(part, Activation):
                is_output = op.output not in upstream(self.compilation.graph.nodes, has_weights)
                spikes = _OUTPUT_SPIKES if is_output else _SPIKES
                step = float(counting_step(part.forward(x).numpy(), spikes))
                adaptors[op.name] = CountingAdaptor(levels, step, None).requires_grad_(False)
                if is_output:
                    self.temperature = step * _SPIKES_FOR_A_LOGIT

        adaptors: dict[str, CountingAdaptor] = {}
        self._visit(batch, visit)
        for i, part in self.parts.items():
            if isinstance(part, Activation):
                part.adaptor = adaptors[self.ops[int(i)].name].eval()

    def drop_biases(self) -> None:
        """For a chip that has none."""
        self._drops_biases = True
        for layer in self._unbiased():
            layer.drop_bias()

    def counterparts_in(self, teacher: OnnxModule) -> dict[ChannelAdaptor, Counterpart]:
        """For each quantizer, the teacher's module that gives the same activation."""
        counterparts = {}
        for i, part in self.parts.items():
            if isinstance(part, Activation) and isinstance(part.adaptor, ChannelAdaptor):
                layer = self.ops[int(i)].attrs["layer"]
                if layer.base.any():
                    continue
                ceiling = float((layer.ceiling * layer.step * layer.gain).max())
                tap = teacher.taps.setdefault(layer.exit, nn.Identity())
                counterparts[part.adaptor] = Counterpart(
                    tap, ceiling if np.isfinite(ceiling) else None
                )
        return counterparts

    def _gets_batch_norm(self, op: Op) -> bool:
        return op.type in ("Conv", "Gemm") and op.output in self._hidden

    def _visit(
        self,
        batch: Sequence[Tensor],
        visit: Callable[[Op, nn.Module, Tensor], None],
        as_source: bool = False,
    ) -> None:
        """Run the batch, and show `visit` each part with its input just before the part runs.

        With `as_source`, the pools that were swapped are max-pools again meanwhile.
        """
        ops, swapped = self.ops, self.compilation.reference.swapped if as_source else {}
        with ExitStack() as undo:
            for i, part in self.parts.items():
                hook = part.register_forward_pre_hook(
                    lambda m, x, op=ops[int(i)]: visit(op, m, x[0])
                )
                undo.enter_context(hook)
            undo.callback(setattr, self, "ops", ops)
            self.ops = [replace(op, type=swapped.get(op.name, op).type) for op in ops]
            self.eval()(*batch)

    def round_weights(self, bits: int | None, one_scale: bool) -> None:
        for part in self.parts.values():
            if isinstance(part, Layer):
                part.bits, part.one_scale = bits, one_scale

    def to_onnx(self) -> onnx.ModelProto:
        """The fine-tuned model, with BatchNorm folded and its quantizers free of noise."""
        parts = {self.ops[int(i)].name: part for i, part in self.parts.items()}
        return with_parts(self.compilation, self.graph, parts)

    def _fetch(self, name: str, values: dict[str, Tensor], device: torch.device) -> Tensor | None:
        if not name or name in values:
            return values.get(name)
        if (name, device) not in self._constants:
            self._constants[name, device] = torch.tensor(self.graph.constants[name], device=device)
        return self._constants[name, device]

    def _apply_op(self, op: Op, arguments: list[Any]) -> Any:
        x = arguments[0]
        before, after = self._shapes[op.inputs[0]], self._shapes[op.output]
        if self._batch and op.type in ("Reshape", "Squeeze") and before and after:
            # The export's batch size is baked into the target shape.
            return x.reshape(-1, *after[1:]) if after[0] % self._batch == 0 else x.reshape(after)
        if op.type == "Resize":
            return self._resizes(
                op, x, [None if a is None else _to_numpy(a) for a in arguments[1:]]
            )
        if op.type in LAYERS and not op.domain and (x.is_floating_point() or op.type != "Div"):
            return LAYERS[op.type](op.attrs, *arguments)

        def compute(*given: Tensor | None) -> list[Tensor]:
            arrays = [None if a is None else _to_numpy(a) for a in given]
            results = execute.evaluate(op, arrays, self.compilation.opset)
            return [torch.tensor(result, device=x.device) for result in results]

        known = operator(op.type)
        if known.kind is Kind.SHAPE or not any(
            a is not None and a.requires_grad for a in arguments
        ):
            # No gradient passes here, as in the preparation of the input, so any operator will do.
            return compute(*arguments)
        if known.elementwise:
            return Elementwise.apply(lambda *given: compute(*given)[0], *arguments)
        raise ModelError(
            f"{self.compilation.source.label}: {op} cannot be trained through here; "
            "train this model in PyTorch with na_compiler.torch.prepare"
        )


def _is_affine(op: Op, constant: np.ndarray) -> bool:
    """True if the op scales or shifts by one float, or by one for each channel."""
    vector = constant.dtype == np.float32 and constant.size == max(constant.shape, default=1)
    return op.type in ("Mul", "Add") and vector


def _can_train(c: Compilation, graph: Snapshot, name: str) -> bool:
    """True if the tensor has a row of floats for each sample, and a gradient reaches it."""
    tensor = next((t for node in c.graph.nodes for t in node.outputs if t.name == name), None)
    if tensor is None or tensor.dtype != np.float32 or name in after_selection(graph.ops):
        return False
    hidden = downstream(c.graph.nodes, has_weights)
    late = (op for op in needed(graph.ops, [name]) if hidden.intersection(op.inputs))
    known = (*LAYERS, NEURONS, "Resize", "Shape", "Size")
    passes = all(op.type in known or operator(op.type).elementwise for op in late)
    return passes and name in hidden and (tensor.shape or ())[:1] == c.graph.inputs[0].shape[:1]


def _to_numpy(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
