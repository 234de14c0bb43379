"""Padding rows stay where they are, and the other rows do not notice."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrize, prune

from bdl.optim import SGHMC, SGNHT
from tests.helpers import VARIANTS, all_pairs, flat
from tests.optim.test_resume import through_a_file

TOKENS = torch.arange(6).reshape(2, 3)


def train(model, sampler, steps=5, head=None):
    for _ in range(steps):
        sampler.zero_grad()
        hidden = model(TOKENS.to(next(model.parameters()).device))
        (hidden if head is None else head(hidden)).sin().mean().backward()
        sampler.step()


def attached(model, make=SGHMC, **options):
    sampler = make(model.parameters(), 0.05, num_data=10, prior_std=1.0, **options)
    sampler.attach(model)
    return sampler


@pytest.mark.parametrize(
    ("name", "fused", "dtype"),
    all_pairs(VARIANTS, [True, False], [torch.float32, torch.float64, torch.bfloat16]),
)
def test_the_row_stays_fixed_across_copies(name, fused, dtype, device):
    make = VARIANTS[name]
    model = nn.Embedding.from_pretrained(torch.randn(6, 4), False, 2).to(device, dtype)
    start, sampler = model.weight.detach().clone(), attached(model, make, fused=fused)
    train(model, sampler)
    twin = copy.deepcopy(model)
    resumed = make(twin.parameters(), 1.0, num_data=1)
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    for parts in [(twin, resumed), pickle.loads(pickle.dumps((model, sampler))), (model, sampler)]:
        train(*parts)
        assert (parts[0].weight != start).any(1).tolist() == [True, True, False, True, True, True]
        assert flat(parts[0]).equal(flat(twin))


@given(st.sampled_from([nn.Embedding, nn.EmbeddingBag]), st.integers(-6, 5), st.integers(0, 3))
def test_the_other_rows_move_as_before(layer, padding, attach_at):
    models = [layer(6, 3, padding_idx=padding)]
    models.append(copy.deepcopy(models[0]))
    samplers = [SGHMC(model.parameters(), 0.05, num_data=10, seed=0) for model in models]
    for step in range(6):
        if step == attach_at:
            samplers[0].attach(models[0])
            row = models[0].weight[padding].clone()
        for model, sampler in zip(models, samplers, strict=True):
            sampler.zero_grad()
            model(TOKENS).sin().sum().backward()
            sampler.step()
    assert models[0].weight[padding].equal(row)
    same = (models[0].weight == models[1].weight).all(1)
    assert same.tolist() == [index != padding % 6 for index in range(6)]


@pytest.mark.parametrize("fused", [True, False])
def test_the_thermostat_and_the_temperatures_see_only_free_rows(fused):
    start = torch.stack([torch.full((10_000,), 2.0), torch.zeros(10_000)])
    model = nn.Embedding.from_pretrained(start, False, 0)
    sampler = SGNHT(model.parameters(), 0.5, 0.5, num_data=10, weight_decay=1.0, fused=fused)
    sampler.attach(model)
    model.weight.grad = torch.zeros_like(start)
    for _ in range(200):
        sampler.step()
    (probe,) = sampler.probes()
    configurational = 10 * (probe.weight * probe.gradient).mean()
    assert len(probe.weight) == 10_000
    error = 4 * (2 / 10_000) ** 0.5
    assert [probe.kinetic.item(), configurational.item()] == pytest.approx([1, 1], abs=error)
    assert sampler.state[model.weight]["thermostat"].abs() < error


@pytest.mark.parametrize("as_a_layer", [True, False])
def test_a_row_that_a_tied_head_uses_is_sampled(as_a_layer):
    results = []
    for attach in (True, False):
        torch.manual_seed(0)
        table, head = nn.Embedding(6, 4, padding_idx=0), nn.Linear(4, 6, bias=False)
        head.weight = table.weight
        sampler = SGHMC(table.parameters(), 0.05, num_data=10)
        if attach:
            sampler.attach(nn.Sequential(table, head) if as_a_layer else table)
        train(table, sampler, head=head)
        results.append(flat(table))
    assert torch.equal(*results)


def with_lora(table):
    import peft

    config = peft.LoraConfig(r=2, target_modules=["0"])
    return peft.inject_adapter_in_model(config, nn.Sequential(table))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "wrap",
    [
        with_lora,
        lambda table: nn.Sequential(torch.jit.script(table)),
        lambda table: prune.random_unstructured(table, "weight", 0.2),
        lambda table: parametrize.register_parametrization(table, "weight", nn.Tanh()),
    ],
)
def test_padding_stays_zero_in_derived_tables(wrap):
    model = wrap(nn.Embedding(6, 4, padding_idx=1))
    before = model(TOKENS).detach()
    train(model, attached(model))
    assert (model(TOKENS) != before).any(-1).flatten().tolist() == [i != 1 for i in range(6)]
