"""Resize in PyTorch. It is linear along each axis, so its matrices are read off the operator."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from na_compiler.graphs.oplist import Op
from na_compiler.operators import execute


class Resizes:
    def __init__(self, opset: int) -> None:
        self.opset = opset
        self._matrices: dict[tuple[str, int, int], Tensor] = {}

    def __call__(self, op: Op, x: Tensor, parameters: list[Any]) -> Tensor:
        scales: Any
        roi, scales, sizes = (
            p if p is not None and p.size else None for p in [*parameters, None][:3]
        )
        axes, attrs = list(op.attrs.get("axes", range(x.ndim))), dict(op.attrs)
        attrs.pop("axes", None)
        policy = attrs.pop("keep_aspect_ratio_policy", "stretch")
        given = [x.shape[axis] for axis in axes]
        if sizes is not None and policy != "stretch":
            scale = (np.min if policy == "not_larger" else np.max)(sizes / np.array(given))
            sizes = np.floor(scale * np.array(given) + 0.5).astype(np.int64)
        for i, (axis, size) in enumerate(zip(axes, given, strict=True)):
            if axis == 0 or (
                roi is None and (scales[i] == 1 if sizes is None else sizes[i] == size)
            ):
                continue
            if (op.name, axis, size) not in self._matrices:
                inputs = [
                    np.eye(size, dtype=np.float32),
                    None
                    if roi is None
                    else np.array([0, roi[i], 1, roi[len(axes) + i]], np.float32),
                    np.array([1, scales[i]], np.float32) if sizes is None else None,
                    None if sizes is None else np.array([size, sizes[i]]),
                ]
                alone = Op("Resize", ["" if a is None else "x" for a in inputs], ["y"], attrs)
                (matrix,) = execute.evaluate(alone, inputs, self.opset)
                self._matrices[op.name, axis, size] = torch.tensor(matrix)
            x = (x.movedim(axis, -1) @ self._matrices[op.name, axis, size].to(x)).movedim(-1, axis)
        return x
