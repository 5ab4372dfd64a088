"""The operators of which quantizers are made."""

from __future__ import annotations

import ml_dtypes
import numpy as np
from onnx import helper

from na_compiler.operators.entry import Array, Attrs, Operator, alike, along, plain


def _broadcast(attrs: Attrs, parameter: Array, x: Array) -> Array:
    """A scale or zero point, shaped to broadcast against `x`."""
    if parameter.size == 1:
        return parameter.reshape(())
    axis = attrs.get("axis", 1)
    if attrs.get("block_size"):
        return parameter.take(np.arange(x.shape[axis]) // attrs["block_size"], axis)
    return along(parameter, axis, x.ndim)


def _cast(x: Array, dtype: np.dtype, attrs: Attrs) -> Array:
    """Cast as ONNX does: the 8-bit floats saturate, unless the `saturate` attribute is 0."""
    if "float" in dtype.name and dtype.itemsize == 1 and attrs.get("saturate", 1):
        limits = ml_dtypes.finfo(dtype)
        x = np.clip(x.astype(np.float32), np.float32(limits.min), np.float32(limits.max))
    return x.astype(dtype)


def _quantize(attrs: Attrs, x: Array, scale: Array, zero: Array | None = None) -> Array:
    if zero is None:
        zero = np.zeros((), helper.tensor_dtype_to_np_dtype(attrs.get("output_dtype") or 2))
    scaled = x / _broadcast(attrs, scale, x)
    if "int" not in zero.dtype.name:
        return _cast(scaled, zero.dtype, attrs)
    bits = int(zero.dtype.name.rpartition("int")[2])
    low = 0 if zero.dtype.name.startswith("u") else -(2 ** (bits - 1))
    codes = np.rint(scaled) + _broadcast(attrs, zero.astype(np.float32), x)
    return np.clip(codes, low, low + 2**bits - 1).astype(zero.dtype)


def _dequantize(attrs: Attrs, x: Array, scale: Array, zero: Array | None = None) -> Array:
    codes = x.astype(np.float32)
    if zero is not None:
        codes = codes - _broadcast(attrs, zero.astype(np.float32), x)
    return codes * _broadcast(attrs, scale, x)


OPERATORS = {
    **alike(
        Operator(elementwise=True, rounds=True),
        Round=plain(np.rint),
        Floor=plain(np.floor),
        Ceil=plain(np.ceil),
        Sign=None,
        Mod=None,
        Cast=lambda attrs, x: _cast(x, helper.tensor_dtype_to_np_dtype(attrs["to"]), attrs),
        QuantizeLinear=_quantize,
        Greater=plain(np.greater),
        GreaterOrEqual=plain(np.greater_equal),
        Less=plain(np.less),
        LessOrEqual=plain(np.less_equal),
    ),
    "DequantizeLinear": Operator(elementwise=True, kernel=_dequantize),
}
