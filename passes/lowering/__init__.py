"""Operators that have a simpler spelling, and that spelling. One file for each origin."""

from __future__ import annotations

from na_compiler.passes.lowering import fused, integer, qonnx
from na_compiler.passes.lowering.builder import Rule

RULES: dict[tuple[str, str], Rule] = {
    **qonnx.RULES,
    **fused.RULES,
    **integer.RULES,
}
"""The rule for each operator, by its domain and its type."""
