"""The event-driven engine: it works only where there is a spike.

A call takes a few samples through a few steps, layer after layer, so that one layer's weights
stay in cache for all of them. Between calls, a sample is nothing but its state.
"""

from __future__ import annotations

import ctypes
import functools
import threading
from collections.abc import Sequence

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.errors import DataError
from na_compiler.graphs.oplist import Arrays, Names, Op, fixed_batch, free_inputs, length
from na_compiler.operators.threads import Pool
from na_compiler.runtime.engines.event.plan import Dense, Fused, Plan
from na_compiler.runtime.engines.event.program import (
    STEPS,
    Arena,
    Argument,
    Call,
    Program,
    Scratch,
    Slot,
)
from na_compiler.runtime.engines.kernels.jit import address_of, target_cpu
from na_compiler.runtime.engines.kernels.specs import FRAME, FRESH, KEEP, Driver
from na_compiler.runtime.engines.ort.device_session import BoundSession
from na_compiler.runtime.protocol import Counting, Job, Run, in_thresholds, rate_ops
from na_compiler.spiking.network import statics_of

_Driver = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)


class EventEngine:
    def __init__(self, circuit: Circuit) -> None:
        network, probe = circuit.network, circuit.probe
        self.circuit, self.network, self.probe = circuit, network, probe
        self._programs: dict[Counting, Program] = {}
        self._lock, self._local = threading.Lock(), threading.local()
        self.second_thread = Pool(1)
        bind = functools.partial(
            BoundSession, constants=network.constants, opset=network.opset, probe=probe
        )
        plan = Plan(circuit)
        read = statics_of(network, network.step, network.tail, outputs=True)
        statics = list(dict.fromkeys(plan.first_layers.get(t, t) for t in read))
        # ONNX Runtime puts the channels last at no cost, as it leaves its own blocked layout.
        names = Names(probe.shapes)
        maps = (t for t in statics_of(network, network.step) if t not in plan.first_layers)
        self.turned = {t: names(t) for t in maps if len(probe.shapes[t]) == 4}
        turns = [Op("Transpose", [x], [y], {"perm": [0, 2, 3, 1]}) for x, y in self.turned.items()]
        self.once = bind([*network.once, *turns], [self.turned.get(t, t) for t in statics])
        ops, self.read_out = rate_ops(network)
        self.readout = bind(ops, list(network.readouts.values()))
        self.readout_reads_input = bool(statics_of(network, ops))
        self.dense: dict[tuple[Op, ...], BoundSession] = {}
        dense = plan.dense_ops
        shaped = any(probe.dtypes[name] != np.float32 for name in statics_of(network, dense))
        self.full_batch = bool(dense and (fixed_batch(network.inputs) or shaped))
        self.reads_statics = bool(statics_of(network, ops, dense, network.tail, outputs=True))
        """True if anything but the kernels reads results of the part that runs once."""
        self.driver = _Driver(address_of(Driver()))

    def tile(self, stepwise: bool) -> int:
        if self.full_batch:
            return 1
        return max(4, min(256, (2**22 if stepwise else 2**21) // self.probe.neurons))

    def start(self, feeds: Arrays, job: Job) -> Run:
        return _EventRun(self, self.program(job.count), feeds, job)

    def statics(self, feeds: Arrays) -> Arrays:
        found = self.once.on_arrays(feeds)
        return found | {x: found[y].transpose(0, 3, 1, 2) for x, y in self.turned.items()}

    def describe(self) -> list[str]:
        return self.program(None).plan.describe()

    def group(self, program: Program, steps: int, samples: int) -> int:
        """How many samples go through one call. Dense ops may depend on the size of the batch."""
        return samples if self.full_batch else max(1, program.rows // steps)

    def program(self, count: Counting) -> Program:
        with self._lock:
            if count not in self._programs:
                wide = "+avx512bw" in target_cpu()[1]
                self._programs[count] = program = Program(self.circuit, wide, count)
                for stage in program.stages:
                    if isinstance(stage, Dense) and tuple(stage.ops) not in self.dense:
                        self.dense[tuple(stage.ops)] = self._bind_dense(stage, program)
            return self._programs[count]

    def _bind_dense(self, stage: Dense, program: Program) -> BoundSession:
        shapes, others = self.probe.shapes, [s for s in program.plan.stages if s is not stage]
        read = {t.source.tensor for s in others if isinstance(s, Fused) for t in s.terms}
        read |= {name for s in others if isinstance(s, Dense) for name in free_inputs(s.ops)}
        state = {op.inputs[1]: op.outputs[1] for op in stage.ops if op.domain}
        outputs = [t for op in stage.ops for t in op.outputs if t in read or t in state.values()]
        fed = {name: shapes[written] for name, written in state.items()}
        return BoundSession(
            stage.ops, outputs, self.network.constants, self.network.opset, self.probe, fed=fed
        )

    def workspace(self, program: Program, rows: int) -> _Workspace:
        spaces = vars(self._local)
        if (key := f"space{program.count}") not in spaces or spaces[key].rows < rows:
            spaces[key] = _Workspace(program, max(program.rows, rows))
        return spaces[key]


class _Workspace:
    """One thread's spikes and currents between layers, and the kernels' tables of them."""

    def __init__(self, program: Program, rows: int) -> None:
        self.program, self.rows = program, rows
        self.memory: dict[str, np.ndarray] = {}
        self._arena = Arena()
        self._tables: list[np.ndarray] = []
        """Kept alive here, since the calls hold only their addresses."""
        self.stages = [s if isinstance(s, Dense) else self._link(s.calls) for s in program.stages]

    def _link(self, calls: list[Call]) -> np.ndarray:
        tables = [
            np.array([self._place(a) for a in c.spec.table(c.arguments)], np.int64) for c in calls
        ]
        self._tables += tables
        return np.array(
            [(address_of(c.spec), t.ctypes.data) for c, t in zip(calls, tables, strict=True)],
            np.int64,
        )

    def _place(self, argument: Argument) -> tuple[int, int]:
        if isinstance(argument, Slot):
            return argument.offset, argument.size
        if isinstance(argument, Scratch):
            if argument.name not in self.memory:
                self.memory[argument.name] = self._arena.take(
                    argument.row_bytes * self.rows + 2 * argument.margin
                )
            argument = self.memory[argument.name]
        return argument.ctypes.data, argument.nbytes

    def floats(self, name: str) -> np.ndarray | None:
        """A view [row, channels, height, width] of a float map, if any kernel uses it."""
        if name not in self.program.nodes:
            return None
        memory, shape = (
            self.memory.get(self.program.float_map(name).name),
            self.program.nodes[name].shape,
        )
        return None if memory is None else _as_maps(memory.reshape(self.rows, -1), shape)

    def packed(self, name: str, rows: slice) -> np.ndarray:
        """A view [row, height, width, bytes] of a layer's spikes."""
        (_, height, width), bits = self.program.nodes[name].shape, self.program.bits[name]
        scratch = self.program.bit_map(name)
        maps = self.memory[scratch.name][scratch.margin : -scratch.margin]
        maps = maps.reshape(self.rows, bits.height, bits.width, -1)
        return maps[rows, bits.top : bits.top + height, bits.left : bits.left + width]

    def spikes(self, name: str, rows: slice) -> np.ndarray:
        return self.program.unpack(name, self.packed(name, rows))


def _as_maps(memory: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    channels, height, width = shape
    maps = memory.view(np.float32).reshape(len(memory), height, width, -1)
    return maps[..., :channels].transpose(0, 3, 1, 2)


class _EventRun(Run):
    def __init__(self, engine: EventEngine, program: Program, feeds: Arrays, job: Job) -> None:
        self.engine, self.program, self.network, self.job = engine, program, engine.network, job
        count = length(feeds)
        raw = np.empty(count * program.state_bytes + 64, np.uint8)
        self.state = raw[-raw.ctypes.data % 64 :][: count * program.state_bytes].reshape(count, -1)
        self.live = np.arange(count)
        """The rows of `state` that are still running."""
        self.dense_state: Arrays = {}
        self.latest: list[list[np.ndarray]] = []
        self.lead = 0
        """How many steps the state has run beyond `steps`. The last entries of `ahead` are their
        spikes."""
        self.ahead: Arrays = {}
        self.earlier_inputs: Arrays = {}
        """For each readout, a correction to its sum for the steps that had an earlier input."""
        self.feed(feeds)
        self.fresh = program.holds_starts
        if not self.fresh:
            self.state[:] = 0
            self._write_statics()
            for op in self.network.neurons:
                start = (self.network.constants | self.statics)[op.inputs[1]]
                self._write("membrane", op.output, np.broadcast_to(start, self._shape(op.output)))

    def feed(self, feeds: Arrays) -> None:
        """Take new inputs. The readouts are computed from counts, so the earlier steps are
        corrected first."""
        settles = self.steps and self.engine.readout_reads_input
        before = self._means() if settles else {}
        self.statics = self.engine.statics(feeds)
        self._write_statics()
        for name, mean in (self._means() if settles else {}).items():
            lacking = (before[name] - mean) * np.float32(self.steps)
            self.earlier_inputs[name] = self.earlier_inputs.get(name, 0) + lacking

    def _write_statics(self) -> None:
        for (kind, name), slot in self.program.slots.items():
            if kind == "static":
                if self.program.refuses_nan and np.isnan(self.statics[name]).any():
                    raise DataError(f"a sample makes '{name}' NaN; remove it, or use --engine ort")
                if self.program.nodes[name].shape[0] % 16:
                    self.state[:, slot.offset : slot.offset + slot.size] = 0
                self._write(kind, name, self.statics[name])

    def _shape(self, name: str) -> tuple[int, ...]:
        return (len(self.live), *self.engine.probe.shapes[name][1:])

    def _maps(self, kind: str, name: str) -> np.ndarray:
        slot = self.program.slots[kind, name]
        return _as_maps(
            self.state[:, slot.offset : slot.offset + slot.size], self.program.nodes[name].shape
        )

    def _write(self, kind: str, name: str, values: np.ndarray) -> None:
        rows = slice(None) if len(self.live) == len(self.state) else self.live
        self._maps(kind, name)[rows] = self.program.nodes[name].layout.to_maps(values)

    def _tensor(self, name: str, maps: np.ndarray) -> np.ndarray:
        """Convert maps to the layout that the compiled file has for this tensor."""
        return self.program.nodes[name].layout.to_tensor(maps, self.engine.probe.shapes[name])

    def _read(self, kind: str, name: str) -> np.ndarray:
        return self._tensor(name, self._maps(kind, name)[self.live])

    def advance(self, steps: int, last: bool = False) -> Arrays:
        if not self.job.horizon:
            for done in range(0, steps, STEPS):
                self._run(min(steps - done, STEPS), keep=done + STEPS < steps or not last)
        elif self.lead:
            self.lead -= 1
        else:
            self._work_ahead()
        self.steps += steps
        means = self._means()
        return means | {
            name: means[name] + lacking / np.float32(self.steps)
            for name, lacking in self.earlier_inputs.items()
        }

    def _means(self) -> Arrays:
        """The readouts' means, if the latest input had been given at every step."""
        rates = {}
        for name in self.engine.read_out:
            total = self._read("total", name)
            if self.lead:
                total = total - self._not_yet(name, slice(None)).sum(1)
            rates[name] = total
        if self.network.coding.readout != "mean":
            sums = self.engine.readout.on_arrays(self.statics | rates)
            return {mean: sums[name] for mean, name in self.network.readouts.items()}
        if self.network.weight_bits:  # Integers up to the last division, as in the file.
            sums = self.engine.readout.on_arrays(self.statics | rates)
            idle = self.engine.readout.on_arrays(
                self.statics | {k: 0 * x for k, x in rates.items()}
            )
            count = np.float32(self.steps)
            readouts = self.network.readouts.items()
            return {mean: (sums[x] + (count - 1) * idle[x]) / count for mean, x in readouts}
        rates = {name: total / np.float32(self.steps) for name, total in rates.items()}
        means = self.engine.readout.on_arrays(self.statics | rates)
        return {mean: means[name] for mean, name in self.network.readouts.items()}

    def _work_ahead(self) -> None:
        """Run the next step, and some more.

        Moving the membranes through memory costs as much as a step, and a sample that has not
        stopped yet tends to go on, so the steps run in doubling stretches.
        """
        left = self.job.horizon - self.steps
        steps = min(max(self.steps, 1), left, STEPS // 2)
        names = list(self.program.plan.spikes) if self.job.count else self.engine.read_out
        self.ahead = self._run(steps, keep=steps < left, watched=names if steps > 1 else ())
        self.lead = steps - 1

    def _not_yet(self, name: str, rows: np.ndarray | slice) -> np.ndarray:
        """The spikes of the steps that have run but were not asked for: [sample, step, ...]."""
        packed = self.ahead[name][rows, -self.lead :]
        spikes = self._tensor(
            name, self.program.unpack(name, packed.reshape(-1, *packed.shape[2:]))
        )
        return spikes.reshape(*packed.shape[:2], *spikes.shape[1:])

    def _run(self, steps: int, keep: bool, watched: Sequence[str] = ()) -> Arrays:
        """Take all samples through `steps`, and return the watched layers' packed spikes."""
        count = len(self.live)
        group = self.engine.group(self.program, steps, count)
        space = self.engine.workspace(self.program, group * steps)
        flags, self.fresh, self.latest = FRESH * self.fresh + KEEP * keep, False, []
        parts: dict[str, list[np.ndarray]] = {name: [] for name in watched}
        for start in range(0, count, group):
            self._call(space, slice(start, start + group), steps, flags)
            for name in watched:
                packed = space.packed(name, slice(min(group, count - start) * steps)).copy()
                parts[name].append(packed.reshape(-1, steps, *packed.shape[1:]))
        return {name: np.concatenate(arrays) for name, arrays in parts.items()}

    def _call(self, space: _Workspace, samples: slice, steps: int, flags: int) -> None:
        states = self.live[samples] * self.program.state_bytes + self.state.ctypes.data
        dense: list[Arrays] = [{} for _ in range(steps)]
        for stage in space.stages:
            if isinstance(stage, Dense):
                self._run_dense(stage, space, samples, dense)
            else:
                self._run_kernels(stage, states, steps, flags)
        if self.job.record:
            rows = slice(steps - 1, len(states) * steps, steps)
            self.latest.append([space.spikes(op.output, rows) for op in self.network.neurons])

    def _run_kernels(self, calls: np.ndarray, states: np.ndarray, steps: int, flags: int) -> None:
        # With a core to spare, a second thread takes the later steps, one layer behind the first.
        shared = self.job.threads > 1 and steps >= self.program.shared_steps
        middle = steps // 2 if shared else steps
        both = {"fault": 0, "samples": len(states), "states": states.ctypes.data, "steps": steps}
        halves = (
            both | {"first": 0, "last": middle, "flags": flags | KEEP * shared},
            both | {"first": middle, "last": steps, "flags": flags & KEEP},
        )
        frames = np.array([[half[name] for name in FRAME] for half in halves], np.int64)
        progress = np.zeros((3, 16), np.int64)  # A cache line apart.
        progress[0] = len(calls)

        def drive(which: int) -> None:
            leader = progress.ctypes.data + 128 * which
            self.engine.driver(
                calls.ctypes.data, len(calls), frames[which].ctypes.data, leader + 128, leader
            )

        follower = self.engine.second_thread.submit(drive, 1) if shared else None
        try:
            drive(0)
        finally:
            progress[1] = len(calls)  # Even after an interrupt, the follower must not wait forever.
            if follower is not None:
                follower.result()
        if frames[:, FRAME.index("fault")].any():
            raise IndexError("an event kernel went out of bounds")

    def _run_dense(
        self, stage: Dense, space: _Workspace, samples: slice, values: list[Arrays]
    ) -> None:
        bound, count, steps = (
            self.engine.dense[tuple(stage.ops)],
            len(self.live[samples]),
            len(values),
        )
        carried = {op.inputs[1]: op.outputs[1] for op in stage.ops if op.domain}
        for name, written in carried.items():
            self.dense_state.setdefault(name, np.zeros(self._shape(written), np.float32))
        for t, known in enumerate(values):
            rows = slice(t, count * steps, steps)
            for name in bound.inputs:
                if name in carried:
                    known[name] = self.dense_state[name][samples]
                elif name in self.statics:
                    full_batch = self.statics[name]
                    known[name] = (
                        full_batch[samples]
                        if full_batch.shape[:1] == self.live.shape
                        else full_batch
                    )
                elif name not in known:
                    maps = space.floats(name)
                    found = space.spikes(name, rows) if maps is None else maps[rows]
                    known[name] = self._tensor(name, found)
            known.update(results := bound.on_arrays(known))
            for name, written in carried.items():
                self.dense_state[name][samples] = results[written]
            for name, result in results.items():
                if (maps := space.floats(name)) is not None:
                    maps[rows] = self.program.nodes[name].layout.to_maps(result)

    def keep(self, rows: np.ndarray, feeds: Arrays) -> None:
        self.live = self.live[rows]
        self.ahead = {name: packed[rows] for name, packed in self.ahead.items()}
        self.dense_state = {name: state[rows] for name, state in self.dense_state.items()}
        self.earlier_inputs = {name: x[rows] for name, x in self.earlier_inputs.items()}
        if self.engine.reads_statics:
            self.statics = self.engine.statics(feeds)

    def counts(self, rows: np.ndarray) -> list[np.ndarray]:
        counts = []
        for op in self.network.neurons:
            maps = self._maps("count", op.output)
            chosen = maps if len(rows) == len(maps) else maps[self.live[rows]]
            counts.append(self._tensor(op.output, chosen.sum(0)[None])[0])
            if self.lead:
                counts[-1] -= self.job.counted(np.abs(self._not_yet(op.output, rows))).sum((0, 1))
        return counts

    def observe(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        layers = zip(self.network.neurons, zip(*self.latest, strict=True), strict=True)
        spikes = [self._tensor(op.output, np.concatenate(parts)) for op, parts in layers]
        membranes = [self._read("membrane", op.output) for op in self.network.neurons]
        return spikes, in_thresholds(self.network, membranes)
