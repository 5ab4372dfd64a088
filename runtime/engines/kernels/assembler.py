"""A thin layer over llvmlite's IR builder: integers with operators, loops, and checked buffers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.specs import Spec

ENTRY = "kernel"
LANES = 16
"""The floats in a vector. LLVM splits it into as many registers as the CPU needs."""
I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
VECTOR = ir.VectorType(ir.FloatType(), LANES)
MASK = ir.VectorType(ir.IntType(1), LANES)
VECTOR_BYTES = 4 * LANES


def splat(number: float) -> ir.Constant:
    return ir.Constant(VECTOR, [float(number)] * LANES)


def _operator(instruction: str, reflected: bool = False) -> Callable[[Int, Int | int], Int]:
    def apply(self: Int, other: Int | int) -> Int:
        operands = self.value, self.code.raw(other)
        return Int(
            self.code, getattr(self.code.ir, instruction)(*operands[:: -1 if reflected else 1])
        )

    return apply


class Int:
    """A 64-bit integer in the code being written."""

    def __init__(self, code: Function, value: Any) -> None:
        self.code, self.value = code, value

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __and__, __xor__, __rshift__ = _operator("and_"), _operator("xor"), _operator("ashr")

    def test(self, relation: str, other: Int | int) -> Any:
        return self.code.ir.icmp_signed(relation, self.value, self.code.raw(other))

    def within(self, start: int, stop: Int | int) -> Any:
        return self.code.ir.and_(self.test(">=", start), self.test("<", stop))

    def at_most(self, other: Int | int) -> Int:
        smaller = self.code.ir.select(self.test("<", other), self.value, self.code.raw(other))
        return Int(self.code, smaller)


class Variable:
    def __init__(self, code: Function, initial: Any) -> None:
        self.ir = code.ir
        with code.ir.goto_block(code.entry):
            self.slot = code.ir.alloca(initial.type)
        self.set(initial)

    def get(self) -> Any:
        return self.ir.load(self.slot)

    def set(self, value: Any) -> None:
        self.ir.store(value, self.slot)

    def add(self, value: Any) -> None:
        self.set((self.ir.fadd if value.type == VECTOR else self.ir.add)(self.get(), value))


class Buffer:
    """Memory addressed in bytes. If `fault` is given, an access out of bounds is reported there."""

    def __init__(
        self, code: Function, address: Int, size: Int | int = 0, fault: Int | None = None
    ) -> None:
        self.code, self.size, self.fault = code, size, fault
        self.base = code.ir.inttoptr(address.value, I8.as_pointer())

    def pointer(self, kind: Any, offset: Int | int) -> Any:
        code, position = self.code, self.code.raw(offset)
        if self.fault is not None:
            at = Int(code, position)
            width = (
                VECTOR_BYTES
                if kind == VECTOR
                else kind.count * kind.element.width // 8
                if isinstance(kind, ir.VectorType)
                else kind.width // 8
            )
            outside = code.ir.or_(at.test("<", 0), (at + width).test(">", self.size))
            with code.ir.if_then(outside, likely=False):
                Buffer(code, self.fault).write(I64, 0, 1)
                code.ir.ret_void()
        return code.ir.bitcast(code.ir.gep(self.base, [position]), kind.as_pointer())

    def load(self, offset: Int | int) -> Any:
        return self.code.ir.load(self.pointer(VECTOR, offset), align=4)

    def store(self, offset: Int | int, vector: Any) -> None:
        self.code.ir.store(vector, self.pointer(VECTOR, offset), align=4)

    def prefetch(self, offset: Int) -> None:
        """Ask for a cache line, which is to be kept in the L2 cache."""
        at = self.code.ir.gep(self.base, [offset.value])
        self.code.intrinsic("prefetch.p0", ir.VoidType(), at, I32(0), I32(2), I32(1))

    def read(self, kind: Any, offset: Int | int) -> Int:
        return self.code.widen(self.code.ir.load(self.pointer(kind, offset), align=1))

    def write(self, kind: Any, offset: Int | int, number: Int | int) -> None:
        narrow = self.code.ir.trunc(self.code.raw(number), kind)
        self.code.ir.store(narrow, self.pointer(kind, offset), align=1)


class Function:
    """A function of 64-bit integers, which may be addresses, that returns nothing."""

    def __init__(self, name: str, arguments: int) -> None:
        self.module = ir.Module()
        function = ir.Function(self.module, signature(arguments), name)
        self.entry, body = function.append_basic_block(), function.append_basic_block()
        self.ir = ir.IRBuilder(self.entry)
        self.ir.branch(body)
        self.ir.position_at_end(body)
        self.arguments = [Int(self, argument) for argument in function.args]

    def raw(self, number: Int | int) -> Any:
        return number.value if isinstance(number, Int) else I64(int(number))

    def widen(self, value: Any) -> Int:
        return Int(self, value if value.type == I64 else self.ir.zext(value, I64))

    @contextmanager
    def repeat(self, condition: Callable[[], Any], hot: bool = False) -> Iterator[None]:
        """Loop while the condition holds. The code of a `hot` loop starts on a cache line."""
        head, body, end = (self.ir.append_basic_block() for _ in range(3))
        self.ir.branch(head)
        self.ir.position_at_end(head)
        self.ir.cbranch(condition(), body, end)
        self.ir.position_at_end(body)
        yield
        back = self.ir.branch(head)
        if hot:  # LLVM wants a loop's metadata to begin with itself.
            align = self.module.add_metadata(["llvm.loop.align", I32(64)])
            hints = ir.MDValue(self.module, [], name=str(len(self.module.metadata)))
            hints.operands = hints, align
            back.set_metadata("llvm.loop", hints)
        self.ir.position_at_end(end)

    @contextmanager
    def loop(
        self, start: Int | int, stop: Int | int, step: int = 1, hot: bool = False
    ) -> Iterator[Int]:
        counter = Variable(self, self.raw(start))
        with self.repeat(lambda: Int(self, counter.get()).test("<", stop), hot):
            index = Int(self, counter.get())
            yield index
            counter.set((index + step).value)

    def stack(self, size: int) -> Buffer:
        with self.ir.goto_block(self.entry):
            memory = self.ir.alloca(I64, size // 8)
        return Buffer(self, Int(self, self.ir.ptrtoint(memory, I64)))

    def intrinsic(self, name: str, result: Any, *operands: Any) -> Any:
        name, kind = f"llvm.{name}", ir.FunctionType(result, [x.type for x in operands])
        function = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        return self.ir.call(function, operands)

    def call(self, intrinsic: str, *vectors: Any) -> Any:
        return self.intrinsic(f"{intrinsic}.v{LANES}f32", VECTOR, *vectors)

    def broadcast(self, number: Any, lanes: int = LANES) -> Any:
        """A vector with `number` in every lane."""
        first = self.ir.insert_element(ir.VectorType(number.type, lanes)(None), number, I32(0))
        return self.ir.shuffle_vector(first, first, ir.VectorType(I32, lanes)(None))

    def rounded(self, x: Any) -> Any:
        """Round to the nearest integer, and ties to even, without the instruction that old CPUs
        lack."""
        size = self.call("fabs", x)
        integer = self.ir.fsub(self.ir.fadd(size, splat(2**23)), splat(2**23))
        small = self.ir.fcmp_ordered("<", size, splat(2**23))
        return self.ir.select(small, self.call("copysign", integer, x), x)

    def finish(self) -> str:
        self.ir.ret_void()
        return str(self.module)


class Kernel(Function):
    """A function of the arguments that its spec names."""

    def __init__(self, spec: Spec, checked: bool) -> None:
        super().__init__(ENTRY, 2)
        table, frame = (Buffer(self, address) for address in self.arguments)
        self.frame = {name: frame.read(I64, 8 * i) for i, name in enumerate(spec.frame)}
        self._fault = self.arguments[1] if checked else None
        self._places = {
            name: (table.read(I64, 16 * i), table.read(I64, 16 * i + 8))
            for i, name in enumerate(spec.buffers)
        }

    def buffer(self, name: str, within: Int | int = 0) -> Buffer:
        """The buffer of this name. With `within`, the table holds its offset from that address."""
        address, size = self._places[name]
        return Buffer(self, address + within, size, self._fault)


def signature(arguments: int) -> ir.FunctionType:
    return ir.FunctionType(ir.VoidType(), [I64] * arguments)
