"""Sounds as samples: [channels, frames], from -1 to 1 as audio libraries give them."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler import limits
from na_compiler.data.found import Found
from na_compiler.errors import DataError, require, warn
from na_compiler.files import reading
from na_compiler.graphs.oplist import Port

_CUT = re.compile(r"^\s*(?:data|SSND) *: (\d+) \(should be (\d+)\)", re.MULTILINE)
_ENDS_EARLY = re.compile("lacks an end-of-stream|Calculated frame count .* does not match")
"""The lines in libsndfile's log which say that a file is shorter than it claims."""
_UNKNOWN_SIZE = 0x7FFF0000
"""Sizes from this on mean "unknown": a program that wrote to a pipe could not fill in the header.
"""
_MOST_CHANNELS = 8


def is_sound(path: Path) -> bool:
    return path.suffix.lower() in ".wav .wave .rf64 .flac .ogg .mp3 .aif .aiff".split()


class Sounds:
    """Decodes a file. A short one ends in silence, and a long one is cut only to `crop`.

    With a `rate`, every file is resampled to that."""

    def __init__(
        self, files: Iterable[tuple[str, Any]], port: Port, crop: int | None, rate: int | None
    ) -> None:
        self.soundfile, shape = require("soundfile", "data", "reading sound"), port.shape or ()
        self.mono = port.shape is not None and (len(shape) < 3 or 1 in shape[1:])
        kinds, lengths, mixed = dict[tuple[int, int], str](), [], 0
        self.stored_rates = set[int]()
        for name, file in files:
            with reading(name):
                info = self.soundfile.info(file)
                cut = _CUT.search(info.extra_info)
                is_cut = cut and int(cut[2]) + 1 < int(cut[1]) < _UNKNOWN_SIZE
                if is_cut or _ENDS_EARLY.search(info.extra_info):
                    raise EOFError("it ends before its stated length")
                if (streamed := _streamed(file, info)) is not None:
                    info.frames = len(streamed)
            kinds.setdefault((rate or info.samplerate, 1 if self.mono else info.channels), name)
            frames = -(-info.frames * (rate or info.samplerate) // info.samplerate)
            lengths.append((min(frames, crop or frames), name))
            self.stored_rates.add(info.samplerate)
            mixed += self.mono and info.channels > 1
        ((self.rate, channels), _), *others = kinds.items()
        if others:
            (rate, theirs), name = others[0]
            raise DataError(
                f"{name}: has {theirs} channel(s) at {rate} Hz, unlike the first file's "
                f"{channels} at {self.rate} Hz; give --sample-rate, or convert them"
            )
        sizes = [size for size in shape[1:] if isinstance(size, int) and size > _MOST_CHANNELS]
        longest, name = max(lengths)
        frames = max(sizes) if len(sizes) == 1 else crop or longest
        if longest > frames or frames * channels * 4 > limits.MAX_SAMPLE_BYTES:
            raise DataError(
                f"{name}: has {longest} frames at {self.rate} Hz, too many for {port}; "
                "keep the first N with --crop N, or name the model's rate with --sample-rate"
            )
        if short := sum(length < frames for length, _ in lengths):
            warn(f"{short} sound file(s) are shorter than {frames} frames, and end in silence")
        if mixed:
            warn(
                f"{mixed} sound file(s) have several channels, and {port} gets their mean, as mono"
            )
        self.shape, self.kept = (channels, frames), min(frames, crop or frames)

    def describe(self, found: Found) -> None:
        stored = " and ".join(map(str, sorted(self.stored_rates)))
        fate = "--sample-rate changes that" if stored == str(self.rate) else f"now {self.rate} Hz"
        found.choices.append(f"sounds at {stored} Hz ({fate})")
        found.sample_rate = self.rate

    def __call__(self, name: str, file: Any) -> np.ndarray:
        row = np.zeros(self.shape, np.float32)
        with reading(name), self.soundfile.SoundFile(file) as opened:
            rate = opened.samplerate
            needed = self.kept if rate == self.rate else self.kept * rate // self.rate + rate // 10
            if (sound := _streamed(file, opened)) is None:
                sound = opened.read(needed, always_2d=True)
                if len(sound) < min(needed, opened.frames):
                    raise EOFError(f"it has {len(sound)} of {opened.frames} frames")
        for kept, wave in zip(row, [sound.mean(1)] if self.mono else sound.T, strict=True):
            wave = (_resampled(wave, rate, self.rate) if rate != self.rate else wave)[: self.kept]
            kept[: len(wave)] = wave
        return row


def _streamed(file: Any, info: Any) -> np.ndarray | None:
    """All frames of an MP3 or FLAC that states no length. libsndfile would guess one."""
    if info.format != "MP3" and (info.format != "FLAC" or 0 < info.frames < 2**36):
        return None
    av = require("av", "data", "reading sound")
    content = file.read_bytes() if isinstance(file, Path) else file.getvalue()
    with av.open(io.BytesIO(content), format=info.format.lower()) as opened:
        if opened.streams.audio[0].start_time and info.format == "MP3":  # It has a Xing header.
            return None
        planar = av.AudioResampler("dblp")
        parts = [x.to_ndarray() for frame in opened.decode(audio=0) for x in planar.resample(frame)]
    return np.concatenate(parts, 1).T


def _resampled(wave: np.ndarray, rate: int, wanted: int) -> np.ndarray:
    av = require("av", "data", "--sample-rate")
    padded = np.pad(wave, (0, rate // 10))  # The filter needs more than a very short sound has.
    frame = av.AudioFrame.from_ndarray(padded[None], "dbl", "mono")
    frame.sample_rate, resampler = rate, av.AudioResampler("dbl", "mono", wanted)
    parts = [part.to_ndarray()[0] for each in (frame, None) for part in resampler.resample(each)]
    return np.concatenate(parts)[: -(-len(wave) * wanted // rate)]
