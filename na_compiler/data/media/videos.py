"""A video's frames as a player shows them, decoded one at a time by PyAV."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from na_compiler.data.account import assume
from na_compiler.errors import DataError, brief, require

_SUFFIXES = (
    ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .ts .mts .m2ts .wmv .flv .ogv .3gp .y4m .h264"
)
_FORMATS = "mov,avi,matroska,mpeg,mpegts,mpegvideo,asf,flv,ogg,yuv4mpegpipe,h264,hevc"
"""The containers that may be opened. Playlists are not, since they make FFmpeg open other files."""
_PQ, _HLG, _WHITE_NITS = 16, 18, 203
"""FFmpeg's numbers for the two HDR transfers of ITU-R BT.2100, and the white of BT.2408."""
_TO_BT709 = [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]]


def is_video(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES.split()


@contextmanager
def _stream(path: Path) -> Iterator[Any]:
    av = require("av", "data", f"reading the video {path}")
    options = {"container_options": {"format_whitelist": _FORMATS}, "metadata_errors": "replace"}
    try:
        with path.open("rb") as file, av.open(file, "r", **options) as container:
            if (stream := container.streams.best("video")) is None:
                raise DataError(f"{path}: holds no pictures; give a video")
            yield stream
    except (av.FFmpegError, OSError) as error:
        raise DataError(
            f"{path}: is cut short, damaged or not a video ({brief(error)}); copy it again"
        ) from error


def frames(path: Path) -> Iterator[tuple[str, Any]]:
    """Each frame comes with the shape of its pixels."""
    with _stream(path) as stream:
        for i, frame in enumerate(stream.container.decode(stream)):
            yield f"{path}, frame {i}", (frame, stream.sample_aspect_ratio or 1)


def shown(frame: Any, pixel_aspect: float) -> Image.Image:
    image = _from_hdr(frame) if frame.color_trc in (_PQ, _HLG) else frame.to_image()
    image = image.resize((max(round(image.width * pixel_aspect), 1), image.height))
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return image
    a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5]  # (x, y) goes to (a x + c y, b x + d y).
    if abs(b) > abs(a):
        image, a, d = image.transpose(Image.Transpose.TRANSPOSE), c, b
    image = ImageOps.mirror(image) if a < 0 else image
    return ImageOps.flip(image) if d < 0 else image


def _from_hdr(frame: Any) -> Image.Image:
    """From the signal to light, by BT.2100, and from there to the colours of ordinary video."""
    x = frame.to_ndarray(format="rgb48le") / np.float32(2**16 - 1)
    if frame.color_trc == _PQ:
        x **= 1 / 78.84375
        nits = 1e4 * (np.maximum(x - 0.8359375, 0) / (18.8515625 - 18.6875 * x)) ** 6.277395
    else:
        x = np.where(x < 0.5, x * x / 3, (np.exp((x - 0.559911) / 0.178833) + 0.284669) / 12)
        nits = 1e3 * x * (x @ [0.2627, 0.678, 0.0593])[..., None] ** 0.2
    light = (nits @ np.transpose(_TO_BT709) / _WHITE_NITS).clip(0, 1)
    return Image.fromarray(np.rint(255 * light ** (1 / 2.4)).astype(np.uint8))


def count_frames(path: Path, most: int | None = None) -> tuple[int, int]:
    """The frames that are shown, and those that an edit list hides. They are counted by decoding,
    since a header's count may be absent or wrong."""
    count, hidden, end = 0, 0, 0.0
    with _stream(path) as stream:
        file, rate = stream.container, float(stream.average_rate or 25)
        for packet in file.demux():
            if packet.pts is not None or packet.dts is not None:
                last = max(packet.pts or 0, packet.dts or 0) + (packet.duration or 0)
                end = max(end, float(last * packet.time_base))
            hidden += packet.stream == stream and packet.is_discard
            for frame in packet.decode() if packet.stream == stream else ():
                if frame.is_corrupt or packet.is_corrupt:
                    raise OSError(f"at frame {count}")
                if not count and frame.color_trc in (_PQ, _HLG):
                    assume(path, "HDR video is brought to ordinary colours, and clipped at white")
                if (count := count + 1) == most:
                    return count, hidden
        # FFmpeg guesses a cut AVI's length from its size, but its header counts the frames.
        claimed = max(
            (file.duration or 0) / 1e6, stream.frames / rate * (file.format.name == "avi")
        )
        if not count or 0 < end < claimed - max(1.5 / rate, 0.1):
            raise OSError(f"it ends after {count} frames, at {end:.1f} of {claimed:.1f} s")
    return count, hidden
