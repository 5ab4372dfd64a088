"""Take a Hugging Face classifier of images or of text to a spiking network.

\b
    pip install ".[train,event,data]" transformers
    python examples/hugging_face.py google/vit-base-patch16-224 photos/ -o snn.onnx
    python examples/hugging_face.py distilbert/distilbert-base-uncased-finetuned-sst-2-english \\
        sentences.txt -o snn.onnx

DATA is a folder of images, a text file with a sentence on each line, or a table of them. It needs
no labels. The source model, its class names and its tokenizer are kept in the folder snn.source.
"""

from __future__ import annotations

import inspect
import json
import shlex
from pathlib import Path
from typing import Any

import click
import torch
import transformers
from huggingface_hub import hf_hub_download

import na_compiler as na


class Logits(torch.nn.Module):
    def __init__(self, model: torch.nn.Module, names: list[str]) -> None:
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        return self.model(**dict(zip(self.names, inputs, strict=True))).logits


def for_images(name: str, folder: Path) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    """An example batch, and how to read DATA: scaled as the model's own processor does it."""
    scaling = json.loads(Path(hf_hub_download(name, "preprocessor_config.json")).read_text())
    reading = {"resize": 224, "crop": 224, "divide": 255}
    reading |= {"mean": scaling["image_mean"], "std": scaling["image_std"]}
    return {"pixel_values": torch.zeros(2, 3, 224, 224)}, reading


def for_text(name: str, folder: Path) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokenizer.save_pretrained(folder)
    tokens = tokenizer(["an example", "a longer example"], padding=True, return_tensors="pt")
    return dict(tokens), {"tokenizer": folder}


@click.command(help=__doc__)
@click.argument("name")
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("-o", "--output", required=True, type=Path)
@click.option("-T", "--timesteps", default=4)
@click.option("--limit", default=256, help="Samples to calibrate on.")
def main(name: str, data: Path, output: Path, timesteps: int, limit: int) -> None:
    (folder := output.with_suffix(".source")).mkdir(exist_ok=True)
    example, reading = (for_images if data.is_dir() else for_text)(name, folder)
    task = "Image" if data.is_dir() else "Sequence"
    model = getattr(transformers, f"AutoModelFor{task}Classification").from_pretrained(name)
    model.config.save_pretrained(folder)
    example = {
        key: x for key, x in example.items() if key in inspect.signature(model.forward).parameters
    }
    free = {0: "batch"} if data.is_dir() else {0: "batch", 1: "sequence"}
    torch.onnx.export(
        Logits(model, list(example)).eval(),
        tuple(example.values()),
        source := folder / "model.onnx",
        input_names=list(example),
        output_names=["logits"],
        dynamic_shapes=((free,) * len(example),),
        verbose=False,
    )
    samples = na.Data(data, limit=limit, shuffle=0, **reading)
    snn = na.compile(source, timesteps, coding="graded", calibrate=samples, progress=True)
    na.save(snn, output)
    print(f"wrote {output}; against its source: {na.inspect(snn)['fidelity']}")
    command = ["na-compile", "run", output, data, "-o", "answers.csv"]
    for flag, value in (reading | {"classes": folder / "config.json"}).items():
        command += [f"--{flag}", ",".join(map(str, value)) if isinstance(value, list) else value]
    print(f"run it with: {shlex.join(map(str, command))}")


if __name__ == "__main__":
    main()
