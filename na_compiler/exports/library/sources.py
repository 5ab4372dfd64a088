"""What the linker is given: the kernels as objects, their weights, and network.h. See parts.h."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from onnx.helper import np_dtype_to_tensor_dtype

from na_compiler.exports.library.parts import CONSTANT, OPERATOR, End, Part
from na_compiler.exports.library.targets import Target
from na_compiler.runtime.engines.event.program import STEPS, Argument, Program, Scratch, Slot
from na_compiler.runtime.engines.event.terms import padded
from na_compiler.runtime.engines.kernels.generator import generate
from na_compiler.runtime.engines.kernels.specs import FRAME, FRESH, KEEP, Driver
from na_compiler.spiking.network import SKIPPED_STEP_WEIGHT

_MIXER = 0x9E3779B97F4A7C15


def write_sources(
    folder: Path,
    program: Program,
    parts: Sequence[Part],
    constants: Sequence[Sequence[np.ndarray]],
    identity: int,
    target: Target,
) -> list[str]:
    """Returns the names of the files to link. `constants` are each part's in the model."""
    specs = dict.fromkeys(call.spec for part in parts for call in part.kernels.calls)
    symbols = {spec: f"na_kernel{i}" for i, spec in enumerate(specs)}
    numbers = {
        "NETWORK": f"{identity}LL",
        "OPERATOR": f'"{OPERATOR}"',
        "CONSTANT": f'"{CONSTANT}"',
        "MIXER": f"{_MIXER}ULL",
        "LEVEL": target.level,
        "LEVEL_NAME": f'"{target.instructions}"',
        "PART_COUNT": len(parts),
        "ROWS": program.rows,
        "STEPS": STEPS,
        "SHARED_STEPS": program.shared_steps,
        "STATE_BYTES": f"{program.state_bytes}LL",
        "HOLDS_STARTS": int(program.holds_starts),
        "REFUSES_NAN": int(program.refuses_nan),
        "SKIPPED": program.network.skipped,
        "SKIPPED_STEP_WEIGHT": f"{SKIPPED_STEP_WEIGHT}f",
        "FRESH": FRESH,
        "KEEP": KEEP,
    }
    lines = [f"#define {name} {number}" for name, number in numbers.items()]
    lines.append(f"typedef struct {{ int64_t {', '.join(FRAME)}; }} Frame;")
    lines.append(f"Kernel {', '.join(symbols.values())};")
    with (folder / "weights.bin").open("wb") as weights:
        described = []
        for part, arrays in zip(parts, constants, strict=True):
            layout, calls, buffers = _Layout(program, weights), [], list[tuple[object, ...]]()
            for call in part.kernels.calls:
                calls.append((symbols[call.spec], len(buffers)))
                buffers += map(layout.buffer, call.spec.table(call.arguments))
            ports = [layout.port(end) for end in (*part.inputs, *part.outputs)]
            tables = [
                _table(*each) for each in (("Call", calls), ("Buffer", buffers), ("Port", ports))
            ]
            counts = len(calls), len(buffers), len(part.inputs), len(part.outputs)
            sizes = layout.scratch_bytes, layout.first, weights.tell() - layout.first
            known = _table("Constant", [*map(_fingerprint, arrays), (-1,)])
            described.append((f'"{part.domain}"', known, *tables, *counts, *sizes))
    lines.append(f"static const Part parts[] = {_rows(described)};")
    (folder / "network.h").write_text("\n".join(lines) + "\n")
    for path in Path(__file__).parent.glob("*.[ch]"):
        shutil.copy(path, folder)
    objects = symbols | {Driver(): "na_driver"}
    for spec, symbol in objects.items():
        (folder / f"{symbol}.o").write_bytes(target.object_code(generate(spec), symbol))
    return ["operator.c", *(f"{symbol}.o" for symbol in objects.values())]


def _fingerprint(array: np.ndarray) -> tuple[int, int, int, str]:
    """A `Constant` of parts.h. Each byte is weighted by its place, so a swap shows too."""
    data, total, piece = np.ascontiguousarray(array).reshape(-1).view(np.uint8), 0, 2**20
    for start in range(0, len(data), piece):
        places = np.arange(start + 1, min(start + piece, len(data)) + 1, dtype=np.uint64)
        total += int(
            data[start : start + piece]
            @ ((mixed := places * np.uint64(_MIXER)) ^ mixed >> np.uint64(29))
        )
    return array.size, len(data), np_dtype_to_tensor_dtype(array.dtype), f"{total % 2**64}ULL"


def _rows(rows: Iterable[Iterable[object]]) -> str:
    return "{\n" + "".join(f"{{{', '.join(map(str, row))}}},\n" for row in rows) + "}"


def _table(kind: str, rows: Iterable[Iterable[object]]) -> str:
    return f"(const {kind}[]){_rows(rows)}"


class _Layout:
    """Gives each of a part's buffers its place, on a cache line."""

    def __init__(self, program: Program, weights: BinaryIO) -> None:
        self.program, self.weights, self.first = program, weights, weights.tell()
        self.scratch_bytes = 0
        self._places: dict[object, int] = {}

    def buffer(self, argument: Argument) -> tuple[str, int, int]:
        if isinstance(argument, Slot):
            return "STATE", argument.offset, argument.size
        if isinstance(argument, Scratch):
            size = argument.row_bytes * self.program.rows + 2 * argument.margin
            if argument not in self._places:
                self._places[argument] = self.scratch_bytes
                self.scratch_bytes += size + -size % 64
            return "SCRATCH", self._places[argument], size
        if id(argument) not in self._places:
            self._places[id(argument)] = self.weights.tell() - self.first
            self.weights.write(np.ascontiguousarray(argument).data)
            self.weights.write(bytes(-argument.nbytes % 64))
        return "WEIGHTS", self._places[id(argument)], argument.nbytes

    def port(self, end: End) -> tuple[object, ...]:
        program, name = self.program, end.tensor
        channels, height, width = program.nodes[name].shape
        size = height, width, padded(channels)
        if end.kind != "step":
            slot = program.slots[end.kind, name]
            return "SAMPLE", slot.offset, slot.size, *size
        if name not in program.plan.spikes:
            scratch = program.float_map(name)
            return "FLOATS", self.buffer(scratch)[1], scratch.row_bytes, *size
        scratch, bits = program.bit_map(name), program.bits[name]
        offset = self.buffer(scratch)[1] + scratch.margin
        return (
            "SPIKES",
            offset,
            scratch.row_bytes,
            *size,
            bits.width,
            bits.top,
            bits.left,
            bits.bits,
        )
