"""Sqrt(total)  ->  Sqrt(max(total, 0)),   and likewise for Log, Div and others    (--coding graded)

A total may overshoot for a step, or still be 0, where the source's value never is. The NaN that
came of it would stay in the next neurons for good. Within its domain each operator is unchanged,
and one whose input cannot leave its domain gets no guard.
"""

from __future__ import annotations

import numpy as np

from na_compiler.graphs.oplist import Op
from na_compiler.passes.analysis.ranges import Ranges
from na_compiler.passes.analysis.states import SplitByTime

_TINY, _SMALL = 1e-12, 1e-3
_INSIDE = 1 - 2.0**-24
_BOUNDS = {
    "Sqrt": (0, np.inf),
    "Acos": (-1, 1),
    "Asin": (-1, 1),
    "Acosh": (1, np.inf),
    "Atanh": (-_INSIDE, _INSIDE),
}
_DIVISORS = {"Div": 1, "Reciprocal": 0}


def guard_domains(timed: SplitByTime) -> None:
    c, network = timed.compilation, timed.network
    ranges, makers = Ranges(network.ops, network.constants), {op.output: op for op in network.ops}
    floats = {t.name for n in c.graph.nodes for t in n.outputs if t.dtype == np.float32}
    floats |= {f"{name}/step" for name in floats} | {*network.readouts, *network.readouts.values()}
    changing = {*network.readouts, *(op.output for op in network.neurons)}

    def guarded(op: Op) -> list[Op]:
        if not changing.isdisjoint(op.inputs) and op.type != "Shape":
            changing.update(op.outputs)
        index = _DIVISORS.get(op.type, 0)
        if op.domain or not op.inputs or (x := op.inputs[index]) not in changing or x not in floats:
            return [op]
        (low, high), made = ranges[x], []

        def add(kind: str, *inputs: str | float) -> str:
            names = [t if isinstance(t, str) else c.names(f"{op.name}/bound") for t in inputs]
            for name, given in zip(names, inputs, strict=True):
                network.constants |= {} if name is given else {name: np.array(given, np.float32)}
            name = c.names(f"{op.name}/{kind}")
            made.append(Op(kind, names, [c.names(f"{name}:0")], name=name))
            return made[-1].output

        power = network.constants.get(op.inputs[1]) if op.type == "Pow" else np.ones(())
        roots = power is None or (power % 1).any()
        if op.type in _BOUNDS and (low < _BOUNDS[op.type][0] or high > _BOUNDS[op.type][1]):
            x = add("Clip", x, *_BOUNDS[op.type])
        elif (op.type == "Log" or (roots and power is not None)) and low <= 0:
            # The small number that was added to keep it above 0 is the best guess of its least.
            added = [ranges[t][0] for t in makers[x].inputs] if x in makers else []
            least = max(
                [e for e in added if 0 < e <= _SMALL and makers[x].type == "Add"] or [_TINY]
            )
            if op.type == "Log" or low < 0 or ranges[op.inputs[1]][0] < 0:
                x = add("Where", add("LessOrEqual", x, 0), least, x)
        elif op.type in _DIVISORS and low <= 0 <= high:
            x = add("Where", add("Equal", x, 0), _TINY, x)
        inputs = [x if i == index else name for i, name in enumerate(op.inputs)]
        return [*made, Op(op.type, inputs, op.outputs, op.attrs, op.name)] if made else [op]

    network.step = [part for op in network.step for part in guarded(op)]
    network.tail = [part for op in network.tail for part in guarded(op)]
