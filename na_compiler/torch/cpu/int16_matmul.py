"""Matrix products in 16-bit integers, for CPUs with AVX2, which have no bf16.

They multiply twice as many such integers at once as floats. Each row of the left matrix and each
column of the right one is scaled to the same length and rounded. By the Cauchy-Schwarz inequality
no sum can then overflow, and a typical value keeps about twelve bits, where bf16 keeps eight.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from na_compiler.runtime.engines.kernels import jit
from na_compiler.runtime.engines.kernels.assembler import (
    I16,
    I32,
    LANES,
    VECTOR,
    VECTOR_BYTES,
    Buffer,
    Int,
    Variable,
    splat,
)
from na_compiler.torch.cpu import loops

ROWS = 4
"""The rows of the result that are summed at once. Every size must be a multiple of this, and a
contiguous one a multiple of `LANES`."""
_LENGTH, _SHORTEST = 32000.0, 1e-18
_SLAB = 400
"""The longest sum in one piece. Shorter pieces stay in the cache and keep more bits."""
_FLOAT, _HALF = VECTOR.element, LANES // 2
_WORDS, _HALF_WORDS = ir.VectorType(I32, LANES), ir.VectorType(I32, _HALF)
_SHORTS = ir.VectorType(I16, LANES)


def are_faster() -> bool:
    """True if 16-bit products are faster than floats on this CPU. With AVX-512 they are not."""
    return torch.backends.cpu.get_cpu_capability() == "AVX2" and "+avx2" in jit.target_cpu()[1]


def multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    """As `torch.bmm`. Each matrix is dense, or is the transpose of a dense one."""
    (count, rows, depth), columns = left.shape, right.shape[2]
    options = left.stride(2) == 1, right.stride(1) == 1
    arguments = [x for tensor in (left, right, out) for x in (tensor, 4 * tensor.stride(0))]
    scratch = (rows + columns + LANES) * (2 * _SLAB + 4)
    loops.run(_multiply, options, count, [*arguments, rows, columns, depth], scratch)


@dataclass
class _Packed:
    """Rows of the left matrix or columns of the right one, which are called lines here.

    A word holds two neighbours of a line. A panel holds the first words of `LANES` lines, then
    their second words, and so on. `units` has what 1 stands for in each line.
    """

    lines: Int
    words: Buffer
    units: Buffer


def _multiply(code: loops.Loop, left_along: bool, right_along: bool) -> None:
    """Generate the product. An operand is `along` if each of its lines is contiguous in memory."""
    a, a_apart, b, b_apart, c, c_apart, rows, columns, depth = code.given(9)
    starts = [code.scratch]
    for size in (columns * (2 * _SLAB), columns * 4, rows * (2 * _SLAB)):
        starts.append(starts[-1] + size)
    right = _Packed(columns, *(Buffer(code, start) for start in starts[:2]))
    left = _Packed(rows, *(Buffer(code, start) for start in starts[2:]))
    with code.jobs() as job, code.loop(0, depth, _SLAB) as first:
        size = (depth - first).at_most(_SLAB)
        for start, packed, along in (
            (b + job * b_apart, right, right_along),
            (a + job * a_apart, left, left_along),
        ):
            if along:
                source = Buffer(code, start + first * 4)
                _pack_along(code, source, depth, size, packed, in_panels=packed is right)
            else:
                _pack_across(code, Buffer(code, start + first * packed.lines * 4), size, packed)
        out = Buffer(code, c + job * c_apart)
        with (
            code.loop(0, rows, LANES) as top,
            code.loop(0, columns, LANES) as column,
            code.loop(top, (top + LANES).at_most(rows), ROWS) as row,
        ):
            places = [(row + i) * columns * 4 + column * 4 for i in range(ROWS)]
            for place in places:
                code.prefetch(out, place)
            if left_along:
                lines, step = [(row + i) * size * 2 for i in range(ROWS)], 4
            else:
                lines = [top * size * 2 + (row - top + i) * 4 for i in range(ROWS)]
                step = VECTOR_BYTES
            sums = _sums(code, left, lines, step, right, column, size)
            for i, (total, place) in enumerate(zip(sums, places, strict=True)):
                unit = code.broadcast(code.ir.load(left.units.pointer(_FLOAT, (row + i) * 4)))
                unit = code.ir.fmul(unit, right.units.load(column * 4))
                value = code.ir.fmul(code.ir.sitofp(total, VECTOR), unit)
                with code.ir.if_else(first.test("==", 0)) as (anew, onto):
                    with anew:
                        out.store(place, value)
                    with onto:
                        out.store(place, code.ir.fadd(out.load(place), value))


def _sums(
    code: loops.Loop,
    left: _Packed,
    lines: list[Int],
    step: int,
    right: _Packed,
    column: Int,
    size: Int,
) -> list[Any]:
    """The products of some left lines, whose words are `step` bytes apart, with a right panel."""
    b = code.ir
    totals = [[Variable(code, _HALF_WORDS(None)) for _ in range(2)] for _ in lines]
    with code.loop(0, size >> 1, 2) as first:
        for word in (first, first + 1):
            at = column * size * 2 + word * VECTOR_BYTES
            halves = [b.load(right.words.pointer(_SHORTS, at + i), align=4) for i in (0, 32)]
            for line, pair in zip(lines, totals, strict=True):
                two = b.load(left.words.pointer(I32, line + word * step))
                broadcast = b.bitcast(code.broadcast(two, _HALF), _SHORTS)
                for half, total in zip(halves, pair, strict=True):
                    total.add(code.intrinsic("x86.avx2.pmadd.wd", _HALF_WORDS, broadcast, half))
    integers = _WORDS(list(range(LANES)))
    return [b.shuffle_vector(low.get(), high.get(), integers) for low, high in totals]


def _pack_along(
    code: loops.Loop, source: Buffer, depth: Int, size: Int, packed: _Packed, in_panels: bool
) -> None:
    """Generate code that quantizes contiguous lines, and stores them in panels or one after
    another."""
    b = code.ir
    with code.loop(0, packed.lines) as line:
        squares = Variable(code, splat(0))
        with code.loop(0, size, LANES) as i:
            x = source.load((line * depth + i) * 4)
            code.prefetch(source, ((line + 3) * depth + i) * 4)
            squares.add(b.fmul(x, x))
        total = squares.get()
        for distance in (8, 4, 2, 1):
            others = _WORDS([lane ^ distance for lane in range(LANES)])
            total = b.fadd(total, b.shuffle_vector(total, total, others))
        unit = _unit(code, total)
        b.store(b.extract_element(unit, I32(0)), packed.units.pointer(_FLOAT, line * 4))
        scale = b.fdiv(splat(1), unit)
        with code.loop(0, size, LANES) as i:
            integers = _rounded(code, source.load((line * depth + i) * 4), scale)
            words = b.bitcast(b.trunc(integers, _SHORTS), _HALF_WORDS)
            if not in_panels:
                b.store(words, packed.words.pointer(_HALF_WORDS, (line * size + i) * 2), align=4)
            for j in range(_HALF * in_panels):
                at = (line & -LANES) * size * 2 + (line & (LANES - 1)) * 4
                at += ((i >> 1) + j) * VECTOR_BYTES
                b.store(b.extract_element(words, I32(j)), packed.words.pointer(I32, at))


def _pack_across(code: loops.Loop, source: Buffer, size: Int, packed: _Packed) -> None:
    b, lines, units = code.ir, packed.lines, packed.units
    with code.loop(0, lines, LANES) as line:
        units.store(line * 4, splat(0))
    with code.loop(0, size) as i, code.loop(0, lines, LANES) as line:
        x = source.load((i * lines + line) * 4)
        code.prefetch(source, ((i + 3) * lines + line) * 4)
        units.store(line * 4, code.call("fmuladd", x, x, units.load(line * 4)))
    with code.loop(0, lines, LANES) as line:
        units.store(line * 4, unit := _unit(code, units.load(line * 4)))
        scale = b.fdiv(splat(1), unit)
        with code.loop(0, size, 2) as i:
            low, high = (
                _rounded(code, source.load(((i + j) * lines + line) * 4), scale) for j in (0, 1)
            )
            words = b.or_(b.and_(low, _WORDS([0xFFFF] * LANES)), b.shl(high, _WORDS([16] * LANES)))
            packed.words.store(line * size * 2 + i * (VECTOR_BYTES // 2), b.bitcast(words, VECTOR))


def _unit(code: loops.Loop, squares: Any) -> Any:
    """The scale of a line, from its sum of squares. NaN stays NaN, so that a diverged run shows."""
    length = code.ir.fadd(code.call("sqrt", squares), splat(_SHORTEST))
    return code.ir.fmul(length, splat(1 / _LENGTH))


def _rounded(code: loops.Loop, x: Any, scale: Any) -> Any:
    """Round to integers in the lower halves of 32-bit words, by adding 1.5 * 2**23."""
    return code.ir.bitcast(code.call("fmuladd", x, scale, splat(1.5 * 2**23)), _WORDS)
