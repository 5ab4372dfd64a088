"""When each node runs: once, at every timestep, or once on the averaged readout.

A node may run at every step only if averaging commutes with it, that is, if it is linear in
whatever carries spikes. A node that must run at every step and is not linear cannot spike.
"""

from __future__ import annotations

import numpy as np
import onnx_graphsurgeon as gs

from na_compiler.operators.entry import Kind
from na_compiler.operators.table import operator
from na_compiler.passes.analysis.graph import (
    Compilation,
    downstream,
    has_weights,
    is_neurons,
    kind,
    upstream,
)


class Timing:
    def __init__(self, c: Compilation) -> None:
        nodes = c.graph.nodes
        self.spiking = downstream(nodes, is_neurons)
        """The tensors whose values depend on spikes."""
        self.once: list[gs.Node] = []
        self.step: list[gs.Node] = []
        self.tail: list[gs.Node] = []
        self.offenders: list[tuple[gs.Node, str]] = []
        self._before_weights = upstream(nodes, has_weights)
        self._after_weights: set[str] = set()
        # In an integer network, rounding and saturation before a readout belong to the step.
        unscaled = upstream(nodes, lambda node: node.name in c.after_mean)
        self._integer_nodes = {node.name for node in nodes if node.outputs[0].name in unscaled}
        feeding = upstream(nodes, is_neurons)
        stepped: set[str] = set()
        late: set[str] = set()
        for node in nodes:
            inputs, outputs = {t.name for t in node.inputs}, {t.name for t in node.outputs} - {""}
            if not is_neurons(node) and (has_weights(node) or inputs & self._after_weights):
                self._after_weights |= outputs
            if not is_neurons(node) and not inputs & stepped and not inputs & late:
                self.once.append(node)
                continue
            reason = self._why_not_linear(node, bool(outputs & feeding))
            waits = reason or inputs & late or node.name in c.after_mean
            if outputs & feeding or is_neurons(node) or not waits:
                self.step.append(node)
                stepped |= outputs
                self.offenders += [(node, reason)] if reason else []
            else:
                self.tail.append(node)
                late |= outputs

    def driven(self) -> list[gs.Node]:
        """The layers of weights that read spikes, and not the output of another such layer."""
        analog: set[str] = set()
        found = []
        for node in self.step:
            reads = any(tensor.name in analog for tensor in node.inputs)
            found += [node] if has_weights(node) and not reads else []
            if not is_neurons(node) and (has_weights(node) or reads):
                analog.update(tensor.name for tensor in node.outputs)
        return found

    def _why_not_linear(self, node: gs.Node, feeds_neurons: bool) -> str:
        carriers = [i for i, tensor in enumerate(node.inputs) if tensor.name in self.spiking]
        if (
            is_neurons(node)
            or not carriers
            or kind(node) is Kind.SHAPE
            or node.name in self._integer_nodes
        ):
            return ""
        if node.domain:
            return "is not linear"
        operands = operator(node.op).operands
        if kind(node) in (Kind.WEIGHTS, Kind.PRODUCT) and len(carriers) > 1:
            return "multiplies two spiking tensors"
        if kind(node) is Kind.OTHER or (operands and not set(carriers) <= set(operands)):
            return "is not linear"
        if node.outputs[0].dtype not in (np.float32, None):
            return "is not linear"
        if kind(node) is Kind.MAX and not feeds_neurons and not self._pools_features(node):
            return "is not linear"
        return "is not linear" if kind(node) is Kind.MAX and len(node.outputs) > 1 else ""

    def _pools_features(self, node: gs.Node) -> bool:
        """True if a maximum after the last neurons is a pooling layer, and not part of the tail."""
        on_spikes = node.inputs[0].name not in self._after_weights
        return on_spikes or node.outputs[0].name in self._before_weights
