"""Train a small keyword spotter on one second of sound at 8 kHz, in a minute or two.

\b
    python train_keywords.py spoken-digits/train -o keywords-qat.onnx

DATA has a folder of recordings for each word. The model's front end makes a log-mel spectrogram,
and 1-D convolutions along time follow, with the mel bands as their channels.
"""

from __future__ import annotations

import click
import torch
from torch import Tensor, nn

from na_compiler import Data
from na_compiler.torch import NoiseAdaptor, export, fine_tune

RATE, WINDOW, HOP, BANDS, WORDS = 8000, 256, 160, 24, 10
LAYERS = [(32, 1), (48, 2), (48, 1), (64, 2)]
"""The channels and the stride of each convolution."""


class LogMel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        hertz = torch.linspace(0, RATE / 2, WINDOW // 2 + 1)
        mels = torch.log1p(hertz / 700)
        place = mels / mels[-1] * (BANDS + 1)
        self.register_buffer(
            "bands", (1 - (place - torch.arange(1, BANDS + 1)[:, None]).abs()).relu()
        )
        self.register_buffer("window", torch.hann_window(WINDOW))

    def forward(self, sound: Tensor) -> Tensor:
        if self.training:  # A word may come earlier or later, and be louder or softer.
            loudness = torch.randn(len(sound), 1).mul(0.5).exp()
            sound = sound.roll(int(torch.randint(-200, 1500, ())), 1) * loudness
        spectrum = torch.stft(
            sound, WINDOW, HOP, window=self.window, center=False, return_complex=True
        )
        power = torch.view_as_real(spectrum).square().sum(-1)
        return torch.log(self.bands @ power + 1e-4)


def network() -> nn.Module:
    layers: list[nn.Module] = [LogMel(), nn.BatchNorm1d(BANDS, affine=False)]
    channels = BANDS
    for width, stride in LAYERS:
        quantizer = NoiseAdaptor(levels=2, step=0.8)
        quantizer.step.requires_grad_(False)  # BatchNorm's scale does its learning.
        convolution = nn.Conv1d(
            channels, width, 3 if channels == BANDS else 5, stride, 2, bias=False
        )
        layers, channels = [*layers, convolution, nn.BatchNorm1d(width), quantizer], width
    return nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(channels, WORDS))


@click.command(help=__doc__)
@click.argument("data")
@click.option("-o", "--output", required=True)
@click.option("--epochs", default=60)
def main(data: str, output: str, epochs: int) -> None:
    torch.manual_seed(0)
    model, sounds = network(), Data(data, crop=RATE).arrays([RATE])
    settings = {"optimizer": "muon-adam", "schedule": "linear", "lr": 0.05, "batch_size": 64}
    settings |= {"epochs": epochs, "float_epochs": epochs // 3, "timesteps": 2, "validation": 0.05}
    fine_tune(model, sounds, [RATE], precision="float32", progress=True, **settings)
    export(model, torch.zeros(2, RATE), output, input_names=["sound"], output_names=["logits"])


if __name__ == "__main__":
    main()
