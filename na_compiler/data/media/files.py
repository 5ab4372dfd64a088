"""Images, videos and sounds, as one file or a folder. Each page and each frame is a sample."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data.found import Found, ordered
from na_compiler.data.media import images, videos
from na_compiler.data.media.decoding import DecodedRows, EncodedFiles
from na_compiler.data.media.folders import folder_labels
from na_compiler.data.media.sounds import Sounds, is_sound
from na_compiler.data.settings import Reading
from na_compiler.errors import DataError, warn
from na_compiler.files import note_input
from na_compiler.graphs.oplist import Port

MEDIA_KINDS = (images.is_image, videos.is_video, is_sound)


def is_media(path: Path) -> bool:
    return any(is_kind(path) for is_kind in MEDIA_KINDS)


def open_media(path: Path, paths: list[Path], options: Reading, port: Port) -> Found:
    """`paths` are files of one kind: `path` itself, or those below it."""
    labels, root = (folder_labels(path, paths), path) if path.is_dir() else (None, path.parent)
    if not paths:
        raise DataError(
            f"{path}: holds no images, videos, sounds or known data files; check the path"
        )
    decode: Callable[[str, Any], np.ndarray] = images.Pictures(port, options)
    paths, hidden = list(map(note_input, paths)), [0]
    if is_sound(paths[0]):
        pieces = EncodedFiles([1] * len(paths), lambda i: iter([(str(paths[i]), paths[i])]))
        decode = Sounds(pieces, port, options.crop, options.sample_rate)
    elif videos.is_video(paths[0]):
        most = options.limit if options.shuffle is None and options.labels is None else None
        counts, hidden = map(list, zip(*(videos.count_frames(p, most) for p in paths), strict=True))
        pieces = EncodedFiles(counts, lambda i: videos.frames(paths[i]))
    else:
        counts = list(map(images.count_pages, paths))
        pieces = EncodedFiles(counts, lambda i: images.pages(paths[i]))
    files = [file.relative_to(root).as_posix() for file in paths]
    found = Found({port.name: DecodedRows(str(path), pieces, decode)}, names=files, are_files=True)
    found.read, found.is_media = paths, True
    if any(hidden):
        found.choices.append(f"passed over {sum(hidden)} frames (hidden by an edit list)")
    if not (options.order or labels) and files != ordered(files, "number"):
        found.choices.append("files in order as text, 10 before 2 (--order number changes that)")
    if isinstance(decode, Sounds):
        decode.describe(found)
    if sum(pieces.counts) > len(paths):
        found.files = files, pieces.counts
        pairs = zip(files, pieces.counts, strict=True)
        found.names = [
            name + (f"#{i}" if count > 1 else "") for name, count in pairs for i in range(count)
        ]
    if labels:
        labels.values = np.repeat(labels.values[:], pieces.counts)
        found.labels = lambda: labels
    if labels and options.limit and options.shuffle is None and options.labels is None:
        taken, all_ = (len(set(labels.values[:n])) for n in (options.limit, None))
        if taken < all_:
            warn(
                f"{path}: --limit {options.limit} takes the first files, which are of {taken} of "
                f"the {all_} classes; add --shuffle SEED to draw from all"
            )
    return found
