"""The text of the exported header and source, around the kernels and the printed layers."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from na_compiler.exports.plain_c.build import Build
from na_compiler.exports.plain_c.c_text import array, comment, function, number
from na_compiler.exports.plain_c.outputs import Output
from na_compiler.exports.plain_c.self_test import sample_and_outputs
from na_compiler.exports.plain_c.tail import linear_steps
from na_compiler.spiking.network import InputCodes
from na_compiler.version import __version__

_LICENCE = """\
 * The code is Copyright (c) 2026 The na-compile authors, under the MIT licence, which lets you use,
 * change and ship it with this notice. The weights are the model's, and keep the model's licence.
 * SPDX-License-Identifier: MIT"""
_HEADER = """\
/* A spiking network at T = {steps}, written by na-compile {version}.
 *
{licence} */
#ifndef {NAME}_H_INCLUDED
#define {NAME}_H_INCLUDED

#include <stdint.h>

/* The input is {input}.
{levels}#define {NAME}_INPUT_SIZE {input_size}

{outputs}
#define {NAME}_OUTPUT_SIZE {output_size}

{scores}
#define {NAME}_SCORE_SIZE {score_size}
#define {NAME}_SCORE_BITS ({score_bits})

/* The RAM that a call needs. The stack is a bound, for a build with optimisation. */
#define {NAME}_ARENA_BYTES {arena}
#define {NAME}_STACK_BYTES {stack}

/* The source of this export checks it, so that it builds with no other export's header. */
#define {NAME}_EXPORT_ID {identity}

#ifdef __cplusplus
extern "C" {{
#endif

/* Runs one sample. The arena is the caller's working memory, of {NAME}_ARENA_BYTES and aligned to
 * 4 bytes. Nothing is kept between calls, so the arena is free for other use in between. */
void {name}_run(const uint8_t *input, float *output, void *arena);

/* The same without floats. A score stands for score / 2^{NAME}_SCORE_BITS. */
void {name}_scores(const uint8_t *input, int32_t *scores, void *arena);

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
_QUANTIZER = """\
/* {what} integers, and each stands for the real value
 * (integer - {PORT}_ZERO_POINT) * {PORT}_REAL_SCALE. */
#define {PORT}_REAL_SCALE ({scale})
#define {PORT}_ZERO_POINT ({zero})
"""
_SOURCE = """\
/* A spiking network, written by na-compile {version}. {header} says how to call it.
 *
{licence} */
#include "{header}"
#if {NAME}_EXPORT_ID != {identity}
#error "The header is from another export than this file. Export the network again, and use both."
#endif

#include <stdint.h>
#include <string.h>

#define WEIGHT_BITS {bits}

{kernels}
/* ==== The network ==== */
{layers}{functions}
#ifdef {NAME}_SELF_TEST
{sample}{expected}
int {name}_self_test(void *arena)
{{
    static float output[{NAME}_OUTPUT_SIZE];
    int wrong = 0;
    {name}_run(test_input, output, arena);
    for (int32_t i = 0; i < {NAME}_OUTPUT_SIZE; i++) {{
        const float error = output[i] - test_output[i];
        wrong += !(error <= {tolerance} && error >= -{tolerance});
    }}
    return wrong;
}}
#endif
"""
_TOLERANCE = 2e-6
"""As a share of the largest output. Targets may round the last multiplication differently."""


def texts(build: Build, name: str, header_name: str, described: str, stack: int) -> tuple[str, str]:
    """The header and the source. `described` says in words what the input is."""
    shared = {"name": name, "NAME": name.upper(), "version": __version__, "licence": _LICENCE}
    header = _header_fields(build, name, described) | shared | {"stack": stack}
    source = _source_fields(build, name) | shared | {"header": header_name}
    identity = f"0x{hashlib.sha256(repr((header, source)).encode()).hexdigest()[:8].upper()}UL"
    return _HEADER.format(identity=identity, **header), _SOURCE.format(identity=identity, **source)


def _header_fields(build: Build, name: str, described: str) -> dict[str, object]:
    network, outputs = build.circuit.network, build.outputs
    (codes,), shape = network.input_codes, build.circuit.probe.shapes[build.codes.tensor][1:]
    levels = _input_levels(name, codes, shape)
    levels += _quantizer(f"{name}_INPUT", "Those values of the model's input are", codes.quantizer)
    codes_out = outputs[0].quantizer if len(outputs) == 1 else None
    sizes = [len(output.picks) for output in outputs]
    return {
        "steps": network.timesteps,
        "input": f"{comment(described)}, of the shape {list(shape)}",
        "input_size": math.prod(shape),
        "levels": levels,
        "outputs": _quantizer(f"{name}_OUTPUT", "The model's outputs are", codes_out)
        + _listed("output holds", [f"'{x.name}' {list(x.shape)}" for x in outputs], sizes),
        "output_size": sum(sizes),
        "scores": _listed("scores hold", list(map(_scored, outputs)), [x.cells for x in outputs]),
        "score_size": sum(output.cells for output in outputs),
        "score_bits": build.tail.score_bits,
        "arena": build.arena.size,
    }


def _quantizer(port: str, what: str, quantizer: Sequence[float] | None) -> str:
    if quantizer is None:
        return ""
    scale, zero = quantizer
    return _QUANTIZER.format(what=what, PORT=port.upper(), scale=number(scale), zero=zero)


def _scored(output: Output) -> str:
    later = output.steps[linear_steps(output) :]
    shape = [output.layout.shape[axis] for axis in output.layout.axes]
    before = f", before its {later[0].type}" if later else ""
    return f"'{output.name}'{before}" + ("" if output.is_in_place else f", as {shape}")


def _listed(holder: str, parts: Sequence[str], sizes: Sequence[int]) -> str:
    places = [
        f" from index {sum(sizes[:i])} on" if len(parts) > 1 else "" for i in range(len(parts))
    ]
    return "\n".join(
        f"/* The {holder} {comment(part)}{place}. */"
        for part, place in zip(parts, places, strict=True)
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


def _source_fields(build: Build, name: str) -> dict[str, object]:
    sample, expected = sample_and_outputs(build.circuit, build.codes)
    cells = "output" if build.is_in_place else f"((int32_t *)arena + {build.arena.places['cells']})"
    given, call = "const uint8_t *input", "run_layers(input, (int32_t *)arena, cells);"
    functions = [
        function(f"SEPARATE void run_layers({given}, int32_t *arena, Cell *cells)", build.calls),
        function(
            f"void {name}_run({given}, float *output, void *arena)",
            [f"Cell *const cells = (Cell *)(void *){cells};", call, *build.floats],
        ),
        function(
            f"void {name}_scores({given}, int32_t *scores, void *arena)",
            ["Cell *const cells = (Cell *)(void *)scores;", call, *build.scores],
        ),
    ]
    return {
        "bits": build.program.weight_bits,
        "kernels": build.kernels,
        "layers": build.layers,
        "functions": "".join(functions),
        "sample": array("test_input", sample),
        "expected": array("test_output", expected),
        "tolerance": number(_TOLERANCE * np.abs(expected).max()),
    }
