"""The default recipe: a step for each channel, the hidden loss, and what it leaves alone."""

import copy
import pickle
from dataclasses import asdict

import numpy as np
import onnx
import pytest
import torch
from blocks import BLOCKS, stack
from hypothesis import given
from hypothesis import strategies as st
from nets import Net, assert_agree, bright_channel, relu, run_bare, small_model
from torch import nn
from torch.nn import functional as F

import na_compiler as na
from na_compiler.graphs.modelfile import read_model
from na_compiler.recipe import Recipe
from na_compiler.torch import NoiseAdaptor, export, fine_tune, prepare, train
from na_compiler.torch.from_module.channel_scales import ChannelScale
from na_compiler.torch.from_module.preparing import with_counterparts
from na_compiler.torch.from_onnx.onnx_module import OnnxModule
from na_compiler.torch.losses.hidden_loss import HiddenLoss, stage_ends


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def with_relus(block):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Net, "quant", lambda net, x, *_: relu(net, x))
        net, y = stack([block])
    return net.model(y), net.feeds(32)


@pytest.mark.parametrize("block", BLOCKS)
def test_folding_the_channels_steps_keeps_the_function_of_any_graph(block):
    source, feeds = with_relus(block)
    student, x = OnnxModule(read_model(source)), torch.from_numpy(feeds["x"])
    student.prepare_channels([x], 4000, "uniform", 1)
    (wanted,) = run_bare(source, feeds)
    np.testing.assert_allclose(student(x).detach(), wanted, atol=5e-3)
    np.testing.assert_allclose(run_bare(student.to_onnx(), feeds)[0], wanted, atol=5e-3)
    teacher = OnnxModule(read_model(source), "max", teaches=[])
    hidden = HiddenLoss(student, teacher, student.counterparts_in(teacher), [x])
    with hidden.watching():
        student(x), teacher(x)
    assert hidden.counterparts and hidden() < 1e-4


@pytest.mark.parametrize("block", BLOCKS)
def test_the_trained_model_of_any_graph_compiles_to_integers(block):
    source, feeds = with_relus(block)
    qat = train(source, feeds, epochs=2, levels=3, validation=0, augment="none", threads=1)
    assert_agree(run_bare(na.compile(qat, 3, correction="exact"), feeds), run_bare(qat, feeds))
    (ours,), (wanted,) = (run_bare(na.compile(qat, weight_bits=n), feeds) for n in (8, None))
    assert np.linalg.norm(ours - wanted) < 0.15 * np.linalg.norm(wanted)


