"""Training checkpoints: one safetensors file, so that loading one never unpickles anything."""

from __future__ import annotations

import itertools
import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from na_compiler.errors import Error, brief, warn
from na_compiler.files import replacing
from na_compiler.recipe import Recipe
from na_compiler.torch.cluster import Cluster

FORMAT_VERSION = 1
_KEY = "na_compiler.checkpoint"
_OF_SPIKES = ("timesteps", "spiking_epochs", "reset", "first_step_loss")
_ADDED = (
    "float_epochs",
    "schedule",
    "label_smoothing",
    "shift",
    "cutout",
    "first_step_loss",
    "spike_penalty",
)
"""Settings that older checkpoints lack, because their runs had the defaults."""
_STATES = {
    "momentum_buffer": "momentum",
    "exp_avg": "mean",
    "exp_avg_sq": "square",
    "step": "count",
}
"""What an optimizer keeps for a parameter, and the prefix under which it is stored."""
_AGAIN = "delete it, or leave out --resume, to start again"


def write(
    path: Path,
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    run: dict[str, Any],
    history: list[dict[str, Any]],
) -> None:
    """`run` says what is trained and how; `history` has an entry for each finished epoch."""
    tensors = {f"model.{name}": tensor for name, tensor in model.state_dict().items()}
    for name, parameter in model.named_parameters():
        for key, state in optimizer.state.get(parameter, {}).items():
            tensors[f"{_STATES[key]}.{name}"] = state
    plain = {
        k: t.detach().cpu().clone(memory_format=torch.contiguous_format) for k, t in tensors.items()
    }
    header = {"format_version": FORMAT_VERSION, "run": run, "history": history}
    with replacing(path) as scratch:
        scratch.write_bytes(save(plain, {_KEY: json.dumps(header)}))


def set_aside(path: Path) -> None:
    """A new run is about to write here, so an earlier run's checkpoint gets a number."""
    if path.is_file():
        names = (path.with_name(f"{path.name}.{i}") for i in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        warn(f"the checkpoint of an earlier run is now {kept}; --resume would have gone on from it")


def fetch(path: Path, cluster: Cluster) -> bytes | None:
    """Only the first process writes checkpoints, and the others may not share its disk."""
    return cluster.from_first(path.read_bytes() if cluster.rank == 0 and path.exists() else None)


def parse(
    path: Path, content: bytes
) -> tuple[dict[str, torch.Tensor], dict[str, Any], list[dict[str, Any]]]:
    """The tensors, and the `run` and `history` that were written with them."""
    try:
        tensors = load(content)
        described = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        header = json.loads(described["__metadata__"][_KEY])
        version, run, history = header["format_version"], header["run"], header["history"]
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise Error(f"{path}: is not a whole checkpoint ({brief(error)}); {_AGAIN}") from error
    if version > FORMAT_VERSION:
        raise Error(f"{path}: has the newer checkpoint format {version}; upgrade na-compile")
    return tensors, run, history


def restore(
    path: Path,
    content: bytes,
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    run: dict[str, Any],
) -> list[dict[str, Any]]:
    """Load the checkpoint into `model` and `optimizer`, and return its history."""
    tensors, earlier, history = parse(path, content)
    # Until the epochs on spikes begin, their settings have had no effect.
    free = _OF_SPIKES if len(history) <= run["epochs"] else ()
    earlier = {name: getattr(Recipe, name) for name in _ADDED} | earlier
    for key, value in run.items():
        if key not in free and earlier.get(key, value) != value:
            raise Error(
                f"{path}: is of a run with {key} = {earlier[key]}, not {value}; use the same, "
                f"or {_AGAIN}"
            )
    try:
        # Earlier releases trained the first output alone, so they lack the other ones' layers.
        fresh = (
            model.state_dict() if run["further_outputs"] > earlier.get("further_outputs", 0) else {}
        )
        model.load_state_dict(
            dict(fresh) | {k[6:]: t for k, t in tensors.items() if k.startswith("model.")}
        )
    except RuntimeError as error:
        raise Error(f"{path}: is of another model ({brief(error)}); {_AGAIN}") from error
    for name, parameter in model.named_parameters():
        for key, prefix in _STATES.items():
            if (state := tensors.get(f"{prefix}.{name}")) is not None:
                laid_out = state if key == "step" else parameter
                optimizer.state[parameter][key] = torch.empty_like(laid_out).copy_(state)
    return list(history)
