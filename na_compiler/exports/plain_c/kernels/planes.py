"""A depthwise layer that runs a channel at a time, and so has loops of its own. See planes.c."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from na_compiler.exports.plain_c.program import Cost, Kernel, Map, Term, cost

_PLANE_VALUES, _MOST_TAPS, _MOST_ROWS, _MOST_COLUMNS = 1536, 128, 16, 64
"""A plane's size, and the largest window, for which the loops in the C are still unrolled."""
_LOOPS = """\
int32_t taps[{taps}], sums[2], top, c, {y}, {x};
for (top = 0; top < {height}; top += {band})
    for (c = 0; c < {channels}; c++) {{
        const Pixel p = {{input, arena, top, 0, 0, 0, 0}};
        gather_plane(&{name}, p, c);
        load_taps(&{name}, c, taps);
        for ({y} = top; {y} < top + {band} && {y} < {height}; {y}++) {{
            const Half *corner = (const Half *)(arena + {name}.work) + ({y} - top) * {row};
            for ({x} = 0; {x} + 1 < {width}; {x} += 2, corner += {pair}) {{
                convolve_plane(&{name}, corner, taps, 2, sums);
                STORE(sums[0], c, y, x);
                STORE(sums[1], c, {second});
            }}{last}
        }}
    }}"""
_LAST = """
            convolve_plane(&{name}, corner, taps, 1, sums);
            STORE(sums[0], c, y, x);"""


class ConvolvePlanes(Kernel):
    function, code = "convolve_plane", cost(260, 340)

    def matches(self, term: Term) -> bool:
        source, (rows, columns) = term.source, term.window.kernel
        return (
            term.taps is not None
            and isinstance(source, Map)
            and source.value_bytes > 0
            and source.largest < 2**15
            and rows <= _MOST_ROWS
            and columns <= _MOST_COLUMNS
            and rows * columns <= _MOST_TAPS
        )

    def either_way(self, term: Term) -> list[Term]:
        """A depthwise term for this kernel, going along the rows and along the columns."""
        taps = None if term.taps is None else term.taps.swapaxes(1, 2)
        turned = replace(term, window=term.window.transposed(), taps=taps, is_turned=True)
        return [replace(each, kernel=self) for each in (term, turned) if self.matches(each)]

    def can_set(self, term: Term) -> bool:
        return True

    def pack(self, term: Term) -> list[np.ndarray]:
        assert term.taps is not None
        return [term.taps.astype(np.int8).ravel()]

    def numbers(self, term: Term) -> dict[str, int]:
        return {"plane_rows": _reach(term, 0, _band(term)), "pitch": _pitch(term)}

    def work(self, term: Term, sets: bool) -> int:
        return math.prod(self.numbers(term).values()) // 2

    def cycles(self, term: Term, sets: bool) -> Cost:
        w, (rows, columns), (height, width) = term.window, term.window.kernel, term.window.out
        bands, taps = -(-height // _band(term)), rows * columns
        gathered = min(bands * _reach(term, 0, _band(term)), w.size[0] + (bands - 1) * rows)
        total = gathered * (cost(3.6, 6.5) * min(w.size[1], _pitch(term)) + cost(7, 12))
        total += bands * (cost(3.2, 5) * taps + cost(35, 50)) + height * cost(10, 16)
        products = rows * (columns // 2 + 1 if w.dilations[1] == 1 else columns)
        total += height * width * cost(2.35 * products + 1.5, 8.6 * taps + 4)
        return total * term.outputs / (height * width)

    def code_bytes(self, term: Term) -> Cost:
        width = term.window.out[1]
        copies = 2 * (width > 1) + width % 2
        return self.code + math.prod(term.window.kernel) * (cost(9, 7) + copies * cost(6, 11))

    def calls(self, name: str, term: Term) -> list[str]:
        """The whole layer. STORE(sum, c, y, x) finishes one value."""
        w, (y, x) = term.window, "xy" if term.is_turned else "yx"
        return _LOOPS.format(
            name=name,
            taps=math.prod(w.kernel),
            y=y,
            x=x,
            height=w.out[0],
            width=w.out[1],
            band=_band(term),
            channels=term.outputs,
            row=w.strides[0] * _pitch(term),
            pair=2 * w.strides[1],
            second="y + 1, x" if term.is_turned else "y, x + 1",
            last=_LAST.format(name=name) if w.out[1] % 2 else "",
        ).splitlines()


def _reach(term: Term, axis: int, outputs: int) -> int:
    """The inputs that so many neighbouring outputs span, with their padding."""
    w = term.window
    return (outputs - 1) * w.strides[axis] + (w.kernel[axis] - 1) * w.dilations[axis] + 1


def _pitch(term: Term) -> int:
    return -(-_reach(term, 1, term.window.out[1]) // 2) * 2


def _band(term: Term) -> int:
    """The rows of outputs that one plane serves. The bands are about equal."""
    height = term.window.out[0]
    most = (
        max((_PLANE_VALUES // _pitch(term) - _reach(term, 0, 1)) // term.window.strides[0], 0) + 1
    )
    return -(-height // -(-height // most))


PLANES = ConvolvePlanes()
