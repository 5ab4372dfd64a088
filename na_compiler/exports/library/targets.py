"""The system and CPU that a library is built for, and the tools that build for them."""

from __future__ import annotations

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from llvmlite import binding as llvm

from na_compiler.errors import Error, MissingExtraError, OptionError
from na_compiler.runtime.engines.kernels import jit
from na_compiler.runtime.engines.kernels.assembler import ENTRY

_ARCHITECTURES = {"x86_64": "x86_64", "amd64": "x86_64", "aarch64": "aarch64", "arm64": "aarch64"}
_SYSTEMS = {
    "linux.*musl": ("unknown-linux-musl", "linux-musl"),
    "linux(?!.*android)": ("unknown-linux-gnu", "linux-gnu"),
    "windows|mingw": ("w64-windows-gnu", "windows-gnu"),
    "darwin|macos": ("apple-macosx11.0", "macos"),
}
"""By a pattern in the triple, the system's names in LLVM and in Zig."""
_LEVELS = {
    "x86-64": "sse2",
    "x86-64-v2": "sse4.2 popcnt",
    "x86-64-v3": "avx2 fma bmi bmi2 f16c lzcnt movbe",
    "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
}
"""The standard sets of instructions, and what each adds. operator.c tests the CPU for them."""
_LINKED = "library.so"
"""It has an ending on every system, since MinGW would add .exe to a name without one."""
_TRIAL = """
import sys
from llvmlite import binding as llvm
llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple(sys.argv[1]).create_target_machine(sys.argv[2])
module = llvm.parse_assembly(sys.argv[3])
module.triple = sys.argv[1]
builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
builder.getModulePassManager().run(module, builder)
machine.emit_object(module)
print(module.get_function("all"))
"""


@dataclass(frozen=True)
class Target:
    architecture: str
    system: tuple[str, str]
    cpu: str
    """The CPU that the code is tuned for."""
    level: int
    """From 1 to 4: which of the standard sets of x86-64 instructions it may use. Otherwise 1."""

    @staticmethod
    def of(triple: str | None, cpu: str | None) -> Target:
        """The target for these flags. It is this machine by default, and another system gets a
        common CPU."""
        architecture, system = _parsed(triple or llvm.get_process_triple())
        if triple is None and cpu is None:
            name, features = jit.host_cpu()
            held = set(features.split(","))
            has = [{f"+{f}" for f in added.split()} <= held for added in _LEVELS.values()]
        else:
            name = cpu or ("x86-64-v3" if architecture == "x86_64" else "generic")
            has = _levels_of(f"{architecture}-{system[0]}", name)
        level = max([*has, False].index(False), 1) if architecture == "x86_64" else 1
        return Target(architecture, system, name, level)

    @property
    def instructions(self) -> str:
        return list(_LEVELS)[self.level - 1] if self.architecture == "x86_64" else "generic"

    def __str__(self) -> str:
        return f"{self.architecture}-{self.system[1]} ({self.instructions})"

    def object_code(self, source: str, symbol: str) -> bytes:
        """Compile LLVM IR with only the level's instructions, which the library tests the
        CPU for."""
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(f"{self.architecture}-{self.system[0]}")
        machine = target.create_target_machine(
            self.instructions, opt=2, reloc="pic", codemodel="small"
        )
        head = re.compile(rf'define void @"{ENTRY}"(\(.*\))')
        tuned = rf'define hidden void @{symbol}\1 nounwind "tune-cpu"="{self.cpu}"'
        return jit.optimised(head.sub(tuned, source), machine)

    def linker(self) -> list[str]:
        """The system's C compiler if it builds for this target, and otherwise Zig's."""
        if (self.architecture, self.system) == _parsed(llvm.get_process_triple(), strict=False):
            for command in map(shlex.split, (os.environ.get("CC", ""), "cc", "gcc", "clang")):
                if command and shutil.which(command[0]):
                    return command
        if importlib.util.find_spec("ziglang") is None:
            raise MissingExtraError(
                f"there is no C compiler to link a library for {self}; install one with: "
                'pip install "na-compile[library]", or in a checkout: pip install ".[library]"'
            )
        zig = [sys.executable, "-m", "ziglang", "cc", "-g0"]
        return [*zig, "-target", f"{self.architecture}-{self.system[1]}"]


def link(linker: list[str], folder: Path, files: list[str]) -> Path:
    flags = ["-O2", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-o", _LINKED]
    done = subprocess.run(
        [*linker, *flags, *files],
        cwd=folder,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if done.returncode:
        lines = done.stderr.splitlines() or ["no message"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        raise Error(
            f"{shlex.join(linker)} could not link the library ({cause.strip()[:200]}); "
            "name a working C compiler in CC"
        )
    return folder / _LINKED


def _parsed(triple: str, strict: bool = True) -> tuple[str, tuple[str, str]]:
    architecture = _ARCHITECTURES.get(triple.lower().partition("-")[0], "")
    system = next((s for key, s in _SYSTEMS.items() if re.search(key, triple.lower())), ("", ""))
    if strict and not (architecture and system[0]):
        raise OptionError(
            f"no library can be built for '{triple}'; the target is x86_64 or aarch64, with Linux, "
            "Windows or macOS, as in --target aarch64-linux-gnu"
        )
    return architecture, system


def _levels_of(triple: str, cpu: str) -> list[bool]:
    """For each level of x86-64, True if `cpu` has all its instructions.

    LLVM inlines a function only if the caller's CPU has all its features, which reveals them. It
    ends the process for a CPU that it does not know, so this runs in another process.
    """
    levels = list(_LEVELS) if triple.startswith("x86") else []
    source = "".join(
        f'define internal void @level{i}(ptr %p) "target-cpu"="x86-64" "target-features"='
        f'"+{",+".join(_LEVELS[level].split())}" {{ store volatile i8 0, ptr %p\n ret void }}\n'
        for i, level in enumerate(levels)
    )
    calls = "".join(f"call void @level{i}(ptr %p)\n" for i in range(len(levels)))
    source += f"define void @all(ptr %p) {{\n{calls} ret void }}"
    command = [sys.executable, "-c", _TRIAL, triple, cpu, source]
    trial = subprocess.run(command, capture_output=True, text=True, check=False)
    if trial.returncode or "not a recognized" in trial.stderr or not re.fullmatch(r"[\w.-]+", cpu):
        raise OptionError(
            f"LLVM knows no CPU '{cpu}' for {triple}; give a name such as "
            + ("haswell, znver4 or x86-64-v3" if levels else "cortex-a72 or apple-m1")
        )
    return [f"@level{i}(" not in trial.stdout for i in range(len(levels))]
