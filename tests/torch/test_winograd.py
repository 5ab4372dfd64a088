"""The faster convolution, its products in 16-bit integers, and the threads that run them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from na_compiler.runtime.engines.kernels import jit
from na_compiler.torch import NoiseAdaptor, fine_tune
from na_compiler.torch.cpu import int16_matmul, loops, winograd
from na_compiler.torch.quantizer.adaptor import spiking

needs_avx2 = pytest.mark.skipif("+avx2" not in jit.target_cpu()[1], reason="needs AVX2")
SIZES = st.integers(1, 3)


def error(ours, theirs):
    return float((ours - theirs).detach().norm() / theirs.detach().norm())


def product(left, right):
    out = torch.empty(*left.shape[:2], right.shape[2])
    int16_matmul.multiply(left, right, out)
    return out


@pytest.mark.parametrize(
    ("short", "bound"), [(False, 1e-5), pytest.param(True, 2e-3, marks=needs_avx2)]
)
@given(SIZES, SIZES, SIZES, SIZES, SIZES)
def test_the_convolution_and_its_gradients_are_pytorch_s(
    short, bound, samples, rows, columns, inputs, outputs
):
    torch.manual_seed(0)
    x = torch.randn(samples, 16 * inputs, 4 * rows, 4 * columns, requires_grad=True)
    weight = torch.randn(16 * outputs, 16 * inputs, 3, 3, requires_grad=True)
    results = winograd.Convolve.apply(x, weight, short), F.conv2d(x, weight, padding=1)
    grad = torch.randn_like(results[0])
    ours, theirs = ((y, *torch.autograd.grad(y, (x, weight), grad)) for y in results)
    assert max(map(error, ours, theirs)) < bound


@pytest.mark.parametrize(
    "settings", [{}, {"stride": 2}, {"dilation": 2}, {"groups": 2}, {"out_channels": 100}]
)
def test_only_a_plain_convolution_takes_that_path(settings):
    conv = nn.Conv2d(96, **{"out_channels": 96, "kernel_size": 3, "padding": 1} | settings)
    x = torch.randn(32, 96, 8, 8)
    with winograd.FasterConvolutions(exact=True):
        y = conv(x)
    torch.testing.assert_close(y, conv(x), atol=1e-4, rtol=0)
    assert torch.equal(y, conv(x)) == bool(settings)


@needs_avx2
@given(SIZES, SIZES, st.sampled_from([16, 400, 416, 1040]), st.booleans(), st.booleans())
def test_a_product_keeps_its_bits_whatever_the_scale_of_each_row(rows, columns, depth, one, other):
    torch.manual_seed(0)
    scales = 10.0 ** torch.randint(-12, 12, (2, 16 * rows, 1))
    left, right = torch.randn(2, 16 * rows, depth) * scales, torch.randn(2, depth, 16 * columns)
    left, right = (x.mT.contiguous().mT if t else x for x, t in [(left, one), (right, other)])
    assert error(product(left, right) / scales, left @ right / scales) < 4e-4


@needs_avx2
def test_the_largest_sums_do_not_overflow_and_nan_is_kept():
    left = torch.zeros(1, 16, 400)
    left[0, 0], left[0, 1], left[0, 2, 0], left[0, 3, 0] = 1, -1, -1, torch.nan
    right = left.mT.contiguous()
    torch.testing.assert_close(
        product(left, right), left @ right, rtol=1e-3, atol=0, equal_nan=True
    )


@pytest.mark.parametrize("timesteps", [None, 2])
def test_threads_change_no_bit(timesteps, monkeypatch):
    adaptor, earlier = NoiseAdaptor(), torch.get_num_threads()
    x, weight = (torch.randn(64, 48, side, side, requires_grad=True) for side in (8, 3))

    def results(threads):
        torch.manual_seed(0)
        torch.set_num_threads(threads)
        with spiking([adaptor], timesteps):
            y = adaptor(winograd.Convolve.apply(x, weight, int16_matmul.are_faster()) / 20)
        return y, *torch.autograd.grad(y, (x, adaptor.step), y.detach() - 0.5)

    try:
        alone, together = results(1), results(3)
        monkeypatch.setattr(loops, "_parallel", lambda: None)
        without_openmp = results(3)
    finally:
        torch.set_num_threads(earlier)
    torch.testing.assert_close([together, without_openmp], [alone, alone], atol=0, rtol=0)


@needs_avx2
def test_precision_auto_trains_as_float32_does(monkeypatch):
    monkeypatch.setattr(int16_matmul, "are_faster", lambda: True)
    monkeypatch.setattr("na_compiler.torch.training.cluster.Cluster.has_bf16", lambda self: False)
    images = np.random.default_rng(0).standard_normal((256, 48, 4, 4), np.float32)
    data, moved = (images, images.mean((2, 3))[:, :3].argmax(1)), []
    for precision in ("float32", "auto"):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv2d(48, 48, 3, padding=1), nn.Flatten(), nn.Linear(768, 3))
        start = model[0].weight.clone()
        fine_tune(model, data, (48, 4, 4), epochs=3, validation=0, precision=precision)
        moved.append(model[0].weight - start)
    assert 0 < error(*moved) < 5e-3
