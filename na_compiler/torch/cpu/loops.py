"""Loops for the CPU that LLVM compiles at first use, and that run on PyTorch's own threads.

A loop's work is cut into jobs, which the threads take as they come free. Each job writes its own
part of the result, so the result does not depend on the number of threads.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from torch import Tensor

from na_compiler.runtime.engines.kernels import jit
from na_compiler.runtime.engines.kernels.assembler import (
    ENTRY,
    I8,
    I32,
    I64,
    VECTOR_BYTES,
    Buffer,
    Function,
    Int,
)

_NEXT_JOB, _NEXT_THREAD, _JOBS, _SCRATCH, _SCRATCH_BYTES, _ARGUMENTS = range(6)
"""The entries of the table that all threads are given."""
_BREAK_EVEN_THREADS = 4
"""A generated loop on one thread is about as fast as PyTorch's operators on this many."""


class Loop(Function):
    """The code of one thread. `scratch` is the address of memory that no other one uses."""

    def __init__(self) -> None:
        super().__init__(ENTRY, 1)
        self._table = Buffer(self, self.arguments[0])
        thread = self._take(_NEXT_THREAD)
        self.scratch = self._entry(_SCRATCH) + thread * self._entry(_SCRATCH_BYTES)

    def given(self, count: int) -> list[Int]:
        """The arguments of `run`, with a tensor as its address."""
        return [self._entry(_ARGUMENTS + i) for i in range(count)]

    @contextmanager
    def jobs(self) -> Iterator[Int]:
        taken: list[Int] = []

        def any_left() -> Any:
            taken.append(self._take(_NEXT_JOB))
            return taken[0].test("<", self._entry(_JOBS))

        with self.repeat(any_left):
            yield taken[0]

    def prefetch(self, buffer: Buffer, offset: Int) -> None:
        """Prefetch from an address, which need not be valid."""
        place = buffer.pointer(I8, offset)
        self.intrinsic("prefetch.p0", ir.VoidType(), place, I32(0), I32(3), I32(1))

    def _entry(self, index: int) -> Int:
        return self._table.read(I64, 8 * index)

    def _take(self, index: int) -> Int:
        counter = self._table.pointer(I64, 8 * index)
        return Int(self, self.ir.atomic_rmw("add", counter, I64(1), "monotonic"))


def are_faster() -> bool:
    """True if these loops beat PyTorch's operators. They do not if only PyTorch can use many
    threads."""
    return _parallel() is not None or torch.get_num_threads() <= _BREAK_EVEN_THREADS


def run(
    writer: Callable[..., None],
    options: tuple[Any, ...],
    jobs: int,
    arguments: Sequence[Tensor | int | None],
    scratch_bytes: int = 0,
) -> None:
    """Run the loop that `writer(Loop(), *options)` writes. Its scratch memory starts as zeros."""
    address, _ = _compiled(writer, options)
    parallel = _parallel()
    threads = min(torch.get_num_threads(), jobs) if parallel else 1
    scratch_bytes += -scratch_bytes % VECTOR_BYTES
    scratch = torch.zeros(threads * scratch_bytes, dtype=torch.uint8, device="cpu")
    numbers = [x.data_ptr() if isinstance(x, Tensor) else x or 0 for x in arguments]
    table = np.array([0, 0, jobs, scratch.data_ptr(), scratch_bytes, *numbers], np.int64)
    if threads > 1:
        parallel(address, table.ctypes.data, threads, 0)
    else:
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)(table.ctypes.data)


@functools.cache
def _compiled(writer: Callable[..., None], options: tuple[Any, ...]) -> tuple[int, Any]:
    """The function's address, and the engine that keeps it alive."""
    loop = Loop()
    writer(loop, *options)
    return jit.load(jit.machine_code(loop.finish(), *jit.target_cpu()))


@functools.cache
def _parallel() -> Any:
    """OpenMP's way to run a function on PyTorch's threads, or None where that is not to be had.

    Threads of our own would compete with those, which spin for a while after each operator.
    """
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    function.restype = None
    return function
