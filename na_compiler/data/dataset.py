"""Samples as a model takes them: in its layout and type, scaled only as asked, in batches."""

from __future__ import annotations

import copy
import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from natsort import index_natsorted

from na_compiler.data.account import accounting
from na_compiler.data.arrays import Rows
from na_compiler.data.events.frames import Frames, regrouped
from na_compiler.data.events.recordings import find_recordings, holds_events
from na_compiler.data.found import Found, Labels
from na_compiler.data.labels.classes import Classes, numbers, to_classes
from na_compiler.data.labels.label_files import given_labels
from na_compiler.data.settings import Reading
from na_compiler.data.sources import SampleFinder
from na_compiler.data.text.tokens import has_mask
from na_compiler.errors import DataError, printable
from na_compiler.graphs.feeding import cast_for, layout_for
from na_compiler.graphs.oplist import Arrays, Port
from na_compiler.operators.entry import along


@dataclass(frozen=True)
class Data(Reading):
    """Samples, and how to read them. The fields mirror the flags.

    `source` is a path, an array or tensor, a dict of them by input name, a pair (samples, labels),
    a DataFrame, an Arrow table, a list of texts, or a PyTorch Dataset or DataLoader.
    """

    @staticmethod
    def of(data: DataLike, **reading: Any) -> Data:
        """`data` as a `Data`, with those of the `reading` options that are not None applied."""
        if unknown := set(reading) - set(READING):
            raise TypeError(f"got an unexpected keyword argument '{min(unknown)}'")
        given = {key: value for key, value in reading.items() if value is not None}
        if not isinstance(data, Data):
            return Data(data, **given)
        return replace(data, **given) if given else data

    def open(
        self,
        ports: Sequence[Port],
        *,
        training: bool = False,
        longest: Callable[[], int | None] = lambda: None,
        frame_flags: str = "--events for counts of events, or else --sequence",
    ) -> Dataset:
        """Open the samples for these inputs. `training` prefers the training split, and `longest`
        gives the token limit. `frame_flags` are advised for samples that look like frames."""
        if len(ports) == 1 and holds_events(self.source):
            recordings = find_recordings(self)
            found = replace(recordings.found, rows={ports[0].name: Frames(recordings, ports[0])})
            return Dataset(replace(self, events=True), recordings.origin, found, ports, frame_flags)
        return Dataset(
            self, *SampleFinder(self, ports, training, longest).find(), ports, frame_flags
        )

    @property
    def has_events(self) -> bool:
        """True for recordings, and for frames that are said to count events."""
        return self.events or holds_events(self.source)

    def batch(self, input_shape: Sequence[int], count: int) -> np.ndarray:
        """Up to `count` training samples, evenly spaced, as float32 and each of `input_shape`."""
        port = Port("input", np.dtype(np.float32), ("batch", *input_shape))
        return np.array(self.open([port], training=True).still().spread(count)[port.name])

    def arrays(self, input_shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray | None]:
        """All test samples, as float32 and each of `input_shape`, and any classes of theirs."""
        port = Port("input", np.dtype(np.float32), ("batch", *input_shape))
        dataset = self.open([port]).still().labelled()
        return np.array(dataset.read(slice(None))["input"]), dataset.labels

    def frames(self, input_shape: Sequence[int], timesteps: int) -> Iterator[np.ndarray]:
        """Each test recording of events, as float32 counts [timesteps, *input_shape]."""
        port = Port("input", np.dtype(np.float32), ("batch", *input_shape))
        for batch in replace(self, events=True).open([port]).frames(timesteps).batches(1):
            yield regrouped(batch[port.name], timesteps)[0]


DataLike = Any
"""A `Data`, or what its `source` may be."""
READING = [field.name for field in fields(Reading)][1:]


