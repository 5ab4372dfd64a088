"""The part of a layer's kernel that sums the currents into one block of channels of one pixel."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I8,
    I16,
    I32,
    I64,
    LANES,
    MASK,
    VECTOR_BYTES,
    Buffer,
    Int,
    Kernel,
    Variable,
    splat,
)
from na_compiler.runtime.engines.kernels.lists import pairing
from na_compiler.runtime.engines.kernels.rows import FloatRows, IntegerRows
from na_compiler.runtime.engines.kernels.specs import (
    BYTE_ROWS,
    MARGIN,
    SKEW,
    Bits,
    Floats,
    Image,
    LayerKernel,
    Synapses,
)


class Summing:
    block: Int
    channel: Int
    """The block's first channel, in bytes of a float map."""
    y: Int
    x: Int
    t: Int
    row: Int
    state: Int
    index: int
    """The term that is being added."""
    kept: dict[tuple[str, int], list[Variable]]
    """The variables that last from step to step, by their buffer and their map within it."""
    constant: list[Any]
    """A first layer's current, which is the same at every step."""

    def __init__(self, spec: LayerKernel, checked: bool) -> None:
        self.spec, self.code = spec, Kernel(spec, checked)
        self.ir, self.vectors = self.code.ir, range(spec.block // LANES)

    def of_sample(self, name: str) -> Buffer:
        return self.code.buffer(name, within=self.state)

    def added(self, start: Iterable[Any], terms: Iterable[int]) -> list[Any]:
        """`start` plus the terms with these indices, at the present step."""
        self.sums = [Variable(self.code, vector) for vector in start]
        for self.index in terms:
            term = self.spec.terms[self.index]
            if isinstance(term.source, Image):
                for total, current in zip(self.sums, self.constant, strict=True):
                    total.add(current)
            elif isinstance(term.source, Floats):
                self._floats(term, term.source)
            else:
                methods = {"list": self._list, "table": self._table, "peak": self._peak}
                methods.get(term.method, self._channels)(term, term.source)
        return [total.get() for total in self.sums]

    def prefetch(self) -> None:
        """Read the block's weights in order, which is faster than missing the cache row by row."""
        for index, term in enumerate(self.spec.terms):
            if term.method == "list" and term.prefetch:
                assert isinstance(term.source, Bits)
                rows = term.kernel[0] * term.kernel[1] * term.source.channels
                size = rows * self.spec.block * term.weight_bits // 8
                with self.code.loop(0, size, 64) as offset:
                    self.code.buffer(f"weights{index}").prefetch(self.block * size + offset)

    def _buffer(self, name: str) -> Buffer:
        return self.code.buffer(f"{name}{self.index}")

    def _rows(self, term: Synapses, sums: list[Variable]) -> FloatRows:
        if term.weight_bits == 32:
            return FloatRows(self.code, self._buffer("weights"), sums)
        return IntegerRows(self.code, self._buffer("weights"), sums, term.weight_bits)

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
        width, row = term.index_bits, self.spec.block * term.weight_bits // 8
        run, bits = term.span * source.bits, self._buffer("source")
        taps, starts = self._taps(term, source)[:: term.span], range(0, run, width)
        table = (2**width + SKEW) * row
        base = self.block * (len(taps) * len(starts) * table)
        # A narrow block is summed in two halves, so that one addition need not wait for the last.
        halves = len(self.sums) == 1 and term.weight_bits == 32
        spare = Variable(self.code, splat(-0.0))
        rows = self._rows(term, self.sums)
        for n, (tap, start) in enumerate(itertools.product(taps, starts)):
            word = bits.read(I8 if start % 8 + width <= 8 else I16, tap + start // 8)
            pattern = (word >> start % 8) & (2 ** min(width, run - start) - 1)
            entry = base + pattern * row + n * table
            if halves and n % 2:
                spare.add(self._buffer("weights").load(entry))
            else:
                rows.add(entry)
        rows.flush()
        self.sums[0].add(spare.get())

    def _list(self, term: Synapses, source: Bits) -> None:
        """The first step of a pair adds the spikes of both, and leaves that sum for the second."""
        code = self.code
        if not term.pairs:
            self._add_list(term, source, self.row, self.sums)
            return
        leads, follows = pairing(code, self.t)
        shared = [code.stack(VECTOR_BYTES) for _ in self.vectors]
        sums = [Variable(code, splat(0)) for _ in self.vectors]
        with self.ir.if_then(follows.test("!=", 0)):
            for total, kept in zip(sums, shared, strict=True):
                total.set(kept.load(0))
        with code.loop(0, leads + 1) as n:
            self._add_list(term, source, 2 * self.row + leads - n, sums)
            with self.ir.if_then(n.test("<", leads)):
                for total, kept in zip(sums, shared, strict=True):
                    kept.store(0, total.get())
        for total, own in zip(self.sums, sums, strict=True):
            total.add(own.get())

    def _add_list(self, term: Synapses, source: Bits, place: Int, sums: list[Variable]) -> None:
        """Add the rows of one list's spikes. Those under a row of the kernel lie side by side."""
        code, (height, width), starts = self.code, term.kernel, self._buffer("starts")
        span, row = term.span, self.spec.block * term.weight_bits // 8
        rows, room = self._rows(term, sums), Variable(code, I64(term.most))
        with code.loop(0, height) as i, code.loop(0, width // span) as j:
            pixel = self._corner(term, source) + i * (term.dilation[0] * source.width)
            pixel += j * term.dilation[1]
            start = (place * (source.pixels + 1) + pixel) * 4
            begin, stop = starts.read(I32, start), starts.read(I32, start + span * 4)
            base = ((self.block * height + i) * width + j - pixel) * (source.channels * row)
            with (
                self._runs(term, rows, room, begin, stop) as (first, end),
                code.loop(first, end, hot=True) as n,
            ):
                at = place * (source.pixels * source.bits) + n
                position = self._buffer("positions").read(I32, at * 4)
                rows.add(base + position * row, self._size(term, source, position))
        rows.flush()

    @contextmanager
    def _runs(
        self, term: Synapses, rows: FloatRows, room: Variable, begin: Int, stop: Int
    ) -> Iterator[tuple[Int, Int]]:
        """Loop over a part of a list in runs, after each of which narrow sums are widened.

        `room` counts the rows that the 16-bit lanes can still take.
        """
        if term.weight_bits != 4 and not term.most:
            yield begin, stop
            return
        code = self.code
        done = Variable(code, begin.value)
        with code.repeat(lambda: Int(code, done.get()).test("<", stop)):
            first, left = Int(code, done.get()), Int(code, room.get())
            end = stop.at_most(first + (left if term.most else BYTE_ROWS))
            yield first, end
            rows.widen()
            done.set(end.value)
            if term.most:
                room.set((left - (end - first)).value)
                with self.ir.if_then(Int(code, room.get()).test("==", 0), likely=False):
                    rows.flush()
                    room.set(I64(term.most))

    def _size(self, term: Synapses, source: Bits, position: Int) -> Any:
        """The size of the spike at a position, or None if all spikes are 1."""
        if not term.valued:
            return None
        kind = I32 if term.weight_bits == 32 else I16
        at = (self.row * (source.pixels * source.bits) + position) * (kind.width // 8)
        size = self.ir.load(self._buffer("values").pointer(kind, at))
        return self.ir.bitcast(size, ir.FloatType()) if kind == I32 else size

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
                for plane, place in enumerate(source.places):
                    each.add(self._where_fired(tap, -plane * self.spec.channels, i, splat(place)))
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
