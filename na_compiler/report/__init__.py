"""One offline HTML page on a compiled model: accuracy, energy, activity and conversion error."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from na_compiler.data import Data, DataLike
from na_compiler.errors import require
from na_compiler.evaluation.quantities import energy, quantity
from na_compiler.evaluation.runner import Settings
from na_compiler.evaluation.scoring import comparable
from na_compiler.files import PathLike, check_writable, guarding_inputs, replacing
from na_compiler.graphs.modelfile import ModelLike
from na_compiler.report.findings import Measurements
from na_compiler.runtime.costs.hardware import ADD_PJ, BUILT_IN, MAC_PJ, Hardware
from na_compiler.version import __version__

__all__ = ["write_report"]


@guarding_inputs()
def write_report(
    model: ModelLike,
    data: DataLike,
    output: PathLike,
    *,
    ann: ModelLike | None = None,
    timesteps: Sequence[int | str] | None = None,
    sample: int = 0,
    engine: str = "auto",
    threads: int | None = None,
    device: str = "cpu",
    add_pj: float = ADD_PJ,
    mac_pj: float = MAC_PJ,
    hardware: PathLike = BUILT_IN[0],
    stream: bool = False,
    progress: bool = False,
    **reading: Any,
) -> None:
    """Write the page of `na-compile report`. It needs neither labels nor `ann`."""
    jinja2 = require("jinja2", "report", "the report")
    require("matplotlib", "report", "the report")
    from na_compiler.report import charts

    samples = Data.of(data, **reading)
    prices, (spiking, source) = Hardware.of(hardware, add_pj, mac_pj), comparable(model, ann)
    study = Measurements(
        spiking,
        samples,
        source,
        Settings(timesteps or (), engine, threads, device, stream=stream, hardware=prices),
    )
    check_writable(output, samples.labels, samples.classes)
    findings = study.run(sample, progress)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(
        energy=energy, quantity=quantity, percent=lambda share: f"{share:.2%}"
    )
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    page = template.render(f=findings, charts=charts.draw(findings), version=__version__)
    with replacing(output) as scratch:
        scratch.write_text(page, "utf-8", errors="xmlcharrefreplace")
