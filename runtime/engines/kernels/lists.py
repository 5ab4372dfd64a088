"""The kernels that find the spikes in a map, so that a layer can visit those alone."""

from __future__ import annotations

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I8,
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
from na_compiler.runtime.engines.kernels.specs import MARGIN, ListKernel, MarkKernel


def mark(spec: MarkKernel, checked: bool) -> str:
    code, size, marks = Kernel(spec, checked), spec.source, spec.marks
    source, bits, values = map(code.buffer, spec.buffers)
    kind, width = (ir.VectorType(I16, LANES), 2) if spec.integer else (VECTOR, 4)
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
        fired = code.ir.bitcast(code.ir.fcmp_unordered("!=", given, splat(0)), I16)
        bits.write(I16, (at >> 3) + MARGIN, code.widen(fired))
        copy = code.ir.fptosi(given, kind) if spec.integer else given
        code.ir.store(copy, values.pointer(kind, at * width), align=2)
    return code.finish()


def positions(spec: ListKernel, checked: bool) -> str:
    """Generate the kernel that lists spikes. It has no branch: each byte writes eight positions,
    and keeps those that fired."""
    code, source = Kernel(spec, checked), spec.source
    frame, (bits, set_bits, listed, starts) = code.frame, map(code.buffer, spec.buffers)
    eight, size = ir.VectorType(I32, 8), source.pixels * source.bits
    unrolled = next(n for n in (8, 4, 2) if source.bits % (8 * n) == 0)
    with code.loop(0, frame["samples"]) as sample, code.loop(frame["first"], frame["last"]) as t:
        row, count = sample * frame["steps"] + t, Variable(code, I64(0))
        first = Variable(code, eight(None))
        starts.write(I32, row * (source.pixels + 1) * 4, 0)
        with code.loop(0, source.pixels) as pixel:
            with code.loop(0, source.bits // 8 // unrolled) as n:
                at = row * (size // 8) + pixel * (source.bits // 8) + n * unrolled + MARGIN
                for i in range(unrolled):
                    byte, done = bits.read(I8, at + i), Int(code, count.get())
                    places = code.ir.load(set_bits.pointer(eight, byte * 32), align=4)
                    end = listed.pointer(eight, (row * size + done) * 4)
                    code.ir.store(code.ir.add(first.get(), places), end, align=4)
                    first.set(code.ir.add(first.get(), eight([8] * 8)))
                    count.set((done + Int(code, code.ir.ctpop(byte.value))).value)
            starts.write(I32, (row * (source.pixels + 1) + pixel + 1) * 4, Int(code, count.get()))
    return code.finish()
