"""The limits of a chip's neurons and synapses. Each function yields those that a layer breaks.

A sentence names the limit and then, after a semicolon, what would mend it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from na_compiler.circuits.circuit import Circuit
from na_compiler.circuits.parts import Population
from na_compiler.circuits.projections import Projection
from na_compiler.graphs.windows import as_square
from na_compiler.runtime.chips.chip import Chip, Convolution
from na_compiler.runtime.chips.wiring import ChipLayer, Path
from na_compiler.spiking.network import Network
from na_compiler.spiking.neurons.firing import STANDARD

_HEADROOM = 8
"""The thresholds that a membrane must hold either way, as it does in our integer networks."""


def of_coding(network: Network, chip: Chip) -> Iterator[str]:
    """These hold for all layers, since a network has one kind of neuron."""
    coding, firing, can = network.coding, network.neuron.firing, chip.neurons
    if coding.name not in can.codings:
        yield f"the chip has no {coding.title}; compile with --coding {can.codings[0]}"
    elif coding.is_correction:
        yield f"the chip cannot do {coding.title}; leave out --correction"
    else:
        if firing.largest_spike > can.max_spikes:
            yield (
                f"its neurons fire up to {firing.largest_spike} times in a step, and the chip's "
                f"{can.max_spikes}; compile or train with --max-spikes {can.max_spikes}"
            )
        has = {"negative_spikes": can.negative_spikes, "floor": firing.floor == can.floor}
        for trait in firing.lacking(*STANDARD, "largest_spike", *filter(has.get, has)):
            yield f"the chip has no {trait}; compile with the default neuron, and no --correction"
    if ("zero" if firing.reset_to_zero else "subtract") not in can.resets:
        yield f"the chip's neurons have another reset; compile with --reset {can.resets[0]}"
    if not network.weight_bits:
        bits = min(max(chip.synapses.weight_bits), 8)
        yield f"the weights are floats, and the chip's are integers; add --weight-bits {bits}"


def of_neurons(layer: ChipLayer, network: Network, chip: Chip) -> Iterator[str]:
    part, can = layer.part, chip.neurons
    reads_input = any(p.source.static for p in part.projections)
    if isinstance(part, Population) and network.weight_bits:
        if can.thresholds == "layer" and np.ptp(part.threshold):
            yield (
                "each channel has a threshold of its own, and the chip has one for a layer; "
                "compile or train with --thresholds layer"
            )
        if _HEADROOM * int(part.threshold.max()) > 2 ** (can.membrane_bits - 1):
            needless = reads_input and network.input_codes and can.input == "current"
            yield (
                f"a membrane of {can.membrane_bits} bits cannot hold {_HEADROOM} thresholds of "
                f"{part.threshold.max():,}; "
                + ("leave out --integer-input" if needless else "use fewer --weight-bits")
            )
        if reads_input and can.input == "events" and not network.input_codes:
            yield (
                "its weights read the input in floating point, and the chip takes events; "
                "compile with --integer-input 0,255"
            )
    if layer.is_readout:  # The host adds its bias.
        return
    has_start = isinstance(part, Population) and part.start is not None and np.ptp(part.start)
    if network.coding.counts_events and can.bias == "none" and has_start:
        yield "it has a bias, and the chip takes none; `na-compile train` with --chip removes it"
    biases = [x.bias for x in (part, *(x for path in layer.paths for x in path.sums))]
    if can.bias == "none" and any(bias.any() for bias in biases):
        yield "it has a bias, and the chip takes none; train without biases and BatchNorm's shifts"
    elif can.bias == "channel" and any(bias.shape[1:] != (1, 1) for bias in biases):
        yield (
            "its bias differs from place to place, and the chip has one for a channel; "
            "remove the padding or the offset before it"
        )
    elif (most := float(np.abs(part.bias).max())) >= 2 ** (can.bias_bits - 1):
        yield f"a bias of {most:,.0f} is past {can.bias_bits} bits; use fewer --weight-bits"


def of_synapses(layer: ChipLayer, network: Network, chip: Chip) -> Iterator[str]:
    if not network.weight_bits:
        return
    sums = [layer.part, *(x for path in layer.paths for x in path.sums)]
    if not layer.is_readout and any(not x.is_linear and not x.static for x in sums):
        yield (
            "its input is rounded or clipped on the way, which no synapse can do; --thresholds "
            "layer mends that after a wide pool or a Conv1D of Keras, and otherwise put a ReLU "
            "after each layer and each sum of layers, and leave its pools unpadded"
        )
    widest = max(chip.synapses.weight_bits)
    for path in layer.paths if not chip.synapses.weight_exponent else ():
        if (bits := layer.weight_bits(path)) > widest:
            fewer = min(network.weight_bits - bits + widest, widest)
            yield f"it has weights of {bits} bits, and the chip's have {widest}; " + (
                f"compile with --weight-bits {fewer}" if fewer >= 2 else "remove its shortcut"
            )


def of_convolution(
    layer: ChipLayer, circuit: Circuit, can: Convolution, by_nir: bool
) -> Iterator[str]:
    """The limits of a core that holds one convolution, its neurons and a sum pool."""
    channels, *size = layer.part.shape
    if channels > can.channels:
        yield f"it has {channels:,} channels, and a core {can.channels:,} at most; use fewer"
    if max(size) > can.map_size:
        yield f"its map is {max(size)} across, and a core's {can.map_size} at most; add a stride"
    readers = sum(layer.part in circuit.feeders[each] for each in circuit.populations)
    if readers > can.destinations:
        yield f"{readers} layers read it, and a core can feed {can.destinations}; remove a branch"
    if len(layer.paths) > 1:
        yield "it adds up several maps, and a core has one convolution; remove the branch"
    for path in layer.paths[:1]:
        yield from _of_window(path, can, by_nir)
        inputs, *given = path.source.shape
        if path.source.static and (
            inputs > can.channels or max(given) > (can.input_size or np.inf)
        ):
            yield (
                f"its input has {inputs:,} channels of {given[0]} x {given[1]}, and a core reads "
                f"{can.channels:,} of {can.input_size} x {can.input_size} at most; crop or pool it"
            )


def _of_window(path: Path, can: Convolution, by_nir: bool) -> Iterator[str]:
    *pools, last = [p for p in path.projections if not _is_copy(p)] or path.projections[-1:]
    if not (last.has_kernel and all(map(_is_pool, pools))):
        yield (
            "its input is no pool followed by one convolution, which is all that a core has; "
            "put a ReLU after each layer, and pool only after a ReLU"
        )
        return
    w, pooled = last.window, [math.prod(p.window.kernel[i] for p in pools) for i in range(2)]
    if by_nir and last.layer and last.layer.type != "Conv" and w.kernel[0] != w.kernel[1]:
        yield (
            f"it is a dense layer on a map of {w.kernel[0]} x {w.kernel[1]}, and the chip's tools "
            "take only square kernels; make that map square"
        )
    elif by_nir:  # Its kernel is exported as a square.
        w = as_square(w)
        if w.out != last.window.out:
            yield "NIR needs two convolutions for its kernel, and a core has one; make it square"
    if any(size not in can.pools for size in pooled) or (can.square_pools and np.ptp(pooled)):
        yield (
            f"it reads a pool of {pooled[0]} x {pooled[1]}, and the chip's are "
            f"{'squares of ' if can.square_pools else ''}{_listed(can.pools)} across; "
            "change that pool"
        )
    if max(w.kernel) > can.kernel or max(w.dilations) > 1:
        yield (
            f"its kernel is {max(w.kernel)} across with a dilation of {max(w.dilations)}, and a "
            f"core's is {can.kernel} at most, undilated; change the kernel, or pool before it"
        )
    if any(n > 1 and step not in can.strides for step, n in zip(w.strides, w.out, strict=True)):
        yield f"its stride is {max(w.strides)}, and the chip has {_listed(can.strides)}; change it"
    if max(w.before) > can.padding:
        yield f"its padding is {max(w.before)}, and a core's is {can.padding} at most; pad less"


def _is_copy(p: Projection) -> bool:
    return p.layer is None and p.has_kernel and p.keeps_channels and p.keeps_pixels


def _is_pool(p: Projection) -> bool:
    w = p.window
    tiles = all(k == s or n == 1 for k, s, n in zip(w.kernel, w.strides, w.out, strict=True))
    return p.layer is None and p.has_kernel and p.keeps_channels and tiles and not any(w.before)


def _listed(numbers: list[int]) -> str:
    return " or ".join(filter(None, [", ".join(map(str, numbers[:-1])), str(numbers[-1])]))
