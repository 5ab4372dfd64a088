"""SGD and Muon, against the singular value decomposition and PyTorch's own."""

import copy

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from na_compiler.recipe import Recipe
from na_compiler.torch.training.optimizers import optimizer_for, orthogonalised


@given(st.integers(1, 12), st.integers(1, 12), st.sampled_from([1e-6, 1, 1e6]))
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(rows, columns, scale):
    torch.manual_seed(0)
    u, values, v = torch.linalg.svd(torch.randn(rows, columns), full_matrices=False)
    values = torch.linspace(1, 0.05, len(values))
    core = u.T @ orthogonalised(u * values @ v * scale) @ v.T
    torch.testing.assert_close(core, core.diag().diag(), atol=1e-3, rtol=0)
    assert 0.65 < core.diag().min() <= core.diag().max() < 1.25


def stepped(model, optimizer, steps=3):
    torch.manual_seed(1)
    for _ in range(steps):
        for p in model.parameters():
            p.grad = torch.randn(p.shape)
        optimizer.step()
    return model


def test_muon_turns_filters_as_pytorchs_muon_does_and_keeps_their_norm():
    torch.manual_seed(0)
    conv = nn.Conv2d(3, 8, 3, bias=False).to(memory_format=torch.channels_last)
    flat = nn.Linear(27, 8, bias=False)
    before = conv.weight.detach().flatten(1).clone()
    flat.weight.data.copy_(before)
    stepped(conv, optimizer_for(conv, Recipe(optimizer="muon", lr=1e-3)))
    stepped(flat, torch.optim.Muon(flat.parameters(), 1e-3, weight_decay=0, momentum=0.9))
    ours, theirs = ((m.weight.flatten(1) - before).flatten() for m in (conv, flat))
    assert torch.cosine_similarity(ours, theirs, 0) > 0.98
    torch.testing.assert_close(conv.weight.norm(), before.norm())


def test_muon_leaves_dense_layers_and_filters_of_zeros_to_sgd():
    model = nn.ModuleList([nn.Conv2d(3, 4, 3), nn.Linear(4, 2)])
    nn.init.zeros_(model[0].weight)
    results = [
        stepped(
            counterpart := copy.deepcopy(model), optimizer_for(counterpart, Recipe(optimizer=name))
        )
        for name in ("sgd", "muon")
    ]
    torch.testing.assert_close(results[0].state_dict(), results[1].state_dict())
    assert results[1][0].weight.any()
