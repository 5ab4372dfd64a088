"""Training checkpoints: one safetensors file, so that loading one never unpickles anything."""

from __future__ import annotations

import hashlib
import itertools
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load, save

from na_compiler.errors import Error, brief, warn
from na_compiler.files import replacing
from na_compiler.recipe import Recipe
from na_compiler.torch.training.cluster import Cluster

FORMAT_VERSION = 1
_KEY = "na_compiler.checkpoint"
_OF_SPIKES = ("timesteps", "spiking_epochs", "reset", "first_step_loss")
_STATES = {
    "momentum_buffer": "momentum",
    "exp_avg": "mean",
    "exp_avg_sq": "square",
    "step": "count",
}
"""What an optimizer keeps for a parameter, and the prefix under which it is stored."""
_AGAIN = "delete it, or leave out --resume, to start again"
_DIGESTS = {
    "model": "another model",
    "weights": "other weights in the model",
    "teacher": "another float model as teacher",
    "inputs": "other samples in the data",
    "targets": "other labels",
    "plain": "another --recipe",
}
"""For each digest of a run, the words in which an error says that it differs."""


class Checkpoint(NamedTuple):
    tensors: dict[str, torch.Tensor]
    run: dict[str, Any]
    """What is trained, on what and how."""
    history: list[dict[str, Any]]
    path: Path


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
    header["sha256"] = _checksum(plain, run, history)
    with replacing(path) as scratch:
        scratch.write_bytes(save(plain, {_KEY: json.dumps(header)}))


def _checksum(tensors: dict[str, torch.Tensor], *described: Any) -> str:
    digest = hashlib.sha256(json.dumps(described).encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def set_aside(path: Path) -> None:
    """Rename an earlier run's checkpoint to a numbered one, before a new run writes to `path`."""
    if path.is_file():
        names = (path.with_name(f"{path.name}.{i}") for i in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        warn(f"the checkpoint of an earlier run is now {kept}; --resume would have gone on from it")


def fetch(path: Path | None, cluster: Cluster) -> Checkpoint | None:
    """Read the checkpoint in the first process, and send it to the others, which may lack
    its disk."""
    if path is None:
        return None
    content = cluster.from_first(path.read_bytes() if cluster.rank == 0 and path.exists() else None)
    if content is None:
        warn(f"there is no checkpoint {path} to resume from; starting from the beginning")
        return None
    return parse(path, content)


def parse(path: Path, content: bytes) -> Checkpoint:
    try:
        tensors = load(content)
        with tempfile.TemporaryDirectory() as folder:  # The library reads metadata from files only.
            (copy := Path(folder, "checkpoint")).write_bytes(content)
            with safe_open(copy, "pt") as file:
                header = json.loads(file.metadata()[_KEY])
        version, run, history = header["format_version"], header["run"], header["history"]
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise Error(f"{path}: is not a whole checkpoint ({brief(error)}); {_AGAIN}") from error
    if version > FORMAT_VERSION:
        raise Error(f"{path}: has the newer checkpoint format {version}; upgrade na-compile")
    # The first checkpoints have no checksum. In those, only impossible values show damage.
    if "sha256" in header:
        sound = header["sha256"] == _checksum(tensors, run, history)
    else:
        sound = all(tensor.isfinite().all() for tensor in tensors.values())
    if not sound:
        raise Error(f"{path}: is damaged, since it is not as it was written; {_AGAIN}")
    return Checkpoint(tensors, _migrated(run), history, path)


def _migrated(run: dict[str, Any]) -> dict[str, Any]:
    """The run as this release describes it. All migrations of the format are here."""
    added = (
        "float_epochs schedule label_smoothing shift cutout first_step_loss spike_penalty "
        "hidden_loss thresholds coding max_spikes events floor biases firing_outputs plain"
    ).split()
    # The first runs trained the front end and the first output, gave every layer a bias, and
    # `auto` cropped and flipped.
    former = {"trains_front": True, "further_outputs": 0, "adds_biases": True}
    augmented = {"augmentation": ["crop-flip", run.get("shift")]}
    return {name: getattr(Recipe, name) for name in added} | former | augmented | run


def check_same_run(stored: Checkpoint, run: dict[str, Any]) -> None:
    """Refuse a checkpoint of another model, other data or other settings, and say which."""
    # Until the epochs on spikes begin, their settings have had no effect.
    free = _OF_SPIKES if epochs_done(stored.history) <= run["epochs"] else ()
    earlier = stored.run | {"further_outputs": run["further_outputs"]}
    for key, value in json.loads(json.dumps(run)).items():
        if key not in free and earlier.get(key, value) != value:
            other = _DIGESTS.get(key, f"{key} = {earlier[key]}, not {value}")
            raise Error(f"{stored.path}: is of a run with {other}; use the same, or {_AGAIN}")


def epochs_done(history: list[dict[str, Any]]) -> float:
    """How many of the recipe's epochs are done. Under `--minutes` the clock counts them."""
    return history[-1].get("position", len(history)) if history else 0


def restore(
    stored: Checkpoint, model: torch.nn.Module, optimizer: torch.optim.Optimizer, further: int
) -> None:
    """Load the checkpoint into `model`, which has so many `further` outputs, and `optimizer`."""
    tensors, earlier, _, path = stored
    try:
        # A run that trained the first output alone lacks the other ones' layers.
        fresh = model.state_dict() if further > earlier["further_outputs"] else {}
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
