"""`compare`: a model as it is, at 8 bits and in each coding, side by side, with advice."""

from __future__ import annotations

import shutil
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from na_compiler.choices import check_threads
from na_compiler.comparing.advice import BURSTS, advise
from na_compiler.comparing.samples import Samples
from na_compiler.comparing.targets import Chips
from na_compiler.comparing.timing import seconds_per_sample
from na_compiler.comparing.ways import Ways
from na_compiler.compiler.compile import WITHIN
from na_compiler.data import Data, DataLike
from na_compiler.errors import ConversionWarning, Error, ModelError, OptionError
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.files import PathLike, check_writable, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelLike, read_model
from na_compiler.spiking.codings import CODINGS
from na_compiler.spiking.network import is_compiled

_KEPT = ("int8.onnx", *(f"{coding}.onnx" for coding in (*CODINGS, BURSTS)), "fit.npz", "score.npz")


@guarding_inputs()
def compare(
    model: ModelLike,
    data: DataLike,
    output: PathLike | None = None,
    *,
    within: float = WITHIN,
    chip: PathLike | None = None,
    input_shape: Mapping[str, Sequence[int]] | None = None,
    threads: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    """What `na-compile compare --json` prints. The models are kept in the folder `output`.

    `chip` takes the place of the Cortex-M4 or of Loihi. `reading` takes the fields of `Data`.
    """
    check_threads(threads)
    if not 0 < within < 1:
        raise OptionError("--within must be above 0 and below 1")
    chips = Chips.of(chip)
    source, given = read_model(model), Data.of(data, **reading)
    if is_compiled(source):
        raise ModelError(f"{source.label}: is compiled already; give its source")
    if given.sequence and not given.events:
        raise OptionError("compare takes still samples; leave out sequence")
    samples = Samples.of(Runner(source, Settings(threads=threads)), given, progress)
    folder = None if output is None else _made(Path(output), model, given)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        ways = Ways(
            source, samples, Path(name), folder, within, input_shape, threads, progress, chips
        )
        rows = [ways.source()]
        with warnings.catch_warnings():  # The table says how far each attempt is from the source.
            warnings.simplefilter("ignore", ConversionWarning)
            rows += [
                ways.row(name, rows[0]) for name in ("int8", "rate", "phase", "graded", BURSTS)
            ]
            swaps = "refused" in rows[2] and ways.opens_by_training()
            ways.say("timing each on one thread")
            framed = {"rate": ways.runs.pop("rate")} if ways.counts and "rate" in ways.runs else {}
            seconds = seconds_per_sample(ways.runs, samples.score)
            seconds |= seconds_per_sample(framed, samples.score.frames()) if framed else {}
        files = [] if folder is None else _keep(samples, ways.task_labels, Path(name), folder)
    for row in rows:
        if "refused" not in row:  # An 8-bit source that no stock session runs is timed once.
            row["seconds"] = seconds.get(row["name"], seconds["source"])
    ways.price_the_anns(rows)
    return {
        "samples": {
            "fit": len(samples.fit),
            "choose": len(samples.choose),
            "score": len(samples.score),
        },
        "within": within,
        "rows": rows,
        "advice": advise({row["name"]: row for row in rows}, ways.commands, chips, swaps),
        "files": files,
    }


def _made(folder: Path, model: ModelLike, data: Data) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Error(f"{folder}: is no folder ({error.strerror}); give another") from error
    for name in _KEPT:
        check_writable(folder / name, model, data.source, data.labels)
    return folder


def _keep(samples: Samples, labels: Any, scratch: Path, folder: Path) -> list[str]:
    samples.save(scratch, labels)
    written = [name for name in _KEPT if (scratch / name).exists()]
    for name in written:
        with replacing(folder / name) as file:
            shutil.copyfile(scratch / name, file)
    for name in set(_KEPT) - set(written):  # These would be an earlier run's.
        (folder / name).unlink(missing_ok=True)
    return [str(folder / name) for name in written]
