"""A program's layers as C: their constants, and a function each that has those in its kernels."""

from __future__ import annotations

from typing import cast

import numpy as np

from na_compiler.exports.plain_c.arena import Arena
from na_compiler.exports.plain_c.c_text import (
    Constants,
    comment,
    function,
    indented,
    index,
    struct,
    wrapped,
)
from na_compiler.exports.plain_c.kernels.planes import PLANES
from na_compiler.exports.plain_c.program import Layer, Levels, Map, Neurons, Readout, Sum, Term

_NUMBERS = "excess most list_words batch_words chunk is_chunked plane_rows pitch".split()
_TYPES = {1: "uint8_t", 2: "Half", 4: "int32_t"}
_MEMORY = "const uint8_t *input, int32_t *arena"


class LayerPrinter:
    def __init__(self, name: str, layer: Layer, arena: Arena, constants: Constants) -> None:
        self.name, self.layer, self.arena, self.constants = name, layer, arena, constants
        sums = list(layer.sum.with_unstored())
        self._names = {x: f"{name}_sum_{i}" for i, x in enumerate(sums[:-1], 1)}
        self._names[layer.sum] = f"{name}_sum"

    def call(self) -> str:
        cells = ", cells" if isinstance(self.layer.result, Readout) else ""
        return f"{self.name}(input, arena{cells});"

    def text(self) -> str:
        layer, x, is_output = self.layer, self.layer.sum, isinstance(self.layer.result, Readout)
        by_planes = any(term.kernel is PLANES for term in x.terms)
        definitions = [self._sum(each) for each in x.with_unstored() if not by_planes]
        if isinstance(layer.neurons, Neurons):
            lines = self._pixels(self._firing(layer.neurons))
        else:
            definitions.append(self._value(x, cast(Levels | None, layer.neurons)))
            lines = [f"#define STORE(v, c, y, x) {self._storing()}"]
            if by_planes:
                definitions.append(self._term(f"{self.name}_term", x, x.terms[0]))
                lines += PLANES.calls(f"{self.name}_term", x.terms[0])
            else:
                lines += self._pixels(self._by_channel())
            lines.append("#undef STORE")
        kind = "neurons" if layer.neurons else "an output" if is_output else "a sum"
        size = " x ".join(map(str, x.shape))
        signature = f"SEPARATE void {self.name}({_MEMORY}{', Cell *cells' if is_output else ''})"
        return (
            f"\n/* ---- '{comment(x.name[-200:])}': {kind} of {size} ---- */\n\n"
            + self.constants.text()
            + "".join(definitions)
            + function(signature, lines)
        )

    def _place(self, key: object) -> int:
        return self.arena.place(self.layer, key)

    def _term(self, name: str, x: Sum, term: Term) -> str:
        source, w, named = term.source, term.window, self.constants.named
        if isinstance(source, Map):
            row, pixel, step, channel = source.strides
            row, pixel = (pixel, row) if term.is_turned else (row, pixel)
            at, zero = self.arena.places.get(source, -1), named(f"{name}_zero", source.zero)
            held = [at, source.value_bytes, row, pixel, step, channel, zero, 0]
        else:
            first, second = (self._place((source, k)) for k in (0, 1))
            held = [first, 4, 0, 0, second - first, 1, 0, self._names[source]]
        packed, numbers = term.kernel.pack(term), term.kernel.numbers(term)
        offsets = np.cumsum([0, *(each.nbytes for each in packed)])
        groups = [
            [g.inputs.start, len(g.inputs), g.outputs.start, len(g.outputs), offset]
            for g, offset in zip(term.groups, offsets, strict=False)
        ]
        fields = [
            struct(held),
            struct([*w.size, *w.kernel, *w.strides, *w.dilations, *w.before]),
            source.shape[0],
            term.outputs,
            int(x.is_set_by(term)),
            self._place(term),
            *(int(numbers.get(key, 0)) for key in _NUMBERS),
            named(f"{name}_weights", np.concatenate(packed) if packed else None),
            named(f"{name}_groups", np.array(groups) if groups else None),
            len(groups),
            named(f"{name}_gains", term.gains),
            named(f"{name}_picks", term.picks),
        ]
        said = f"\n/* From '{comment(source.name[-80:])}' */\n"
        return said + wrapped(f"static const Term {name} = {struct(fields)};")

    def _sum(self, x: Sum) -> str:
        """A function that computes the sum at one pixel, for the steps t and t + 1."""
        name, channels, text = self._names[x], x.shape[0], ""
        second = f"t + 1 < {x.steps} ? arena + {self._place((x, 1))} : 0" if x.steps > 1 else 0
        lines = [
            f"const Pixel p = {{input, arena, y, x, t, arena + {self._place((x, 0))}, {second}}};"
        ]
        if not (x.terms and x.is_set_by(x.terms[0])):
            bias = self.constants.row(
                f"{name}_bias", x.bias if x.starts_at_bias else None, channels
            )
            lines.append(f"begin_sum(p, {bias}, {channels});")
        for i, term in enumerate(x.terms, 1):
            text += self._term(f"{name}_term_{i}", x, term)
            lines += term.kernel.calls(f"{name}_term_{i}", term)
        is_own = x is self.layer.sum
        if x.is_finished_after and (not is_own or isinstance(self.layer.neurons, Neurons)):
            text += self._value(x, None)
            for step in ("first", "second")[: x.steps]:
                lines += [] if step == "first" else ["if (!p.second) return;"]
                lines += [
                    "UNROLL(4)",
                    f"for (int32_t c = 0; c < {channels}; c++)",
                    f"    p.{step}[c] = {name}_value(p.{step}[c], c, y, x);",
                ]
        kind = "SPECIALISED" if is_own else "static"
        return text + function(
            f"{kind} void {name}({_MEMORY}, int32_t y, int32_t x, int32_t t)", lines
        )

    def _value(self, x: Sum, levels: Levels | None) -> str:
        """A function from the total of the sum's terms to its value, or to its neuron's level."""
        name, bias = self._names[x], None if x.starts_at_bias else x.bias
        given = {"gain": x.gain, "bias": bias}
        forms = {"gain": "v = v * {gain};", "bias": "v = v + {bias};"}
        lines = [forms[key] for key in forms if given[key] is not None]
        if x.factor is not None:
            multiplier, shift = fixed_point(x.factor)
            given |= {"multiplier": multiplier, "shift": shift}
            form = "shifted(v, {shift})" if only_shifts(x) else "rescaled(v, {multiplier}, {shift})"
            lines.append(f"v = {form};")
        lines += [f"v = clipped(v, {int(x.limits[0])}, {int(x.limits[1])});"] if x.limits else []
        if levels:
            given |= {"weight": levels.gain, "start": levels.start}
            charge = "v + {start}" if levels.gain is None else "v * {weight} + {start}"
            if levels.shift is None:
                given["threshold"] = levels.threshold
                numbers = f"{{threshold}}, {levels.ties}, {levels.top}"
                form = f"level_by_division((int64_t){charge}, {numbers})"
            else:
                given["inverse"] = levels.inverse
                form = f"level_by_product({charge}, {{inverse}}, {levels.shift}, {levels.top})"
            lines.append(f"v = {form};")
        used = {k: v for k, v in given.items() if v is not None and f"{{{k}}}" in "".join(lines)}
        found = dict(
            zip(used, self.constants.elements(f"{name}_constants", [*used.values()]), strict=True)
        )
        lines = [*(line.format(**found) for line in lines), "return (void)c, (void)y, (void)x, v;"]
        return function(
            f"SPECIALISED int32_t {name}_value(int32_t v, int32_t c, int32_t y, int32_t x)", lines
        )

    def _storing(self) -> str:
        result, value = self.layer.result, f"{self.name}_sum_value(v, c, y, x)"
        names, has_steps = ("(c)", "(y)", "(x)", "t"), self.layer.sum.steps > 1
        if isinstance(result, Readout):
            cell = f"cells[{index(names[:3], result.strides, result.first)}].sum"
            return f"{cell} = {value}" + (f" + (t ? {cell} : 0)" if has_steps else "")
        row, pixel, step, channel = result.strides
        kind, at = _TYPES[result.value_bytes], self.arena.places[result]
        place = index(names, (channel, row, pixel, step))
        return f"(({kind} *)(arena + {at}))[{place}] = ({kind}){value}"

    def _pixels(self, body: list[str]) -> list[str]:
        """`body` runs for each pixel and step, with the sum's values in `sums`."""
        x, result = self.layer.sum, self.layer.result
        (_, height, width), steps = x.shape, result.steps if isinstance(result, Map) else x.steps
        first, second = (self._place((x, k)) for k in (0, 1))
        when = "t % 2 == 0" if x.steps > 1 else "t == 0"
        sums = f"(t % 2 ? {second} : {first})" if x.steps > 1 else first
        body = [
            f"const int32_t *const sums = arena + {sums};",
            f"if ({when}) {self.name}_sum(input, arena, y, x, t);",
            *body,
        ]
        # A window that slides must not take what an earlier layer left there for its own list.
        cleared = [
            f"memset(arena + {self._place(term)}, 0, {4 * term.kernel.work(term, is_set)});"
            for inner, term in self.layer.terms
            for is_set in [inner.is_set_by(term)]
            if term.kernel.keeps_memory and inner is not x
        ]
        return [
            *cleared,
            f"for (int32_t y = 0; y < {height}; y++)",
            f"    for (int32_t x = 0; x < {width}; x++)",
            f"        for (int32_t t = 0; t < {steps}; t++) {{",
            *indented(indented(indented(body))),
            "        }",
        ]

    def _by_channel(self) -> list[str]:
        return [
            "UNROLL(8)",
            f"for (int32_t c = 0; c < {self.layer.sum.shape[0]}; c++) STORE(sums[c], c, y, x);",
        ]

    def _firing(self, neurons: Neurons) -> list[str]:
        stored, channels = cast(Map, self.layer.result), self.layer.sum.shape[0]
        start, threshold = (
            self.constants.row(f"{self.name}_{key}", getattr(neurons, key), channels)
            for key in ("start", "threshold")
        )
        spikes = index("yxt", stored.strides[:3], self.arena.places[stored])
        kind, state = f"{neurons.kind}, {neurons.highest}", self._place("state")
        if neurons.bursts:
            floor = 1 if neurons.floor is None else int(neurons.floor)
            counts = f"(uint8_t *)(arena + {self.arena.places[stored]})"
            return [
                f"fire_bursts({neurons.most}, {floor}, {neurons.highest}, {channels},",
                f"            t ? 0 : {start}, {threshold}, sums, arena + {state},",
                f"            {counts} + {index('yxt', stored.strides[:3], 0)});",
            ]
        return [
            f"fire({kind}, {channels}, t ? 0 : {start}, {threshold},",
            f"     sums, arena + {state}, (uint32_t *)arena + {spikes});",
        ]


def only_shifts(x: Sum) -> bool:
    """True if the sum's factor is a power of two below 1, on values that float32 holds."""
    fraction, exponent = np.frexp(cast(np.ndarray, x.factor))
    return bool(((fraction == 0.5) & (exponent <= 0) & (exponent > -24)).all()) and x.reach < 2**24


def fixed_point(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A float32 as exactly multiplier / 2^shift. One too small to matter becomes 0."""
    fraction, exponent = np.frexp(factor.astype(np.float32))
    shift = np.maximum(np.where(fraction == 0.5, 1, 24) - exponent, 0)
    multiplier = np.ldexp(fraction.astype(np.float64), exponent + shift)
    return np.where(shift > 60, 0, multiplier), np.minimum(shift, 60)
