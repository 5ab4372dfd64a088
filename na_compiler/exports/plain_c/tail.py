"""The C that turns the readouts' sums into the model's outputs, or into integer scores."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from na_compiler.exports.plain_c.c_text import Constants, number
from na_compiler.exports.plain_c.outputs import Output, Step
from na_compiler.graphs.oplist import compact

_MOST_SCORE, _MOST_SCORE_BITS = 2**30, 30
_CODE_BITS, _WIDEST_MARGIN = 16, 1024


class Tail:
    def __init__(
        self, outputs: Sequence[Output], reaches: Sequence[float], constants: Constants
    ) -> None:
        """`reaches` bounds the sums of each output's readout."""
        self.outputs, self.constants = outputs, constants
        self.firsts = np.cumsum([0, *(output.cells for output in outputs)]).tolist()
        self._lines = [_line(output) for output in outputs]
        largest = max(
            float((np.abs(scale) * reach + np.abs(offset)).max())
            for (scale, offset), reach in zip(self._lines, reaches, strict=True)
        )
        bits = math.floor(math.log2(_MOST_SCORE / max(largest, 1e-30)))
        self.score_bits = min(bits, _MOST_SCORE_BITS)
        """A score is its value times 2 to this power."""

    def floats(self) -> list[str]:
        """The statements from the sums in `cells` to the floats in `output`."""
        lines, written = [], 0
        for output, first in zip(self.outputs, self.firsts, strict=False):
            cell, steps = f"cells[{first} + i]", output.steps
            if margin := integer_margin(output):
                done = linear_steps(output) + 1
                lines += self._quantized(output, cell, steps[:done], margin)
                steps = steps[done:]
            else:
                lines.append(f"{_loop(output.cells)} {cell}.value = (float){cell}.sum;")
            for step in steps:
                loop = "" if "{cells}" in step.form else f"{_loop(math.prod(step.shape))} "
                lines.append(loop + self._step(step, first, f"{cell}.value"))
            if not all(each.is_in_place for each in self.outputs):
                in_order = np.array_equal(output.picks, np.arange(len(output.picks)))
                pick = "i" if in_order else f"{self.constants.named('picks', output.picks)}[i]"
                copy = f"output[{written} + i] = cells[{first} + {pick}].value;"
                lines.append(f"{_loop(len(output.picks))} {copy}")
            written += len(output.picks)
        return lines

    def scores(self) -> list[str]:
        """The statements that give all sums in `cells` one unit."""
        lines = []
        for output, first, line in zip(self.outputs, self.firsts, self._lines, strict=False):
            shape = [output.layout.shape[axis] for axis in output.layout.axes]
            scale, offset = (each * 2.0**self.score_bits for each in line)
            cell = f"cells[{first} + i].sum"
            product = self._product(cell, scale, shape)
            bias = self._element("offsets", np.rint(offset).astype(np.int32), shape)
            lines += [_loop(output.cells), f"    {cell} = (int32_t){product} + {bias};"]
        return lines

    def _step(self, step: Step, first: int, value: str) -> str:
        if "{cells}" in step.form:
            cells = ", ".join([f"cells + {first}", *map(str, step.shape)])
            return f"{step.form.format(cells=cells, last=int(step.takes_last))};"
        given = [self._element("tail", x.astype(np.float32), step.shape) for x in step.constants]
        return f"{value} = {step.form.format(*given, v=value)};"

    def _quantized(self, output: Output, cell: str, steps: list[Step], margin: int) -> list[str]:
        """The steps up to an output quantizer, in integers wherever those give the same code."""
        shape, (scale, offset) = steps[-1].shape, _line_to_codes(output)
        product = self._product(f"{cell}.sum", scale * 2**_CODE_BITS, shape)
        bias, *others = (
            self._element("codes", np.rint(x).astype(np.int32), shape)
            for x in (offset * 2**_CODE_BITS, *steps[-1].constants[1:])
        )
        return [
            f"{_loop(output.cells)} {{",
            f"    const int64_t code = {product} + {bias};",
            f"    if (SELDOM(is_near_tie(code, {margin}))) {{",
            f"        volatile float v = (float){cell}.sum;",
            *(f"        {self._step(step, 0, 'v')}" for step in steps),
            f"        {cell}.value = v;",
            f"    }} else {cell}.value = code_of(code, {', '.join(others)});",
            "}",
        ]

    def _product(self, value: str, factor: np.ndarray, shape: Sequence[int]) -> str:
        """An int32 times any number, as an int64. The largest factor keeps 30 bits."""
        shift = int(np.clip(30 - np.frexp(np.abs(factor).max())[1], 0, 62))
        whole = self._element("factors", np.rint(factor * 2.0**shift).astype(np.int32), shape)
        return f"((int64_t){value} * {whole} >> {shift})"

    def _element(self, name: str, values: np.ndarray, shape: Sequence[int]) -> str:
        """For a constant that broadcasts to the cells, the expression for it at the cell i."""
        values = compact(values)
        if not (axes := [axis for axis, size in enumerate(values.shape) if size > 1]):
            return f"({number(values.item()) if values.dtype.kind == 'f' else values.item()})"
        span = [n if axes[0] <= axis <= axes[-1] else 1 for axis, n in enumerate(shape)]
        stride, place = math.prod(shape[axes[-1] + 1 :]), "i"
        place += f" / {stride}" if stride > 1 else ""
        place += f" % {math.prod(span)}" if math.prod(shape[: axes[0]]) > 1 else ""
        return f"{self.constants.named(name, np.broadcast_to(values, span))}[{place}]"


def linear_steps(output: Output) -> int:
    """How many of the first steps only scale and shift. The scores are what those give."""
    others = (i for i, x in enumerate(output.steps) if x.type not in ("Add", "Sub", "Mul", "Div"))
    return next(others, len(output.steps))


def integer_margin(output: Output) -> int | None:
    """If an 8-bit quantizer follows those steps: how far integers and floats may put its code
    apart, in 2^-16. None if integers cannot stand in for the floats."""
    count = linear_steps(output)
    if [step.type for step in output.steps[count : count + 1]] != ["QuantizeLinear"]:
        return None
    (scale, offset), (_, _, low, high) = _line_to_codes(output), output.steps[count].constants
    sizes = np.abs(scale[scale != 0])
    if not len(sizes) or sizes.max() >= 1 or (high - low).max() > 255:
        return None
    # Each float operation errs by 2^-24 of what it holds, and the product by its factor's last bit.
    error = (count + 3) * 2**-24 + 2**-29 * sizes.max() / sizes.min()
    margin = 2**_CODE_BITS * error * (256 + 2 * np.abs(offset).max()) + 2
    shifts = sum(step.type in ("Add", "Sub") for step in output.steps[:count])
    return math.ceil(margin) if margin < _WIDEST_MARGIN and shifts <= 1 else None


def _line_to_codes(output: Output) -> tuple[np.ndarray, np.ndarray]:
    (scale, offset), step = _line(output), output.steps[linear_steps(output)].constants[0]
    return scale / step, offset / step


def _line(output: Output) -> tuple[np.ndarray, np.ndarray]:
    scale, offset = np.ones((1, 1, 1)), np.zeros((1, 1, 1))
    for step in output.steps[: linear_steps(output)]:
        k = step.constants[0].astype(np.float64)
        if step.type in ("Add", "Sub"):
            offset = offset + (k if step.type == "Add" else -k)
        else:
            scale, offset = (x * (k if step.type == "Mul" else 1 / k) for x in (scale, offset))
    return scale, offset


def _loop(count: int) -> str:
    return f"for (int32_t i = 0; i < {count}; i++)"