class Dataset:
    def __init__(
        self, data: Data, label: str, found: Found, ports: Sequence[Port], frame_flags: str
    ) -> None:
        self.data, self.label, self.ports = data, label, list(ports)
        self.found, self._rows = found, found.rows
        for port in ports:
            rows = self._rows[port.name]
            short = port.shape and len(rows.shape) == len(port.shape) - 1 and not data.sequence
            if short and _is_one_sample(rows, port):
                self._rows[port.name] = np.asarray(rows[:] if rows.shape else rows)[None]
        counts = {(rows.shape or (0,))[0] for rows in self._rows.values()}
        if len(counts) > 1 or 0 in counts:
            raise DataError(
                f"{label}: holds {' and '.join(map(str, sorted(counts)))} samples; "
                "give the same number, at least one, for each input"
            )
        self.stored = counts.pop()
        self._layouts = {port.name: self._layout(port, frame_flags) for port in ports}
        self._averages, self._lengths = False, found.lengths
        self._chosen: np.ndarray | None = None
        """The indices of its samples among the stored ones, or None if they are simply the first.
        """
        if data.shuffle is not None:
            shuffled = np.random.default_rng(data.shuffle).permutation(self.stored)
            self._chosen = shuffled[: data.limit]

    def __len__(self) -> int:
        if self._chosen is not None:
            return len(self._chosen)
        return min(self.stored, self.data.limit or self.stored)

    def labelled(self) -> Dataset:
        """A copy without the samples that the file marks as having no label, unless that is all."""
        if self.truth is None or (lacking := self.found.unlabelled) is None:
            return self
        if not (lacking := lacking[self._stored_at(slice(None))]).any():
            return self
        self.found.choices.append(f"passed over {lacking.sum():,} row(s) (their label is -1)")
        return self.subset(np.flatnonzero(~lacking))

    def say_taken(self) -> None:
        if choices := self.found.choices:
            print(printable(f"from {self.label}: {'; '.join(choices)}"), file=sys.stderr)

    def _with(self, **changes: Any) -> Dataset:
        vars(part := copy.copy(self)).update(changes)
        return part

    def subset(self, index: np.ndarray) -> Dataset:
        return self._with(_chosen=index if self._chosen is None else self._chosen[index])

    def evenly(self, count: int) -> Dataset:
        """Up to `count` samples, evenly spaced, since data is often sorted by class."""
        if count >= len(self):
            return self
        return self.subset(np.linspace(0, len(self) - 1, count).astype(np.int64))

    def still(self) -> Dataset:
        """A copy with the samples that the source takes: the mean of a sequence's frames, or their
        sum if they count events."""
        return self._with(_averages=True, _rows=self.frames(1)._rows)

    def frames(self, *cuts: int) -> Dataset:
        """A copy that gives the frames again. Recordings are cut to serve each T in `cuts`."""
        rows = {
            name: replace(x, cuts=cuts) if cuts and isinstance(x, Frames) else x
            for name, x in self.found.rows.items()
        }
        return self._with(_averages=False, _rows=rows)

    @property
    def has_recordings(self) -> bool:
        return any(isinstance(rows, Frames) for rows in self._rows.values())

    def of_one_length(self) -> Dataset:
        """A copy whose texts are padded to the longest text of all, and not of their batch."""
        return self._with(_lengths=None)

    @property
    def values_per_sample(self) -> int:
        """The most values that one sample has, over all inputs."""
        return sum(math.prod(rows.shape[1:]) for rows in self._rows.values())

    def _stored_at(self, index: slice | np.ndarray) -> slice | np.ndarray:
        if isinstance(index, slice):
            index = slice(*index.indices(len(self))[:2])
        return index if self._chosen is None else self._chosen[index]

    def names(self, index: slice) -> list[str] | None:
        """Each sample's file name or id, if it has one."""
        if (names := self.found.names) is None:
            return None
        return [str(names[i]) for i in self.positions(index)]

    def positions(self, index: slice) -> Sequence[int]:
        at = self._stored_at(index)
        return range(at.start, at.stop) if isinstance(at, slice) else at.tolist()

    @functools.cached_property
    def truth(self) -> Labels | None:
        """The labels or targets of all stored samples, as they are stored."""
        if self.data.labels is not None:
            with accounting() as account:
                labels = given_labels(self.data, self.found, self.stored)
            account.close(self.found, "label row")
            return labels
        lacking = self.found.unlabelled
        none = lacking is not None and lacking[self._stored_at(slice(None))].all()
        return self.found.labels() if self.found.labels and not none else None

    def targets(self, index: slice | np.ndarray) -> np.ndarray:
        """The regression targets of these samples."""
        assert self.truth is not None
        origin, rows = self.truth.origin, self.truth.values
        if rows.shape[:1] != (self.stored,):
            raise DataError(
                f"{origin}: has targets of shape {list(rows.shape)} for {self.stored} samples; "
                "give one for each sample"
            )
        values = numbers(np.asarray(rows[self._stored_at(index)]))
        if values is None or not np.isfinite(values).all():
            raise DataError(f"{origin}: not every target is a number; correct or remove those rows")
        return values

    @property
    def labels(self) -> np.ndarray | None:
        return None if self.truth is None else self.classes(None).indices

    def checked_labels(self, classes: int) -> np.ndarray:
        return self.classes(classes).indices

    def classes(self, count: int | None) -> Classes:
        """The labels as class numbers of a model that has `count` classes, if that is known."""
        if self.truth is None:
            raise DataError(f"{self.label}: has no labels; give them with --labels FILE")
        found = to_classes(self.truth, self.data, self.stored, count)
        here = self._stored_at(slice(None))
        if self.found.unlabelled is not None and self.found.unlabelled[here].any():
            raise DataError(f"{self.label}: some samples have the label -1; remove them")
        names = self.found.names
        if self.truth.by_position and self.found.are_files and self.data.order is None:
            assert names is not None
            places = index_natsorted(names)
            if places != sorted(places):
                found.by_number = found.indices[np.argsort(places)]
        labels, other = found.indices[here], found.by_number
        if count is not None and labels.max() >= count:
            from_one = found.indices.min() >= 1 and found.indices.max() == count
            mend = (
                "they count from 1, so add --label-offset 1" if from_one else "number them from 0"
            )
            raise DataError(
                f"{self.truth.origin}: label {labels.max()} of sample {labels.argmax()} is out "
                f"of range for a model with {count} classes; {mend}"
            )
        return replace(found, indices=labels, by_number=None if other is None else other[here])

    def read(self, index: slice | np.ndarray) -> Arrays:
        index = self._stored_at(index)
        return {port.name: self._convert(port, index) for port in self.ports}

    def batches(self, size: int) -> Iterator[Arrays]:
        """Yield batches of at most `size` samples, or of fewer if the samples are large."""
        size = max(1, min(size, 2**23 // max(self.values_per_sample, 1)))
        if self._lengths is not None and not has_mask(self.ports):
            size = 1  # The model could not tell padding from text.
        for start in range(0, len(self), size):
            yield self.read(slice(start, start + size))

    def spread(self, count: int) -> Arrays:
        return self.evenly(count).read(slice(None))

    def _layout(self, port: Port, frame_flags: str) -> Callable[[np.ndarray], np.ndarray]:
        shape = self._rows[port.name].shape
        layout = layout_for(shape[1 + self.data.sequence :], port)
        if layout is None:
            are_images = self.found.is_media and not self.found.sample_rate
            remedy = "use --resize and --crop" if are_images else "save samples of that shape"
            if not self.data.sequence and len(shape) > 2 and layout_for(shape[2:], port):
                remedy = f"if each is a sequence of frames, add {frame_flags}"
            raise DataError(
                f"{self.label}: samples of shape {list(shape[1:])} do not fit the input {port}; "
                + remedy
            )
        return layout

    def _convert(self, port: Port, index: slice | np.ndarray) -> np.ndarray:
        rows = self._rows[port.name][index]
        if self._lengths is not None:
            longest = self._lengths[index].max()
            rows = rows[:, -longest:] if self.found.pads_left else rows[:, :longest]
        rows = rows.astype(np.float32) if rows.dtype.name == "bfloat16" else rows
        frames = rows.reshape(-1, *rows.shape[2:]) if self.data.sequence else rows
        x = self._layouts[port.name](frames)
        if x.dtype.kind not in "biuf" and x.dtype != port.dtype:
            raise DataError(f"{self.label}: holds {x.dtype} values; save plain numbers")
        data = self.data
        scaled = any(option is not None for option in (data.divide, data.mean, data.std))
        # Token and index inputs beside an image are left alone.
        scaled &= len(self.ports) == 1 or port.dtype.kind == "f"
        if scaled:
            x = x.astype(np.float32) / np.float32(1 if data.divide is None else data.divide)
            x = (x - self._per_channel(data.mean, 0, x)) / self._per_channel(data.std, 1, x)
        if scaled and port.dtype.kind in "iu":
            x = np.rint(x)
        cast, good, cause = cast_for(x, port, len(self.ports) > 1 and not scaled)
        if not good.all():
            row = int(good.reshape(len(rows), -1).all(1).argmin())
            sample = index.start + row if isinstance(index, slice) else index[row]
            raise DataError(f"{self.label}: sample {sample} has {cause}")
        cast = cast.reshape(*rows.shape[:2], *cast.shape[1:]) if data.sequence else cast
        if data.sequence and self._averages:
            return (cast.sum(1) if data.events else cast.mean(1)).astype(port.dtype)
        return cast

    def _per_channel(self, given: object, default: float, x: np.ndarray) -> np.ndarray:
        vector = np.asarray(default if given is None else given, np.float32).reshape(-1)
        axes = [axis for axis in (1, -1) if x.ndim > 1 and len(vector) in (1, x.shape[axis])]
        if not axes and len(vector) > 1:
            raise DataError(
                f"{self.label}: --mean or --std has {len(vector)} values for samples of shape "
                f"{list(x.shape[1:])}; give one value, or one for each channel"
            )
        return along(vector, axes[0], x.ndim) if axes else vector


def _is_one_sample(rows: Rows, port: Port) -> bool:
    return layout_for(rows.shape[1:], port) is None and layout_for(rows.shape, port) is not None
