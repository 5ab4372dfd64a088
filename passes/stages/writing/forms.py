"""The forms of a compiled file: how each writes the timesteps of a network. See docs/format.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import onnx
from onnx import helper

from na_compiler.errors import ModelError
from na_compiler.graphs.modelfile import TIME_LOOP
from na_compiler.graphs.oplist import Op, Port, free_inputs, needed
from na_compiler.graphs.unroll import check_unrolled_size, prefixed, unroll
from na_compiler.passes.analysis.graph import Compilation, FreeSize
from na_compiler.spiking.network import (
    ONCE,
    SKIPPED_STEP_WEIGHT,
    STEP,
    TAIL,
    TIME,
    TIMESTEPS,
    Network,
)
from na_compiler.spiking.options import SEQUENCE

_FLOAT, _INT, _BOOL = np.dtype(np.float32), np.dtype(np.int64), np.dtype(np.bool_)


class Form:
    def __init__(self, c: Compilation, network: Network) -> None:
        self.c, self.network = c, network
        self.inputs = [
            self._declared(port, t.shape) for port, t in zip(c.inputs, c.graph.inputs, strict=True)
        ]
        self.outputs = [
            self._declared(port, t.shape)
            for port, t in zip(c.outputs, c.graph.outputs, strict=True)
        ]
        self.constants = dict(network.constants)
        if c.options.timesteps == "input":
            self.inputs.append(Port(TIMESTEPS, _INT, ()))
        else:
            self.constants[TIMESTEPS] = np.array(network.timesteps, _INT)
        self.body = prefixed(STEP, network.step)
        self.carried = network.carried
        """Each initial state, and the tensor that a step writes in its place."""
        self.totals: dict[str, str] = {}
        self.frames: dict[str, str] = {}
        """In the sequence form: the tensors of one frame, and their names in the network."""
        self.averages = network.coding.readout != "latest"
        self.weight_sum = ""
        weight = self._weigh_steps() if network.skipped else ""
        for mean, readout in network.readouts.items() if self.averages else ():
            zero, total = self._constant(f"{mean}/total/start", 0), c.names(f"{mean}/total")
            term = c.names(f"{mean}/weighted") if weight else readout
            self.body += (
                [Op("Mul", [readout, weight], [term], name=f"{TIME}weigh:{mean}")] if weight else []
            )
            self.body.append(Op("Add", [zero, term], [total], name=f"{TIME}total:{mean}"))
            self.carried[zero], self.totals[mean] = total, total
            network.state_shapes[total] = network.state_shapes[readout]

    def write(self) -> list[Op]:
        form, network = self.c.options.form, self.network
        if form == SEQUENCE:
            return self.sequence()
        middle = getattr(self, form)() if network.neuron.state else self.single_pass()
        return [*prefixed(ONCE, network.once), *middle, *prefixed(TAIL, network.tail)]

    def _weigh_steps(self) -> str:
        """Add the ops for this step's weight in the mean. It is small for the skipped steps, and
        then 1."""
        names, skipped = self.c.names, self.network.skipped
        before, self.weight_sum = self._constant("time/weights/start", 0), names("time/weights")
        early, weight = names("time/early"), names("time/weight")
        end, low, high = (
            self._constant(f"time/{name}", number)
            for name, number in (
                ("start-up", skipped * SKIPPED_STEP_WEIGHT),
                ("low", SKIPPED_STEP_WEIGHT),
                ("high", 1),
            )
        )
        self.body += [
            Op("Less", [before, end], [early], name=f"{TIME}early"),
            Op("Where", [early, low, high], [weight], name=f"{TIME}weight"),
            Op("Add", [before, weight], [self.weight_sum], name=f"{TIME}weights"),
        ]
        self.carried[before], self.network.state_shapes[self.weight_sum] = self.weight_sum, ()
        return weight

    def single_pass(self) -> list[Op]:
        """The form of a network that runs once on firing rates. Each readout is then its
        own mean."""
        readouts = self.network.readouts.items()
        return self.body + [Op("Identity", [x], [y], name=f"{TIME}total:{y}") for y, x in readouts]

    def unrolled(self) -> list[Op]:
        check_unrolled_size(len(self.body) * self.network.timesteps, "use --form loop")
        (ops, last), *later = unroll(self.body, self.carried, self.network.timesteps, self.c.names)
        for t, (copy, renames) in enumerate(later, 2):
            ops += prefixed(f"{TIME}{t}:", copy)
            last = renames
        return ops + self._means(last, TIMESTEPS)

    def sequence(self) -> list[Op]:
        """A loop in which the part before the first neurons runs too, on one frame at each step."""
        names, network = self.c.names, self.network
        index, count, last = (
            names("time/index"),
            names("time/frames"),
            self._constant("time/last", -1, _INT),
        )
        length = names("time/length")
        ops = [
            Op("Shape", [self.inputs[0].name], [length], {"start": 1, "end": 2}, f"{TIME}length"),
            Op("Squeeze", [length], [count], name=f"{TIME}frames"),
        ]
        inputs = [port.name for port in self.inputs]
        framed = {name: names(f"{name}/frame") for name in inputs}
        given = dict(zip(inputs, inputs, strict=True))
        for port in () if self.averages else self.inputs:
            ops += self._means_so_far(port)
            given[port.name] = ops[-1].output
        self.body = [
            *(
                Op("Gather", [given[x], index], [y], {"axis": 1}, f"{TIME}frame:{x}")
                for x, y in framed.items()
            ),
            *(op.renamed(framed) for op in (*prefixed(ONCE, network.once), *self.body)),
        ]
        # What the tail reads of the inputs, it reads of the last frame.
        if (
            {port.name for port in self.outputs}
            - {t for op in network.tail for t in op.outputs}
            - set(network.readouts)
        ):
            raise ModelError(
                "has an output that no spike reaches; remove it, or leave out --sequence"
            )
        again = needed(network.once, free_inputs(network.tail))
        final = {
            name: names(f"{name}/last")
            for name in (*inputs, *(t for op in again for t in op.outputs))
            if name
        }
        ops += [
            Op("Gather", [given[x], last], [final[x]], {"axis": 1}, f"{TIME}last:{x}")
            for x in inputs
        ]
        ops += [op.renamed(final) for op in prefixed(f"{TIME}last:", again)]
        self.frames = {new: old for renames in (framed, final) for old, new in renames.items()}
        self.inputs = [
            replace(p, shape=p.shape and (p.shape[0], "frames", *p.shape[1:])) for p in self.inputs
        ]
        return (
            ops
            + self.loop(count, index)
            + [op.renamed(final) for op in prefixed(TAIL, network.tail)]
        )

    def _means_so_far(self, port: Port) -> list[Op]:
        """Add the ops for the mean of the frames so far. Graded neurons are given that, and not
        each frame."""
        ops: list[Op] = []

        def add(kind: str, *inputs: str, **attrs: object) -> str:
            name = self.c.names(f"{port.name}/mean/{kind}")
            ops.append(Op(kind, inputs, [name], attrs, f"{TIME}{name}"))
            return name

        axis = self._constant("time/axis", 1, _INT)
        frames = add("Cast", port.name, to=onnx.TensorProto.FLOAT)
        ones = add("ConstantOfShape", add("Shape", frames), value=np.ones(1, _FLOAT))
        means = add("Div", add("CumSum", frames, axis), add("CumSum", ones, axis))
        add("Cast", means, to=helper.np_dtype_to_tensor_dtype(port.dtype))
        return ops

    def loop(self, count: str = TIMESTEPS, index: str = "") -> list[Op]:
        names = self.c.names
        inner = {old: names(f"{new}/before") for old, new in self.carried.items()}
        final = {new: names(f"{new}/final") for new in self.carried.values()}
        index, going, again = index or names("time/index"), names("time/going"), names("time/again")
        ops = [op.renamed(inner) for op in self.body]
        ops.append(Op("Identity", [going], [again], name=f"{TIME}again"))
        # State has no declared shape: it starts as a constant and broadcasts in the first step.
        before, after = ([Port(n, _FLOAT) for n in group] for group in (inner.values(), final))
        body = helper.make_graph(
            [op.to_proto() for op in ops],
            "timestep",
            [p.to_proto() for p in (Port(index, _INT, ()), Port(going, _BOOL, ()), *before)],
            [p.to_proto() for p in (Port(again, _BOOL, ()), *after)],
        )
        loop = Op("Loop", [count, "", *inner], list(final.values()), {"body": body}, TIME_LOOP)
        return [loop, *self._means(final, count)]

    def step(self) -> list[Op]:
        """The form that computes one step. While `timestep` is 0, it ignores the state that it is
        given."""
        names = self.c.names
        done, now, first = names("timestep"), names("timestep/next"), names("time/first")
        self.inputs.append(Port(done, _INT, ()))
        self.outputs.append(Port(now, _INT, ()))
        ops = [
            Op("Equal", [done, self._constant("time/zero", 0, _INT)], [first], name=f"{TIME}first"),
            Op("Add", [done, self._constant("time/one", 1, _INT)], [now], name=f"{TIME}count"),
        ]
        renames = {}
        for old, new in self.carried.items():
            dims = self.network.state_shapes[new]
            # The first state may have one row, so what comes out has a size of another name.
            # ONNX Runtime would otherwise put tensors of the two sizes in one buffer.
            shape, following = (
                tuple(
                    d
                    if not isinstance(d, FreeSize)
                    else None
                    if i or not self.network.batched
                    else rows
                    for i, d in enumerate(dims)
                )
                for rows in ("state_batch", "next_state_batch")
            )
            given = names(f"state/{new}")
            renames[old], renames[new] = names(f"{new}/before"), names(f"{given}/next")
            self.inputs.append(Port(given, _FLOAT, shape))
            self.outputs.append(Port(renames[new], _FLOAT, following))
            if self.network.coding.takes_any_model and None in shape:
                ops += self._any_size(given, [i for i, d in enumerate(shape) if d is None], first)
                given = ops[-1].output
            ops.append(Op("Where", [first, old, given], [renames[old]], name=f"{TIME}start:{new}"))
        return ops + [op.renamed(renames) for op in self.body] + self._means(renames, now)

    def _any_size(self, state: str, axes: list[int], first: str) -> list[Op]:
        """In the first step, the state is cut to size 1 along `axes`, so that any size will do."""
        zeros, ones, uncut, chosen = (
            self._constant(f"{state}/cut", numbers, _INT)
            for numbers in ([0] * len(axes), [1] * len(axes), [2**62] * len(axes), axes)
        )
        ends, cut = self.c.names(f"{state}/ends"), self.c.names(f"{state}/kept")
        return [
            Op("Where", [first, ones, uncut], [ends], name=f"{TIME}ends:{state}"),
            Op("Slice", [state, zeros, ends, chosen], [cut], name=f"{TIME}cut:{state}"),
        ]

    def _means(self, final: dict[str, str], count: str) -> list[Op]:
        if not self.averages:
            states = {op.output: op.outputs[-1] for op in self.network.step}
            return [
                Op("Identity", [final[states[total]]], [name], name=f"{TIME}latest:{name}")
                for name, total in self.network.readouts.items()
            ]
        if self.network.coding.readout == "sum":
            totals = self.totals.items()
            return [Op("Identity", [final[x]], [y], name=f"{TIME}sum:{y}") for y, x in totals]
        steps, count = self.c.names("time/steps"), final.get(self.weight_sum, count)
        return [
            Op("Cast", [count], [steps], {"to": onnx.TensorProto.FLOAT}, f"{TIME}steps"),
            *(
                Op("Div", [final[total], steps], [mean], name=f"{TIME}mean:{mean}")
                for mean, total in self.totals.items()
            ),
        ]

    def _constant(self, name: str, number: float | list[int], dtype: np.dtype = _FLOAT) -> str:
        name = self.c.names(name)
        self.constants[name] = np.array(number, dtype)
        return name

    @staticmethod
    def _declared(port: Port, shape: tuple[int, ...] | None) -> Port:
        """The source's port, with a rank added if its exporter left that out. The checker needs
        one."""
        return port if port.shape is not None else replace(port, shape=(None,) * len(shape or ()))
