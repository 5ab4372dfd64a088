"""A whole data set, a shard at a time: here, or on a Dask cluster."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from tqdm import tqdm

from na_compiler.data import Dataset
from na_compiler.evaluation.ann import Ann
from na_compiler.evaluation.parts import SOURCE, Part, Parts
from na_compiler.evaluation.runner import Runner
from na_compiler.graphs.oplist import Arrays, length

_SHARD = 128
_OUTPUT_VALUES = 2**26


def shards(
    runner: Runner, dataset: Dataset, progress: bool, source: Ann | None = None
) -> Iterator[tuple[Arrays, Parts]]:
    """Yield each shard's inputs and results in order. The results include those of `source`."""
    runner.describe(dataset)
    sent: deque[Arrays] = deque()

    def batches() -> Iterator[Arrays]:
        for feeds in dataset.batches(_size(runner, dataset)):
            sent.append(feeds)
            yield feeds

    results: Iterator[Parts] = map(runner, batches())
    if runner.settings.scheduler is not None:
        from na_compiler.evaluation.cluster import on_cluster

        here = runner.network and runner.settings.device == "cpu"
        engine = runner.simulator.engine if here else runner.settings.engine
        results = on_cluster(runner.model, replace(runner.settings, engine=engine), batches())
    with tqdm(
        total=len(dataset), unit="sample", leave=False, disable=None if progress else True
    ) as bar:
        for parts in results:
            feeds = sent.popleft()
            yield (
                feeds,
                parts | ({SOURCE: Part(source.run(runner.ann_inputs(feeds)))} if source else {}),
            )
            bar.update(length(feeds))


def _size(runner: Runner, dataset: Dataset) -> int:
    """The samples in a shard. They are fewer if the outputs are large, as a language
    model's are."""
    free = max(max(x.shape) for x in dataset.of_one_length().read(slice(1)).values())
    shapes = ((port.shape or ())[1:] for port in runner.outputs)
    values = sum(math.prod(d if isinstance(d, int) else free for d in shape) for shape in shapes)
    return max(2, min(_SHARD, _OUTPUT_VALUES // (values * max(len(runner.keys), 1))))
