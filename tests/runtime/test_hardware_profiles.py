"""Energy on each profile against sums made by hand, and NeuroBench's counts against its package."""

import importlib.util
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from blocks import max_pooled, pool
from conftest import ROOT, need
from nets import Net, relu, run_bare

import na_compiler as na
from na_compiler.runtime.costs.hardware import PROFILES


def two_layers(**options):
    net = Net((5,))
    model = net.model(net.dense(net.quant(net.dense(net.quant(net.dense("x", 5, 7)), 7, 6)), 6, 3))
    return na.compile(model, 4, **options), net.feeds() | {"labels": np.zeros(16)}


@pytest.mark.parametrize("bits", [8, 4])
@pytest.mark.parametrize("name", ["int45", "memory45", "loihi"])
def test_both_networks_are_priced_as_the_profile_says(name, bits):
    snn, data = two_layers(weight_bits=bits)
    first, second = (x.sum() / 16 for x in na.Simulator(snn).record(data["x"]).spikes.values())
    word = 10 / 32 * (name != "int45")  # A bit's access. Every memory here is under 8 kB.
    mac = 0.2 * bits / 8 + 0.1 + word * (bits + 8) / 16
    add = 0.03 + 0.07 * 8 / 24 + 2 * 16 * word
    # On the chip, each spike goes to one core, and two layers take two more steps.
    synapse, update, spike, steps = (
        (35.5, 72.8, 69.3 + 124.1, 4 + 2 * 51.2 / 72.8)
        if name == "loihi"
        else (add + bits * word, add, 64 * word, 4)
    )
    events = (6 * first + 3 * second) * synapse + (first + second) * spike
    first_layer = 35 * (4.6 + word * (bits + 32) / 16) + 7 * 32 * word  # It runs in floats.
    fixed, ann = steps * 13 * update + first_layer, 95 * mac + 16 * 8 * word
    result = na.evaluate(snn, data, hardware=name)
    cost = result["cost"]["4"]
    assert (cost["energy_pj"], result["ann_cost"]["energy_pj"]) == pytest.approx(
        (events + fixed, ann)
    )
    assert cost["spikes_per_synapse"] == pytest.approx((6 * first + 3 * second) / 60)
    assert cost["break_even"] == pytest.approx(
        max(ann - fixed, 0) / events * cost["spikes_per_synapse"]
    )


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/released/profiles-*/*.toml")), ids=lambda path: path.stem
)
def test_a_copy_of_a_released_profile_still_prices_both_networks(path):
    result = na.evaluate(*two_layers(weight_bits=8), hardware=path)
    assert result["hardware"]["name"] == path.name
    assert min(result["cost"]["4"]["energy_pj"], result["ann_cost"]["energy_pj"]) > 0


def test_a_copied_profile_and_what_is_refused(cli, refuses):
    snn, data = two_layers(weight_bits=8)
    onnx.save(snn, "snn.onnx"), np.savez("x.npz", **data)
    text, command = (
        (PROFILES / "memory45.toml").read_text(),
        ("eval", "snn.onnx", "x.npz", "--hardware"),
    )
    Path("mine.toml").write_text(text.replace("ann_reuse = 16", "ann_reuse = 1"))
    mine, usual = (
        na.evaluate(snn, data, hardware=h)["ann_cost"] for h in ("mine.toml", "memory45")
    )
    assert mine["energy_pj"] - usual["energy_pj"] == pytest.approx(
        60 * 5 * 15 / 16 + 35 * 5 * 15 / 16
    )
    assert "costs more than its source" in cli(*command, "loihi").stdout
    for old, new, saying in (
        ("add_8", "add8", "unknown field `add8` - at `$.integer`"),
        ("= 0.03", "= -1", ">= 0.0 - at `$.integer.add_8`"),
        ("[8, 32,", "[64, 32,", "must rise"),
        ("[memory]", "[memory", "no hardware profile"),
        ("[float]", "[[float]]", "at `$.float`"),
        ("format_version = 2", "format_version = 3", "upgrade"),
    ):
        Path("mine.toml").write_text(text.replace(old, new))
        refuses(*command, "mine.toml", saying=saying)
    steep = text.replace("add_32 = 0.1", "add_32 = 0").replace("sum_bits = 32", "sum_bits = 64")
    Path("mine.toml").write_text(steep)
    refuses(*command, "mine.toml", saying="'add_32' in [integer] give a negative energy")
    cli(*command, "int45", "--add-pj", 1, status=2)
    cli(*command, "int28", status=2)
    onnx.save(two_layers()[0], "snn.onnx")
    refuses(*command, "int45", saying="--weight-bits")


def test_there_is_one_8_bit_ann_and_only_an_integer_input_makes_the_first_layer_cheap():
    (floats, data), (integers, _) = (
        two_layers(weight_bits=8, integer_input=given) for given in (None, (-4, 4))
    )
    results = [na.evaluate(snn, data, hardware="int45") for snn in (floats, integers)]
    dense = na.evaluate(floats, data)["int8_ann_cost"]["energy_pj"]
    assert [r["ann_cost"]["energy_pj"] for r in results] == pytest.approx([dense, 95 * 0.3])
    for cost, price in zip((r["cost"]["4"] for r in results), (4.6, 0.3), strict=True):
        additions = (cost["synaptic_operations"] + cost["neuron_updates"]) * (0.03 + 0.07 / 3)
        assert cost["energy_pj"] - additions == pytest.approx(
            35 * price, abs=1.5
        )  # Wider membranes.


@pytest.mark.parametrize(
    "options",
    [
        {"weight_bits": 8},
        {"weight_bits": 8, "correction": "negative"},
        {"weight_bits": 8, "coding": "phase"},
        {"correction": "offset"},
        {"correction": "exact", "form": "unrolled"},
        {"coding": "graded"},
    ],
    ids=str,
)
def test_the_ann_that_skips_zeros_has_the_source_s_own_zeros(options):
    net = Net((2, 8, 8))
    pooled = pool(net, net.quant(net.conv("x", 2, 4, (1, 1))))
    second = net.quant(net.conv(pooled, 4, 6, (1, 1)))
    model, feeds = net.model(net.conv(second, 6, 3, (1, 1))), net.feeds()
    a, b = (np.count_nonzero(x) / 16 for x in run_bare(net.model(pooled, second), feeds))
    hardware = "int45" if "weight_bits" in options else "float45"
    result = na.evaluate(na.compile(model, 4, **options), feeds, ann=model, hardware=hardware)
    sparse, products = result["sparse_ann_cost"], 512 + 6 * a + 3 * b
    assert sparse["multiply_accumulates"] == pytest.approx(products, rel=0.01)
    # Three levels take 2 bits, and the sum of four such takes 4. Only a readout has 32-bit sums.
    adds = 0.03 + 0.07 * (16 if "coding" in options else 8) / 24
    integers = 512 * 0.3 + 6 * a * (0.1 + adds) + 3 * b * (0.05 + 0.1)
    wanted = integers if hardware == "int45" else products * 4.6
    assert sparse["energy_pj"] == pytest.approx(wanted, rel=0.01)


def test_a_max_pool_s_totals_and_comparisons_count():
    net, y = max_pooled("MaxPool")
    data = net.feeds() | {"labels": np.zeros(16)}
    kept, swapped = (
        na.evaluate(na.compile(net.model(y), 2, maxpool=pool), data)["cost"]["2"]
        for pool in ("max", "avg")
    )
    assert kept["neuron_updates"] - swapped["neuron_updates"] == pytest.approx(
        2 * 8 * (64 + 16 * 10)
    )


def test_neurons_are_left_out_where_they_cost_more_than_they_save():
    net, x = Net((3, 64, 64)), "x"
    x = relu(net, net.conv(x, 3, 16))
    for _ in range(3):
        x = relu(net, net.conv(relu(net, net.conv(x, 16, 16, group=16)), 16, 16, (1, 1)))
    x = relu(net, net.conv(net.op("AveragePool", x, kernel_shape=[8, 8], strides=[8, 8]), 16, 192))
    model, feeds = net.model(net.head(relu(net, net.conv(x, 192, 192)), 192)), net.feeds(8)

    def energy():
        snn = na.compile(model, 8, coding="graded", calibrate=feeds)
        return na.evaluate(snn, feeds, ann=model)["cost"]["8"]["energy_pj"], na.inspect(snn)[
            "changes"
        ]

    lean, changes = energy()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "na_compiler.passes.stages.graded.place_neurons.costly_end_layers", lambda *_: set()
        )
        assert lean < 0.8 * energy()[0]
    assert "costs less than neurons" in str(changes)


class Neurons(torch.nn.Module):
    membrane = 0.5

    def forward(self, current):
        spikes = (self.membrane + current >= 1).float()
        self.membrane = self.membrane + current - spikes
        return spikes


class Counterpart(torch.nn.Module):
    def __init__(self, snn):
        super().__init__()
        stored = {
            t.name: torch.tensor(onnx.numpy_helper.to_array(t)) for t in snn.graph.initializer
        }
        nodes = [
            n for n in snn.graph.node if n.op_type in ("Conv", "Gemm") and "time:" not in n.name
        ]
        self.layers = torch.nn.ModuleList(
            [
                torch.nn.Conv2d(3, 4, 3, padding=1),
                torch.nn.Conv2d(4, 5, 3, 2),
                torch.nn.Linear(45, 2),
            ]
        )
        for layer, node in zip(self.layers, nodes, strict=True):
            layer.weight.data, layer.bias.data = (stored[name] for name in node.input[1:])
        self.neurons = torch.nn.ModuleList([Neurons(), Neurons()])

    def forward(self, x):
        (a, b, c), (first, second) = self.layers, self.neurons
        current = a(x)
        return sum(c(second(b(first(current))).flatten(1)) for _ in range(3)) / 3


def test_neurobench_counts_the_same_on_a_pytorch_twin(cli):
    need(importlib.util.find_spec("neurobench"), "pip install --no-deps neurobench")
    from neurobench.benchmarks import Benchmark
    from neurobench.metrics import static, workload
    from neurobench.models import TorchModel

    net = Net()
    sparse = net.random(5, 4, 3, 3) * (net.random(5, 4, 3, 3) > 0)
    x = net.quant(
        net.op("Conv", net.quant(net.conv("x", 3, 4)), sparse, -np.ones(5), strides=[2, 2])
    )
    snn = na.compile(net.model(net.dense(net.op("Flatten", x), 45, 2)), 3, form="unrolled")
    x, labels = net.feeds()["x"], np.zeros(16)
    counterpart = TorchModel(Counterpart(snn))
    counterpart.add_activation_module(Neurons)
    loader = torch.utils.data.DataLoader(
        torch.utils.data.TensorDataset(torch.tensor(x), torch.tensor(labels)), 16
    )
    metrics = [
        [static.Footprint, static.ConnectionSparsity],
        [workload.ActivationSparsity, workload.SynapticOperations],
    ]
    theirs = Benchmark(counterpart, loader, [], [], metrics).run(quiet=True)
    operations = theirs["SynapticOperations"]
    assert na.evaluate(snn, (x, labels), neurobench=True)["neurobench"]["3"] == pytest.approx(
        {
            "effective_accumulates": operations["Effective_ACs"],
            "effective_multiply_accumulates": operations["Effective_MACs"],
            "dense_operations": operations["Dense"],
            "activation_sparsity": theirs["ActivationSparsity"],
            "connection_sparsity": theirs["ConnectionSparsity"],
            "footprint_bytes": theirs["Footprint"] + 8,  # And the two layers' start potentials.
        },
        rel=3e-3,
    )
    onnx.save(snn, "snn.onnx"), np.savez("x.npz", x=x, y=labels)
    assert "effective accumulates" in cli("eval", "snn.onnx", "x.npz", "--neurobench").stdout
