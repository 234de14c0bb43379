import math

import pytest
import torch

import bdl
from bdl.optim import SGHMC, SGLD, CyclicalLR, PolynomialDecayLR
from tests.helpers import small_net, train


def trace(sampler, scheduler, model, steps):
    seen = []
    for _ in range(steps):
        group = sampler.param_groups[0]
        seen.append((group["lr"], group.get("temperature")))
        train(model, sampler, 1, scheduler)
    return map(list, zip(*seen, strict=True))


@pytest.mark.parametrize("sampling", [True, False])
def test_polynomial_decay(sampling):
    model = small_net()
    params = model.parameters()
    optimizer = SGLD(params, 0.1, num_data=100) if sampling else torch.optim.SGD(params, 0.1)
    lrs, _ = trace(optimizer, PolynomialDecayLR(optimizer, gamma=0.6, delay=4), model, 9)
    assert lrs == pytest.approx([0.1 * 4**0.6 * (4 + t) ** -0.6 for t in range(9)])


def test_cycles_explore_cold_and_sample_at_their_end():
    model = small_net()
    sampler = SGHMC(model.parameters(), 0.1, num_data=100, temperature=0.5)
    ensemble = bdl.Ensemble(model)
    ensemble.follow(sampler)
    lrs, temperatures = trace(sampler, CyclicalLR(sampler, 10, explore=0.7), model, 30)
    assert lrs == pytest.approx([0.05 * (1 + math.cos(math.pi * t / 10)) for t in range(10)] * 3)
    assert temperatures == ([0.0] * 7 + [0.5] * 3) * 3
    assert ensemble.steps == [8, 9, 10, 18, 19, 20, 28, 29, 30]


def test_schedules_follow_the_samplers_own_count():
    model = small_net()
    sampler = SGLD(model.parameters(), 0.1, num_data=100)
    scheduler = CyclicalLR(sampler, 4)
    train(model, sampler, 2, scheduler)
    scheduler.step()  # as after a step that a GradScaler skipped
    assert sampler.param_groups[0]["lr"] == pytest.approx(0.05)


@pytest.mark.parametrize("stop", [3, 8, 10])
@pytest.mark.parametrize("scheduler_first", [True, False])
def test_cycles_resume(stop, scheduler_first):
    def build(model):
        sampler = SGHMC(model.parameters(), 0.1, num_data=100, temperature=0.5, seed=0)
        return sampler, CyclicalLR(sampler, 10, explore=0.7)

    reference, model = small_net(), small_net()
    sampler, scheduler = build(reference)
    expected = train(reference, sampler, 25, scheduler)
    sampler, scheduler = build(model)
    train(model, sampler, stop, scheduler)
    new_sampler, new_scheduler = build(model)
    pairs = [(new_sampler, sampler), (new_scheduler, scheduler)]
    for new, old in reversed(pairs) if scheduler_first else pairs:
        new.load_state_dict(old.state_dict())
    assert train(model, new_sampler, 25 - stop, new_scheduler).equal(expected)


def test_a_cycle_stepped_once_an_epoch_warns(recwarn):
    model = small_net()
    sampler = SGLD(model.parameters(), 0.1, num_data=100)
    scheduler = CyclicalLR(sampler, 10)
    train(model, sampler, 5)  # as if a checkpoint were loaded
    train(model, sampler, 5, scheduler)
    assert not recwarn
    train(model, sampler, 5)
    with pytest.warns(UserWarning, match="once in 5 sampler steps"):
        scheduler.step()


def test_bad_arguments():
    sampler = SGLD(small_net().parameters(), 0.1, num_data=1)
    with pytest.raises(ValueError, match="cycle_steps must be at least 1"):
        CyclicalLR(sampler, 0)
    with pytest.raises(ValueError, match="explore must be at least 0 and below 1"):
        CyclicalLR(sampler, 10, explore=1)
    with pytest.raises(ValueError, match="delay must be positive"):
        PolynomialDecayLR(sampler, delay=0)
