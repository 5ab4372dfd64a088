"""The kernels for graded spikes, as LLVM IR. Maps are [pixels, channels]."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I8,
    I16,
    I32,
    I64,
    LANES,
    VECTOR,
    VECTOR_BYTES,
    Int,
    Kernel,
    Variable,
    splat,
)
from na_compiler.runtime.engines.kernels.specs import (
    GATHERED,
    WORD,
    FireKernel,
    MaxPoolKernel,
    PointwiseKernel,
    SendKernel,
)
from na_compiler.spiking.neurons.graded import FIRES_AT, SPLITTER

_PIXELS = 256
"""The pixels in a tile. They all use one word's weights while those are in the L1 cache."""


def fire(spec: FireKernel, checked: bool) -> str:
    """The arithmetic of `spiking/neurons/graded.py`. It also marks each spike in a mask."""
    code = Kernel(spec, checked)
    build, frame, buffer = code.ir, code.frame, code.buffer
    cap = code.broadcast(build.sitofp(frame["largest"].value, ir.FloatType()))
    with _active_pixels(code) as pixel, code.loop(0, frame["vectors"]) as i:
        at = (pixel * frame["vectors"] + i) * VECTOR_BYTES
        before, threshold = buffer("sent").load(at), buffer("thresholds").load(i * VECTOR_BYTES)
        given = buffer("input").load(pixel * frame["in_bytes"] + i * VECTOR_BYTES)
        residual = build.fdiv(build.fsub(given, before), threshold)
        amount = code.call("fabs", residual)
        capped = build.select(build.fcmp_ordered("<", amount, splat(1)), splat(1), amount)
        capped = build.select(build.fcmp_ordered(">", capped, cap), cap, capped)
        big = build.fmul(capped, splat(SPLITTER))
        size = code.rounded(amount) if spec.integer else build.fsub(big, build.fsub(big, capped))
        # A NaN fires, so that it reaches the output as it does in the other engines.
        fires = build.fcmp_unordered(">=", amount, splat(FIRES_AT))
        spike = build.select(fires, code.call("copysign", size, residual), splat(0))
        buffer("spikes").store(at, spike)
        buffer("sent").store(at, build.fadd(before, build.fmul(spike, threshold)))
        real = build.shl(I64(1), (frame["channels"] - i * LANES).at_most(LANES).value)
        mask = code.widen(build.bitcast(fires, I16)) & (Int(code, real) - 1)
        buffer("masks").write(I16, pixel * frame["words"] * 8 + i * 2, mask)
        if spec.counts:
            fired = build.select(fires, splat(1), splat(0))
            buffer("counts").store(at, build.fadd(buffer("counts").load(at), fired))
    return code.finish()


@contextmanager
def _active_pixels(code: Kernel) -> Iterator[Int]:
    """Loop over the pixels that changed, or that fired at the last step and so may fire again."""
    words = code.frame["words"]
    with code.loop(0, code.frame["pixels"]) as pixel:
        found = Variable(code, code.buffer("changed").read(I8, pixel).value)
        with code.loop(pixel * words, (pixel + 1) * words) as word:
            found.set(code.ir.or_(found.get(), code.buffer("masks").read(I64, word * 8).value))
        with code.ir.if_then(Int(code, found.get()).test("!=", 0)):
            yield pixel


def pointwise(spec: PointwiseKernel, checked: bool) -> str:
    code = Kernel(spec, checked)
    build, vectors, buffer = code.ir, code.frame["vectors"], code.buffer

    def bounded(x: Any, relation: str, bound: Any) -> Any:
        return build.select(build.fcmp_ordered(relation, x, bound), bound, x)

    rules: dict[str, Any] = {
        "Add": build.fadd,
        "Sub": build.fsub,
        "Mul": build.fmul,
        "Div": build.fdiv,
        "Round": code.rounded,
        "Relu": lambda x: bounded(x, "<", splat(0)),
        "Clip": lambda x, low, high: bounded(bounded(x, "<", low), ">", high),
    }
    widths = [buffer("layout").read(I64, 8 * i) for i in range(spec.maps)]
    with code.loop(0, code.frame["pixels"]) as pixel:
        changed = sum(
            (buffer(f"changed{i}").read(I8, pixel) for i in range(1, spec.maps)),
            buffer("changed0").read(I8, pixel),
        )
        buffer("touched").write(I8, pixel, changed.at_most(1))
        with build.if_then(changed.test("!=", 0)), code.loop(0, vectors) as i:
            values = [
                buffer(f"input{k}").load(pixel * width + i * VECTOR_BYTES)
                for k, width in enumerate(widths)
            ]
            values += [
                buffer("constants").load((vectors * k + i) * VECTOR_BYTES)
                for k in range(spec.constants)
            ]
            for kind, operands in spec.program:
                values.append(rules[kind](*(values[k] for k in operands)))
            for k in spec.outputs:
                buffer(f"output{k}").store((pixel * vectors + i) * VECTOR_BYTES, values[k])
    return code.finish()


