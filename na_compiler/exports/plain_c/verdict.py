"""Whether a compiled file runs on a microcontroller, and what it takes there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from na_compiler.errors import ModelError
from na_compiler.exports.plain_c.build import Build
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.runtime.chips.chip import Microcontroller


def verdict(
    source: ModelFile, chip: Microcontroller, input_shape: Mapping[str, Sequence[int]] | None
) -> dict[str, Any]:
    """The entry `chip` of `inspect --json`. Its figures are None if the network cannot be C."""
    named = {"name": chip.name, "description": chip.description}
    try:
        build = Build(source, input_shape)
    except ModelError as error:
        unknown = dict.fromkeys(("cycles", "flash", "ram"))
        return named | unknown | {"fits": False, "reasons": [f"It cannot be C: {error}."]}
    found, reasons = build.figures(has_dsp=chip.instructions != "plain"), []
    if chip.flash is not None and found["flash"] > chip.flash:
        reasons.append(
            f"It takes {found['flash']:,} bytes of flash, and the budget is {chip.flash:,}; "
            "train it with --weight-bits 4, or give the model fewer channels."
        )
    if chip.ram is not None and found["ram"] > chip.ram:
        fullest = max(found["layers"], key=lambda layer: layer["arena"])["name"]
        reasons.append(
            f"It takes {found['ram']:,} bytes of RAM, and the budget is {chip.ram:,}; give "
            f"'{fullest}' a smaller map, or train it for rate coding, whose spikes are bits."
        )
    unchecked = ["Waiting for flash, which may add a third to the cycles on a board."]
    if not build.is_measured:
        unchecked.append(
            "How often its neurons fire on your samples. The cycles are for made-up ones; compile "
            "with --calibrate DATA or --integer-input DATA to have that measured."
        )
    if build.has_front:
        unchecked.append("The model's front end, which is no part of the C code.")
    if chip.instructions == "helium":
        unchecked.append("The C code does not use Helium, so int8 kernels that do are faster.")
    return named | found | {"fits": not reasons, "reasons": reasons, "unchecked": unchecked}
