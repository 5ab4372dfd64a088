"""Compiling large models: time against ONNX Runtime's own load, memory against the file's size."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import click
import numpy as np
import onnx
from common import in_fresh_process, race
from networks import Builder, chain, resnet, vgg16

import na_compiler as na


def past_2_gb() -> onnx.ModelProto:
    b = Builder(64)
    return b.model(
        b.quantize(b.dense(b.quantize(b.dense(b.add("Flatten", "image"), 19_000)), 19_000)), 10
    )


MODELS = {f"resnet{depth}": partial(resnet, depth, 224) for depth in (34, 50, 101, 152)} | {
    "vgg16": vgg16,
    "past-2gb": past_2_gb,
}


MAPS = [(96, 96), (304, 304), (960, 960), (1, 16_000), (1, 160_000)]
"""A usual picture and a second of sound, and ten times their size."""


def on_a_map(shape: tuple[int, int], head: str) -> str:
    """The time and memory to compile a small CNN and score two samples, beside its source's."""
    rng, kernel = np.random.default_rng(0), (min(shape[0], 3), 3)
    features = 8 * (shape[0] * shape[1] if head == "Flatten" else 1)
    model = onnx.parser.parse_model(f"""<ir_version: 10, opset_import: ["": 18]>
        g (float[N, 1, {shape[0]}, {shape[1]}] x) => (float[N, 2] y)
        <float low = {{0}}, float high = {{3}}> {{
            a = Conv <auto_pad = "SAME_UPPER"> (x, w)  b = Clip (a, low, high)  c = Round (b)
            d = {head} (c)  e = Flatten (d)  y = MatMul (e, v)
        }}""")
    for name, size in (("w", (8, 1, *kernel)), ("v", (features, 2))):
        weight = rng.standard_normal(size, np.float32)
        model.graph.initializer.append(onnx.numpy_helper.from_array(weight, name))
    with tempfile.TemporaryDirectory() as folder:
        onnx.save(model, source := f"{folder}/source.onnx")
        np.savez(data := f"{folder}/x.npz", x=rng.standard_normal((2, 1, *shape)), y=[0, 1])
        (_, before), (seconds, memory) = (
            in_fresh_process(
                "import warnings, na_compiler as na; warnings.simplefilter('ignore')",
                f"na.evaluate({scored}, {data!r})",
            )
            for scored in (repr(source), f"na.compile({source!r})")
        )
    return f"{seconds:5.1f} s and {memory:5.0f} MB, which is {memory / before:.1f} x the source's"


@click.command(help=__doc__)
@click.option("--only", type=click.Choice([*MODELS, "nodes", "maps"]), multiple=True)
def main(only: tuple[str, ...]) -> None:
    for name in [name for name in MODELS if name in only or not only]:
        with tempfile.TemporaryDirectory() as folder:
            source, snn = f"{folder}/source.onnx", f"{folder}/snn.onnx"
            na.save(MODELS[name](), source)
            size = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6
            load, _ = in_fresh_process(
                "import onnxruntime", f"onnxruntime.InferenceSession({source!r})"
            )
            seconds, memory = in_fresh_process(
                "import na_compiler as na", f"na.save(na.compile({source!r}), {snn!r})"
            )
            side = 64 if name == "past-2gb" else 224
            (logits,) = na.Simulator(snn).run(
                np.random.default_rng(0).standard_normal((1, 3, side, side)), 2
            )
            assert np.isfinite(logits).all()
            print(
                f"{name:10}{size:6.0f} MB  compiles in {seconds:5.1f} s = "
                f"{seconds / load:.1f} x the load, "
                f"in {memory / size:.1f} x its size of memory, and runs",
                flush=True,
            )
    if "nodes" in only or not only:
        models = [chain(layers) for layers in (100, 1000)]
        times = race({len(m.graph.node): partial(na.compile, m) for m in models}, 2)
        print(", ".join(f"{nodes} nodes: {seconds:.2f} s" for nodes, seconds in times.items()))
    if "maps" in only or not only:
        for shape in MAPS:
            for head in ("Flatten", "GlobalAveragePool"):
                print(
                    f"{'x'.join(map(str, shape)):9} {head:18} {on_a_map(shape, head)}", flush=True
                )


if __name__ == "__main__":
    main()