def max_pool(spec: MaxPoolKernel, checked: bool) -> str:
    code = Kernel(spec, checked)
    build, frame, buffer = code.ir, code.frame, code.buffer

    @contextmanager
    def window(pixel: Int) -> Iterator[Int]:
        with code.loop(0, frame["taps"]) as tap:
            source = buffer("sources").read(I32, (tap * frame["pixels"] + pixel) * 4)
            with build.if_then(source.test("!=", frame["padding"]), likely=True):
                yield source

    with code.loop(0, frame["pixels"]) as pixel:
        changed = Variable(code, I64(0))
        with window(pixel) as source:
            changed.set(build.or_(changed.get(), buffer("changed").read(I8, source).value))
        buffer("touched").write(I8, pixel, Int(code, changed.get()))
        with (
            build.if_then(Int(code, changed.get()).test("!=", 0)),
            code.loop(0, frame["vectors"]) as i,
        ):
            best = Variable(code, splat(float("-inf")))
            with window(pixel) as source:
                x = buffer("input").load(source * frame["in_bytes"] + i * VECTOR_BYTES)
                best.set(build.select(build.fcmp_ordered(">", best.get(), x), best.get(), x))
            buffer("output").store((pixel * frame["vectors"] + i) * VECTOR_BYTES, best.get())
    return code.finish()


def send(spec: SendKernel, checked: bool) -> str:
    """Generate the kernel that adds spikes to totals. `sources` [taps, pixels] says what each tap
    reads."""
    code, row = Kernel(spec, checked), spec.block * 4
    frame, totals, vectors = code.frame, code.buffer("totals"), range(0, row, VECTOR_BYTES)
    pixels, taps, words = frame["pixels"], frame["taps"], frame["words"]

    def spikes_at(tap: Int, word: Int, pixel: Int) -> tuple[Int, Int]:
        source = code.buffer("sources").read(I32, (tap * pixels + pixel) * 4)
        mask = code.buffer("masks").read(I64, (source * words + word) * 8)
        return mask, source * frame["in_bytes"] + word * (WORD * 4)

    @contextmanager
    def in_registers(block: Int, pixel: Int) -> Iterator[list[Variable]]:
        at = pixel * frame["out_bytes"] + block * row
        sums = [Variable(code, totals.load(at + offset)) for offset in vectors]
        yield sums
        for offset, total in zip(vectors, sums, strict=True):
            totals.store(at + offset, total.get())
        code.buffer("touched").write(I8, pixel, 1)

    def rows(block: Int, tap: Int, word: Int) -> Int:
        return (block * taps + tap) * frame["tap_bytes"] + word * (WORD * row >> spec.packed)

    with code.loop(0, pixels, _PIXELS) as tile, code.loop(frame["first"], frame["last"]) as block:
        stop = pixels.at_most(tile + _PIXELS)
        if spec.gathers:
            with code.loop(tile, stop) as pixel:
                # The taps that have spikes are listed first, which takes no branch.
                count, listed = Variable(code, I64(0)), code.stack(8 * (GATHERED + 1))
                with code.loop(0, taps) as tap:
                    listed.write(I64, Int(code, count.get()) * 8, tap)
                    count.add(code.ir.zext(spikes_at(tap, tap * 0, pixel)[0].test("!=", 0), I64))
                found = Int(code, count.get())
                with (
                    code.ir.if_then(found.test("!=", 0)),
                    in_registers(block, pixel) as sums,
                    code.loop(0, found) as n,
                ):
                    tap = listed.read(I64, n * 8)
                    _add_rows(
                        code,
                        *spikes_at(tap, tap * 0, pixel),
                        rows(block, tap, tap * 0),
                        sums,
                        spec.packed,
                    )
        else:
            with (
                code.loop(0, taps) as tap,
                code.loop(0, words) as word,
                code.loop(tile, stop) as pixel,
            ):
                mask, spikes = spikes_at(tap, word, pixel)
                with code.ir.if_then(mask.test("!=", 0)), in_registers(block, pixel) as sums:
                    _add_rows(code, mask, spikes, rows(block, tap, word), sums, spec.packed)
    return code.finish()


def _add_rows(
    code: Kernel, mask: Int, spikes: Int, rows: Int, sums: list[Variable], packed: bool
) -> None:
    """Add a row of weights for each spike. Spikes are powers of two, so the fused product
    is exact."""
    left = Variable(code, mask.value)
    with code.repeat(lambda: Int(code, left.get()).test("!=", 0)):
        bits = Int(code, left.get())
        channel = Int(code, code.ir.cttz(bits.value, ir.IntType(1)(1)))
        stored = code.ir.load(code.buffer("spikes").pointer(I32, spikes + channel * 4), align=4)
        size = code.broadcast(code.ir.bitcast(stored, ir.FloatType()))
        row, words = (
            rows + channel * (len(sums) * VECTOR_BYTES >> packed),
            ir.VectorType(I32, LANES),
        )
        for i, total in enumerate(sums):
            weights = code.buffer("weights").load(row + (i >> packed) * VECTOR_BYTES)
            if packed:
                keep, by = (code.ir.and_, -(2**16)) if i % 2 else (code.ir.shl, 16)
                weights = code.ir.bitcast(
                    keep(code.ir.bitcast(weights, words), words([by] * LANES)), VECTOR
                )
            total.set(code.call("fmuladd", size, weights, total.get()))
        left.set((bits & (bits - 1)).value)
