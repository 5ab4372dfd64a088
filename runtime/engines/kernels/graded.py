"""The two kernels for graded spikes, as LLVM IR. Maps are [pixels, channels]."""

from __future__ import annotations

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I16,
    I32,
    I64,
    VECTOR_BYTES,
    Int,
    Kernel,
    Variable,
    splat,
)
from na_compiler.runtime.engines.kernels.specs import WORD, FireKernel, SendKernel
from na_compiler.spiking.neurons.graded import FIRES_AT, SPLITTER

_PIXELS = 256
"""So many pixels use one word's weights while those are in the L1 cache."""


def fire(spec: FireKernel, checked: bool) -> str:
    """The arithmetic of `spiking/neurons/graded.py`. It also marks each spike in a mask."""
    code = Kernel(spec, checked)
    build, frame, buffer = code.ir, code.frame, code.buffer
    cap = code.spread(build.sitofp(frame["largest"].value, ir.FloatType()))
    with code.loop(0, frame["pixels"]) as pixel, code.loop(0, frame["vectors"]) as i:
        at = (pixel * frame["vectors"] + i) * VECTOR_BYTES
        before, threshold = buffer("sent").load(at), buffer("thresholds").load(i * VECTOR_BYTES)
        owed = build.fdiv(build.fsub(buffer("input").load(at), before), threshold)
        amount = code.call("fabs", owed)
        capped = build.select(build.fcmp_ordered("<", amount, splat(1)), splat(1), amount)
        capped = build.select(build.fcmp_ordered(">", capped, cap), cap, capped)
        big = build.fmul(capped, splat(SPLITTER))
        size = build.fsub(big, build.fsub(big, capped))
        # A NaN fires, so that it reaches the output as it does in the other engines.
        fires = build.fcmp_unordered(">=", amount, splat(FIRES_AT))
        spike = build.select(fires, code.call("copysign", size, owed), splat(0))
        buffer("spikes").store(at, spike)
        buffer("sent").store(at, build.fadd(before, build.fmul(spike, threshold)))
        mask = code.widen(build.bitcast(fires, I16))
        buffer("masks").write(I16, pixel * frame["words"] * 8 + i * 2, mask)
        if spec.counts:
            fired = build.select(fires, splat(1), splat(0))
            buffer("counts").store(at, build.fadd(buffer("counts").load(at), fired))
    return code.finish()


def send(spec: SendKernel, checked: bool) -> str:
    """`sources` is [taps, pixels]: the pixel of the spikes that each tap reads."""
    code, row = Kernel(spec, checked), spec.block * 4
    frame, totals, vectors = code.frame, code.buffer("totals"), range(0, row, VECTOR_BYTES)
    pixels, taps, words = frame["pixels"], frame["taps"], frame["words"]
    with (
        code.loop(0, pixels, _PIXELS) as tile,
        code.loop(frame["first"], frame["last"]) as block,
        code.loop(0, taps) as tap,
        code.loop(0, words) as word,
        code.loop(tile, pixels.at_most(tile + _PIXELS)) as pixel,
    ):
        source = code.buffer("sources").read(I32, (tap * pixels + pixel) * 4)
        mask = code.buffer("masks").read(I64, (source * words + word) * 8)
        with code.ir.if_then(mask.test("!=", 0)):
            at = pixel * frame["out_bytes"] + block * row
            sums = [Variable(code, totals.load(at + offset)) for offset in vectors]
            rows = ((block * taps + tap) * words + word) * (WORD * row)
            _add_rows(code, mask, source * frame["in_bytes"] + word * (WORD * 4), rows, sums)
            for offset, total in zip(vectors, sums, strict=True):
                totals.store(at + offset, total.get())
    return code.finish()


def _add_rows(code: Kernel, mask: Int, spikes: Int, rows: Int, sums: list[Variable]) -> None:
    """A spike is a power of two, so a fused multiply-add gives exactly a shift and an add."""
    left = Variable(code, mask.value)
    with code.repeat(lambda: Int(code, left.get()).test("!=", 0)):
        bits = Int(code, left.get())
        channel = Int(code, code.ir.cttz(bits.value, ir.IntType(1)(1)))
        stored = code.ir.load(code.buffer("spikes").pointer(I32, spikes + channel * 4), align=4)
        size = code.spread(code.ir.bitcast(stored, ir.FloatType()))
        row = rows + channel * (len(sums) * VECTOR_BYTES)
        for i, total in enumerate(sums):
            weights = code.buffer("weights").load(row + i * VECTOR_BYTES)
            total.set(code.call("fmuladd", size, weights, total.get()))
        left.set((bits & (bits - 1)).value)
