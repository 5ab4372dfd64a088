"""Which of several named arrays are the samples and the labels."""

from __future__ import annotations

from collections.abc import Sequence

from na_compiler.data import splits
from na_compiler.data.found import Found, Labels
from na_compiler.data.stores.containers import Openers
from na_compiler.errors import DataError
from na_compiler.graphs.oplist import Port

_SAMPLE_NAMES = ("images", "x", "data", "arr_0", "image", "inputs", "features", "set_x")
LABEL_ARRAYS = ("labels", "y", "y_test", "arr_1", "label", "targets", "target", "y_train", "set_y")


def pick_arrays(label: str, arrays: Openers, ports: Sequence[Port], training: bool) -> Found:
    names = {port.name for port in ports}
    groups: dict[str, Openers] = {}
    for key, opener in arrays.items():
        split, rest = ("", key) if key in names else splits.without_split(str(key))
        groups.setdefault(split, {})[rest] = opener
    order = splits.in_order(groups, training and not names <= set(arrays))
    # A usual name in any split goes before a guess at the only array that is left.
    for guess, split in ((guess, split) for guess in (False, True) for split in order):
        if chosen := _inputs(groups[split], ports, guess):
            break
    else:
        missing = next(port.name for port in ports if port.name not in arrays)
        raise DataError(
            f"{label}: has no array for the input '{missing}', only "
            f"{', '.join(map(str, arrays))}; save it under the input's name"
        )
    # The labels of a split belong to that split alone.
    own = groups[split]
    offered = [own, groups.get("", {})] if split else [own, arrays]
    named = [
        {k.lower(): x for k, x in each.items() if k not in chosen.values()} for each in offered
    ]
    opener = next((each[name] for each in named for name in LABEL_ARRAYS if name in each), None)  # type: ignore[assignment]
    left = [f"'{key}'" for key, x in own.items() if key not in chosen.values() and x is not opener]
    found = Found({name: own[key]() for name, key in chosen.items()}, split=split)
    found.labels = None if opener is None else lambda: Labels(label, opener())
    if left and set(chosen.values()) != names:
        found.choices.append(f"the array '{chosen[ports[0].name]}'")
    found.choices += [f"passed over {', '.join(left[:8])} (no input has that name)"] if left else []
    return found


def _inputs(arrays: Openers, ports: Sequence[Port], guess: bool) -> dict[str, str]:
    if all(port.name in arrays for port in ports):
        return {port.name: port.name for port in ports}
    keys = {key.lower(): key for key in arrays}
    usual = [keys[name] for name in _SAMPLE_NAMES if name in keys]
    rest = [key for name, key in keys.items() if name not in LABEL_ARRAYS]
    taken = usual or rest * (guess and len(rest) == 1)
    return {ports[0].name: taken[0]} if taken and len(ports) == 1 else {}
