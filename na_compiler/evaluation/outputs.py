"""A model's outputs for a data set, as a file."""

from __future__ import annotations

import math
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from na_compiler.data import Data, DataLike, Dataset
from na_compiler.evaluation.predictions import FRAME_ENERGY, write_predictions
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.evaluation.shards import shards
from na_compiler.files import PathLike, check_writable, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelLike, read_model
from na_compiler.graphs.oplist import Names

SAMPLE_NAMES = "sample_names"
_Piece = tuple[int, tuple[int, ...], np.dtype]
"""Where some rows of an output lie in the spool, their shape and their type."""


@guarding_inputs()
def run(
    model: ModelLike,
    data: DataLike,
    output: PathLike,
    timesteps: int | str | None = None,
    *,
    engine: str = "auto",
    threads: int | None = None,
    device: str = "cpu",
    early_exit: float | None = None,
    scheduler: str | None = None,
    stream: bool = False,
    progress: bool = False,
    **reading: Any,
) -> None:
    """Write the model's outputs for all of `data` to an .npz, an array per output, or to a .csv.

    `reading` takes the fields of `Data`.
    """
    steps = [] if timesteps is None else [timesteps]
    runner = Runner(
        read_model(model),
        Settings(steps, engine, threads, device, early_exit, scheduler, stream=stream),
    )
    write_outputs(runner, runner.open(Data.of(data, **reading)), output, progress)


def write_outputs(runner: Runner, dataset: Dataset, path: PathLike, progress: bool) -> None:
    """Each output is spooled to disk as it comes, so memory does not grow with the data."""
    check_writable(path, dataset.data.labels, dataset.data.classes)
    if Path(path).suffix.lower() in (".csv", ".tsv"):
        write_predictions(runner, dataset, path, progress)
        return
    with (
        replacing(path) as scratch,
        tempfile.TemporaryFile(
            dir=scratch.parent if scratch != Path(path).resolve() else None
        ) as spool,
    ):
        pieces: list[list[_Piece]] = [[] for _ in runner.outputs]
        energies: list[float] = []
        for _, parts in shards(runner, dataset, progress):
            (part,) = parts.values()
            energies += [cost.energy_pj for cost in part.frames]
            for held, output in zip(pieces, part.outputs, strict=True):
                y = np.atleast_1d(output.astype("U64") if output.dtype == object else output)
                held.append((spool.tell(), y.shape, y.dtype))
                spool.write(y.tobytes())
        names = Names(port.name for port in runner.outputs)
        with zipfile.ZipFile(scratch, "w") as archive:
            for port, held in zip(runner.outputs, pieces, strict=True):
                with archive.open(f"{port.name}.npy", "w", force_zip64=True) as member:
                    _join(spool, held, member)
            for key, values in (
                (SAMPLE_NAMES, dataset.names(slice(None))),
                (FRAME_ENERGY, energies),
            ):
                if values:
                    with archive.open(f"{names(key)}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, np.array(values), allow_pickle=False)


def _join(spool: IO[bytes], pieces: list[_Piece], file: IO[bytes]) -> None:
    """Write the pieces as one array. Where their lengths differ, the shorter are padded
    with zeros."""
    shapes, dtype = np.array([shape for _, shape, _ in pieces]), pieces[0][2]
    full = (int(shapes[:, 0].sum()), *shapes.max(0)[1:].tolist())
    npy.write_array_header_1_0(
        file, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": full}
    )
    for start, shape, _ in pieces:
        spool.seek(start)
        y = np.frombuffer(spool.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
        file.write(
            np.pad(
                y, [(0, 0), *((0, a - b) for a, b in zip(full[1:], shape[1:], strict=True))]
            ).tobytes()
        )
