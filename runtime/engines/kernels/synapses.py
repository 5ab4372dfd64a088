"""The part of a layer's kernel that sums the currents into one block of channels of one pixel."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I8,
    I16,
    I32,
    LANES,
    MASK,
    VECTOR,
    VECTOR_BYTES,
    Buffer,
    Int,
    Kernel,
    Variable,
    splat,
)
from na_compiler.runtime.engines.kernels.specs import (
    MARGIN,
    SKEW,
    Bits,
    Floats,
    LayerKernel,
    Synapses,
)

AddRow = Callable[[Int, Any], None]
"""Adds the row of weights at an offset, times a spike's size if one is given."""


class Summing:
    block: Int
    channel: Int
    """The block's first channel, in bytes of a float map."""
    y: Int
    x: Int
    row: Int
    state: Int
    kept: dict[tuple[str, int], list[Variable]]
    """The variables that last from step to step, by their buffer and their map within it."""

    def __init__(self, spec: LayerKernel, checked: bool) -> None:
        self.spec, self.code = spec, Kernel(spec, checked)
        self.ir, self.vectors = self.code.ir, range(spec.block // LANES)

    def of_sample(self, name: str) -> Buffer:
        return self.code.buffer(name, within=self.state)

    def currents(self) -> list[Any]:
        bias = self.code.buffer("bias")
        self.sums = [
            Variable(self.code, bias.load(self.channel + i * VECTOR_BYTES)) for i in self.vectors
        ]
        for index, term in enumerate(self.spec.terms):
            self.index = index
            if isinstance(term.source, Floats):
                self._floats(term, term.source)
            else:
                methods = {"list": self._list, "table": self._table, "peak": self._peak}
                methods.get(term.method, self._channels)(term, term.source)
        return [total.get() for total in self.sums]

    def _buffer(self, name: str) -> Buffer:
        return self.code.buffer(f"{name}{self.index}")

    @contextmanager
    def _rows(self, term: Synapses) -> Iterator[AddRow]:
        """Yield a function that adds a row of weights. Integers are first summed in 16-bit
        lanes."""
        weights, build = self._buffer("weights"), self.ir
        if term.weight_bytes == 4:

            def add(entry: Int, size: Any) -> None:
                for i, total in enumerate(self.sums):
                    row = weights.load(entry + i * VECTOR_BYTES)
                    if size is None:
                        total.add(row)
                    else:
                        total.set(
                            self.code.call("fmuladd", self.code.broadcast(size), row, total.get())
                        )

            yield add
            return
        words = self.spec.block * term.weight_bytes // 2
        width = LANES if words % (2 * LANES) else 2 * LANES
        kind, paired = ir.VectorType(I16, width), term.weight_bytes == 1
        lanes = [Variable(self.code, kind(None)) for _ in range(self.spec.block // width)]
        sizes, eight = Variable(self.code, I16(0)), kind([8] * width)

        def add_integers(entry: Int, size: Any) -> None:
            # A word holds two weights of 8 bits: high * 256 + low + 128. Adding the words, and
            # their high halves apart, is cheaper than widening bytes. The low sums follow below.
            rows = [
                build.load(weights.pointer(kind, entry + 2 * i), align=2)
                for i in range(0, words, width)
            ]
            rows += [build.ashr(row, eight) for row in rows] if paired else []
            for lane, row in zip(lanes, rows, strict=True):
                lane.add(row if size is None else build.mul(row, self.code.broadcast(size, width)))
            sizes.add(I16(1) if size is None else size)

        yield add_integers
        totals = [lane.get() for lane in lanes]
        if paired:
            excess = self.code.broadcast(build.shl(sizes.get(), I16(7)), width)
            for i, high in enumerate(totals[len(totals) // 2 :]):
                totals[i] = build.sub(build.sub(totals[i], excess), build.shl(high, eight))
        for i, total in enumerate(self.sums):
            which, first = divmod(i * LANES, width)
            picks = ir.VectorType(I32, LANES)(list(range(first, first + LANES)))
            total.add(
                build.sitofp(build.shuffle_vector(totals[which], totals[which], picks), VECTOR)
            )

    def _corner(self, term: Synapses, source: Bits) -> Int:
        """The source pixel under the kernel's first tap."""
        y = self.y * term.stride[0] + (source.top - term.pad[0])
        return y * source.width + self.x * term.stride[1] + (source.left - term.pad[1])

    def _taps(self, term: Synapses, source: Bits) -> list[Int]:
        """Where each tap's bits lie, in bytes."""
        size = source.bits // 8
        corner = (self.row * source.pixels + self._corner(term, source)) * size + MARGIN
        return [corner + (i * source.width + j) * size for i, j in _offsets(term)]

    def _table(self, term: Synapses, source: Bits) -> None:
        width, row = term.index_bits, self.spec.block * term.weight_bytes
        run, bits = term.span * source.bits, self._buffer("source")
        taps, starts = self._taps(term, source)[:: term.span], range(0, run, width)
        table = (2**width + SKEW) * row
        base = self.block * (len(taps) * len(starts) * table)
        # A narrow block is summed in two halves, so that one addition need not wait for the last.
        halves = len(self.sums) == 1 and term.weight_bytes == 4
        spare = Variable(self.code, splat(-0.0))
        with self._rows(term) as add:
            for n, (tap, start) in enumerate((tap, start) for tap in taps for start in starts):
                word = bits.read(I8 if start % 8 + width <= 8 else I16, tap + start // 8)
                pattern = (word >> start % 8) & (2 ** min(width, run - start) - 1)
                entry = base + pattern * row + n * table
                if halves and n % 2:
                    spare.add(self._buffer("weights").load(entry))
                else:
                    add(entry, None)
        self.sums[0].add(spare.get())

    def _list(self, term: Synapses, source: Bits) -> None:
        code, (rows, columns), starts = self.code, term.kernel, self._buffer("starts")
        span, row = term.span, self.spec.block * term.weight_bytes
        with ExitStack() as nested:
            add = None if term.most else nested.enter_context(self._rows(term))
            i = nested.enter_context(code.loop(0, rows))
            j = nested.enter_context(code.loop(0, columns // span))
            pixel = (
                self._corner(term, source)
                + i * (term.dilation[0] * source.width)
                + j * term.dilation[1]
            )
            start = (self.row * (source.pixels + 1) + pixel) * 4
            first, stop = starts.read(I32, start), starts.read(I32, start + span * 4)
            if add is None:
                first = nested.enter_context(code.loop(first, stop, term.most))
                stop, add = stop.at_most(first + term.most), nested.enter_context(self._rows(term))
            base = ((self.block * rows + i) * columns + j - pixel) * (source.bits * row)
            earlier = self.row * (source.pixels * source.bits)
            with code.loop(first, stop) as n:
                position, size = self._buffer("positions").read(I32, (earlier + n) * 4), None
                if term.valued:
                    kind, width = (I32, 4) if term.weight_bytes == 4 else (I16, 2)
                    size = self.ir.load(
                        self._buffer("values").pointer(kind, (earlier + position) * width)
                    )
                    size = self.ir.bitcast(size, ir.FloatType()) if width == 4 else size
                add(base + position * row, size)

    def _weight(self, tap: int, vector: int) -> Any:
        at = self.channel + (tap * self.spec.channels * 4 + vector * VECTOR_BYTES)
        return self._buffer("weights").load(at)

    def _where_fired(self, tap: Int, shift: int, vector: int, amount: Any) -> Any:
        first = self.block * self.spec.block - shift
        word = self._buffer("source").read(
            I32 if shift % 8 else I16, tap + (first >> 3) + 2 * vector
        )
        mask = self.ir.bitcast(self.ir.trunc((word >> -shift % 8).value, I16), MASK)
        return self.ir.select(mask, amount, splat(0))

    def _channels(self, term: Synapses, source: Bits) -> None:
        """Add a term in which each output channel reads one input channel. Bits out of range get
        weight 0."""
        first = self.block * self.spec.block - term.shift
        with self.ir.if_then(first.within(1 - self.spec.block, source.bits)):
            for n, tap in enumerate(self._taps(term, source)):
                for i, total in enumerate(self.sums):
                    total.add(self._where_fired(tap, term.shift, i, self._weight(n, i)))

    def _peak(self, term: Synapses, source: Bits) -> None:
        """Add a max-pool's term. No running total is below 0, so the border's zeros never win."""
        build, taps = self.ir, self._taps(term, source)

        def larger(a: Any, b: Any) -> Any:
            return build.select(build.fcmp_ordered(">", a, b), a, b)

        for i, total in enumerate(self.sums):
            totals = [self.kept[f"totals{self.index}", n][i] for n in range(len(taps))]
            before = functools.reduce(larger, (each.get() for each in totals))
            for tap, each in zip(taps, totals, strict=True):
                for sign in range(source.bits // self.spec.channels):
                    each.add(
                        self._where_fired(tap, -sign * self.spec.channels, i, splat(1 - 2 * sign))
                    )
            total.add(build.fsub(functools.reduce(larger, (each.get() for each in totals)), before))

    def _floats(self, term: Synapses, size: Floats) -> None:
        name = f"source{self.index}"
        source = self.of_sample(name) if size.per == "sample" else self.code.buffer(name)
        earlier = self.row * size.height if size.per == "step" else 0
        # Unless the shift is a multiple of LANES, a vector's inputs lie in two stored vectors.
        skew = -term.shift % LANES
        lanes = ir.VectorType(I32, LANES)(list(range(skew, skew + LANES)))
        for n, (down, right) in enumerate(_offsets(term)):
            y = self.y * term.stride[0] + (down - term.pad[0])
            x = self.x * term.stride[1] + (right - term.pad[1])
            # LLVM drops the tests that always hold.
            with self.ir.if_then(self.ir.and_(y.within(0, size.height), x.within(0, size.width))):
                pixel = ((y + earlier) * size.width + x) * size.channels
                for i, half in itertools.product(self.vectors, range(1 + bool(skew))):
                    first = self.block * self.spec.block + ((i + half) * LANES - term.shift - skew)
                    with self.ir.if_then(first.within(0, size.channels)):
                        pair = [splat(0), splat(0)]
                        pair[half] = source.load((pixel + first) * 4)
                        values = self.ir.shuffle_vector(*pair, lanes)
                        self.sums[i].add(self.ir.fmul(self._weight(n, i), values))


def _offsets(term: Synapses) -> list[tuple[int, int]]:
    rows, columns = (range(0, k * d, d) for k, d in zip(term.kernel, term.dilation, strict=True))
    return [(i, j) for i in rows for j in columns]
