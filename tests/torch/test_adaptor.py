"""NoiseAdaptor, prepare and export."""

import copy

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nets import assert_agree, run_bare
from torch import nn
from torch.nn import functional as F

import na_compiler as na
from na_compiler.torch import NoiseAdaptor, export, prepare
from na_compiler.torch.quantizer import adaptor
from na_compiler.torch.quantizer import gradients as autograd


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def gradients(module, x, grad):
    x = x.clone().requires_grad_()
    y = module(x)
    return y, *torch.autograd.grad(y, (x, *module.parameters()), grad)


@given(
    st.integers(1, 20),
    st.floats(0.05, 2),
    st.sampled_from(["uniform", "gaussian", "none"]),
    st.booleans(),
)
def test_gradients_follow_the_closed_forms(levels, step, noise, channels_last):
    torch.manual_seed(0)
    module = NoiseAdaptor(levels, step, noise).double()
    x, grad = (torch.randn(3, 4, 5, 2, dtype=torch.float64) * levels * step for _ in range(2))
    x = x.contiguous(memory_format=torch.channels_last) if channels_last else x
    torch.manual_seed(1)
    drawn = torch.zeros_like(x)
    if noise != "none":
        autograd.Noise(noise, 1).fill(drawn.as_strided((x.numel(),), (1,)))
    u = x / module.step.item() + drawn
    torch.manual_seed(1)
    y, grad_x, grad_step = gradients(module, x, grad)
    c, inside = u.clamp(0, levels), (u > 0) & (u < levels)
    torch.testing.assert_close(y, module.step * c.round())
    torch.testing.assert_close(grad_x, grad * inside)
    torch.testing.assert_close(
        grad_step, (grad * (c.round() - c * inside)).sum() / (x.numel() * levels) ** 0.5
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_large_strided_tensors_get_the_values_and_gradients_of_the_plain_formula(dtype):
    torch.manual_seed(0)
    x, grad = (torch.randn(70, 50, 200).to(dtype) for _ in range(2))
    x, grad = x.transpose(0, 1)[..., ::2].requires_grad_(), grad[..., :100].reshape(50, 70, 100)
    module = NoiseAdaptor(3, 0.3, "none")
    plain = adaptor._traceable(x.float(), module.step, 3, "none", 1).to(dtype)
    for found, expected in zip(
        *((y, *torch.autograd.grad(y, (x, module.step), grad)) for y in (module(x), plain)),
        strict=True,
    ):
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@given(st.integers(1, 5), st.integers(1, 6))
def test_neurons_have_the_gradients_of_a_plain_simulation(levels, steps):
    torch.manual_seed(0)
    module = NoiseAdaptor(levels, 0.7).double()
    x, grad = (torch.randn(steps * 3, 20, dtype=torch.float64) * levels for _ in range(2))
    with adaptor.spiking([module], steps):
        found = gradients(module, x, grad)
    membrane, spikes, threshold = 0.5, [], module.step * levels
    for current in x.requires_grad_().chunk(steps):
        membrane = membrane + current / threshold
        ramp = membrane.clamp(0.5, 1.5)
        spikes.append((membrane >= 1) + (ramp - ramp.detach()))
        membrane = membrane - spikes[-1]
    y = torch.cat(spikes) * threshold
    grad_x, grad_step = torch.autograd.grad(y, (x, module.step), grad)
    torch.testing.assert_close(found, (y, grad_x, grad_step / (60 * levels) ** 0.5))


@given(
    st.sampled_from([torch.float32, torch.bfloat16]),
    st.sampled_from(["uniform", "gaussian", "none"]),
    st.sampled_from([None, 1, 2, 3, 6]),
    st.integers(1, 20),
    st.sampled_from([0.25, 0.37, 1.9]),
    st.tuples(*[st.sampled_from([torch.contiguous_format, torch.channels_last])] * 2),
)
def test_the_compiled_loops_equal_the_plain_operators(dtype, noise, steps, levels, step, layouts):
    torch.manual_seed(0)
    module = NoiseAdaptor(levels, step, noise, amplitude=0.7)
    # Eighths land on the ties and on the ends of the range.
    x, grad = (
        ((torch.randn(6, 8, 5, 2) * levels * 4).round() / 8).to(dtype, memory_format=layout)
        for layout in layouts
    )
    results = []
    with pytest.MonkeyPatch.context() as patch, adaptor.spiking([module], steps):
        patch.setattr(torch, "get_num_threads", lambda: 1)
        for is_fused in (True, False):
            if not is_fused:
                patch.setattr(autograd.fused, "takes", lambda *_: False)
            torch.manual_seed(1)
            results.append(gradients(module, x, grad))
            assert results[-1][0].grad_fn.fused == is_fused
    assert torch.equal(results[0][0], results[1][0])
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("steps", [None, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_nan_is_passed_on_and_infinity_is_clipped(dtype, steps):
    module = NoiseAdaptor(2, 0.5)
    x = torch.tensor([np.nan, np.inf, -np.inf, 9], dtype=dtype).repeat(8, 1)
    with adaptor.spiking([module], steps):
        expected = torch.tensor([np.nan, 1, 0, 1], dtype=dtype).expand(8, -1)
        torch.testing.assert_close(module(x), expected, equal_nan=True)


def test_the_mean_over_uniform_noise_is_the_clipped_input():
    x = torch.linspace(-1, 2.5, 15).expand(20_000, -1)
    module = NoiseAdaptor(3, 0.5)
    torch.testing.assert_close(module(x).mean(0), x[0].clamp(0, 1.5), atol=0.01, rtol=0)
    assert not torch.equal(module(x), module(x))
    torch.testing.assert_close(module.eval()(x), (x / 0.5).clamp(0, 3).round() * 0.5)


@pytest.mark.parametrize("noise", ["uniform", "gaussian"])
def test_the_amplitude_scales_the_noise(noise):
    y = NoiseAdaptor(1000, 1.0, noise, amplitude=60)(torch.full((50_000,), 500.0))
    assert y.std().item() == pytest.approx(60 / 12**0.5, rel=0.02)


def test_under_autocast_compile_and_a_state_dict_round_trip():
    module, x, grad = NoiseAdaptor(3, 0.4, "none"), torch.randn(8, 9), torch.randn(8, 9)
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(gradients(compiled, x, grad), gradients(module, x, grad))
    noisy = torch.compile(NoiseAdaptor(3, 0.4), backend="aot_eager", fullgraph=True)
    assert not torch.equal(noisy(x), noisy(x))
    with torch.autocast("cpu", torch.bfloat16):
        y = module(nn.Linear(9, 9)(x))
    y.sum().backward()
    assert (y.dtype, module.step.grad.dtype) == (torch.bfloat16, torch.float32)
    other = NoiseAdaptor(3, 1.0, "none")
    other.load_state_dict(module.state_dict())
    assert torch.equal(other(x), module(x))


@pytest.mark.parametrize(
    "bad", [{"levels": 0}, {"levels": 1.5}, {"step": 0}, {"noise": "pink"}, {"amplitude": -1}]
)
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        NoiseAdaptor(**bad)


class Mixed(nn.Module):
    """Seven uses of ReLU, each spelled another way."""

    def __init__(self):
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(4 if i else 3, 4, 3, padding=1) for i in range(7))
        self.norm, self.relu, self.pool = (
            nn.BatchNorm2d(4),
            nn.ReLU(inplace=True),
            nn.MaxPool2d(3, 2, 1),
        )
        self.out = nn.Linear(16, 5)

    def forward(self, x, scale=3):
        x = self.pool(self.relu(self.norm(self.convs[0](x))))
        x = self.relu(self.convs[1](x) * scale + x)
        x = self.convs[2](x) * scale
        F.relu(x, inplace=True)
        x = self.convs[3](x) * scale
        x.relu_()
        x = F.max_pool2d(torch.relu(self.convs[4](x) * scale), 2)
        x = self.convs[6](F.relu6(self.convs[5](x) * scale)).clamp(min=0)
        return self.out(F.dropout(x.view(x.size(0), -1), 0.5, self.training))


def adaptors(model):
    return [m for m in model.modules() if isinstance(m, NoiseAdaptor)]


def test_prepare_gives_each_use_of_a_relu_its_own_quantizer():
    model, x = Mixed(), torch.randn(32, 3, 8, 8)
    before = copy.deepcopy(model.state_dict())
    qat = prepare(model, x, levels=4000, maxpool="max")
    assert len({m.step.item() for m in adaptors(qat)}) == 7
    assert not any(isinstance(m, nn.ReLU) for m in qat.modules())
    torch.testing.assert_close(model.state_dict(), before)
    torch.testing.assert_close(qat.eval()(x), model.eval()(x), atol=2e-3, rtol=0)
    assert not torch.allclose(qat.train()(x), qat(x), atol=1e-2), "dropout is on in training"


def test_each_step_minimises_the_l2_distance():
    model, x = nn.Sequential(nn.Linear(4, 50), nn.ReLU(), nn.Linear(50, 2)), torch.randn(200, 4)
    y = model[:2](x).detach()

    def distance(step):
        return ((y - (y / step).clamp(0, 2).round() * step) ** 2).sum().item()

    (found,) = adaptors(prepare(model, x, levels=2))
    assert distance(found.step.item()) <= 1.002 * min(map(distance, np.linspace(0.05, 3, 600)))


class Branching(nn.Module):
    def forward(self, x):
        return x.relu() if x.sum() > 0 else x


@pytest.mark.parametrize("model", [Branching(), nn.TransformerEncoderLayer(4, 1, 8)])
def test_a_relu_out_of_reach_is_an_error(model):
    with pytest.raises(na.ModelError, match="reached"):
        prepare(nn.Sequential(nn.Linear(4, 4), nn.ReLU(), model), torch.randn(3, 2, 4))


def legacy_export(model, x, path):
    torch.onnx.export(
        model.eval(),
        (x,),
        path,
        dynamo=False,
        opset_version=13,
        input_names=["x"],
        output_names=["y"],
        dynamic_axes={"x": {0: "n"}},
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("write", [export, legacy_export])
def test_a_prepared_model_exports_and_compiles_to_itself(write, tmp_path):
    x = torch.randn(32, 3, 8, 8)
    qat = prepare(Mixed(), x, levels=3)
    write(qat, x[:1], tmp_path / "qat.onnx")
    assert qat.training or write is legacy_export
    assert "MaxPool" not in {node.op_type for node in onnx.load(tmp_path / "qat.onnx").graph.node}
    snn = na.compile(tmp_path / "qat.onnx", 3, correction="exact")
    assert len(na.inspect(snn)["spiking_layers"]) == 7
    assert_agree(
        run_bare(snn, {snn.graph.input[0].name: x.numpy()}), [qat.eval()(x).detach().numpy()]
    )


@pytest.mark.parametrize("floor", [None, -1])
def test_the_gradient_of_neurons_that_count_is_that_of_a_softplus(floor):
    from na_compiler.spiking.neurons.firing import Firing
    from na_compiler.torch.quantizer.gradients import Count

    x, grad = torch.randn(2, 6, 50, generator=torch.Generator().manual_seed(0))
    bias, *frames = x.requires_grad_() / 0.5
    membrane, spikes = bias + 0.5, [0 * bias]
    for current in frames:
        charged = membrane + current - bias
        soft = torch.nn.functional.softplus(charged - 0.5, 4).clamp_max(3)
        spikes.append(charged.detach().floor().clamp(0, 3) + soft - soft.detach())
        membrane = (charged - spikes[-1]).clamp_min(floor or -1e9)
    wanted = torch.stack(spikes) * 0.5
    found = Count.apply(x, torch.tensor(0.5), 6, Firing(floor=floor, largest_spike=3))
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(y, x, grad) for y in (found, wanted)))
