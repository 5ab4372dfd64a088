"""The quantizer and the neurons as single loops for the CPU.

They compute what `gradients.py` does in about ten PyTorch operators each, and only the order in
which the step's gradient is summed differs. Every tensor of one call has the same strides.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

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

_SHORTS, _WORDS = ir.VectorType(I16, LANES), ir.VectorType(I32, LANES)
_JOB = 2**12
"""The size of one thread's job, in vectors."""


def takes(x: Tensor, steps: int = 1) -> bool:
    """True if the loops serve a tensor like this, which holds `steps` equal batches."""
    return (
        x.dtype in (torch.float32, torch.bfloat16)
        and x.numel() % (LANES * steps) == 0
        and (x.is_contiguous() or x.is_contiguous(memory_format=torch.channels_last))
        and loops.are_faster()
    )


def quantize(
    x: Tensor, step: float, levels: int, draws: Tensor | None, table: Tensor | None, scale: float
) -> tuple[Tensor, Tensor]:
    """The output and the clipped positions.

    The noise is `scale` times each 16-bit draw, or times the entry of `table` that it picks.
    """
    y, positions = torch.empty_like(x), torch.empty_like(x, dtype=torch.float32)
    options = draws is not None, table is not None
    _run(_quantize, options, [x, y, positions, draws, table], 1, [step, levels, scale])
    return y, positions


