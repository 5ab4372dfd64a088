"""The scores that end a training run: the spiking network's and the source's, on held-out
samples."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import onnx

from na_compiler.compiler.compile import compile
from na_compiler.data import Dataset
from na_compiler.errors import Error
from na_compiler.evaluation.quantities import largest_error, quantity, table
from na_compiler.evaluation.runner import Runner, Settings
from na_compiler.evaluation.scoring import measure
from na_compiler.graphs.modelfile import ModelFile, read_model
from na_compiler.recipe import Recipe

_STEPS, _FEW = (1, 2, 4), 200


@dataclass(frozen=True)
class Trained:
    model: onnx.ModelProto
    source: ModelFile
    recipe: Recipe
    held_out: Dataset


def score_table(trained: Trained, threads: int | None) -> list[str]:
    """A small table of scores. The model is compiled and run just as the user will run it."""
    if not len(trained.held_out):
        return ["no samples were held out, so there is no score; see --validation"]
    recipe = trained.recipe  # A phase code's integer weights hold for one T.
    steps = sorted(
        {*(() if recipe.for_microcontroller or recipe.events else _STEPS), recipe.suited_timesteps}
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user's own compile will show any warnings.
            snn = read_model(compile(trained.model, steps[-1], threads=threads))
            runner = Runner(snn, Settings(steps, threads=threads, count_spikes=True))
            result = measure(
                runner, runner.suited(trained.held_out), trained.source, progress=False
            )
    except Error as error:
        return [f"the spiking network could not be scored: {error}"]
    title, cells = _scores(result)
    columns = {"source": cells.get("ann", ""), **{f"T = {t}": cells[str(t)] for t in steps}}
    work = [quantity(result["cost"][str(t)]["synaptic_operations"]) for t in steps]
    rows = [["score", *columns.values()], ["synaptic operations", "", *work]]
    lines = [f"{title} on {result['samples']} held-out samples:", *table(["", *columns], rows)]
    if result["samples"] < _FEW and (result["accuracy"] or "agreement" in result):
        lines.append(
            f"So few samples give only a rough figure: each counts {100 / result['samples']:.1f} "
            "points. Score it on others with `na-compile eval`."
        )
    return lines


def _scores(result: dict[str, Any]) -> tuple[str, dict[str, str]]:
    """The scores by T, and the source's under "ann". Without labels, a score is agreement with the
    source."""
    if "perplexity" in result:
        return "perplexity", {key: f"{x:.4g}" for key, x in result["perplexity"].items()}
    if result["accuracy"]:
        return "top-1", {key: f"{share:.1%}" for key, share in result["accuracy"].items()}
    if "error" in result:
        return "RMS error", {key: f"{x['rmse']:.4g}" for key, x in result["error"].items()}
    if "agreement" in result:
        shares = {"ann": 1} | result["agreement"]
        return "the source's class", {key: f"{share:.1%}" for key, share in shares.items()}
    errors = {key: largest_error(outputs) for key, outputs in result["outputs"].items()}
    return "error over the source's spread", {"ann": "0"} | errors
