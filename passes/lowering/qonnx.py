"""QONNX, as Brevitas, FINN and hls4ml write it."""

from __future__ import annotations

import numpy as np
import onnx
import onnx_graphsurgeon as gs

from na_compiler.errors import ModelError
from na_compiler.passes.analysis.graph import describe
from na_compiler.passes.lowering.builder import FLOAT, Builder, Rule

DOMAINS = ("qonnx.custom_op.general", "finn.custom_op.general", "onnx.brevitas")
_CHANNELS_LAST = "qonnx.custom_op.channels_last"
_ROUNDINGS = {"ROUND": "Round", "HALF_EVEN": "Round", "FLOOR": "Floor", "CEIL": "Ceil"}
_SYMMETRIC = {
    "UP": (0, "Ceil"),
    "DOWN": (0, "Floor"),
    "ROUND_TO_ZERO": (0, "Floor"),
    "HALF_UP": (0.5, "Floor"),
    "HALF_DOWN": (-0.5, "Ceil"),
}
"""The modes that round the size and keep the sign: what they add first, and how they round."""


def is_qonnx(node: onnx.NodeProto) -> bool:
    return node.domain in (*DOMAINS, _CHANNELS_LAST)


def _floats(b: Builder, count: int) -> list[gs.Tensor]:
    return [b("Cast", tensor, to=FLOAT) for tensor in b.inputs(count)]


def _bits(b: Builder, index: int) -> float:
    bits = b.constant(index)
    if bits is None or np.unique(bits).size != 1:
        raise ModelError(
            f"{describe(b.node)} has no fixed bit width; export it with a constant one"
        )
    return float(bits.flat[0])


def _rounded(b: Builder, u: gs.Tensor, default: str) -> gs.Tensor:
    mode = b.attrs.get("rounding_mode", default).upper()
    if mode in _ROUNDINGS:
        return b(_ROUNDINGS[mode], u)
    if mode not in _SYMMETRIC:
        raise ModelError(
            f"{describe(b.node)} has the unknown rounding mode '{mode}'; export it with ROUND"
        )
    shift, rounding = _SYMMETRIC[mode]
    return b("Mul", b("Sign", u), b(rounding, b("Add", b("Abs", u), shift)))


def _clipped(b: Builder, u: gs.Tensor, bits: float) -> gs.Tensor:
    half, narrow = 2 ** (bits - 1), b.attrs.get("narrow", 0)
    signed = b.attrs.get("signed", 1)
    return b("Clip", u, *((narrow - half, half - 1) if signed else (0, 2 * half - 1 - narrow)))


def _sign(b: Builder, x: gs.Tensor) -> gs.Tensor:
    return b("Where", b("GreaterOrEqual", x, 0), 1, -1)


def _quant(b: Builder) -> gs.Tensor:
    (x, scale, zero), bits = _floats(b, 3), _bits(b, 3)
    u = b("Add", b("Div", x, scale), zero)
    bipolar = bits == 1 and b.attrs.get("signed", 1)
    code = _sign(b, u) if bipolar else _rounded(b, _clipped(b, u, bits), "ROUND")
    return b("Mul", b("Sub", code, zero), scale)


def _bipolar(b: Builder) -> gs.Tensor:
    x, scale = _floats(b, 2)
    return b("Mul", _sign(b, x), scale)


def _trunc(b: Builder) -> gs.Tensor:
    """Lower Trunc. Its second version has a sixth input with the output's scale, and also clips."""
    x, scale, zero = _floats(b, 3)
    code = b("Round", b("Add", b("Div", x, scale), zero))
    if len(b.node.inputs) == 5:
        code = _rounded(b, b("Div", code, 2 ** (_bits(b, 3) - _bits(b, 4))), "FLOOR")
        return b("Mul", b("Sub", code, zero), scale)
    output_scale = _floats(b, 5)[4]
    octaves = b("Div", b("Log", b("Div", output_scale, scale)), np.log(2))
    shift = b("Pow", 2, b("Round", octaves))
    code = _rounded(b, _clipped(b, b("Div", code, shift), _bits(b, 5)), "FLOOR")
    return b("Mul", b("Sub", code, b("Div", zero, shift)), output_scale)


def _channels_last(b: Builder) -> gs.Tensor:
    x, *parameters = b.node.inputs
    if b.node.op == "BatchNormalization":
        gamma, beta, mean, variance = parameters
        gain = b("Div", gamma, b("Sqrt", b("Add", variance, b.attrs.get("epsilon", 1e-5))))
        return b("Add", b("Mul", b("Sub", x, mean), gain), beta)
    rank = len(b.attrs.get("kernel_shape", (1, 1))) + 2
    first, last = [0, rank - 1, *range(1, rank - 1)], [0, *range(2, rank), 1]
    parameters[:1] = [b("Transpose", weight, perm=first) for weight in parameters[:1]]
    y = b(b.node.op, b("Transpose", x, perm=first), *parameters, main=True, **b.attrs)
    return b("Transpose", y, perm=last)


_GENERAL = {"Quant": _quant, "IntQuant": _quant, "BipolarQuant": _bipolar, "Trunc": _trunc}
RULES: dict[tuple[str, str], Rule] = {
    **{(domain, op): rule for domain in DOMAINS for op, rule in _GENERAL.items()},
    **{(_CHANNELS_LAST, op): _channels_last for op in ("Conv", "MaxPool", "BatchNormalization")},
}
