"""Note the layers whose weights were quantized to `--weight-bits` or fewer. Nothing is changed.

Rounding them again would add an error that training never saw, so the integer passes keep their
codes. `report_grids` then tells the user whether they could.
"""

from __future__ import annotations

from na_compiler.errors import warn
from na_compiler.passes.analysis.affine import is_layer
from na_compiler.passes.analysis.graph import Compilation
from na_compiler.passes.analysis.grids import HARMLESS_BITS, grid_units
from na_compiler.passes.analysis.rounding import rows_of


def find_grids(c: Compilation) -> None:
    bits = c.options.weight_bits or 0
    layers = filter(is_layer, c.graph.nodes)
    c.on_grid = {n.name: False for n in layers if grid_units(rows_of(n), bits) is not None}


def report_grids(c: Compilation) -> None:
    bits, lost = c.options.weight_bits or 0, [name for name, kept in c.on_grid.items() if not kept]
    if kept := len(c.on_grid) - len(lost):
        c.changes.append(
            f"{kept} layer(s) had weights of {bits} bits or fewer, and keep their grid"
        )
    if lost:
        names = ", ".join(f"'{name}'" for name in lost[:3]) + (", ..." if len(lost) > 3 else "")
        said = (
            f"the quantized weights of {names} are rounded again, to take in the scales around them"
        )
        c.changes.append(said)
        if bits < HARMLESS_BITS:
            remedy = "give each of their inputs one step"
            remedy = "train with --thresholds layer" if c.options.thresholds == "layer" else remedy
            warn(f"{said}; raise --weight-bits, or {remedy}")
