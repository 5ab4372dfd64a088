"""Puts layers on a chip's cores, and says which layers are too large for them."""

from __future__ import annotations

import math
from typing import NamedTuple

from na_compiler.circuits.projections import Projection
from na_compiler.runtime.chips.chip import Chip
from na_compiler.runtime.chips.wiring import ChipLayer, Path, name_in_source


class Placed(NamedTuple):
    cores: int
    neurons_per_core: int
    weight_bytes: int
    """The most that one of its cores holds."""
    fault: str | None = None
    """The limit that the layer breaks, and what would mend it."""


def place(layers: list[ChipLayer], chip: Chip, most_bits: int) -> list[Placed]:
    """`most_bits` caps the width of a weight, for a network whose weights are no integers yet."""
    if chip.convolution is None:
        return [_spread(layer, chip, most_bits) for layer in layers]
    placed, holders = [_whole(layer, chip, most_bits) for layer in layers], dict[int, int]()

    def seat(i: int, tried: set[int]) -> bool:
        """Find a core for layer i, if need be by moving an earlier layer to another."""
        for core, (neurons, weights) in enumerate(chip.cores.sizes):
            holds = placed[i].neurons_per_core <= neurons and placed[i].weight_bytes <= weights
            if holds and core not in tried:
                tried.add(core)
                if core not in holders or seat(holders[core], tried):
                    holders[core] = i
                    return True
        return False

    for i, each in enumerate(placed):
        if not each.fault and not seat(i, set()) and len(holders) < chip.cores.count:
            placed[i] = each._replace(
                fault=f"it takes {each.neurons_per_core:,} neurons and {each.weight_bytes:,} bytes "
                "of weights, and no core of that size is left; give it or an earlier layer fewer "
                "channels"
            )
    return placed


def _stored_bits(layer: ChipLayer, path: Path, chip: Chip, most_bits: int) -> int:
    """The bits that one weight takes in memory. A wide one is split over several synapses."""
    bits, widths = min(layer.weight_bits(path), most_bits), chip.synapses.weight_bits
    if bits > max(widths) and chip.synapses.weight_exponent:
        return max(widths) * math.ceil((bits - 1) / max(max(widths) - 1, 1))
    return min((width for width in widths if width >= bits), default=max(widths))


def _spread(layer: ChipLayer, chip: Chip, most_bits: int) -> Placed:
    """Fill cores channel after channel, each with as many neurons as it has room for."""
    (most, memory), (channels, *size) = chip.cores.sizes[0], layer.part.shape
    pixels, shared, own = math.prod(size), 0, 0
    for path in layer.paths:
        bits = path.fan_in * _stored_bits(layer, path, chip, most_bits)
        is_shared = all(projection.has_kernel for projection in path.projections)
        shared, own = shared + bits * is_shared, own + bits * (not is_shared)
    for neurons in range(min(most, channels * pixels), 0, -1):
        # A core may begin anywhere in a channel that is a multiple of this common divisor.
        touched = (pixels - math.gcd(neurons, pixels) + neurons - 1) // pixels + 1
        needed = math.ceil((min(touched, channels) * shared + neurons * own) / 8)
        if needed <= memory:
            return Placed(math.ceil(channels * pixels / neurons), neurons, needed)
    return Placed(
        channels * pixels,
        1,
        needed,
        f"one of its neurons has {needed:,} bytes of weights, and a core holds {memory:,}; "
        "use fewer --weight-bits, or pool its input",
    )


def _whole(layer: ChipLayer, chip: Chip, most_bits: int) -> Placed:
    """The size of a layer that is one convolution on one core."""
    assert chip.convolution is not None
    pads = chip.convolution.powers_of_two
    channels, height, width = layer.part.shape

    def padded(size: int) -> int:
        return 1 << (size - 1).bit_length() if pads else size

    neurons, weights, largest = channels * padded(height) * padded(width), 0, (0, "its weights")
    for path in layer.paths:
        p = next((p for p in path.projections if p.layer), path.projections[-1])
        count = p.source.shape[0] * padded(max(p.window.kernel) ** 2) * padded(channels)
        weights += math.ceil(count * _stored_bits(layer, path, chip, most_bits) / 8)
        largest = max(largest, (count, _title(p)))
    fault, (most, memory) = None, (max(chip.cores.neurons), max(chip.cores.weight_bytes))
    if weights > memory:
        fault = (
            f"{largest[1]} takes {weights:,} bytes of weights on the chip, and the largest core "
            f"holds {memory:,}; give it fewer channels or units, or pool its input"
        )
    elif neurons > most:
        fault = (
            f"it takes {neurons:,} neurons on the chip, and the largest core holds {most:,}; "
            "give it fewer channels or a stride"
        )
    return Placed(1, neurons, weights, fault)


def _title(projection: Projection) -> str:
    if (op := projection.layer) is None:
        return "its shortcut"
    kind = "convolution" if op.type == "Conv" else "dense layer"
    return f"its {kind} '{name_in_source(op.name)}'"
