"""Texts as a model's token ids, mask and token types, by Hugging Face's `tokenizers`."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data.account import assume
from na_compiler.data.arrays import Fetched, Rows, StoredArray
from na_compiler.errors import DataError, brief, require, warn
from na_compiler.files import note_input
from na_compiler.graphs.oplist import Port

_ROLES = {"mask": "mask", "type": "type|segment", "position": "position"}
_PADS = ("[PAD]", "<pad>", "<|endoftext|>")


def takes_tokens(ports: Sequence[Port]) -> bool:
    ids = [port for port in ports if _role(port) == "ids"]
    are_rows = all(len(port.shape or "ab") == 2 for port in ports)
    return len(ids) == 1 and ids[0].dtype.kind in "iu" and are_rows


def _role(port: Port) -> str:
    return next(
        (role for role, words in _ROLES.items() if re.search(words, port.name, re.I)), "ids"
    )


class Tokens:
    """Collects encoded texts in a temporary file, each at its own length."""

    def __init__(self, origin: str, given: Any, ports: Sequence[Port], longest: int | None) -> None:
        if not takes_tokens(ports):
            names = ", ".join(map(str, ports))
            raise DataError(
                f"{origin}: text makes token ids, a mask and token types, but the model takes "
                f"{names}; leave out --tokenizer, or export the model with those alone"
            )
        self.origin, self.ports, (self.tokenizer, config) = origin, ports, _load(given)
        sizes = (port.shape[1] for port in ports if port.shape)
        self.fixed = next((size for size in sizes if isinstance(size, int)), None)
        known = [n for n in (longest, config.get("model_max_length")) if n and n < 2**24]
        own = (self.tokenizer.truncation or {}).get("max_length")
        self.longest = self.fixed or (int(min(known)) if known else own)
        padding, cutting = self.tokenizer.padding or {}, self.tokenizer.truncation or {}
        self.pads_left = (config.get("padding_side") or padding.get("direction")) == "left"
        self.cuts = config.get("truncation_side") or cutting.get("direction", "right")
        named = config.get("pad_token") or padding.get("pad_token") or ""
        self.pad = self.tokenizer.token_to_id(
            named["content"] if isinstance(named, dict) else named
        )
        self.pad = padding.get("pad_id") if self.pad is None else self.pad
        self.tokenizer.no_padding()
        self.tokenizer.no_truncation()
        self._file, self._lengths, self._cut = tempfile.TemporaryFile(), list[np.ndarray](), 0  # noqa: SIM115

    def add(self, texts: Sequence[str] | Sequence[tuple[str, ...]]) -> None:
        encoded = self.tokenizer.encode_batch(texts)
        if long := [i for i, one in enumerate(encoded) if self.longest and len(one) > self.longest]:
            self.tokenizer.enable_truncation(self.longest, direction=self.cuts)
            for i, one in zip(
                long, self.tokenizer.encode_batch([texts[i] for i in long]), strict=True
            ):
                encoded[i] = one
            self.tokenizer.no_truncation()
            self._cut += len(long)
        for one in encoded:
            self._file.write(np.array([one.ids, one.type_ids], np.int32).T.tobytes())
        self._lengths.append(np.array(list(map(len, encoded)), np.int32))

    def finish(self) -> tuple[dict[str, Rows], np.ndarray | None]:
        """Returns each input's rows, padded to the longest, and their lengths if the model lets
        them vary."""
        lengths = np.concatenate(self._lengths)
        if not lengths.all():
            raise DataError(f"{self.origin}: sample {lengths.argmin()} has no tokens; remove it")
        if self._cut:
            warn(
                f"{self.origin}: {self._cut} of {len(lengths)} texts were cut to "
                f"{self.longest} tokens"
            )
        self._file.seek(0)
        ends, width = np.cumsum([0, *lengths]), self.fixed or int(lengths.max())
        if self.pad is None:
            usual = (i for i in map(self.tokenizer.token_to_id, _PADS) if i is not None)
            self.pad = next(usual, None)
        if self.pad is None and lengths.min() < width and (self.fixed or has_mask(self.ports)):
            assume(self.origin, "texts are padded with token 0, as the tokenizer has no pad_token")
        stored = StoredArray(self.origin, self._file, (int(ends[-1]), 2), np.dtype(np.int32))

        def rows(role: str) -> Rows:
            def fetch(cut: slice) -> np.ndarray:
                real = np.arange(width) < lengths[cut, None]
                real = real[:, ::-1] if self.pads_left else real
                if role in ("mask", "position"):
                    return real * (real.cumsum(1) - 1 if role == "position" else 1)
                found = np.full(real.shape, self.pad or 0 if role == "ids" else 0)
                found[real] = stored[ends[cut.start] : ends[cut.stop]][:, int(role == "type")]
                return found

            return Fetched(self.origin, (len(lengths), width), fetch)

        return {p.name: rows(_role(p)) for p in self.ports}, None if self.fixed else lengths


def has_mask(ports: Sequence[Port]) -> bool:
    return any(_role(port) == "mask" for port in ports)


def _load(given: Any) -> tuple[Any, dict[str, Any]]:
    """The tokenizer, and what its tokenizer_config.json says."""
    library = require("tokenizers", "data", "--tokenizer")
    if not isinstance(given, (str, os.PathLike)):
        copy = library.Tokenizer.from_str(getattr(given, "backend_tokenizer", given).to_str())
        keys = ("model_max_length", "pad_token", "padding_side", "truncation_side")
        return copy, {key: getattr(given, key, None) for key in keys}
    path = Path(given)
    folder = path if path.is_dir() else path.parent
    find = _in_folder(folder) if path.exists() else _on_hub(str(given))
    try:
        main = note_input(path) if path.is_file() else find("tokenizer.json")
        if main is None:
            raise FileNotFoundError("no tokenizer.json was found there")
        stored = find("tokenizer_config.json")
        config = dict(json.loads(stored.read_bytes())) if stored else {}
        if "pad_token" not in config and (special := find("special_tokens_map.json")):
            config = dict(json.loads(special.read_bytes())) | config
        return library.Tokenizer.from_file(str(main)), config
    except Exception as error:  # The library raises nothing narrower.
        raise DataError(
            f"{given}: is no tokenizer ({brief(error)}); give a tokenizer.json, its folder or its "
            "name on the hub. For a vocab.txt, transformers writes one with "
            "AutoTokenizer.from_pretrained(FOLDER).save_pretrained(FOLDER)"
        ) from error


def _in_folder(folder: Path) -> Callable[[str], Path | None]:
    return lambda name: note_input(folder / name) if (folder / name).is_file() else None


def _on_hub(model: str) -> Callable[[str], Path | None]:
    def find(name: str) -> Path | None:
        if not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", model) or model.endswith((".json", ".txt")):
            return None
        hub = require("huggingface_hub", "data", "--tokenizer")
        try:
            return Path(hub.hf_hub_download(model, name))
        except (hub.errors.EntryNotFoundError, hub.errors.RepositoryNotFoundError):
            return None
        except Exception as error:  # Its errors of the network share no base class.
            raise DataError(
                f"{model}: its {name} cannot be fetched from the hub ({brief(error)}); "
                "give --tokenizer a tokenizer.json or its folder"
            ) from error

    return find
