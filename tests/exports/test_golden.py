"""Golden graphs notice all but rounding and renaming, and say what they noticed."""

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, small_model

import na_compiler as na

WEIGHT = np.random.default_rng(0).normal(0, 0.1, (96, 48, 3, 3)).astype(np.float32)


def model(weight=WEIGHT, stride=1, further=False):
    net = Net((48, 4, 4))
    x = net.op("Conv", "x", weight, strides=[stride] * 2, name="a layer " + "with a long name" * 9)
    return net.model(net.op("Relu", net.op("Abs", x, name="size") if further else x))


@pytest.fixture(scope="module")
def golden(tmp_path_factory):
    path = tmp_path_factory.mktemp("golden") / "model.txt"
    na.compare_golden(model(), path, update=True)
    return path


@given(st.integers(0, 94), st.sampled_from(["swap", "negate", "one weight", "mirror", "scale"]))
def test_any_change_to_a_filter_is_found_and_placed(golden, row, change):
    weight = WEIGHT.copy()
    if change == "swap":
        weight[[row, row + 1]] = weight[[row + 1, row]]
    elif change == "one weight":
        weight[row, 7, 1, 1] += 0.002
    else:
        changed = {"negate": -weight, "mirror": weight[..., ::-1], "scale": weight * 1.005}
        weight[row] = changed[change][row]
    (line,) = na.compare_golden(model(weight), golden).splitlines()
    assert line.startswith("'a layer") and "(Conv): weight" in line and len(line) <= 100
    assert "of size" in line or f"rows {row // 6 * 6} to" in line


@given(st.integers(0, 1000))
def test_the_last_bits_are_no_change(golden, seed):
    noise = np.random.default_rng(seed).integers(-2, 3, WEIGHT.shape, np.int32)
    assert not na.compare_golden(model((WEIGHT.view(np.int32) + noise).view(np.float32)), golden)


def test_an_attribute_and_a_new_node_are_told_in_words(golden):
    assert "strides was [1, 1], and is [2, 2]" in na.compare_golden(model(stride=2), golden)
    assert "'size' (Abs) is new" in na.compare_golden(model(further=True), golden).splitlines()


@pytest.mark.parametrize("form", ["loop", "step", "unrolled"])
def test_renaming_nodes_and_tensors_is_no_change(form, tmp_path):
    source, renamed = small_model(), small_model()
    ports = {info.name for info in (*source.graph.input, *source.graph.output)}
    for part in (*renamed.graph.node, *renamed.graph.initializer):
        part.name = f"{part.name[::-1]}!"
    for names in (names for node in renamed.graph.node for names in (node.input, node.output)):
        names[:] = [name if name in ports else f"{name[::-1]}!" for name in names]
    onnx.checker.check_model(renamed)
    na.compare_golden(na.compile(source, 2, form=form), tmp_path / "g", update=True)
    assert not na.compare_golden(na.compile(renamed, 2, form=form), tmp_path / "g")


def test_other_wiring_is_a_change(tmp_path):
    def wired(turned):
        net = Net((4,))
        pair = net.op("Abs", "x"), net.op("Exp", "x")
        return net.model(net.op("Sub", *pair[:: -1 if turned else 1], name="gap"))

    na.compare_golden(wired(False), tmp_path / "g", update=True)
    assert "'gap' (Sub): input 0 comes from" in na.compare_golden(wired(True), tmp_path / "g")
