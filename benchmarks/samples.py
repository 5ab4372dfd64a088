"""The data that the pretrained models are fitted and scored on. See docs/benchmarks.md."""

from __future__ import annotations

from pathlib import Path

import click
import numpy as np
from pretrained import NAMES, SCALING, exported

import na_compiler as na

TOKENS = 128
_AS_PUBLISHED = {
    "imagenet-fit": ["train"],
    "imagenet-val": ["val"],
    "imagenet-val.txt": ["val.txt"],
    "sst2-fit.tsv": ["SST-2/train.tsv"],
    "sst2-dev.tsv": ["SST-2/dev.tsv"],
    "wikitext2-fit.txt": ["wikitext-2/wiki.valid.tokens"],
    "wikitext2-test.txt": ["wikitext-2/wiki.test.tokens"],
}
_SOURCES = {
    "imagenet": "ImageNet's images, from https://image-net.org",
    "sst2": "SST-2 as GLUE publishes it, from https://gluebenchmark.com/tasks",
    "wikitext2": "WikiText-2, from https://huggingface.co/datasets/Salesforce/wikitext",
}


def _path(folder: Path, name: str) -> Path:
    for other in _AS_PUBLISHED.get(name, ()):
        if not (folder / name).exists() and (folder / other).exists():
            return folder / other
    if not (folder / name).exists():
        source = _SOURCES[name.partition("-")[0]]
        raise click.ClickException(f"{folder / name} is missing; it holds {source}")
    return folder / name


def samples(key: str, folder: Path, fit: bool, limit: int | None = None) -> na.Data:
    """The samples to calibrate on if `fit`, and otherwise those to score on."""
    if key in SCALING:
        images = _path(folder, "imagenet-fit" if fit else "imagenet-val")
        labels = None if fit else _path(folder, "imagenet-val.txt")
        # ImageNet's own images come in all sizes, and its training images class by class.
        whole = {} if images.name.startswith("imagenet-") else {"resize": 256, "shuffle": 0}
        return na.Data(images, labels, limit, crop=224, **whole, **SCALING[key])
    if key == "distilbert":
        return na.Data(
            _path(folder, "sst2-fit.tsv" if fit else "sst2-dev.tsv"),
            limit=limit,
            tokenizer=NAMES[key],
        )
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(NAMES[key], model_max_length=10**9)
    text = _path(folder, "wikitext2-fit.txt" if fit else "wikitext2-test.txt").read_text()
    ids = np.array(tokenizer(text)["input_ids"])
    ids = ids[: len(ids) // TOKENS * TOKENS].reshape(-1, TOKENS)
    return na.Data({"input_ids": ids, "attention_mask": np.ones_like(ids)}, limit=limit)


def integer_resnet18(folder: Path, work: Path) -> tuple[Path, Path]:
    """The source, and its graded network with 8-bit weights."""
    source, snn = exported("resnet18", work), work / "resnet18-graded-8.onnx"
    if not snn.exists():
        fitted = samples("resnet18", folder, True, 256)
        na.save(na.compile(source, 3, coding="graded", weight_bits=8, calibrate=fitted), snn)
    return source, snn
