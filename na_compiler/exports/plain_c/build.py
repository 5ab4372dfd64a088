"""A compiled file as a C program: its checks, its schedule, its text and what it costs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from na_compiler.circuits.circuit import Circuit, circuit
from na_compiler.circuits.parts import Opaque, Part
from na_compiler.errors import ModelError
from na_compiler.exports.plain_c import costs, kernels
from na_compiler.exports.plain_c.arena import Arena
from na_compiler.exports.plain_c.c_text import Constants
from na_compiler.exports.plain_c.outputs import output_of
from na_compiler.exports.plain_c.printing import LayerPrinter
from na_compiler.exports.plain_c.program import Readout
from na_compiler.exports.plain_c.schedule import Scheduler
from na_compiler.exports.plain_c.self_test import from_codes, made_up_samples
from na_compiler.exports.plain_c.tail import Tail
from na_compiler.graphs.modelfile import ModelFile
from na_compiler.graphs.oplist import free_inputs, needed
from na_compiler.runtime.activity import Activity, measure_activity
from na_compiler.spiking.codings import PHASE, RATE
from na_compiler.spiking.neurons.firing import BURSTS, STANDARD
from na_compiler.spiking.options import SEQUENCE
from na_compiler.spiking.reader import read_network, read_options, stored_facts

_SAMPLES = 4


class Build:
    """A ModelError from here says why the network cannot be C, and does not name the file."""

    def __init__(self, source: ModelFile, input_shape: Mapping[str, Sequence[int]] | None) -> None:
        try:
            _check_options(source)
            self.circuit = circuit(source, input_shape=input_shape)
        except ModelError as error:
            raise ModelError(str(error).removeprefix(f"{source.label}: ")) from error
        network = self.circuit.network
        self.codes = codes = self.circuit.nodes[network.input_codes[0].tensor]
        self.has_front = network.input_codes[0].source not in [x.name for x in network.inputs]
        """True if operators that stay outside the C code come before its input."""
        self.outputs = [output_of(self.circuit, port.name) for port in network.outputs]
        readouts = [each.readout.tensor for each in self.outputs]
        parts = needed([*self.circuit.once, *self.circuit.parts], readouts, [codes.tensor])
        _check_parts(self.circuit, parts, codes.tensor)
        facts = stored_facts(source)
        stored = facts.get("activity")
        self.is_measured = stored is not None
        """True if the file records how much its neurons fire on real samples."""
        if stored is None:
            feeds = {codes.tensor: made_up_samples(self.circuit, codes, _SAMPLES)}
            stored = measure_activity(self.circuit, from_codes(network, codes), [feeds])
        activity = {name: Activity(*figures) for name, figures in stored.items()}
        self._schedule(Scheduler(self.circuit, parts, codes, activity, facts.get("instructions")))
        self._print()

    def _schedule(self, scheduler: Scheduler) -> None:
        first, self.program, self._reaches = 0, scheduler.program, []
        for each in self.outputs:
            gain, bias = scheduler.read_out(each.readout, Readout(first, each.layout.strides))
            total = self.program.layers[-1].sum
            each.begin_with("Add", bias)
            each.begin_with("Mul", gain)
            each.begin_with("Div", np.full((1, 1, 1), total.steps) if total.steps > 1 else None)
            self._reaches.append(total.reach)
            first += each.cells
        self.is_in_place = all(each.is_in_place for each in self.outputs)
        """True if the caller's output has room for the cells. If not, they lie in the arena."""
        self.arena = Arena(self.program, 0 if self.is_in_place else first)

    def _print(self) -> None:
        constants, self.layers, self.calls, self.constant_bytes = Constants(), "", [], []
        for i, layer in enumerate(self.program.layers, 1):
            printer, before = (
                LayerPrinter(f"layer_{i}", layer, self.arena, constants),
                constants.size,
            )
            self.layers += printer.text()
            self.calls.append(printer.call())
            self.constant_bytes.append(constants.size - before)
        self.tail = Tail(self.outputs, self._reaches, constants)
        self.floats, self.scores = self.tail.floats(), self.tail.scores()
        self.layers += f"\n/* ---- The outputs ---- */\n\n{constants.text()}"
        self.constants = constants.size
        self.kernels, self._functions = kernels.used_by("\n".join([self.layers, *self.floats]))

    def figures(self, has_dsp: bool) -> dict[str, Any]:
        """The `cycles` for a sample, and the bytes of `flash` and `ram` with their parts."""
        layers, core = self.program.layers, 0 if has_dsp else 1
        rows = [
            {
                "name": layer.sum.name,
                "kernels": list(dict.fromkeys(term.kernel.function for _, term in layer.terms)),
                "cycles": round(costs.layer_cycles(layer)[core]),
                "flash": size + round(costs.layer_code(layer)[core]),
                "arena": in_use,
            }
            for layer, size, in_use in zip(
                layers, self.constant_bytes, self.arena.in_use, strict=True
            )
        ]
        code = costs.shared_code(layers, self._functions) + sum(map(costs.layer_code, layers))
        cycles = sum(map(costs.layer_cycles, layers)) + costs.tail_cycles(self.outputs)
        return {
            "cycles": round(cycles[core]),
            "flash": self.constants + round(code[core]),
            "constants": self.constants,
            "ram": self.arena.size + costs.stack(layers),
            "arena": self.arena.size,
            "stack": costs.stack(layers),
            "layers": rows,
        }


def _check_options(source: ModelFile) -> None:
    network, options = read_network(source), read_options(source)
    first = network.neurons[0]
    if options.events:
        raise ModelError("the C export takes no frames of events; compile for their sum instead")
    network.neuron.require(
        f"{first}: the C export", (RATE, PHASE), *STANDARD, *BURSTS, "negative_spikes"
    )
    if not network.input_codes:
        flags = ("" if network.weight_bits else "--weight-bits 8 ") + "--integer-input LO,HI"
        raise ModelError(
            f"the C export takes integers, and {first} gets floats; compile with {flags}"
        )
    if options.form == SEQUENCE:
        raise ModelError("the C export takes one input for all steps; compile without --sequence")
    if len(network.input_codes) > 1:
        names = " and ".join(f"'{codes.source}'" for codes in network.input_codes)
        raise ModelError(f"the C export takes one input, not {names}; join them in the source")


def _check_parts(lowered: Circuit, parts: list[Part], codes: str) -> None:
    refused = [part for part in parts if isinstance(part, Opaque) and part.max_pool is None]
    if refused := [part for part in refused if part.ops[0].type != "Shape"] or refused:
        op = next((op for op in refused[0].ops if not op.domain), refused[0].ops[0])
        raise ModelError(
            f"the C export cannot hold {op}; build the source from 1-D and 2-D convolutions, "
            "dense layers, pools, sums and concats"
        )
    if others := set(free_inputs(parts)) - {codes, *lowered.network.constants}:
        raise ModelError(
            f"the C export takes one input, but the network also reads '{min(others)}'; "
            "export the source with that input as a constant"
        )
