"""How the event engine scales, starts and uses the CPU, and what early exit saves."""

from __future__ import annotations

import ctypes
import tempfile
from functools import partial
from pathlib import Path

import click
import numpy as np
from common import cifar, data_option, in_fresh_process, models_option, race, resnet20
from networks import resnet

import na_compiler as na
from na_compiler.runtime.engines.kernels import jit
from na_compiler.runtime.engines.kernels.assembler import LANES, Buffer, Function, Variable, splat


def peak_additions() -> float:
    """Float additions a second on one core, from registers alone."""
    code = Function("kernel", 2)
    memory = Buffer(code, code.arguments[0])
    sums, term = [Variable(code, splat(i)) for i in range(7)], memory.load(0)
    with code.loop(0, code.arguments[1]):
        for total in sums * 4:
            total.set(code.ir.fadd(total.get(), term))
    for i, total in enumerate(sums):
        memory.store(64 * i, total.get())
    address, _engine = jit.load(jit.machine_code(code.finish(), *jit.target_cpu()))
    scratch, loops = np.zeros(7 * LANES, np.float32), 5_000_000
    kernel = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)
    return loops * 28 * LANES / race({0: partial(kernel, scratch.ctypes.data, loops)}, 5)[0]


@click.command(help=__doc__)
@data_option
@models_option
@click.option("--rounds", default=5)
def main(data: Path, models: Path, rounds: int) -> None:
    snn, (images, labels) = (
        na.compile(resnet20(models, "qat-noisy")),
        cifar(data, "test", 1280),
    )
    one, two = (na.Simulator(snn, "event", threads) for threads in (1, 2))
    few = images[:128]

    def ten_times(sim: na.Simulator) -> None:
        """So that all entrants take about as long: the best of short runs is unfairly lucky."""
        for _ in range(10):
            sim.run(few)

    times = race(
        {
            "one thread": partial(ten_times, one),
            "base": partial(ten_times, two),
            "images": partial(two.run, images),
            "steps": partial(two.run, few, 80),
            "T=16": partial(two.run, images[:512], 16),
            "early": partial(two.run, images[:512], 16, early_exit=0.9),
        },
        rounds,
    )
    times["one thread"], times["base"] = times["one thread"] / 10, times["base"] / 10
    print(f"two threads against one: {times['one thread'] / times['base']:.2f} x")
    print(
        f"ten times the images: {times['images'] / times['base']:.1f} x the time; "
        f"ten times T: {times['steps'] / times['base']:.1f} x"
    )
    print(f"early exit at 0.9 and T = 16: {times['early'] / times['T=16']:.2f} of the time")
    operations = na.evaluate(snn, {"x": few, "y": labels[:128]}, engine="event")["cost"]["8"][
        "synaptic_operations"
    ]
    speed, peak = operations * len(few) / times["base"], 2 * peak_additions()
    print(
        f"{speed / 1e9:.0f} G synaptic operations a second, "
        f"{speed / peak:.0%} of the peak of {peak / 1e9:.0f} G additions"
    )

    whole = na.Simulator(na.compile(resnet20(models, "qat-noisy"), weight_bits=8), "event", 2)
    seconds = race({0: partial(ten_times, whole)}, rounds)[0] / 10
    print(f"at 8 bits: {operations * len(few) / seconds / 1e9:.0f} G a second")

    with tempfile.TemporaryDirectory() as folder:
        na.save(snn, f"{folder}/snn.onnx")
        np.save(f"{folder}/x.npy", images)

        def job(count: int, steps: int) -> tuple[float, float]:
            given = f"na.Data({folder!r} + '/x.npy', limit={count})"
            work = (
                f"na.run({folder!r} + '/snn.onnx', {given}, {folder!r} + '/y.npz', {steps}, "
                "engine='event', threads=2)"
            )
            return in_fresh_process(
                "import na_compiler as na; na.run", work, NA_COMPILER_CACHE=folder
            )

        print(f"first answer: {job(1, 8)[0]:.2f} s cold, {job(1, 8)[0]:.2f} s warm")
        print(
            "peak memory: {:.0f} MB; ten times the images {:.0f} MB; ten times T {:.0f} MB".format(
                *(job(*size)[1] for size in ((128, 8), (1280, 8), (128, 80)))
            )
        )

    noise = np.random.default_rng(1).standard_normal((8, 3, 32, 32), np.float32)
    for rate in (0.3, 0.45, 0.6):
        dense = na.compile(resnet(18, 32, rate))
        sims = {engine: na.Simulator(dense, engine, 2) for engine in ("ort", "event")}
        counts = sims["event"].simulate(noise[:1], [8], count_spikes=True)[8].counts or []
        times = race({engine: partial(sim.run, noise) for engine, sim in sims.items()}, 2)
        fired = sum(c.sum() for c in counts) / sum(c.size for c in counts) / 8
        print(
            f"ResNet-18 firing at {fired:.0%}: event is {times['ort'] / times['event']:.2f} x ort"
        )


if __name__ == "__main__":
    main()
