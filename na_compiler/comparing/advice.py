"""What to take for a CPU, a microcontroller and a chip, from the rows of `compare`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict

from na_compiler.comparing.commands import Commands, line
from na_compiler.comparing.int8 import ALREADY
from na_compiler.comparing.targets import Chips
from na_compiler.evaluation.quantities import quantity, size
from na_compiler.runtime.chips.chip import Microcontroller
from na_compiler.spiking.codings import CODINGS

Rows = Mapping[str, dict[str, Any]]
BURSTS = "bursts"
_SPIKING = {name: coding.title for name, coding in CODINGS.items()} | {BURSTS: BURSTS}
_TITLES = {"source": "the source", "int8": "int8"} | _SPIKING
_CLEARLY = 0.8
"""A way must take less than this share of the usual one's time or work to be worth a change."""
_MOST_FLASH, _FEW_STEPS = 2**21, 4


class Advice(TypedDict):
    text: str
    take: str | None
    """The name of the row to take, if there is one."""
    commands: list[str]


def advise(rows: Rows, commands: Commands, chips: Chips, swaps: bool) -> dict[str, Advice]:
    """`swaps` is True if rate coding is closed, and `train --swap-activations` would open it."""
    close = {name: row for name, row in rows.items() if row.get("close")}
    advice = {
        "cpu": _for_cpu(rows, close, commands),
        "microcontroller": _for_microcontroller(rows, close, commands, chips.core),
        "chip": _for_chip(rows, close, commands, chips),
    }
    return advice | _on_training(rows, commands, swaps)


def _for_cpu(rows: Rows, close: Rows, commands: Commands) -> Advice:
    int8, made = rows["int8"], []
    if int8.get("method") == ALREADY:
        take, text = "int8", "On a CPU, keep the source, which is int8 already."
        if "int8" not in close:
            take = "source"
            text += " Its sums overflow in a stock session here, so set session.x64quantprecision."
    elif "int8" in close and int8["seconds"] < rows["source"]["seconds"]:
        take, text = "int8", "On a CPU, take int8."
        text += f" The model is {commands.file('int8.onnx')}." if commands.folder else ""
        made = [] if commands.folder else [int8["command"]]
    else:
        why = "is no faster here" if "int8" in close else _why_not(int8)
        take, text = "source", f"On a CPU, keep the source, since int8 {why}."
    name = min(
        (name for name in _SPIKING if name in close),
        key=lambda name: close[name]["seconds"],
        default=None,
    )
    if name is None:
        return _advice(f"{text} No spiking network comes close enough to it.", take, made)
    share = close[name]["seconds"] / close[take]["seconds"]
    if share >= _CLEARLY:
        text += (
            f" The fastest spiking network, with {_TITLES[name]}, takes {share:.1f} times as long."
        )
        return _advice(text, take, made)
    made = [close[name]["command"]]
    if "library" in close[name]["runs_as"]:
        file = commands.file(f"{name}.onnx")
        made.append(line("export", file, "-o", "fast.onnx", "--library", "snn.so"))
    text = f"On a CPU, take {_TITLES[name]}. It needs {share:.2f} of the time of {_TITLES[take]}."
    if "calibrate" not in close[name]["options"] and int8.get("method") != ALREADY:
        text += " An int8 model that was trained without quantizers of its own may be faster still."
    return _advice(text, name, made)


def _for_microcontroller(
    rows: Rows, close: Rows, commands: Commands, core: Microcontroller
) -> Advice:
    int8 = rows["int8"] | ({"close": True} if rows["int8"].get("method") == ALREADY else {})
    in_c = [name for name, row in close.items() if "C" in row["runs_as"]]
    if not in_c:
        return _without_c(int8)
    name = min(in_c, key=lambda name: (not close[name]["core"]["fits"], close[name]["cycles"]))
    row, title = close[name], _TITLES[name]
    share = row["cycles"] / row["as_int8"]["cycles"]
    work = (
        f"an estimated {quantity(row['cycles'])} cycles, which is {share:.2f} times those of int8 "
        "in CMSIS-NN"
    )
    if int8.get("close") and share >= _CLEARLY:
        why = ", since its kernels use Helium" if core.instructions == "helium" else ""
        text = f"On {core.name}, take int8{why}. The best spikes, with {title}, need {work}."
        return _advice(text, "int8", [])
    text = (
        f"On {core.name}, take {title}, which needs {work}. Its C code needs "
        f"{size(row['flash'])} of flash and {size(row['ram'])} of RAM"
    )
    is_large = core.flash is None and row["flash"] > _MOST_FLASH
    text += ", and few microcontrollers have that much flash." if is_large else "."
    text += "".join(f" It does not fit. {reason}" for reason in row["core"]["reasons"][:1])
    if row["has_front"]:
        text += " That leaves out the model's front end, which you must write yourself."
    if core.instructions != "helium":
        text += " On a core with Helium, such as a Cortex-M55, int8 is faster."
    made = [row["command"], line("export", commands.file(f"{name}.onnx"), "-o", "network.c")]
    return _advice(text, name, made)


