"""Accumulators for rows of weights: floats, or integers that are summed several to a 16-bit word.

`methods.laid_out` stores the weights as these read them.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I16,
    I32,
    LANES,
    VECTOR,
    VECTOR_BYTES,
    Buffer,
    Function,
    Int,
    Variable,
)
from na_compiler.runtime.engines.kernels.specs import word_vectors


class FloatRows:
    """Adds rows of floats straight to `sums`, which has a variable for each vector of channels."""

    def __init__(self, code: Function, weights: Buffer, sums: list[Variable]) -> None:
        self.code, self.ir, self.weights, self.sums = code, code.ir, weights, sums

    def add(self, offset: Int, size: Any = None) -> None:
        """Add the row at a byte offset, times a spike's `size` if it has one."""
        for i, total in enumerate(self.sums):
            row = self.weights.load(offset + i * VECTOR_BYTES)
            if size is None:
                total.add(row)
            else:
                total.set(self.code.call("fmuladd", self.code.broadcast(size), row, total.get()))

    def widen(self) -> None:
        """Make room for more rows, where those are summed in bytes."""

    def flush(self) -> None:
        """Move all that was added so far to `sums`."""


class IntegerRows(FloatRows):
    """Adds rows of 16-bit, 8-bit or 4-bit weights in 16-bit lanes.

    Two fields of a word are summed without unpacking it: one variable adds the entire words, and
    another their upper fields. The sum of the lower fields is the difference of the two.
    """

    def __init__(self, code: Function, weights: Buffer, sums: list[Variable], bits: int) -> None:
        super().__init__(code, weights, sums)
        self.bits = bits
        self.kinds = [ir.VectorType(I16, n) for n in word_vectors(len(sums) * LANES, bits)]
        self.words = [self._zeros(1 if bits == 16 else 2, kind) for kind in self.kinds]
        """For each vector of a row: the sums of its words, and of their upper fields."""
        self.wide = [self._zeros(4 * (bits == 4), kind) for kind in self.kinds]
        """With 4 bits, those are sums of bytes, and these hold them again in 16 bits."""
        self.count = Variable(code, I16(0))
        """The rows so far. Unsigned fields are stored with an excess, which grows with them."""

    def _zeros(self, count: int, kind: Any) -> list[Variable]:
        return [Variable(self.code, kind(None)) for _ in range(count)]

    def add(self, offset: Int, size: Any = None) -> None:
        build = self.ir
        for kind, variables in zip(self.kinds, self.words, strict=True):
            parts = [build.load(self.weights.pointer(kind, offset), align=2)]
            if self.bits == 8:
                parts.append(build.ashr(parts[0], _each(kind, 8)))
            elif self.bits == 4:
                parts.append(build.and_(build.lshr(parts[0], _each(kind, 4)), _each(kind, 0x0F0F)))
            for variable, part in zip(variables, parts, strict=True):
                variable.add(
                    part if size is None else build.mul(part, self.code.broadcast(size, kind.count))
                )
            offset += 2 * kind.count
        self.count.add(I16(1) if size is None else size)

    def widen(self) -> None:
        for kind, variables, wide in zip(self.kinds, self.words, self.wide, strict=True):
            for i, pair in enumerate(self._split(variables, 4) if wide else ()):
                wide[2 * i].add(pair)
                wide[2 * i + 1].add(self.ir.lshr(pair, _each(kind, 8)))

    def flush(self) -> None:
        build, fields = self.ir, list[Any]()
        self.widen()
        excess = build.mul(_taken(self.count), I16(2 ** (self.bits - 1) * (self.bits < 16)))
        for kind, words, wide in zip(self.kinds, self.words, self.wide, strict=True):
            over = self.code.broadcast(excess, kind.count)
            if self.bits == 16:
                fields.append(_taken(words[0]))
            elif self.bits == 8:  # The upper byte is signed, and has no excess.
                low, high = self._split(words, 8)
                fields += [build.sub(low, over), high]
            else:
                (first, third), (second, fourth) = (self._split(wide[i : i + 2], 8) for i in (0, 2))
                fields += [build.sub(field, over) for field in (first, second, third, fourth)]
        for total, vector in zip(self.sums, self._in_vectors(fields), strict=True):
            total.add(build.sitofp(vector, VECTOR))

    def _split(self, variables: list[Variable], shift: int) -> tuple[Any, Any]:
        """The sums of the lower and of the upper fields. It empties the two variables."""
        words, upper = map(_taken, variables)
        return self.ir.sub(words, self.ir.shl(upper, _each(words.type, shift))), upper

    def _in_vectors(self, fields: list[Any]) -> list[Any]:
        """The same lanes in the same order, in vectors of LANES each."""
        vectors, remaining = [], iter(fields)
        for field in remaining:
            following = next(remaining) if field.type.count < LANES else field
            for first in range(0, field.type.count, LANES):
                picks = ir.VectorType(I32, LANES)(list(range(first, first + LANES)))
                vectors.append(self.ir.shuffle_vector(field, following, picks))
        return vectors


def _each(kind: Any, number: int) -> Any:
    return kind([number] * kind.count)


def _taken(variable: Variable) -> Any:
    """The variable's value. The variable is set to 0."""
    value = variable.get()
    variable.set(value.type(None))
    return value
