"""Draw DETR's boxes on a video, with what each frame cost the spiking network.

\b
    pip install ".[train,event,data]" transformers
    python examples/detect_in_video.py video.avi photos/ -o boxes.mp4

PHOTOS are a few dozen images to calibrate on. The source and the spiking model are kept in the
folder that --work names, so a second run starts at once.
"""

from __future__ import annotations

import itertools
import json
import re
from pathlib import Path

import av
import click
import numpy as np
import torch
import transformers
from huggingface_hub import hf_hub_download
from PIL import Image, ImageDraw
from safetensors.torch import load_file

import na_compiler as na

NAME = "facebook/detr-resnet-50"
SIZE = (384, 288)
MEAN, STD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])
_RENAMES = {
    r"\.model\.conv1": ".model.embedder.embedder.convolution",
    r"\.model\.bn1": ".model.embedder.embedder.normalization",
    r"layer(\d)\.(\d)\.": lambda m: f"encoder.stages.{int(m[1]) - 1}.layers.{m[2]}.",
    r"\.(conv|bn)(\d)": lambda m: (
        f".layer.{int(m[2]) - 1}.{'convolution' if m[1] == 'conv' else 'normalization'}"
    ),
    r"downsample\.0": "shortcut.convolution",
    r"downsample\.1": "shortcut.normalization",
}
"""From timm's ResNet, which needs torchvision, to the one that transformers has itself."""


class Detector(torch.nn.Module):
    def __init__(self, config: dict[str, object]) -> None:
        super().__init__()
        backbone = transformers.ResNetConfig(out_features=["stage4"])
        own = {"use_timm_backbone": False, "backbone": None, "backbone_config": backbone}
        weights = {}
        for name, tensor in load_file(hf_hub_download(NAME, "model.safetensors")).items():
            for pattern, new in _RENAMES.items() if "backbone" in name else ():
                name = re.sub(pattern, new, name)
            weights[name] = tensor
        self.model = transformers.DetrForObjectDetection.from_pretrained(
            None, config=transformers.DetrConfig(**config | own), state_dict=weights
        )

    def forward(self, pixels: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        found = self.model(pixels)
        return found.logits.softmax(-1), found.pred_boxes


def sample(image: Image.Image) -> np.ndarray:
    pixels = np.asarray(image.convert("RGB").resize(SIZE, Image.Resampling.BILINEAR), np.float32)
    return ((pixels / 255 - MEAN) / STD).transpose(2, 0, 1)


def spiking_model(config: dict[str, object], photos: Path, work: Path) -> Path:
    source, snn = work / "detr.onnx", work / "detr-graded.onnx"
    if not snn.exists():
        work.mkdir(parents=True, exist_ok=True)
        paths = sorted(path for path in photos.rglob("*.*") if path.is_file())
        images = np.stack(
            [sample(Image.open(path)) for path in paths[:: len(paths) // 32 or 1][:32]]
        )
        names = {"input_names": ["pixels"], "output_names": ["scores", "boxes"]}
        torch.onnx.export(
            Detector(config).eval(), (torch.tensor(images[:1]),), source, verbose=False, **names
        )
        na.save(na.compile(source, 6, coding="graded", calibrate=images, progress=True), snn)
    return snn


@click.command(help=__doc__)
@click.argument("video", type=click.Path(exists=True))
@click.argument("photos", type=click.Path(exists=True, path_type=Path))
@click.option("-o", "--output", required=True)
@click.option("-T", "--timesteps", default=2, help="For each frame.")
@click.option("--limit", type=int, help="Frames.  [default: all]")
@click.option("--work", type=Path, default=Path("benchmark-models"))
def main(
    video: str, photos: Path, output: str, timesteps: int, limit: int | None, work: Path
) -> None:
    config = json.loads(Path(hf_hub_download(NAME, "config.json")).read_text())
    stream = na.Stream(spiking_model(config, photos, work), timesteps)
    with av.open(video) as source, av.open(output, "w") as target:
        given = source.streams.video[0]
        written = target.add_stream("mpeg4", given.average_rate or 25, bit_rate=4_000_000)
        written.width, written.height = given.width, given.height
        for i, picture in enumerate(itertools.islice(source.decode(given), limit)):
            frame = stream.push(sample(image := picture.to_image()))
            (scores,), (boxes,) = frame.outputs
            pen, sure = ImageDraw.Draw(image), scores[:, :-1].max(1) > 0.7
            for row, (x, y, width, height) in zip(
                scores[sure], boxes[sure] * (image.size * 2), strict=True
            ):
                corner = (x - width / 2, y - height / 2)
                pen.rectangle([corner, (x + width / 2, y + height / 2)], outline="yellow", width=2)
                pen.text(corner, config["id2label"][str(row[:-1].argmax())], "yellow", anchor="lb")
            share = frame.cost.energy_pj / frame.cost.ann_energy_pj
            line = f"frame {i}: {frame.cost.spikes:,.0f} spikes, {share:.0%} of the ANN's energy"
            pen.text((8, 8), line, "white", font_size=20, stroke_width=2, stroke_fill="black")
            target.mux(written.encode(av.VideoFrame.from_image(image)))
            print(f"{line}, {sure.sum()} boxes")
        target.mux(written.encode())


if __name__ == "__main__":
    main()
