"""The kernel of a layer of binary neurons, written as LLVM IR for that layer's shape.

It takes one block of output channels of one pixel through all the steps of a call, so the membranes
stay in registers, and sums, fires and resets in one pass. A `row` is one step of one sample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from llvmlite import ir

from na_compiler.runtime.engines.kernels.assembler import (
    I16,
    I32,
    I64,
    LANES,
    VECTOR,
    VECTOR_BYTES,
    Buffer,
    Int,
    Variable,
    splat,
)
from na_compiler.runtime.engines.kernels.dense import first_layer
from na_compiler.runtime.engines.kernels.specs import FRESH, KEEP, MARGIN, Image, LayerKernel
from na_compiler.runtime.engines.kernels.synapses import Summing


def write(spec: LayerKernel, checked: bool) -> str:
    return _Layer(spec, checked).write()


class _Layer(Summing):
    def write(self) -> str:
        code, spec, frame = self.code, self.spec, self.code.frame
        with code.loop(0, spec.channels // spec.block) as self.block:
            self.channel = self.block * (spec.block * 4)
            self.prefetch()
            with (
                code.loop(0, frame["samples"]) as sample,
                code.loop(0, spec.height) as self.y,
                code.loop(0, spec.width) as self.x,
            ):
                self.state = Buffer(code, frame["states"]).read(I64, sample * 8)
                self.at = (self.y * spec.width + self.x) * (spec.channels * 4) + self.channel
                if isinstance(image := spec.terms[0].source, Image):
                    self.constant = first_layer(self, spec.terms[0], image)
                self._load_state()
                if spec.weighed is None:
                    for _ in self._steps(sample):
                        self._emit(self.added(self._bias(), range(len(spec.terms))), self._fire)
                else:
                    self._emit(self._weighed_sum(sample), partial(self._fire_bits, sample))
                self._store_state()
        return code.finish()

    def _steps(self, sample: Int) -> Iterator[Int]:
        """Write a loop over the steps of the call, around the body of a `for`."""
        frame = self.code.frame
        with self.code.loop(frame["first"], frame["last"]) as self.t:
            self.row = sample * frame["steps"] + self.t
            yield self.t

    def _bias(self) -> list[Any]:
        return [self._per_channel("bias", i) for i in self.vectors]

    def _emit(self, sums: list[Any], fire: Callable[[list[Any]], None]) -> None:
        currents = [self._finished(each) for each in sums]
        if self.spec.spikes:
            fire(currents)
        else:
            for i, current in enumerate(currents):
                self.code.buffer("output").store(self._in_map(i, self.row), current)

    def _weighed_sum(self, sample: Int) -> list[Any]:
        """The whole current of a phase-coded layer, by Horner's rule over the bit planes."""
        build, weighed = self.ir, self.spec.weighed or ()
        charges = [Variable(self.code, splat(0)) for _ in self.vectors]
        for _ in self._steps(sample):
            doubled = [build.fmul(charge.get(), splat(2)) for charge in charges]
            sums = self.added(doubled, (i for i, each in enumerate(weighed) if each))
            for charge, total in zip(charges, sums, strict=True):
                charge.set(total)
        self.row = sample * self.code.frame["steps"]
        start = (build.fadd(x.get(), b) for x, b in zip(charges, self._bias(), strict=True))
        return self.added(start, (i for i, each in enumerate(weighed) if not each))

    def _fire_bits(self, sample: Int, currents: list[Any]) -> None:
        """Round each charge down to a level, and fire its bits, the highest first."""
        build, codes, words = self.ir, [], ir.VectorType(I32, LANES)
        for i, current in enumerate(currents):
            charged = build.fadd(self.kept["membrane", 0][i].get(), current)
            level = self._level(charged, i)
            if (tie := self.spec.tie) is not None:
                both = build.fadd(self._level(build.fsub(charged, splat(1)), i), level)
                leaning = build.fadd(build.fmul(both, splat(0.5)), splat(tie))
                level = build.fsub(self.code.rounded(leaning), splat(round(tie)))
            codes.append(build.fptosi(level, words))
            if self.spec.totals:
                self.kept["total", 0][i].add(level)
        for t in self._steps(sample):
            place = build.trunc((self.code.frame["steps"] - 1 - t).value, I32)
            bit = self.code.broadcast(build.shl(I32(1), place))
            for i, code in enumerate(codes):
                mask = build.icmp_unsigned("!=", build.and_(code, bit), words(None))
                self._write_spikes(mask, i)
                if self.spec.counts:
                    self.kept["count", 0][i].add(build.select(mask, splat(1), splat(0)))

    def _level(self, charged: Any, vector: int) -> Any:
        """The highest level that a charge reaches."""
        build = self.ir
        units = build.fdiv(charged, self._per_channel("thresholds", vector))
        units = build.select(self.test(units, ">", 0), units, splat(0))
        level = build.fptosi(self._clipped(units, 0, self.spec.highest), ir.VectorType(I32, LANES))
        return build.sitofp(level, VECTOR)

    def _write_spikes(self, mask: Any, vector: int, plane: int = 0) -> None:
        spec, out = self.spec, self.spec.spikes
        assert out is not None
        pixel = self.row * out.pixels + (self.y + out.top) * out.width + self.x + out.left
        at = pixel * (out.bits // 8) + self.block * (spec.block // 8) + MARGIN
        word = self.code.widen(self.ir.bitcast(mask, I16))
        self.code.buffer("output").write(I16, at + (2 * vector + plane * spec.channels // 8), word)

    def _in_map(self, vector: int, which: Int | int) -> Int:
        """The byte offset of a vector in the `which`-th of several maps of the layer's shape."""
        size = self.spec.height * self.spec.width * self.spec.channels * 4
        return self.at + vector * VECTOR_BYTES + which * size

    def _per_channel(self, name: str, vector: int) -> Any:
        return self.code.buffer(name).load(self.channel + vector * VECTOR_BYTES)

    def _load_state(self) -> None:
        wanted = [(name, 0) for name in self.spec.kept]
        for n, term in enumerate(self.spec.terms):
            taps = term.kernel[0] * term.kernel[1] * (term.method == "peak")
            wanted += [(f"totals{n}", tap) for tap in range(taps)]
        self.kept = {
            (name, which): [
                Variable(
                    self.code, self._per_channel("start", i) if name == "membrane" else splat(0)
                )
                for i in self.vectors
            ]
            for name, which in wanted
        }
        with self.ir.if_then((self.code.frame["flags"] & FRESH).test("==", 0)):
            for (name, which), variables in self.kept.items():
                for i, variable in enumerate(variables):
                    variable.set(self.of_sample(name).load(self._in_map(i, which)))

    def _store_state(self) -> None:
        for (name, which), variables in self.kept.items():
            always = name in ("total", "count")
            with self.ir.if_then((self.code.frame["flags"] & KEEP).test(">=", 0 if always else 1)):
                for i, variable in enumerate(variables):
                    self.of_sample(name).store(self._in_map(i, which), variable.get())

    def _finished(self, current: Any) -> Any:
        current = self.code.rounded(current) if self.spec.rounds else current
        return self._clipped(current, *self.spec.limits) if self.spec.limits else current

    def _clipped(self, x: Any, low: float, high: float) -> Any:
        """Clip a vector. NaN stays NaN, as it does in the file's Clip."""
        for relation, bound in ((">", high), ("<", low)):
            x = self.ir.select(self.test(x, relation, bound), splat(bound), x)
        return x

    def test(self, x: Any, relation: str, number: Any) -> Any:
        given = splat(number) if isinstance(number, (int, float)) else number
        return self.ir.fcmp_ordered(relation, x, given)

    def _fire(self, currents: list[Any]) -> None:
        build, spec = self.ir, self.spec
        assert spec.neuron is not None
        firing = spec.neuron.firing
        for i, current in enumerate(currents):
            kept = {name: self.kept[name, 0][i] for name in spec.kept}
            charged, threshold = build.fadd(kept["membrane"].get(), current), splat(1)
            if spec.neuron.integer:
                threshold = self._per_channel("thresholds", i)
                charged = self._clipped(charged, -spec.highest - 1, spec.highest)
            if firing.floor is not None:
                least = build.fmul(threshold, splat(firing.floor))
                charged = build.select(self.test(charged, "<", least), least, charged)
            masks = [self.test(charged, ">" if firing.fires_only_above else ">=", threshold)]
            spike = size = build.select(masks[0], splat(1), splat(0))
            spent = build.select(masks[0], charged if firing.reset_to_zero else threshold, splat(0))
            if (most := firing.largest_spike) > 1:
                units = build.fdiv(charged, threshold) if spec.neuron.integer else charged
                units = build.select(masks[0], self._clipped(units, 0, most), splat(0))
                whole = build.fptosi(units, words := ir.VectorType(I32, LANES))
                spike = build.sitofp(whole, VECTOR)
                size, spent = size if spec.messages else spike, build.fmul(spike, threshold)
                masks = [
                    build.icmp_unsigned("!=", build.and_(whole, words(1 << n)), words(None))
                    for n in range(most.bit_length())
                ]
            if firing.negative_spikes:
                has_fired = self.test(kept["total"].get(), ">", 0)
                masks.append(build.and_(self.test(charged, "<", 0), has_fired))
                down = build.select(masks[1], splat(1), splat(0))
                spike, size = build.fsub(spike, down), build.fadd(spike, down)
                spent = build.fmul(spike, threshold)
            kept["membrane"].set(build.fsub(charged, spent))
            for plane, mask in enumerate(masks):
                self._write_spikes(mask, i, plane)
            for name, amount in (("total", spike), ("count", size)):
                if name in kept:
                    kept[name].add(amount)
