"""The spike penalty against the synaptic operations that `eval` counts."""

import numpy as np
import pytest
import torch
from nets import Net, relu, small_model
from torch import nn

import na_compiler as na
from na_compiler.torch import NoiseAdaptor, export, train
from na_compiler.torch.losses.penalty import SpikePenalty


def test_it_is_the_spikes_for_each_synapse_and_step(tmp_path):
    torch.manual_seed(0)
    first, second = NoiseAdaptor(2, 0.3), NoiseAdaptor(2, 0.1)
    layers = [nn.Conv2d(3, 6, 1), first, nn.AvgPool2d(2), nn.Conv2d(6, 8, 2, 2), second]
    model, x = (
        nn.Sequential(*layers, nn.Flatten(), nn.Linear(32, 4)).eval(),
        torch.randn(32, 3, 8, 8),
    )
    with SpikePenalty(model, [first, second], [x[:2]]).watching() as terms:
        model(x)
    export(model, x, tmp_path / "a.onnx")
    result = na.evaluate(na.compile(tmp_path / "a.onnx", 2, correction="exact"), (x, np.zeros(32)))
    assert 2 * sum(terms).item() == pytest.approx(result["cost"]["2"]["spikes_per_synapse"], 1e-3)


@pytest.mark.parametrize("options", [{}, {"timesteps": 2}])
def test_it_leaves_fewer_synaptic_operations(options):
    model, feeds = small_model(relu), Net().feeds(256)
    counts = []
    for weight in (0, 10):
        qat = train(
            model, feeds, epochs=3, batch_size=16, spike_penalty=weight, threads=1, **options
        )
        counts.append(
            na.evaluate(na.compile(qat, 2), feeds, ann=model)["cost"]["2"]["synaptic_operations"]
        )
    assert counts[1] < 0.8 * counts[0]