def quantize_backward(grad: Tensor, positions: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """The gradients of the input and, not yet scaled, of the step."""
    grad_x = torch.empty_like(grad)
    return grad_x, _run(_quantize_backward, (), [grad, grad_x, positions], 1, [levels])


def fire(x: Tensor, threshold: float, steps: int) -> tuple[Tensor, Tensor]:
    """The output, and the membranes in thresholds before each reset."""
    y, charged = torch.empty_like(x), torch.empty_like(x, dtype=torch.float32)
    _run(_fire, (), [x, y, charged], steps, [threshold])
    return y, charged


def fire_backward(grad: Tensor, charged: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The gradients of the input and, not yet scaled, of the threshold."""
    grad_x = torch.empty_like(grad)
    return grad_x, _run(_fire_backward, (), [grad, grad_x, charged], steps, [])


def _run(
    writer: Callable[..., None],
    options: tuple[bool, ...],
    tensors: list[Any],
    steps: int,
    numbers: list[float],
) -> Tensor:
    """Run the loop that `writer` generates, and return the sum that it accumulates in `total`."""
    first, absent = tensors[0], [None] * (5 - len(tensors))
    count = first.numel() // steps // LANES
    sums = first.new_empty(-(-count // _JOB), LANES, dtype=torch.float32)
    vectors = sums.new_tensor(numbers).repeat_interleave(LANES)
    kind = (writer, first.dtype == torch.bfloat16, *options)
    loops.run(_write, kind, len(sums), [count, steps, sums, vectors, *tensors, *absent])
    return sums.sum()


def _write(code: loops.Loop, writer: Callable[..., None], bf16: bool, *options: bool) -> None:
    writer(_Loop(code, bf16), *options)


class _Loop:
    """A function over vectors. Its first two tensors are the data in and out, maybe in bf16."""

    def __init__(self, code: loops.Loop, bf16: bool) -> None:
        self.code, self.ir, self.bf16 = code, code.ir, bf16
        self.vectors, self.steps, *addresses = code.given(9)
        buffers = (Buffer(code, address) for address in addresses)
        self._sums, self.numbers, self.given, self.out, *self.others = buffers
        self.total = Variable(code, splat(0))

    @contextmanager
    def each_vector(self) -> Iterator[Int]:
        with self.code.jobs() as job:
            self.total.set(splat(0))
            with self.code.loop(job * _JOB, ((job + 1) * _JOB).at_most(self.vectors)) as i:
                yield i
            self._sums.store(job * VECTOR_BYTES, self.total.get())

    def number(self, index: int) -> Any:
        return self.numbers.load(index * VECTOR_BYTES)

    def shorts(self, buffer: Buffer, i: Int) -> Any:
        return self.ir.load(buffer.pointer(_SHORTS, i * (2 * LANES)), align=2)

    def read(self, i: Int) -> Any:
        if not self.bf16:
            return self.given.load(i * VECTOR_BYTES)
        bits = self.ir.zext(self.shorts(self.given, i), _WORDS)
        return self.ir.bitcast(self.ir.shl(bits, _WORDS([16] * LANES)), VECTOR)

    def write(self, i: Int, value: Any) -> None:
        if not self.bf16:
            self.out.store(i * VECTOR_BYTES, value)
            return
        b, sixteen = self.ir, _WORDS([16] * LANES)
        bits = b.bitcast(value, _WORDS)
        odd = b.and_(b.lshr(bits, sixteen), _WORDS([1] * LANES))
        rounded = b.lshr(b.add(b.add(bits, _WORDS([0x7FFF] * LANES)), odd), sixteen)
        b.store(b.trunc(rounded, _SHORTS), self.out.pointer(_SHORTS, i * (2 * LANES)), align=2)

    def where(self, left: Any, relation: str, right: Any, then: Any, otherwise: Any) -> Any:
        return self.ir.select(self.ir.fcmp_ordered(relation, left, right), then, otherwise)

    def between(self, value: Any, low: Any, high: Any, then: Any, otherwise: Any) -> Any:
        return self.where(
            value, "<=", low, otherwise, self.where(value, ">=", high, otherwise, then)
        )

    def spikes(self, charged: Any) -> Any:
        """The spikes, which are 0 or 1. NaN stays NaN, so that a diverged run shows in the loss."""
        silent = self.where(charged, "<", splat(1), splat(0), charged)
        return self.where(charged, ">=", splat(1), splat(1), silent)


def _quantize(loop: _Loop, noisy: bool, tabled: bool) -> None:
    b, (positions, draws, table) = loop.ir, loop.others
    step, levels, scale = map(loop.number, range(3))
    with loop.each_vector() as i:
        position = b.fdiv(loop.read(i), step)
        if noisy:
            noise = splat(0) if tabled else b.sitofp(loop.shorts(draws, i), VECTOR)
            for lane in range(LANES if tabled else 0):
                entry = table.pointer(VECTOR.element, draws.read(I16, (i * LANES + lane) * 2) * 4)
                noise = b.insert_element(noise, b.load(entry), I32(lane))
            position = b.fadd(position, b.fmul(noise, scale))
        position = loop.where(position, "<", splat(0), splat(0), position)
        position = loop.where(position, ">", levels, levels, position)
        positions.store(i * VECTOR_BYTES, position)
        loop.write(i, b.fmul(loop.code.call("rint", position), step))


def _quantize_backward(loop: _Loop) -> None:
    b, positions, levels = loop.ir, loop.others[0], loop.number(0)
    with loop.each_vector() as i:
        given, position = loop.read(i), positions.load(i * VECTOR_BYTES)
        inside = loop.between(position, splat(0), levels, given, splat(0))
        loop.write(i, inside)
        slope = b.fsub(b.fmul(given, loop.code.call("rint", position)), b.fmul(inside, position))
        loop.total.add(slope)


def _fire(loop: _Loop) -> None:
    b, threshold = loop.ir, loop.number(0)
    with loop.each_vector() as i:
        membrane = Variable(loop.code, splat(0.5))
        with loop.code.loop(0, loop.steps) as t:
            at = t * loop.vectors + i
            charged = b.fadd(membrane.get(), b.fdiv(loop.read(at), threshold))
            spikes = loop.spikes(charged)
            loop.others[0].store(at * VECTOR_BYTES, charged)
            loop.write(at, b.fmul(spikes, threshold))
            membrane.set(b.fsub(charged, spikes))


def _fire_backward(loop: _Loop) -> None:
    b, membranes = loop.ir, loop.others[0]
    with loop.each_vector() as i:
        charge = Variable(loop.code, splat(0))
        with loop.code.loop(0, loop.steps) as back:
            at = (loop.steps - 1 - back) * loop.vectors + i
            given, charged, later = loop.read(at), membranes.load(at * VECTOR_BYTES), charge.get()
            now = loop.between(charged, splat(0.5), splat(1.5), given, later)
            loop.write(at, now)
            charge.set(now)
            fired = b.fmul(b.fsub(given, later), loop.spikes(charged))
            loop.total.add(b.fsub(fired, b.fmul(b.fsub(now, later), charged)))
        loop.total.add(b.fmul(charge.get(), splat(0.5)))
