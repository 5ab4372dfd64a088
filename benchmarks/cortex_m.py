"""Builds exported C for a Cortex-M, runs it in the Unicorn emulator, and counts its cycles.

An instruction is priced by the tables in Arm's reference manuals for the M4 and the M0+, with
memory that never waits:

    loading or storing N registers at once    1 + N
    one load, on an M4                        2, but 1 straight after another load
    one store, on an M4                       1
    one load or store, on an M0+              2
    a division                                7
    all else                                  1, and a taken branch adds 2 on an M4, 1 on an M0+

Floats are computed in software, as on a core without a unit for them.
"""

from __future__ import annotations

import bisect
import subprocess
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import capstone
import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const as arm

_RAM, _SIZE = 0x20000000, 0x4000000
_INPUT, _OUTPUT, _ARENA, _STACK = (_RAM + part * _SIZE // 4 for part in range(4))
_STACK_BYTES, _RETURN, _UNUSED = 2**16, _SIZE - 16, 0xA5


@dataclass
class Measured:
    outputs: np.ndarray
    """A row of 32-bit words for each sample."""
    cycles: float
    by_layer: dict[str, float]
    """The cycles of each layer's function and of all that it calls, as means over the samples."""
    flash: int
    stack: int


def build(source: Path, core: str, entry: str, flags: Sequence[str] = ("-O2",)) -> Path:
    program = source.with_suffix(f".{core}.elf")
    options = f"-mcpu={core} -mthumb -nostartfiles -Wl,--gc-sections -ffunction-sections".split()
    command = ["arm-none-eabi-gcc", *options, *flags, "-e", entry, source, "-o", program]
    subprocess.run(command, check=True)
    return program


def _price(mnemonic: str, operands: str, follows_load: bool, is_m4: bool) -> int:
    if mnemonic.startswith(("push", "pop", "ldm", "stm")):
        return 1 + len(operands[operands.index("{") :].split(","))
    if mnemonic.startswith(("ldrd", "strd")):
        return 3
    if mnemonic.startswith(("ldr", "str")):
        return 1 if is_m4 and (mnemonic[0] == "s" or follows_load) else 2
    return 7 if "div" in mnemonic else 1


def run(program: Path, core: str, samples: np.ndarray, output_words: int) -> Measured:
    """Call the program's entry with (input, output, arena) for each sample of bytes."""
    cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
    cpu.mem_map(0, _SIZE)
    cpu.mem_map(_RAM, _SIZE)
    with program.open("rb") as file:
        elf = ELFFile(file)
        segments = [(each["p_vaddr"], each.data()) for each in elf.iter_segments("PT_LOAD")]
        symbols = elf.get_section_by_name(".symtab").iter_symbols()
        functions = [
            (x["st_value"] & ~1, x.name) for x in symbols if x["st_info"]["type"] == "STT_FUNC"
        ]
        flash = sum(x["sh_size"] for x in elf.iter_sections("SHT_PROGBITS") if x["sh_flags"] & 2)
        entry = elf["e_entry"]
    for address, data in segments:
        cpu.mem_write(address, data)
    functions.sort()
    reader = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)
    is_m4, cycles = core != "cortex-m0plus", Counter[str]()
    layer, end = "outputs", 0

    @cache
    def block(address: int, size: int) -> tuple[int, str | None]:
        """Its cycles, and the layer that it shows to be running."""
        total, follows_load = 0, False
        for _, _, mnemonic, operands in reader.disasm_lite(cpu.mem_read(address, size), address):
            total += _price(mnemonic, operands, follows_load, is_m4)
            follows_load = mnemonic.startswith("ldr") and not mnemonic.startswith("ldrd")
        start, name = functions[bisect.bisect(functions, (address, "~")) - 1]
        if name.startswith("layer_"):
            return total, "_".join(name.split(".")[0].split("_")[:2])
        return total, "outputs" if start == entry & ~1 else None

    def count(_cpu: object, address: int, size: int, _data: object) -> None:
        nonlocal layer, end
        price, running = block(address, size)
        layer = running or layer
        cycles[layer] += price if address == end else price + 1 + is_m4
        end = address + size

    cpu.hook_add(unicorn.UC_HOOK_BLOCK, count)
    cpu.mem_write(_STACK, bytes([_UNUSED]) * _STACK_BYTES)
    cpu.mem_write(_ARENA, bytes([_UNUSED]) * 2**20)
    outputs = []
    for sample in samples:
        cpu.mem_write(_INPUT, sample.tobytes())
        given = _INPUT, _OUTPUT, _ARENA, _STACK + _STACK_BYTES, _RETURN | 1
        for register, value in zip(("R0", "R1", "R2", "SP", "LR"), given, strict=True):
            cpu.reg_write(getattr(arm, f"UC_ARM_REG_{register}"), value)
        cpu.emu_start(entry | 1, _RETURN)
        outputs.append(np.frombuffer(cpu.mem_read(_OUTPUT, 4 * output_words), np.int32))
    stack = len(bytes(cpu.mem_read(_STACK, _STACK_BYTES)).lstrip(bytes([_UNUSED])))
    means = {name: total / len(samples) for name, total in cycles.items()}
    return Measured(np.stack(outputs), sum(means.values()), means, flash, stack)
