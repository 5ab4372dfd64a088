"""Writing trained parts back into the ONNX graph that they came from."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from torch import nn

from na_compiler.graphs import zipmaps
from na_compiler.graphs.oplist import (
    Op,
    free_inputs,
    make_model,
    name_outputs,
)
from na_compiler.passes.analysis.graph import (
    Compilation,
    Snapshot,
)
from na_compiler.torch.from_onnx.trained_layer import Activation, Affine, Layer


def with_parts(c: Compilation, graph: Snapshot, parts: dict[str, nn.Module]) -> onnx.ModelProto:
    """The graph with the trained `parts` written in. Each is keyed by the name of the op that it
    replaces."""
    constants = dict(graph.constants)

    def constant(name: str, array: Any) -> str:
        name = c.names(name)
        constants[name] = np.asarray(array, np.float32)
        return name

    ops: list[Op] = []
    for op in graph.ops:
        part, chain = parts.get(op.name), []
        if isinstance(part, Activation) and part.adaptor is not None:
            step = constant(f"{op.name}/step", part.adaptor.step.item())
            bounds = [constant(f"{op.name}/bound", n) for n in (0, part.adaptor.levels)]
            chain = [("Div", [step]), ("Clip", bounds), ("Round", []), ("Mul", [step])]
        elif isinstance(part, Affine):
            learned = part.vector.detach().cpu().view(part.shape).numpy()
            op = replace(op, inputs=[op.inputs[0], constant(f"{op.name}/by", learned)])
        elif isinstance(part, Layer):
            weight, bias = map(constant, (f"{op.name}/weight", f"{op.name}/bias"), part.folded())
            if not part.is_biased:
                op = replace(op, inputs=[op.inputs[0], weight])
            elif op.type == "MatMul":
                chain = [("MatMul", [weight]), ("Add", [bias])]
            else:
                op = replace(op, inputs=[op.inputs[0], weight, bias])
        x = op.inputs[0]
        for k, (kind, parameters) in enumerate(chain, 1):
            y = op.output if k == len(chain) else c.names(f"{op.name}/{kind}:0")
            ops.append(Op(kind, [x, *parameters], [y], name=c.names(f"{op.name}/{kind}")))
            x = y
        ops += [] if chain else [op]
    ops = name_outputs(ops, graph.outputs, c.outputs, c.names)
    used = {name: constants[name] for name in free_inputs(ops) if name in constants}
    model = make_model(ops, c.inputs, c.outputs, used, c.opset, name=c.graph.name)
    zipmaps.put_back(model, c.source.maps, "")
    return model
