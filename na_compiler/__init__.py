"""Compile ONNX models into spiking networks, and run them."""

import importlib
from pathlib import Path as _Path
from typing import TYPE_CHECKING

# In a checkout, `passes/` and `runtime/` lie beside this package instead of inside it.
if not (_Path(__file__).parent / "passes").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

if TYPE_CHECKING:
    from na_compiler.circuits.circuit import circuit
    from na_compiler.comparing import compare
    from na_compiler.compiler.compile import compile
    from na_compiler.data import Data
    from na_compiler.errors import ConversionWarning, DataError, Error, ModelError
    from na_compiler.evaluation.outputs import run
    from na_compiler.evaluation.scoring import evaluate
    from na_compiler.exports.golden import compare_golden
    from na_compiler.exports.library import export_library
    from na_compiler.exports.nir import export_nir
    from na_compiler.exports.plain_c import export_c
    from na_compiler.graphs.modelfile import save
    from na_compiler.inspection import inspect
    from na_compiler.report import write_report
    from na_compiler.runtime.simulator import Simulator
    from na_compiler.runtime.stream import Stream
    from na_compiler.version import __version__

__all__ = [
    "ConversionWarning",
    "Data",
    "DataError",
    "Error",
    "ModelError",
    "Simulator",
    "Stream",
    "__version__",
    "circuit",
    "compare",
    "compare_golden",
    "compile",
    "evaluate",
    "export_c",
    "export_library",
    "export_nir",
    "inspect",
    "run",
    "save",
    "write_report",
]


_MODULES = {
    "circuits.circuit": ["circuit"],
    "comparing": ["compare"],
    "compiler.compile": ["compile"],
    "inspection": ["inspect"],
    "data": ["Data"],
    "errors": ["ConversionWarning", "DataError", "Error", "ModelError"],
    "evaluation.outputs": ["run"],
    "evaluation.scoring": ["evaluate"],
    "exports.golden": ["compare_golden"],
    "exports.library": ["export_library"],
    "exports.nir": ["export_nir"],
    "exports.plain_c": ["export_c"],
    "graphs.modelfile": ["save"],
    "report": ["write_report"],
    "runtime.simulator": ["Simulator"],
    "runtime.stream": ["Stream"],
    "version": ["__version__"],
}


def __getattr__(name: str) -> object:
    """Names are imported on first use, so that the command line can catch an early Ctrl-C."""
    for home, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*globals(), *__all__]
