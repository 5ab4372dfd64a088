"""Where a spiking network can run. Each export is tried, since only it knows what it refuses."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from onnxruntime import InferenceSession

from na_compiler.comparing.timing import deployed
from na_compiler.compiler.inspection import inspect
from na_compiler.data import Dataset
from na_compiler.errors import Error, MissingExtraError
from na_compiler.exports.front import front_path
from na_compiler.exports.library import export_library
from na_compiler.exports.nir import export_nir
from na_compiler.exports.plain_c import export_c


def targets(path: Path, samples: Dataset) -> tuple[dict[str, Any], InferenceSession]:
    """The row's entries on exports and on Loihi, and the fastest session that a user can deploy.

    The exports are written beside `path`.
    """
    fast, library = (path.with_name(f"{path.stem}-fast.{end}") for end in ("onnx", "so"))
    sizes = {name: x.shape for name, x in samples.read(slice(1)).items()}
    # A library is built for one size, so it cannot serve texts of many lengths.
    fixed = sizes if samples.found.lengths is None else None
    exports: dict[str, Callable[[], dict[str, Any]]] = {
        "library": lambda: export_library(path, fast, library, input_shape=fixed),
        "C": lambda: export_c(path, path.with_suffix(".c"), input_shape=sizes),
        "NIR": lambda: export_nir(path, path.with_suffix(".nir"), input_shape=sizes),
    }
    row: dict[str, Any] = {"runs_as": ["ONNX"], "not_as": {}}
    for name, export in exports.items():
        try:
            built = export()
            if name == "C":
                row |= {key: built[key] for key in ("flash", "arena")}
                row["has_front"] = str(front_path(path.with_suffix(".c"))) in built["files"]
            row["runs_as"].append(name)
        except Error as error:
            row["not_as"][name] = str(error).removeprefix(f"{path}: ")
            row |= {"lacks_extra": str(error)} if isinstance(error, MissingExtraError) else {}
    chip = inspect(path, chip="loihi", input_shape=sizes)["chip"]
    row["loihi"] = {key: chip[key] for key in ("fits", "cores", "latency", "reasons")}
    return row, deployed(fast, library) if "library" in row["runs_as"] else deployed(path)
