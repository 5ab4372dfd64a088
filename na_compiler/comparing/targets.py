"""Where a spiking network can run. Each export is tried, since only it knows what it refuses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onnxruntime import InferenceSession

from na_compiler.circuits.circuit import circuit
from na_compiler.comparing.cmsis import int8_costs
from na_compiler.comparing.timing import deployed
from na_compiler.data import Dataset
from na_compiler.errors import Error, MissingExtraError
from na_compiler.exports.front import front_path
from na_compiler.exports.library import export_library
from na_compiler.exports.nir import export_nir
from na_compiler.exports.plain_c import export_c
from na_compiler.exports.plain_c.verdict import verdict
from na_compiler.files import PathLike
from na_compiler.graphs.modelfile import read_model
from na_compiler.inspection import inspect
from na_compiler.runtime.chips.chip import Chip, Microcontroller, read_chip

_USUAL_CORE, _USUAL_CHIP = "cortex-m4", "loihi"


@dataclass(frozen=True)
class Chips:
    """The microcontroller and the neuromorphic chip that the rows are held against."""

    core: Microcontroller
    neuromorphic: PathLike
    named: PathLike | None

    @property
    def longest_burst(self) -> int:
        chip = read_chip(self.neuromorphic)
        return chip.neurons.max_spikes if isinstance(chip, Chip) else 1

    @staticmethod
    def of(named: PathLike | None) -> Chips:
        """The user's chip takes the place of the usual one of its kind."""
        chip, usual = None if named is None else read_chip(named), read_chip(_USUAL_CORE)
        core = chip if isinstance(chip, Microcontroller) else usual
        assert isinstance(core, Microcontroller)
        return Chips(core, named if named and isinstance(chip, Chip) else _USUAL_CHIP, named)


def targets(path: Path, samples: Dataset, chips: Chips) -> tuple[dict[str, Any], InferenceSession]:
    """The row's entries on exports and on chips, and the fastest session that a user can deploy.

    The exports are written beside `path`.
    """
    fast, library = (path.with_name(f"{path.stem}-fast.{end}") for end in ("onnx", "so"))
    sizes = {name: x.shape for name, x in samples.read(slice(1)).items()}
    # A library is built for one size, so it cannot serve texts of many lengths.
    fixed = sizes if samples.found.lengths is None else None
    exports: dict[str, Callable[[], dict[str, Any]]] = {
        "library": lambda: export_library(path, fast, library, input_shape=fixed),
        "C": lambda: export_c(path, path.with_suffix(".c"), input_shape=sizes),
        "NIR": lambda: export_nir(
            path, path.with_suffix(".nir"), reader="metadata", input_shape=sizes
        ),
    }
    row: dict[str, Any] = {"runs_as": ["ONNX"], "not_as": {}}
    for name, export in exports.items():
        try:
            built = export()
            if name == "C":
                row["has_front"] = str(front_path(path.with_suffix(".c"))) in built["files"]
            row["runs_as"].append(name)
        except Error as error:
            row["not_as"][name] = str(error).removeprefix(str(path)).lstrip(":, ")
            row |= {"lacks_extra": str(error)} if isinstance(error, MissingExtraError) else {}
    on_core = verdict(read_model(path), chips.core, sizes)
    on_chip = inspect(path, chip=chips.neuromorphic, input_shape=sizes)["chip"]
    row["loihi"] = {key: on_chip[key] for key in ("fits", "cores", "latency", "reasons")}
    row["core"] = {key: on_core[key] for key in ("fits", "reasons")}
    if "C" in row["runs_as"]:
        row |= {key: on_core[key] for key in ("cycles", "flash", "ram", "arena")}
        row["as_int8"] = int8_costs(circuit(path, input_shape=sizes), chips.core.instructions)
    if chips.named is not None:
        row["chip"] = on_chip if chips.named == chips.neuromorphic else on_core
    return row, deployed(fast, library) if "library" in row["runs_as"] else deployed(path)
