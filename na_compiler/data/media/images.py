"""Pictures as samples: image files, their pages, and whatever else Pillow's images come from."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from na_compiler import limits
from na_compiler.data.media import videos
from na_compiler.data.settings import Reading
from na_compiler.errors import DataError, brief
from na_compiler.files import DAMAGE
from na_compiler.graphs.oplist import Port

_PAGED = {".png", ".apng", ".gif", ".tif", ".tiff", ".webp", ".avif"}
_SUFFIXES = {*_PAGED, *".jpg .jpeg .jpe .jfif .bmp .ppm .pgm .pbm .pnm .heic".split()}
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_PILLOW_ERRORS = (SyntaxError, TypeError, IndexError, Warning, Image.DecompressionBombError)
_SUBFILE_TYPE = 254
"""A TIFF's tag that marks thumbnails, the smaller levels of a pyramid, and masks."""


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            if name.lower().endswith((".tif", ".tiff")):  # Pillow only warns of a cut page.
                warnings.filterwarnings("error", "Corrupt EXIF|Truncated File")
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            yield
    except DataError:
        raise
    except (*DAMAGE, *_PILLOW_ERRORS) as error:
        raise DataError(
            f"{name}: cannot be read as an image ({brief(error)}); replace or remove it"
        ) from error


def _opened(file: Path | IO[bytes]) -> Image.Image:
    Image.init()
    return Image.open(file, formats=[f for f in _FORMATS if f in Image.OPEN])


def pages(path: Path) -> Iterator[tuple[str, Image.Image]]:
    """Yield an image file's pages. Each is valid only until the next. A JPEG's previews are left
    out."""
    with _blaming(str(path)):
        file = _opened(path)
    with file:
        frames, first = ImageSequence.Iterator(file), True
        while first or file.format not in ("JPEG", "MPO"):
            with _blaming(str(path)):
                page = next(frames, None)
            if page is None:
                return
            if first or not getattr(page, "tag_v2", {}).get(_SUBFILE_TYPE, 0) & 5:
                yield str(path), page
            first = False


def count_pages(path: Path) -> int:
    return sum(1 for _ in pages(path)) if path.suffix.lower() in _PAGED else 1


class Pictures:
    """Makes a sample in the input's layout from an image, a video's frame, or an encoded image."""

    def __init__(self, port: Port, options: Reading) -> None:
        self.resize, self.crop = options.resize, options.crop
        self.size: tuple[int, int] | None = None
        self.takes_bytes = port.dtype.kind in "iu" and port.dtype.itemsize == 1
        self.takes_words, shape = port.dtype.kind in "iu" and not self.takes_bytes, port.shape or ()
        places = [i for i in (1, 3) if len(shape) == 4]
        fixed = [i for i in places if shape[i] in _MODES]
        named = [i for i in places if re.search("^c$|chan", str(shape[i]), re.I)]
        free = [i for i in places if not isinstance(shape[i], int)]
        self.axis = [*fixed, *named, *free, 3][0]
        self.mode = _MODES[shape[self.axis] if fixed else 3 if places else 1]  # type: ignore[index]

    def __call__(self, name: str, given: Any) -> np.ndarray:
        with _blaming(name):
            if isinstance(given, tuple):
                planes = [videos.shown(*given).convert(self.mode)]
            else:
                planes = self._planes(given if isinstance(given, Image.Image) else _opened(given))
        pixels = np.dstack([self._sized(name, plane) for plane in planes])
        pixels = pixels.repeat(len(self.mode) // pixels.shape[2], 2)
        return np.moveaxis(pixels.round() if self.takes_bytes else pixels, 2, self.axis - 1)

    def _planes(self, file: Image.Image) -> list[Image.Image]:
        """One image, or floats for each channel. 16 bits are scaled to 255, but not rounded."""
        tiles = getattr(file, "tile", [])
        if file.mode in ("RGB", "RGBA") and re.search("RGB.?;16[BLN]", str(tiles[:1])):
            # Pillow keeps the high bytes of colours, and in the other byte order the low ones.
            (low := _opened(file.filename or io.BytesIO(file.fp.getvalue()))).seek(file.tell())  # type: ignore[attr-defined]
            low.tile = [tile._replace(args=_swapped(tile.args)) for tile in tiles]  # type: ignore[attr-defined]
            a, b = (
                np.asarray(ImageOps.exif_transpose(x).convert("RGBA"), "f") for x in (file, low)
            )
            x = np.moveaxis((256 * a + b) / 257, 2, 0)
            x = x if len(self.mode) > 2 else np.stack([np.tensordot(_LUMA, x[:3], 1), x[3]])
            return list(map(Image.fromarray, x[: len(self.mode)]))
        image = ImageOps.exif_transpose(file)
        if image.mode == "F" or (image.mode == "I" and file.format == "TIFF"):
            return [image]
        if image.mode.startswith("I"):
            return [Image.fromarray(np.asarray(image, "f") / (1 if self.takes_words else 257))]
        return [image.convert(self.mode)]

    def _sized(self, name: str, image: Image.Image) -> np.ndarray:
        if self.resize:
            width, height = (side * self.resize // min(image.size) for side in image.size)
            if excess := limits.sample_excess((len(self.mode), height, width), 4):
                raise DataError(f"{name}: --resize {self.resize} gives {excess}; name less")
            image = image.resize((width, height), Image.Resampling.BILINEAR)
        if self.crop:
            if min(image.size) < self.crop:
                raise DataError(f"{name}: is smaller than --crop {self.crop}; add --resize")
            left, top = (round((side - self.crop) / 2) for side in image.size)
            image = image.crop((left, top, left + self.crop, top + self.crop))
        self.size = self.size or image.size
        if image.size != self.size:
            raise DataError(
                f"{name}: is {image.width} x {image.height}, unlike the first image; "
                "use --resize and --crop to bring all to one size"
            )
        return np.asarray(image)


def _swapped(args: Any) -> Any:
    if isinstance(args, tuple):
        return _swapped(args[0]), *args[1:]
    return args[:-1] + ("L" if args[-1] == "B" else "B")
