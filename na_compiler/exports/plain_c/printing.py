"""A program as C: its constants, and a function for each layer that hands them to the kernels."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable

import numpy as np

from na_compiler.exports.plain_c.arena import Arena
from na_compiler.exports.plain_c.program import Layer, Map, Program, Readout, Sum, Term

_TYPES = {"uint32": "uint32_t", "int32": "int32_t", "uint8": "uint8_t", "float32": "float"}
_NO_CONSTANT, _NO_MAP = "{0, 0, 0}", "{0, 0, 0, 0, 0, 0, 0}"


def comment(text: str) -> str:
    """Only characters that cannot end a C comment, or mean anything in it, are kept."""
    return re.sub(r"[^\w .,:;'()/-]", "_", text, flags=re.ASCII)


def number(value: float) -> str:
    """A float32 as a C literal that gives it exactly."""
    return f"{np.float32(value)!s}f"


def array(name: str, values: np.ndarray) -> str:
    forms = {"uint32": "0x{:08X}".format, "float32": number}
    listed = ", ".join(map(forms.get(values.dtype.name, str), values.reshape(-1).tolist()))
    # textwrap is too slow for the weights, whose words all have one width.
    lines = re.findall(r"(\S.{0,94})(?: |$)", listed)
    body = "".join(f"    {line}\n" for line in lines)
    return f"static const {_TYPES[values.dtype.name]} {name}[{values.size}] = {{\n{body}}};\n"


class Printer:
    def __init__(self, program: Program) -> None:
        self.program, self.arena = program, Arena(program)
        self.constant_bytes: list[int] = []
        """For each layer, the bytes of its constants."""
        self._known: dict[tuple[str, bytes], str] = {}
        self.text = "".join(self._layer(i, layer) for i, layer in enumerate(program.layers, 1))

    def calls(self) -> str:
        """The statements that run the network."""
        numbers = range(1, len(self.program.layers) + 1)
        return "".join(f"    layer_{i}(input, output, (int32_t *)arena);\n" for i in numbers)

    def _layer(self, index: int, layer: Layer) -> str:
        self._prefix, self._arrays, self._current = f"layer_{index}", list[str](), layer
        self.constant_bytes.append(0)
        sums = list(layer.sum.with_unstored())
        self._names = {x: f"sum_{i}" for i, x in enumerate(sums[:-1], 1)} | {layer.sum: "sum"}
        lines = [line for x in sums for line in self._sum(x)]
        if isinstance(layer.result, Readout):
            lines += self._readout(layer, layer.result)
        else:
            lines += self._stored(layer, layer.result)
        kind = (
            "neurons"
            if layer.neurons
            else "an output"
            if isinstance(layer.result, Readout)
            else "a sum"
        )
        size = " x ".join(map(str, layer.sum.shape))
        body = "".join(f"    {line}\n" for line in (*lines, "(void)input, (void)output;"))
        return (
            f"\n/* ---- Layer {index}, '{comment(layer.sum.name)}': {kind} of {size} ---- */\n\n"
            + "".join(self._arrays)
            + f"\nstatic void layer_{index}(const uint8_t *input, float *output, int32_t *arena)\n"
            + f"{{\n{body}}}\n"
        )

    def _array(self, role: str, values: np.ndarray | None) -> str:
        """The name of a constant array. Equal arrays are written once."""
        if values is None:
            return "0"
        values = values if values.dtype.name in ("uint32", "float32") else values.astype(np.int32)
        key = values.dtype.name, values.tobytes()
        if key not in self._known:
            taken = sum(name.startswith(f"{self._prefix}_{role}") for name in self._known.values())
            self._known[key] = f"{self._prefix}_{role}" + (f"_{taken + 1}" if taken else "")
            self._arrays.append(array(self._known[key], values))
            self.constant_bytes[-1] += values.nbytes
        return self._known[key]

    def _constant(self, role: str, values: np.ndarray | None, channels: int) -> str:
        if values is None:
            return _NO_CONSTANT
        _, height, width = values.shape
        full = np.moveaxis(np.broadcast_to(values, (channels, height, width)), 0, -1)
        name = self._array(role, full.astype(np.int32))
        return _struct([name, width * channels * (height > 1), channels * (width > 1)])

    def _work(self, key: object) -> str:
        return f"arena + {self.arena.place(self._current, key)}"

    def _map(self, stored: Map) -> str:
        data = "input" if stored.input_strides else f"arena + {self.arena.places[stored]}"
        return _struct(
            [data, stored.value_bytes, *stored.strides, self._array("zero", stored.zero)]
        )

    def _term(self, term: Term) -> list[str]:
        w, source = term.window, term.source
        stored = self._map(source) if isinstance(source, Map) else _NO_MAP
        unstored = "0" if isinstance(source, Map) else f"&{self._names[source]}"
        window = _struct([*w.size, *w.kernel, *w.strides, *w.dilations, *w.before])
        arrays = [self._array(key, getattr(term, key)) for key in ("weights", "gains", "picks")]
        channels = term.inputs.start, len(term.inputs), term.outputs.start, len(term.outputs)
        return [
            f"    /* From '{comment(source.name[-80:])}' */",
            f"    {{{term.method}, {stored}, {unstored},",
            f"     /* window */ {window}, /* channels */ {', '.join(map(str, channels))},",
            f"     {', '.join(arrays)}, {self._work(term)}}},",
        ]

    def _sum(self, x: Sum) -> list[str]:
        name, channels = self._names[x], x.shape[0]
        terms = name.replace("sum", "terms") if x.terms else "0"
        lines = [line for term in x.terms for line in self._term(term)]
        lines = [f"const Term {terms}[] = {{", *lines, "};"] if lines else []
        multiplier, shift = _fixed_point(x.factor) if x.factor is not None else (None, None)
        roles = {"bias": x.bias, "multiplier": multiplier, "shift": shift}
        constants = [self._constant(role, values, channels) for role, values in roles.items()]
        fields = [channels, x.steps, len(x.terms), terms, *constants, *map(int, x.limits or (0, 0))]
        return lines + _declared("Sum", name, [*fields, self._work((x, 0)), self._work((x, 1))])

    def _stored(self, layer: Layer, stored: Map) -> list[str]:
        lines, (channels, height, width) = (
            [f"const Map result = {self._map(stored)};"],
            stored.shape,
        )
        if n := layer.neurons:
            start, threshold = (
                self._constant(k, getattr(n, k), channels) for k in ("start", "threshold")
            )
            fields = [n.kind, start, threshold, n.highest, n.tie_rule, self._work("state")]
            lines += _declared("Neurons", "neurons", fields)
        given = f"&sum, {'&neurons' if n else 0}, &result, arena + {self.arena.places[stored]}"
        return [*lines, f"run_layer({given}, {height}, {width}, {stored.steps});"]

    def _readout(self, layer: Layer, readout: Readout) -> list[str]:
        shape, (channel, row, pixel) = layer.sum.shape, readout.strides
        by_element = any(x.shape[1:] != (1, 1) for x in (readout.scale, readout.offset))
        order, arrays = np.argsort(readout.strides, kind="stable")[::-1], []
        for role, values in (("scale", readout.scale), ("offset", readout.offset)):
            full = np.broadcast_to(values, shape).astype(np.float32)
            arrays.append(self._array(role, full.transpose(order) if by_element else full[:, 0, 0]))
        fields = [*shape[1:], row, pixel, channel, *arrays, int(by_element), self._work("state")]
        call = f"read_out(&sum, &readout, output + {readout.first});"
        return [*_declared("Readout", "readout", fields), call]


def _struct(fields: Iterable[object]) -> str:
    return f"{{{', '.join(map(str, fields))}}}"


def _declared(kind: str, name: str, fields: Iterable[object]) -> list[str]:
    text = f"const {kind} {name} = {_struct(fields)};".replace(" + ", "\0+\0")
    lines = textwrap.wrap(text, 96, subsequent_indent="    ", break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _fixed_point(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A float32 as exactly multiplier / 2^shift. One too small to matter becomes 0."""
    fraction, exponent = np.frexp(factor.astype(np.float32))
    shift = np.maximum(24 - exponent, 0)
    multiplier = np.ldexp(fraction.astype(np.float64), exponent + shift)
    return np.where(shift > 60, 0, multiplier), np.minimum(shift, 60)