class Uneven(nn.Module):
    """Its channels differ in size by a factor of a hundred, and it has a shortcut."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(3, 8, 3, padding=1), nn.Conv2d(8, 8, 3, padding=1)
        self.last, sizes = nn.Linear(8, 3), torch.logspace(-1, 1, 8)
        with torch.no_grad():
            self.second.weight /= sizes.view(-1, 1, 1)
            self.last.weight /= sizes
            for layer in (self.first, self.second):
                layer.weight *= sizes.view(-1, 1, 1, 1)
                layer.bias *= sizes

    def forward(self, x):
        x = self.first(x).relu()
        return self.last((self.second(x) + x).relu().mean((2, 3)))


def test_a_step_for_each_channel_keeps_small_channels(tmp_path):
    model, x = Uneven(), torch.from_numpy(bright_channel(128)["x"])
    export(model, x[:2], tmp_path / "float.onnx")
    ours, plain = (OnnxModule(read_model(tmp_path / "float.onnx")) for _ in range(2))
    ours.prepare_channels([x], 4, "none", 1), plain.prepare([x], 4, "none", 1)
    modules = [prepare(model, x, 4, recipe=name).eval() for name in ("default", "plain")]
    for by_channel, by_layer in ((ours, plain), modules):
        assert (by_channel(x) - model(x)).norm() < 0.3 * (by_layer(x) - model(x)).norm()


def test_a_shortcut_learns_a_weight_for_each_channel():
    data = bright_channel(64)
    qat = prepare(Uneven(), torch.from_numpy(data["x"]))
    gain = next(m for m in qat.modules() if isinstance(m, ChannelScale))
    before = gain.scale.detach().clone()
    fine_tune(qat, data, (3, 8, 8), epochs=3)
    assert before.shape == (8,) and (gain.scale != before).all()

    def gains(epochs):
        qat = train(small_model(relu), data["x"], epochs=epochs)
        weights = {t.name: onnx.numpy_helper.to_array(t) for t in qat.graph.initializer}
        factors = (weights[node.input[1]] for node in qat.graph.node if node.op_type == "Mul")
        return next(factor for factor in factors if factor.size == 8)

    assert (gains(1) != gains(3)).all()


class Tangled(nn.Module):
    """What folding must get right: groups, shared weights, pools, a concat and channels last."""

    def __init__(self):
        super().__init__()
        self.first, self.norm = nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4)
        self.grouped, self.twice = nn.Conv2d(4, 8, 1, groups=2), nn.Conv2d(8, 8, 1)
        self.pool, self.mix, self.last = nn.AvgPool2d(2), nn.Linear(12, 6), nn.Linear(96, 3)

    def forward(self, x):
        a = self.pool(F.relu6(self.norm(self.first(x)) * 4))
        b = self.twice(self.twice(self.grouped(a).relu()).relu()).relu()
        c = self.mix(torch.cat([a, b], 1).permute(0, 2, 3, 1)).relu()
        return self.last(c.reshape(c.size(0), -1))


@pytest.mark.parametrize("build", [Uneven, Tangled])
def test_prepare_keeps_the_function_and_the_module_can_be_copied(build):
    model, x = build().eval(), torch.randn(64, 3, 8, 8)
    qat = prepare(model, x, levels=4000).eval()
    assert all(m.scale.numel() > 1 for m in qat.modules() if isinstance(m, NoiseAdaptor))
    for module in (qat, copy.deepcopy(qat)):
        torch.testing.assert_close(module(x), model(x), atol=2e-3, rtol=0)
    assert pickle.dumps(qat)


def test_a_model_that_rescaling_would_change_keeps_one_step_for_each_layer():
    class Overwrites(Uneven):
        def forward(self, x):
            x = self.first(x).relu()
            x.add_(1)
            return self.last(self.second(x).relu().mean((2, 3)))

    model, x = Overwrites(), torch.randn(64, 3, 8, 8)
    with pytest.warns(na.ConversionWarning, match="each layer gets one step"):
        qat = prepare(model, x, levels=4000).eval()
    torch.testing.assert_close(qat(x), model(x), atol=2e-2, rtol=0)


def test_loading_only_some_weights_keeps_the_shortcuts():
    qat, x = prepare(Uneven(), torch.randn(64, 3, 8, 8)).eval(), torch.randn(4, 3, 8, 8)
    before = qat(x)
    qat.load_state_dict({"last.weight": qat.last.weight}, strict=False)
    assert torch.equal(qat(x), before)


def chained(resolutions):
    return {i: {i - 1} - {-1} for i in range(len(resolutions))}, dict(enumerate(resolutions))


def test_the_hidden_loss_is_taken_where_a_stage_ends():
    assert stage_ends(*chained([32, 32, 16, 16, 8, 8])) == [1, 3, 5]
    sources, resolutions = chained([32, 32, 16, 16, 32, 32])
    sources[4].add(1)  # A U-Net's skip connection.
    assert stage_ends(sources, resolutions) == [1, 3, 5]


@given(st.lists(st.sampled_from([8, 8, 8, 8, 8, 8, 8, 4]), min_size=1, max_size=60))
def test_no_layer_of_a_chain_is_far_from_one_with_a_hidden_loss(resolutions):
    ends = stage_ends(*chained(resolutions))
    assert ends[-1] == len(resolutions) - 1 and np.diff([-1, *ends]).max() <= 8


def test_the_hidden_loss_has_the_value_and_the_gradient_of_its_formula():
    model = nn.Sequential(nn.Linear(5, 16), nn.ReLU6(), nn.Linear(16, 2))
    x = 8 * torch.randn(64, 5)
    qat = prepare(model, x).eval()
    teacher, counterparts = with_counterparts(model, qat)
    hidden, (adaptor,), first = (
        HiddenLoss(qat, teacher, counterparts, [x]),
        counterparts,
        qat.get_submodule("0"),
    )
    first.weight.data += 0.02 * torch.randn(16, 5)
    with hidden.watching():
        qat(torch.cat([x + 1, x - 1])), teacher(x)  # Two steps, whose mean current is that of x.
    wanted = model[:2](x).detach()
    plain = (F.relu6(first(x) * adaptor.scale) - wanted).square().mean() / wanted.square().mean()
    torch.testing.assert_close(
        *((loss, *torch.autograd.grad(loss, first.weight)) for loss in (hidden(), plain))
    )


def test_a_teacher_with_other_weights_gives_no_hidden_loss():
    model, x = Uneven(), torch.randn(16, 3, 8, 8)
    qat = prepare(model, x).eval()
    for teacher, used in ((model, True), (Uneven(), False), (Tangled().eval(), False)):
        assert bool(HiddenLoss(qat, *with_counterparts(teacher, qat), [x]).counterparts) == used


@pytest.mark.parametrize("timesteps", [None, 2])
def test_the_hidden_loss_keeps_the_last_activations_near_the_float_models(timesteps):
    model, data = Uneven(), bright_channel(256)
    x = torch.from_numpy(data["x"])

    def distance(weight):
        torch.manual_seed(0)
        qat = prepare(model, x)
        settings = {"hidden_loss": weight, "timesteps": timesteps, "batch_size": 32}
        fine_tune(qat, data["x"], (3, 8, 8), teacher=model, epochs=6, **settings)
        teacher, counterparts = with_counterparts(model, qat.eval())
        hidden = HiddenLoss(qat, teacher, counterparts, [x])
        with hidden.watching():
            qat(x), teacher(x)
        return hidden() if hidden.counterparts else np.inf

    assert distance(1) < 0.9 * distance(0)


@pytest.mark.parametrize("named", [{"lr": 0.1}, {"optimizer": "sgd"}, {"schedule": "cosine"}])
def test_a_setting_of_the_optimizer_changes_only_what_it_names(named):
    assert asdict(Recipe.of(named)) == asdict(Recipe.of({})) | named
    assert Recipe.of(named | {"recipe": "plain"}) == Recipe(**named)
    with pytest.raises(na.Error, match="belongs to the default recipe"):
        Recipe.of({"recipe": "plain", "hidden_loss": 2})


def test_a_model_that_does_not_know_its_labels_gets_the_plain_recipe():
    source, data = small_model(relu), bright_channel(200)
    known = data | {"y": run_bare(source, {"x": data["x"]})[0].argmax(1)}
    for samples, plain in ((data, True), (known, False)):
        default, named = (
            train(source, samples, epochs=1, **more) for more in ({}, {"recipe": "plain"})
        )
        assert (default == named) == plain


@pytest.mark.parametrize("settings", [{}, {"recipe": "plain"}])
def test_the_front_end_is_left_as_it_is(settings):
    net = Net((3, 8, 8))
    power = net.op("Pow", net.conv(net.conv("x", 3, 6), 6, 5, (1, 1)), 2.0)
    features = net.op("Log", net.op("Add", power, 1.0))
    source = net.model(net.conv(relu(net, net.conv(features, 5, 7)), 7, 2))
    qat = train(source, bright_channel(128)["x"], epochs=2, precision="bf16", **settings)
    before, after = (
        [onnx.numpy_helper.to_array(t) for t in m.graph.initializer if len(t.dims) == 4]
        for m in (source, qat)
    )
    np.testing.assert_array_equal(before[0], after[0])
    np.testing.assert_array_equal(before[1], after[1])
    turned = np.corrcoef(before[2][0].ravel(), after[2][0].ravel())[0, 1]
    assert before[2].shape == after[2].shape and turned < 1 - 1e-7
