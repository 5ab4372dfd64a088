"""Texts as a model's token ids, mask and token types, by Hugging Face's transformers."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from na_compiler.data.account import assume
from na_compiler.data.arrays import Fetched, Rows, Spool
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
        if given is None:
            raise DataError(f"{origin}: holds no numbers")
        if not takes_tokens(ports):
            names = ", ".join(map(str, ports))
            raise DataError(
                f"{origin}: text makes token ids, a mask and token types, but the model takes "
                f"{names}; leave out --tokenizer, or export the model with those alone"
            )
        self.origin, self.ports, self.tokenizer = origin, ports, _load(given)
        sizes = (port.shape[1] for port in ports if port.shape)
        self.fixed = next((size for size in sizes if isinstance(size, int)), None)
        known = [n for n in (longest, self.tokenizer.model_max_length) if n and n < 2**24]
        own = self.tokenizer.init_kwargs.get("max_length")
        self.longest = self.fixed or min(known, default=own)
        self.pad, self.pads_left = (
            self.tokenizer.pad_token_id,
            self.tokenizer.padding_side == "left",
        )
        self._spool, self._lengths, self._cut = Spool(origin), list[int](), 0

    def add(self, texts: Sequence[tuple[str, ...]]) -> None:
        """Each sample is one text, or a pair."""
        parts = map(list, zip(*texts, strict=True))
        encode = partial(self.tokenizer, *parts, return_token_type_ids=True, verbose=False)
        encoded = encode()
        if cut := self.longest and sum(len(ids) > self.longest for ids in encoded.input_ids):
            encoded, self._cut = encode(truncation=True, max_length=self.longest), self._cut + cut
        for one in zip(encoded.input_ids, encoded.token_type_ids, strict=True):
            self._spool.add(np.array(one, np.int32).T)
        self._lengths += map(len, encoded.input_ids)

    def finish(self) -> tuple[dict[str, Rows], np.ndarray | None]:
        """Returns each input's rows, padded to the longest, and their lengths if the model lets
        them vary."""
        lengths = np.array(self._lengths)
        if not lengths.all():
            raise DataError(f"{self.origin}: sample {lengths.argmin()} has no tokens; remove it")
        if self._cut:
            warn(
                f"{self.origin}: {self._cut} of {len(lengths)} texts were cut to "
                f"{self.longest} tokens"
            )
        ends, width = np.cumsum([0, *lengths]), self.fixed or int(lengths.max())
        if self.pad is None:
            known = self.tokenizer.get_vocab()
            self.pad = next((known[name] for name in _PADS if name in known), None)
        if self.pad is None and lengths.min() < width and (self.fixed or has_mask(self.ports)):
            assume(self.origin, "texts are padded with token 0, as the tokenizer has no pad_token")
        stored = self._spool.rows()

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


def _load(given: Any) -> Any:
    library = require("transformers", "data", "--tokenizer")
    if not isinstance(given, (str, os.PathLike)):
        return (
            given
            if callable(given)
            else library.PreTrainedTokenizerFast(
                tokenizer_object=getattr(given, "_tokenizer", given)
            )
        )
    path = Path(given)
    folder = path.parent if path.is_file() else path
    try:
        if path.suffix == ".json" or (folder / "tokenizer.json").is_file():
            file = note_input(path if path.suffix == ".json" else folder / "tokenizer.json")
            file.stat()  # Else its folder would be looked up on the hub.
            return library.PreTrainedTokenizerFast.from_pretrained(
                file.parent, tokenizer_file=str(file)
            )
        is_bare = (folder / "vocab.txt").is_file() and not (folder / "config.json").is_file()
        kind = library.BertTokenizer if is_bare else library.AutoTokenizer
        return kind.from_pretrained(str(folder), trust_remote_code=False)
    except Exception as error:  # The library raises nothing narrower.
        raise DataError(
            f"{given}: is no tokenizer ({brief(error)}); give a tokenizer.json, its folder or its "
            "name on the hub"
        ) from error
