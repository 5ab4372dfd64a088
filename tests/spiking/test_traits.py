"""A neuron with a trait that no back end knows: each runs it as its file says, or refuses it."""

from dataclasses import dataclass

import numpy as np
import onnx
import pytest
from nets import Net, assert_agree, run_bare, small_model

import na_compiler as na
from na_compiler.spiking import neurons
from na_compiler.spiking.neurons.firing import Firing
from na_compiler.spiking.neurons.integer import INTEGER, IntegerIF
from na_compiler.spiking.neurons.neuron import DOMAIN, Function
from na_compiler.spiking.neurons.plain import PlainIF


@dataclass(frozen=True)
class Leaking(Firing):
    leak: bool = False
    """True if the membrane loses half of its charge, rounded down, at each step."""

    def step(self, current, membrane):
        return super().step(current, membrane * np.float32(0.5))

    def integer_step(self, current, membrane, *others):
        return super().integer_step(current, np.floor(membrane * np.float32(0.5)), *others)


def leaky(kind, rounding, numpy):
    text = kind.function.text.replace("Add (membrane,", "Add (kept,").replace(
        ") {",
        f") {{ half = Constant <value = float {{0.5}}> () halved = Mul (membrane, half) "
        f"kept = {rounding} (halved)",
        1,
    )
    function = Function(f"Leaky{kind.function.name}", DOMAIN, text, numpy)
    return type(function.name, (kind,), {"function": function, "firing": LEAKING})


LEAKING = Leaking(leak=True)
FLOAT = leaky(PlainIF, "Identity", LEAKING.step)
WHOLE = leaky(IntegerIF, "Floor", LEAKING.integer_step)
FEEDS = Net().feeds(16)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(neurons.CORRECTIONS, "none", FLOAT)
    monkeypatch.setitem(INTEGER, FLOAT, WHOLE)
    for kind in (FLOAT, WHOLE):
        monkeypatch.setitem(neurons.FUNCTIONS, kind.function.name, kind.function)


@pytest.mark.parametrize("engine", ["auto", "numpy", "ort", "event"])
@pytest.mark.parametrize("bits", [None, 8])
def test_engines_that_run_the_neuron_s_own_function_leak(engine, bits, monkeypatch):
    snn = na.compile(small_model(), 8, coding="rate", weight_bits=bits)
    (wanted,) = run_bare(snn, FEEDS)
    assert_agree(na.Simulator(snn, engine).run(FEEDS)[0], wanted)
    monkeypatch.setitem(neurons.CORRECTIONS, "none", PlainIF)
    tight = na.compile(small_model(), 8, coding="rate", weight_bits=bits)
    assert np.abs(run_bare(tight, FEEDS)[0] - wanted).max() > 0.01


@pytest.mark.parametrize(
    "flags",
    [
        "export snn.onnx -o fast.onnx --library snn.so",
        "export snn.onnx -o net.c",
        "export snn.onnx -o net.nir",
        "model.onnx -o tuned.onnx -T 4 --tune data.npz",
    ],
)
def test_back_ends_with_kernels_of_their_own_refuse_it_by_name(flags, refuses):
    onnx.save(small_model(), "model.onnx"), np.savez("data.npz", **FEEDS)
    onnx.save(na.compile("model.onnx", 4, weight_bits=8, integer_input=(-4, 4)), "snn.onnx")
    refuses(*flags.split(), saying="the neuron's leak")


@pytest.mark.parametrize("chip", ["loihi", "speck"])
def test_no_chip_is_said_to_hold_it(chip):
    found = na.inspect(na.compile(small_model(), 4, weight_bits=8), chip=chip)["chip"]
    assert not found["fits"] and any("leak" in reason for reason in found["reasons"])


def test_training_on_spikes_refuses_it():
    from nets import relu

    from na_compiler.torch import train

    with pytest.raises(na.Error, match="training does not implement the neuron's leak"):
        train(small_model(relu), FEEDS, epochs=1, timesteps=2)
