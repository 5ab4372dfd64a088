"""The kernels that find the spikes in a map, so that a layer can visit those alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I16,
    I32,
    I64,
    LANES,
    VECTOR,
    Int,
    Kernel,
    Variable,
    splat,
)
from na_compiler.runtime.engines.kernels.specs import MARGIN, Bits, ListKernel, MarkKernel


def mark(spec: MarkKernel, checked: bool) -> str:
    code, size, marks = Kernel(spec, checked), spec.source, spec.marks
    source, bits = code.buffer("source"), code.buffer("marks")
    with (
        code.loop(0, code.frame["samples"]) as sample,
        code.loop(code.frame["first"], code.frame["last"]) as t,
        code.loop(0, size.height) as y,
        code.loop(0, size.width) as x,
        code.loop(0, size.channels // LANES) as i,
    ):
        row = sample * code.frame["steps"] + t
        given = source.load(
            (((row * size.height + y) * size.width + x) * size.channels + i * LANES) * 4
        )
        pixel = row * marks.pixels + (y + marks.top) * marks.width + x + marks.left
        at = pixel * marks.bits + i * LANES
        for plane in range(marks.planes):
            relation = "!=" if spec.value_bits else ">"
            fired = code.ir.bitcast(code.ir.fcmp_unordered(relation, given, splat(plane)), I16)
            bits.write(I16, (at + plane * marks.channels >> 3) + MARGIN, code.widen(fired))
        if spec.value_bits:
            kind = VECTOR if spec.value_bits == 32 else ir.VectorType(I16, LANES)
            copy = given if spec.value_bits == 32 else code.ir.fptosi(given, kind)
            code.ir.store(
                copy, code.buffer("values").pointer(kind, at * (spec.value_bits // 8)), align=2
            )
    return code.finish()


def pairing(code: Kernel, t: Int) -> tuple[Int, Int]:
    """For step t of a call: 1 if it is the first of a pair, and 1 if it is the second."""
    second = (t - code.frame["first"]) & 1
    return (1 - second) & code.widen((t + 1).test("<", code.frame["last"])), second


def positions(spec: ListKernel, checked: bool) -> str:
    code = Kernel(spec, checked)
    frame, bits, size = (
        code.frame,
        code.buffer("source"),
        spec.source.pixels * spec.source.bits // 8,
    )
    with code.loop(0, frame["samples"]) as sample, code.loop(frame["first"], frame["last"]) as t:
        row = sample * frame["steps"] + t
        own = row * size + MARGIN
        if not spec.pairs:
            _list(code, spec.source, row, lambda kind, at: bits.read(kind, own + at))
        else:
            leads, follows = pairing(code, t)
            other, paired = own + (leads - follows) * size, 0 - (leads + follows)
            with code.loop(0, leads + 1) as shared:

                def chosen(kind: Any, at: Int) -> Int:
                    both = bits.read(kind, other + at) & paired
                    return bits.read(kind, own + at) & (both ^ (shared - 1))

                _list(code, spec.source, 2 * row + shared, chosen)
    return code.finish()


def _list(code: Kernel, source: Bits, place: Int, word_at: Callable[[Any, Int], Int]) -> None:
    """Write one list, of the bits that `word_at` reads at each byte offset of a map.

    There is no branch: each byte writes eight positions, and keeps those that fired.
    """
    set_bits, listed, starts = map(code.buffer, ("set_bits", "positions", "starts"))
    eight, count = ir.VectorType(I32, 8), Variable(code, I64(0))
    kind = ir.IntType(next(n for n in (64, 32, 16) if source.channels % n == 0))
    first = Variable(code, eight(None))
    starts.write(I32, place * (source.pixels + 1) * 4, 0)
    with code.loop(0, source.pixels) as pixel:
        corner = first.get()
        with code.loop(0, source.planes) as plane:
            first.set(corner)
            with code.loop(0, source.channels // 8, kind.width // 8) as offset:
                at = pixel * (source.bits // 8) + plane * (source.channels // 8) + offset
                word = word_at(kind, at)
                for i in range(0, kind.width, 8):
                    byte, done = (word >> i) & 0xFF, Int(code, count.get())
                    places = code.ir.load(set_bits.pointer(eight, byte * 32), align=4)
                    end = listed.pointer(eight, (place * (source.pixels * source.bits) + done) * 4)
                    code.ir.store(code.ir.add(first.get(), places), end, align=4)
                    first.add(eight([8] * 8))
                    count.set((done + Int(code, code.ir.ctpop(byte.value))).value)
        starts.write(I32, (place * (source.pixels + 1) + pixel + 1) * 4, Int(code, count.get()))
