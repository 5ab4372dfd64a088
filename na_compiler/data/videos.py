"""A video's frames, decoded one at a time by PyAV."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from na_compiler.errors import DataError, brief, require, warn

_SUFFIXES = (
    ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .ts .mts .m2ts .wmv .flv .ogv .3gp .y4m .h264"
)
_FORMATS = "mov,avi,matroska,mpeg,mpegts,mpegvideo,asf,flv,ogg,yuv4mpegpipe,h264,hevc"
"""The containers that may be opened. Playlists are not, since they make FFmpeg open other files."""


def is_video(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES.split()


@contextmanager
def _stream(path: Path) -> Iterator[Any]:
    av = require("av", "data", f"reading the video {path}")
    try:
        with (
            path.open("rb") as file,
            av.open(
                file,
                "r",
                container_options={"format_whitelist": _FORMATS},
                metadata_errors="replace",
            ) as container,
        ):
            if (stream := container.streams.best("video")) is None:
                raise DataError(f"{path}: holds no pictures; give a video")
            yield stream
    except (av.FFmpegError, OSError) as error:
        raise DataError(
            f"{path}: is cut short, damaged or not a video ({brief(error)}); copy it again"
        ) from error


def frames(path: Path) -> Iterator[tuple[str, Any]]:
    with _stream(path) as stream:
        for i, frame in enumerate(stream.container.decode(stream)):
            yield f"{path}, frame {i}", frame


def count_frames(path: Path, most: int | None = None) -> int:
    """Count the frames by decoding them, since a header's count may be absent or wrong."""
    with _stream(path) as stream:
        count, claimed = (
            sum(1 for _ in itertools.islice(stream.container.decode(stream), most)),
            stream.frames,
        )
    if not count:
        raise DataError(f"{path}: has no frame that can be decoded; copy it again")
    if count != most and count < claimed:
        warn(f"{path}: has {count} frames, though its header says {claimed}; it may be cut short")
    return count