def _without_c(int8: Mapping[str, Any]) -> Advice:
    why = "No spiking network is both close enough and can be written as C."
    if not int8.get("close"):
        why += f" And int8 {_why_not(int8)}, so check any other tool's int8 on your data."
        return _advice(f"For a microcontroller, none of these will do. {why}", None, [])
    if int8["bytes"] > _MOST_FLASH:
        why += f" But int8 needs about {size(int8['bytes'])} of flash, and few have that much."
    return _advice(f"On a microcontroller, take int8, with another tool. {why}", "int8", [])


def _for_chip(rows: Rows, close: Rows, commands: Commands, chips: Chips) -> Advice:
    rate, made, chip = rows["rate"], [], str(chips.neuromorphic)
    if commands.data.events:
        return _for_events(rate, commands, chips)
    if chips.longest_burst > 1 and BURSTS in close:
        return _advice(
            f"On {chip}, take {_bursts(close[BURSTS])}.", BURSTS, [close[BURSTS]["command"]]
        )
    text = f"A chip with plain neurons cannot take this model, since rate coding {_why_not(rate)}."
    if "rate" in close:
        # A chip that takes currents has no use for an integer input.
        reasons = [text for text in rate["loihi"]["reasons"] if "--integer-input" not in text]
        options = {key: x for key, x in rate["options"].items() if key != "integer_input"}
        text = f"On a chip with plain neurons, take rate coding at T = {rate['timesteps']}. "
        fits = f"It takes {rate['loihi']['cores']} cores on {chip}."
        text += f"It does not fit {chip} as it is. {reasons[0]}" if reasons else fits
        made.append(commands.compile("chip.onnx", rate["timesteps"], options))
        made.append(line("inspect", commands.file("chip.onnx"), "--chip", chip))

    if BURSTS in close and ("rate" not in close or close[BURSTS]["timesteps"] < rate["timesteps"]):
        text += f" If a chip's neurons can burst, take {_bursts(close[BURSTS])}."
        made.append(close[BURSTS]["command"])
    work = {name: close[name]["cost"]["synaptic_operations"] for name in CODINGS if name in close}
    frugal = (name for name in work if _CLEARLY * work[name] <= min(work.values()))
    best = min(frugal, key=lambda name: close[name]["latency"], default=None)
    if best and best != "rate" and ("rate" not in close or rate["timesteps"] > _FEW_STEPS):
        text += (
            " On a chip with programmable neurons, such as Loihi 2 or SpiNNaker2, take "
            f"{_TITLES[best]}, with {quantity(work[best])} synaptic operations and a "
            f"latency of {close[best]['latency']} step{'s' if close[best]['latency'] > 1 else ''}."
        )
        made.append(close[best]["command"])
    return _advice(text, "rate" if "rate" in close else best, made)


def _bursts(row: Mapping[str, Any]) -> str:
    work = quantity(row["cost"]["synaptic_operations"])
    return f"bursts at T = {row['timesteps']}, with {work} synaptic operations"


def _for_events(rate: Mapping[str, Any], commands: Commands, chips: Chips) -> Advice:
    if "refused" in rate:
        return _advice(
            "No chip can take these events one by one, since rate coding is closed.", None, []
        )
    text = (
        "On a chip that takes events, use rate coding, and train it on the frames first. A spike "
        "cannot be taken back when later events cancel it, and only training makes up for that."
    )
    chip = ["--chip", chips.named] if chips.named == chips.neuromorphic else []
    return _advice(text, "rate", [commands.train("-o", "qat.onnx", *chip)])


def _on_training(rows: Rows, commands: Commands, swaps: bool) -> dict[str, Advice]:
    rate = rows["rate"]
    if commands.data.events:
        return {}
    is_slow = "refused" not in rate and (rate["timesteps"] > _FEW_STEPS or not rate["close"])
    if not (is_slow or swaps):
        return {}
    text = (
        "Training would help. It usually brings rate coding down to 2 to 4 steps for a few points "
        "of accuracy, or for about one with --max-spikes 4. Run it on all your training samples, "
        "and compare its result on others."
    )
    more = ["--swap-activations"] if swaps else []
    train = commands.train("-o", "qat.onnx", "-T", 2, "--weight-bits", 8, *more)
    return {"training": _advice(text, None, [train])}


def _why_not(row: Mapping[str, Any]) -> str:
    if "refused" in row:
        return "is closed"
    return "is too far from the source" if was_compared(row) else "could not be checked"


def was_compared(row: Mapping[str, Any]) -> bool:
    """False if no output could be held against the source's, as where their lengths vary."""
    return any(row.get(key) is not None for key in ("same_class", "error", "accuracy"))


def _advice(text: str, take: str | None, commands: list[str]) -> Advice:
    return {"text": text, "take": take, "commands": commands}
