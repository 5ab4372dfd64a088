"""The start of a network that an export cannot hold, as an ONNX file beside it: NAME-front.onnx."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.parts import Part
from na_compiler.files import PathLike
from na_compiler.graphs.oplist import needed


def front_path(export: PathLike) -> Path:
    return Path(export).with_name(f"{Path(export).stem}-front.onnx")


def front_parts(circuit: Circuit, holds: Callable[[Part], bool]) -> list[Part]:
    """The parts that go into the front: those that the export cannot hold, and all before them."""
    return needed(
        circuit.once, [t for part in circuit.once if not holds(part) for t in part.outputs]
    )
