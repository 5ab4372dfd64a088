"""Compiling kernels for the CPU at hand with LLVM, and keeping them on disk.

NA_COMPILER_CACHE moves the cache. NA_COMPILER_JIT_CPU names an older CPU to compile for, such as
`haswell` for AVX2. NA_COMPILER_BOUNDSCHECK=1 checks every access of every kernel.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm
from platformdirs import user_cache_dir

from na_compiler.errors import Error
from na_compiler.files import replacing
from na_compiler.runtime.engines.kernels.specs import Spec
from na_compiler.spiking import neurons

_LOCK = threading.Lock()
_LOADED: list[tuple[int, Any]] = []
"""The loaded kernels, which are kept here so that their code is not freed."""
_TRIAL = """
import ctypes, sys
from llvmlite import binding as llvm
llvm.initialize_native_target(), llvm.initialize_native_asmprinter()
machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(sys.argv[1])
engine = llvm.create_mcjit_compiler(llvm.parse_assembly('''define void @f(ptr %p) {
  %x = load <16 x float>, ptr %p, align 4
  %y = fmul <16 x float> %x, %x
  store <16 x float> %y, ptr %p, align 4
  ret void
}'''), machine)
ctypes.CFUNCTYPE(None, ctypes.c_char_p)(engine.get_function_address("f"))(bytes(64))
"""


def address_of(spec: Spec) -> int:
    checked = os.environ.get("NA_COMPILER_BOUNDSCHECK", "0") != "0"
    return _address(spec, checked, target_cpu())


@functools.cache
def _address(spec: Spec, checked: bool, cpu: tuple[str, str]) -> int:
    with _LOCK:
        key = hashlib.sha256(repr((spec, checked, cpu, _generator())).encode()).hexdigest()
        _LOADED.append(load(_cached(key, spec, checked, cpu)))
        return _LOADED[-1][0]


def load(code: bytes) -> tuple[int, Any]:
    """The address of the kernel in `code`, and the engine that keeps it alive."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(*target_cpu()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("kernel"), engine


def machine_code(source: str, name: str, features: str) -> bytes:
    return optimised(source, _machine(name, features))


def optimised(source: str, machine: Any) -> bytes:
    """Optimise LLVM IR, and compile it to an object file."""
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    # The kernels are vectorised and unrolled as they are written.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def _cached(key: str, spec: Spec, checked: bool, cpu: tuple[str, str]) -> bytes:
    """The kernel's code. A file starts with its checksum, so a damaged one is compiled again."""
    folder = os.environ.get("NA_COMPILER_CACHE") or user_cache_dir("na-compile", appauthor=False)
    path = Path(folder, f"{key}.kernel")
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    from na_compiler.runtime.engines.kernels.generator import generate

    code = machine_code(generate(spec, checked), *cpu)
    with contextlib.suppress(OSError, Error):  # A cache that cannot be written only costs time.
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
    return code


@functools.cache
def _generator() -> str:
    """A digest of the code generator, which changes whenever a spec could give other code."""
    folders = Path(__file__).parent, Path(neurons.__file__).parent
    sources = b"".join(p.read_bytes() for folder in folders for p in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest() + llvmlite.__version__ + llvm.get_process_triple()


def target_cpu() -> tuple[str, str]:
    """The name and the features of the CPU to compile for."""
    if name := os.environ.get("NA_COMPILER_JIT_CPU"):
        _try_cpu(name)
        return name, ""
    return host_cpu()


@functools.cache
def host_cpu() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "generic", ""


@functools.cache
def _try_cpu(name: str) -> None:
    """Check a CPU's name in another process, since LLVM ends the process for an unknown one."""
    trial = subprocess.run([sys.executable, "-c", _TRIAL, name], capture_output=True, check=False)
    if trial.returncode or b"not a recognized" in trial.stderr:
        raise Error(
            f"NA_COMPILER_JIT_CPU is '{name}', for which no code can be run here; "
            "unset it, or name an older CPU as LLVM does, such as haswell"
        )


def _machine(name: str, features: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)
