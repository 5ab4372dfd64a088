"""What `--chip` adds to a compilation: the options that it asks for, and what the file records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from na_compiler.circuits.circuit import Circuit
from na_compiler.data import Data
from na_compiler.files import PathLike
from na_compiler.graphs.modelfile import sharing_weights
from na_compiler.graphs.oplist import fixed_batch, padded_batches
from na_compiler.operators.probe import probe_of, with_sizes
from na_compiler.passes.analysis.states import Emitted
from na_compiler.runtime.activity import measure_activity
from na_compiler.runtime.chips.chip import Chip, Microcontroller, chip_from, read_chip
from na_compiler.spiking.options import SEQUENCE
from na_compiler.spiking.reader import read_network

_MOST_SAMPLES, _MOST_NEURONS = 32, 2**21
"""The samples on which the activity is measured, and their neurons together."""


def chip_for(
    given: PathLike | None, trained: Mapping[str, Any], label: str
) -> Chip | Microcontroller | None:
    """The chip that the user names, or else the one that the model was trained for."""
    if given is not None:
        return read_chip(given)
    return chip_from(trained["chip"], label) if "chip" in trained else None


def activity_of(built: Emitted, data: Data | None) -> dict[str, list[float]] | None:
    """How much the network fires on some of the samples, if it is one that can become C."""
    c = built.compilation
    if data is None or len(c.input_codes) != 1 or c.options.form == SEQUENCE or c.options.events:
        return None
    samples = c.samples(data)
    sizes = {name: x.shape for name, x in samples.read(slice(1)).items()}
    network = with_sizes(read_network(sharing_weights(built.model, {})), sizes)
    if (probe := probe_of(network)) is None:
        return None
    count = max(1, min(_MOST_SAMPLES, _MOST_NEURONS // probe.neurons))
    batches = padded_batches(samples.spread(count), count, fixed_batch(network.inputs))
    return measure_activity(Circuit(network, probe), network, [feeds for feeds, _ in batches])
