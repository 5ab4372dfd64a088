"""An integer network as one C source and one header, for a microcontroller. See docs/mcu.md."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from na_compiler.circuits import ends
from na_compiler.errors import ModelError, OptionError
from na_compiler.evaluation.quantities import quantity
from na_compiler.exports.front import front_path
from na_compiler.exports.plain_c import files
from na_compiler.exports.plain_c.build import Build
from na_compiler.files import PathLike, check_writable, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelLike, read_model, save


@guarding_inputs()
def export_c(
    model: ModelLike, path: PathLike, *, input_shape: Mapping[str, Sequence[int]] | None = None
) -> dict[str, Any]:
    """Write the network to NAME.c and NAME.h, and any front end to NAME-front.onnx.

    Returns the `files`, the `largest` layer's name, a `summary` in words, and for a Cortex-M4 the
    estimated `cycles` and bytes of `flash`, and the `ram`, which is the `arena` and the `stack`.
    """
    target, source = Path(path), read_model(model)
    name, header = _identifier(target), target.with_suffix(".h")
    try:
        build = Build(source, input_shape)
    except ModelError as error:
        raise ModelError(f"{source.label}: {error}") from error
    network, figures = build.circuit.network, _figures(build)
    written = [target, header, *([front_path(target)] if build.has_front else [])]
    for each in written:
        check_writable(each)
    (codes,) = network.input_codes
    described = f"what {written[-1].name} gives" if build.has_front else f"'{codes.source}'"
    texts = files.texts(build, name, header.name, described, figures["stack"])
    with ExitStack() as together:
        for each, text in zip((header, target), texts, strict=True):
            together.enter_context(replacing(each)).write_text(text, "utf-8", newline="\n")
        if build.has_front:
            shape = build.circuit.probe.shapes[codes.tensor][1:]
            save(ends.input_bytes(network, codes.tensor, shape), written[-1])
    return {"files": list(map(str, written)), **figures}


def _identifier(target: Path) -> str:
    if target.suffix != ".c" or re.search(r'["\\\n]|\?\?|\*/', target.name):
        raise OptionError(f"{target}: is no name for a C file; give one such as digits.c")
    name = re.sub(r"\W", "_", target.stem, flags=re.ASCII)
    return name if name[0].isalpha() else f"net_{name}"


def _figures(build: Build) -> dict[str, Any]:
    found, silent = build.figures(has_dsp=True), build.program.silent_channels
    largest, fullest = (max(found["layers"], key=lambda x: x[key]) for key in ("flash", "arena"))
    summary = [
        f"flash: about {found['flash']:,} bytes with the code; "
        f"{found['constants']:,} are weights and constants",
        f"RAM: {found['ram']:,} bytes: up to {found['stack']:,} bytes of stack, and an arena of "
        f"{found['arena']:,}, which is fullest in '{fullest['name']}'",
        f"cycles: about {quantity(found['cycles'])} on a Cortex-M4, and "
        f"{quantity(build.figures(has_dsp=False)['cycles'])} on a Cortex-M0+",
        f"largest layer: '{largest['name']}', with {largest['flash']:,} bytes of flash",
    ]
    if silent:
        summary.append(f"left out {silent} channel(s) that can never fire, or that nothing reads")
    return found | {"largest": largest["name"], "summary": summary}
