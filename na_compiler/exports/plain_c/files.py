"""The text of the exported header and source, around the kernels and the printed layers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from na_compiler.exports.plain_c.outputs import Output
from na_compiler.exports.plain_c.printing import Printer, array, comment, number
from na_compiler.spiking.network import InputCodes
from na_compiler.version import __version__

_HEADER = """\
/* A spiking network at T = {steps}, written by na-compile {version}. */
#ifndef {NAME}_H_INCLUDED
#define {NAME}_H_INCLUDED

#include <stdint.h>

/* The input is {input}.
{levels}#define {NAME}_INPUT_SIZE {input_size}

{outputs}
#define {NAME}_OUTPUT_SIZE {output_size}

#define {NAME}_ARENA_BYTES {arena}

#ifdef __cplusplus
extern "C" {{
#endif

/* Runs one sample. The arena is the caller's working memory, of {NAME}_ARENA_BYTES and aligned to
 * 4 bytes. Nothing is kept between calls, so the arena is free for other use in between. */
void {name}_run(const uint8_t *input, float *output, void *arena);

#ifdef {NAME}_SELF_TEST
/* Runs a built-in sample, and returns how many outputs differ from the compiled file's. */
int {name}_self_test(void *arena);
#endif

#ifdef __cplusplus
}}
#endif

#endif
"""
_ONE_RANGE = """\
 * Each of its bytes stands for byte * {NAME}_INPUT_SCALE + {NAME}_INPUT_OFFSET. */
#define {NAME}_INPUT_SCALE ({scale})
#define {NAME}_INPUT_OFFSET ({offset})
"""
_RANGES = """\
 * Its byte i stands for byte * scales[k] + offsets[k], where k is {NAME}_INPUT_RANGE(i), and
 * the two arrays of floats are initialised with {NAME}_INPUT_SCALES and {NAME}_INPUT_OFFSETS. */
#define {NAME}_INPUT_RANGE(i) ((i) / {stride} % {count})
#define {NAME}_INPUT_SCALES {{{scale}}}
#define {NAME}_INPUT_OFFSETS {{{offset}}}
"""
_SOURCE = """\
/* A spiking network, written by na-compile {version}. {header} says how to call it. */
#include "{header}"

#include <stdint.h>
#include <string.h>

#define WEIGHT_BITS {bits}

{kernels}
/* ==== The network ==== */
{layers}
void {name}_run(const uint8_t *input, float *output, void *arena)
{{
{calls}}}

#ifdef {NAME}_SELF_TEST
{sample}{expected}
int {name}_self_test(void *arena)
{{
    float output[{NAME}_OUTPUT_SIZE];
    int i, wrong = 0;
    {name}_run(test_input, output, arena);
    for (i = 0; i < {NAME}_OUTPUT_SIZE; i++) {{
        const float error = output[i] - test_output[i];
        wrong += !(error <= {tolerance} && error >= -{tolerance});
    }}
    return wrong;
}}
#endif
"""
_TOLERANCE = 2e-6
"""As a share of the largest output. Targets may round the last multiplication differently."""


def header(
    name: str,
    steps: int,
    codes: InputCodes,
    described: str,
    shapes: Sequence[tuple[int, ...]],
    outputs: Sequence[Output],
    arena: int,
) -> str:
    """`shapes` are those of the input and then of the outputs, for one sample."""
    sizes, lines = [math.prod(shape) for shape in shapes], []
    for i, output in enumerate(outputs, 1):
        before = f", before its {output.left_out[0].type}" if output.left_out else ""
        where = f" from index {sum(sizes[1:i])} on" if len(outputs) > 1 else ""
        lines.append(
            f"/* The output holds '{comment(output.name)}' {list(shapes[i])}{before}{where}. */"
        )
    return _HEADER.format(
        name=name,
        NAME=name.upper(),
        steps=steps,
        version=__version__,
        input=f"{comment(described)}, of the shape {list(shapes[0])}",
        input_size=sizes[0],
        levels=_input_levels(name, codes, shapes[0]),
        outputs="\n".join(lines),
        output_size=sum(sizes[1:]),
        arena=arena,
    )


def _input_levels(name: str, codes: InputCodes, shape: tuple[int, ...]) -> str:
    ends = np.broadcast_arrays(codes.scale, codes.offset, np.empty((1, *shape)))[:2]
    varying = [i for i, size in enumerate(np.shape(codes.scale)) if size > 1]
    first, last = min(varying, default=0), max(varying, default=0)
    index = tuple(slice(None) if first <= i <= last else 0 for i in range(1 + len(shape)))
    scale, offset = (", ".join(map(number, end[index].flat)) for end in ends)
    return (_RANGES if varying else _ONE_RANGE).format(
        NAME=name.upper(),
        scale=scale,
        offset=offset,
        stride=math.prod(shape[last:]),
        count=ends[0][index].size,
    )


def source(
    name: str, header_name: str, printer: Printer, sample: np.ndarray, expected: np.ndarray
) -> str:
    return _SOURCE.format(
        name=name,
        NAME=name.upper(),
        version=__version__,
        header=header_name,
        bits=printer.program.weight_bits,
        kernels=Path(__file__).with_name("kernels.c").read_text("ascii"),
        layers=printer.text,
        calls=printer.calls(),
        sample=array("test_input", sample),
        expected=array("test_output", expected),
        tolerance=number(_TOLERANCE * np.abs(expected).max()),
    )
