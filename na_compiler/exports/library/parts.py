"""A program cut into parts: runs of kernels, with the tensors that enter and leave each."""

from __future__ import annotations

from dataclasses import dataclass

from na_compiler.graphs.oplist import free_inputs
from na_compiler.runtime.engines.event.plan import Dense
from na_compiler.runtime.engines.event.program import Kernels, Program
from na_compiler.runtime.protocol import rate_ops

OPERATOR, CONSTANT = "Steps", "constant"
"""A part's op type, and the start of the names of its attributes that hold weights."""
_DOMAIN = "na_compiler.native"


@dataclass(frozen=True)
class End:
    """An input or output of a part."""

    kind: str
    """`step` has a map for each step. `static`, `membrane` and `total` have one for a sample."""
    tensor: str


@dataclass
class Part:
    name: str
    kernels: Kernels
    inputs: list[End]
    outputs: list[End]

    @property
    def domain(self) -> str:
        """The part's ONNX domain. Each has its own, since a session takes a domain from only one
        library."""
        return _DOMAIN + self.name.removeprefix(OPERATOR)


def reads(stage: Kernels | Dense) -> list[str]:
    if isinstance(stage, Dense):
        return free_inputs(stage.ops)
    made = {fused.part.tensor for fused in stage.stages}
    read = (t.source.tensor for fused in stage.stages for t in fused.terms if t.held != "once")
    return list(dict.fromkeys(name for name in read if name not in made))


def parts_of(program: Program) -> list[Part]:
    read = {name for stage in program.stages for name in reads(stage)}
    read_out = rate_ops(program.network)[1]
    parts: list[Part] = []
    for stage in (stage for stage in program.stages if isinstance(stage, Kernels)):
        made = [fused.part.tensor for fused in stage.stages]
        layers = [name for name in made if name in program.plan.spikes]
        inputs = [
            End("static" if ("static", t) in program.slots else "step", t) for t in reads(stage)
        ]
        inputs += [
            End("membrane", name) for name in layers if not (program.holds_starts and inputs)
        ]
        outputs = [End("step", name) for name in made if name in read]
        outputs += [End("total", name) for name in layers if name in read_out]
        parts.append(Part(f"{OPERATOR}{len(parts) + 1 if parts else ''}", stage, inputs, outputs))
    return parts
