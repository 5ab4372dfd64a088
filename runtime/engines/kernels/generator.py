"""spec  ->  the kernel's LLVM IR"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from na_compiler.runtime.engines.kernels import binary as layer
from na_compiler.runtime.engines.kernels import graded, lists, specs
from na_compiler.runtime.engines.kernels.assembler import (
    ENTRY,
    I64,
    Buffer,
    Function,
    Int,
    signature,
)


def generate(spec: specs.Spec, checked: bool = False) -> str:
    return _WRITERS[type(spec)](spec, checked)


def _driver(spec: specs.Driver, checked: bool) -> str:
    code = Function(ENTRY, 5)
    calls, count, frame, progress, leader = code.arguments
    with code.loop(0, count) as i:
        ahead = Buffer(code, leader).pointer(I64, 0)
        with code.repeat(lambda: i.test(">=", Int(code, code.ir.load_atomic(ahead, "acquire", 8)))):
            pass
        kernel, table = (Buffer(code, calls).read(I64, i * 16 + offset) for offset in (0, 8))
        code.ir.call(
            code.ir.inttoptr(kernel.value, signature(2).as_pointer()), [table.value, frame.value]
        )
        code.ir.store_atomic((i + 1).value, Buffer(code, progress).pointer(I64, 0), "release", 8)
    return code.finish()


_WRITERS: dict[type, Callable[[Any, bool], str]] = {
    specs.LayerKernel: layer.write,
    specs.MarkKernel: lists.mark,
    specs.ListKernel: lists.positions,
    specs.FireKernel: graded.fire,
    specs.PointwiseKernel: graded.pointwise,
    specs.MaxPoolKernel: graded.max_pool,
    specs.SendKernel: graded.send,
    specs.Driver: _driver,
}
