"""What every sampler owes to code that expects a torch optimizer."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.optim import lr_scheduler

import bdl
from bdl.optim import SGHMC, SGLD, SGNHT, SGRHMC, SGRLD
from tests.helpers import (
    all_pairs,
    every_sampler,
    every_variant,
    flat,
    small_loss,
    small_net,
    train,
)

SCHEDULERS = {
    "none": lambda optimizer: None,
    "step": functools.partial(lr_scheduler.StepLR, step_size=7),
    "cosine_through_zero": functools.partial(lr_scheduler.CosineAnnealingLR, T_max=15),
    "warmup_from_zero": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda t: t / 30),
    "one_cycle": functools.partial(lr_scheduler.OneCycleLR, max_lr=0.2, total_steps=40),
    "cyclic": functools.partial(lr_scheduler.CyclicLR, base_lr=0.01, max_lr=0.1, step_size_up=5),
}


@pytest.mark.parametrize(
    ("kind", "schedule", "fused"),
    all_pairs(["sgld", "baoab", "euler", "sgnht"], SCHEDULERS, [True, False]),
)
def test_zero_temperature_is_sgd(kind, schedule, fused, device):
    model, reference = small_net(torch.float64, device), small_net(torch.float64, device)
    options = {"num_data": 10, "temperature": 0, "weight_decay": 0.01, "fused": fused}
    scheduler = SCHEDULERS[schedule]
    if kind == "sgld":
        sampler = SGLD(model.parameters(), 0.1, **options)
        if schedule in ("one_cycle", "cyclic"):
            scheduler = functools.partial(scheduler, cycle_momentum=False)
    elif kind == "sgnht":
        sampler = SGNHT(model.parameters(), 0.1, **options)
    else:
        sampler = SGHMC(model.parameters(), 0.1, integrator=kind, **options)
    sgd = torch.optim.SGD(reference.parameters(), 0.1, 0.9 * (kind != "sgld"), weight_decay=0.01)
    expected = train(reference, sgd, 30, scheduler(sgd))
    torch.testing.assert_close(
        train(model, sampler, 30, scheduler(sampler)), expected, rtol=0, atol=1e-13
    )


@given(st.lists(st.tuples(st.floats(0, 0.2), st.floats(0.01, 0.99)), min_size=1, max_size=8))
def test_zero_temperature_is_sgd_under_any_schedule(settings):
    models = small_net(torch.float64), small_net(torch.float64)
    optimizers = (
        SGHMC(models[0].parameters(), 0.1, num_data=1, temperature=0),
        torch.optim.SGD(models[1].parameters(), 0.1, 0.9),
    )
    for lr, momentum in settings:
        for model, optimizer in zip(models, optimizers, strict=True):
            optimizer.param_groups[0].update(lr=lr, momentum=momentum)
            train(model, optimizer, 1)
    torch.testing.assert_close(flat(models[0]), flat(models[1]), rtol=0, atol=1e-13)


@every_variant
def test_zero_lr_is_harmless(make):
    model = small_net()
    sampler = make(model.parameters(), 0.01, num_data=100)
    before = train(model, sampler, 3)
    sampler.param_groups[0]["lr"] = 0.0
    assert train(model, sampler, 3).equal(before)
    sampler.param_groups[0]["lr"] = 0.01
    assert 0 < (train(model, sampler, 1) - before).abs().max() < 0.1
    assert sampler.num_steps == 7


@every_variant
def test_closure_runs_first_and_its_loss_is_returned(make):
    model, reference = small_net(), small_net()
    sampler = make(model.parameters(), 0.01, num_data=10, seed=3)

    def closure():
        loss = small_loss(model)
        loss.backward()
        return loss

    with torch.no_grad():
        assert sampler.step(closure) == small_loss(reference)
    expected = train(reference, make(reference.parameters(), 0.01, num_data=10, seed=3), 1)
    assert flat(model).equal(expected)


@every_variant
def test_frozen_unused_and_empty_parameters_are_skipped(make, device):
    model = small_net(device=device)
    unused = torch.ones(3, device=device, requires_grad=True)
    empty = torch.ones(0, device=device, requires_grad=True)
    sampler = make([*model.parameters(), unused, empty], 0.01, num_data=10)
    small_loss(model).backward()
    empty.grad = torch.ones_like(empty)
    frozen = model[0].weight.requires_grad_(False)  # its stale gradient must not move it
    before, bias = frozen.clone(), model[0].bias.clone()
    sampler.step()
    assert frozen.equal(before)
    assert (unused == 1).all()
    assert (model[0].bias != bias).all()


@every_sampler
def test_groups_have_their_own_options(make):
    hot, cold, late = (torch.zeros(20_000, requires_grad=True) for _ in range(3))
    groups = [{"params": [hot], "temperature": 9.0}, {"params": [cold], "temperature": 0.0}]
    sampler = make(groups, 0.01, num_data=10, seed=0)
    sampler.add_param_group({"params": [late], "num_data": 40})
    for param in (hot, cold, late):
        param.grad = torch.zeros_like(param)
    sampler.step()
    assert not cold.any()
    assert (hot.std() / late.std()).item() == pytest.approx(6, rel=4 / 20_000**0.5)


@pytest.mark.filterwarnings("ignore:Group 1 has weight_decay=0")
def test_a_groups_prior_replaces_the_default():
    a, b, c = (torch.ones(1, requires_grad=True) for _ in range(3))
    groups = [{"params": a}, {"params": b, "weight_decay": 0.0}, {"params": c, "prior_std": 1.0}]
    sampler = SGLD(groups, 1.0, num_data=8, temperature=0, prior_std=0.5)
    a.grad, b.grad, c.grad = torch.zeros(3, 1)
    sampler.step()
    assert [a.item(), b.item(), c.item()] == [0.5, 1.0, 0.875]


@every_variant
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("layout", ["channels_last", "transposed", "strided"])
def test_memory_layout_does_not_change_the_drift(make, layout, fused, device):
    start, grad = torch.randn(2, 4, 3, 5, 6, device=device)
    odd = {
        "channels_last": start.contiguous(memory_format=torch.channels_last),
        "transposed": start.transpose(0, 3).contiguous().transpose(0, 3),
        "strided": torch.stack([start, start], -1)[..., 0],
    }[layout].requires_grad_()
    plain, strides = start.clone().requires_grad_(), odd.stride()
    for param in (plain, odd):
        sampler = make([param], 0.1, num_data=1, temperature=0, weight_decay=0.1, fused=fused)
        for _ in range(6):
            param.grad = grad.clone()
            sampler.step()
    torch.testing.assert_close(odd, plain)
    assert odd.stride() == strides


@every_variant
def test_model_may_change_dtype_and_layout_mid_run(make):
    results = []
    for convert in (False, True):
        torch.manual_seed(0)
        model = nn.Conv2d(3, 4, 2)
        sampler = make(model.parameters(), 0.05, num_data=1, temperature=0)
        for step in range(6):
            if convert and step == 3:
                model.to(torch.float64, memory_format=torch.channels_last)
            for param in model.parameters():
                param.grad = param.detach().sin()
            sampler.step()
        results.append(flat(model).float())
    torch.testing.assert_close(*results)


def test_overwritten_half_weights_are_respected():
    theta = torch.full((100,), 0.3, dtype=torch.bfloat16, requires_grad=True)
    sampler = SGLD([theta], 1e-6, num_data=1)
    theta.grad = torch.ones_like(theta)
    sampler.step()
    theta.detach().fill_(5)
    sampler.step()
    assert (theta == 5).all()


@every_sampler
def test_seeds(make):
    def run(seed):
        model = small_net()
        return train(model, make(model.parameters(), 0.01, num_data=10, seed=seed), 3)

    before = torch.get_rng_state()
    assert run(1).equal(run(1))
    assert (run(1) != run(2)).all()
    assert torch.get_rng_state().equal(before)
    first, second = run(None), run(None)
    torch.set_rng_state(before)
    assert run(None).equal(first)
    assert (first != second).all()


@every_sampler
def test_autograd_notices_the_update(make):
    theta = torch.ones(3, requires_grad=True)
    stale = theta.square().sum()
    theta.grad = torch.ones(3)
    make([theta], 0.1, num_data=1).step()
    assert (theta.grad == 1).all()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize(
    ("make", "buffers"), [(SGLD, 0), (SGHMC, 1), (SGNHT, 1), (SGRLD, 1), (SGRHMC, 2)]
)
def test_buffers_per_weight(make, buffers):
    model = small_net()
    sampler = make(model.parameters(), 0.01, num_data=10)
    train(model, sampler, 2)
    stored = [v for state in sampler.state.values() for v in state.values() if torch.is_tensor(v)]
    assert sum(v.numel() for v in stored if v.ndim) == buffers * len(flat(model))


def test_learned_metric_is_bounded_and_freezes():
    theta = torch.zeros(100, requires_grad=True)
    sampler = SGRLD([theta], 1e-3, num_data=100, adapt_steps=5)
    for step in range(10):
        theta.grad = torch.randn(100) * (torch.arange(100) >= 50) * 10**step
        sampler.step()
        if step == 4:
            frozen = sampler.state[theta]["metric_buffer"].clone()
    assert sampler.state[theta]["metric_buffer"].equal(frozen)
    torch.testing.assert_close(frozen[:50], torch.full((50,), 10.0))


@pytest.mark.parametrize("make", [SGRLD, SGRHMC])
def test_a_frozen_metric_acts_like_the_same_metric_given(make):
    metric, results = torch.linspace(0.1, 10, 50, dtype=torch.float64), []
    for options in ({"adapt_steps": 0}, {"metric": lambda theta: metric}):
        theta = torch.ones_like(metric, requires_grad=True)
        sampler = make([theta], 0.0, num_data=10, seed=0, **options)
        for _ in range(10):
            theta.grad = theta.detach().sin()
            sampler.step()
            sampler.param_groups[0]["lr"] = 0.05
            if "adapt_steps" in options:
                sampler.state[theta]["metric_buffer"] = metric
        results.append(theta)
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("riemannian", "flat_one"), [(SGRLD, SGLD), (SGRHMC, SGHMC)])
@pytest.mark.parametrize("options", [{"metric": torch.ones_like}, {"adapt_steps": 0}])
def test_unit_metric_gives_the_plain_sampler(riemannian, flat_one, options):
    results = []
    for make in (functools.partial(riemannian, **options), flat_one):
        model = small_net(torch.float64)
        results.append(train(model, make(model.parameters(), 0.05, num_data=10, seed=0), 10))
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)


@every_sampler
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_data": None}, r"num_data is required.*len\(train_set\)"),
        ({"num_data": 0}, "num_data must be positive"),
        ({"num_data": float("inf")}, "num_data must be finite"),
        ({"lr": -0.1}, "lr must be zero or positive"),
        ({"lr": float("nan")}, "lr must be finite"),
        ({"lr": "0.1"}, "lr must be a number"),
        ({"temperature": -1}, "temperature must be zero or positive"),
        ({"prior_std": 0}, "prior_std must be positive"),
        ({"prior_std": 1, "weight_decay": 0.1}, "not both"),
        ({"seed": 0.5}, "seed must be a whole number"),
    ],
)
def test_bad_options(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(small_net().parameters(), **{"lr": 0.1, "num_data": 1} | options)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (SGHMC, {"momentum": 1.0}, "momentum must be at least 0 and below 1"),
        (SGHMC, {"integrator": "leapfrog"}, "'baoab', 'euler'"),
        (SGRLD, {"adapt_steps": -1}, "adapt_steps must be at least 0"),
        (SGRLD, {"metric": 2.0}, "metric must be a function"),
        (SGRLD, {"metric": torch.sum}, "its argument's shape"),
        (SGRHMC, {"metric": torch.sin}, "metric must be positive"),
    ],
)
def test_bad_own_options(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(small_net().parameters(), 0.1, num_data=1, **options)


def test_numpy_numbers_become_plain_ones():
    sampler = SGLD(small_net().parameters(), np.float32(0.5), num_data=np.int64(3), seed=np.int8(1))
    assert {type(sampler.param_groups[0][key]) for key in ("lr", "num_data", "seed")} == {
        float,
        int,
    }


@every_sampler
def test_sparse_complex_and_negative_steps_change_nothing(make):
    with pytest.raises(ValueError, match=r"complex64.*view_as_real"):
        make([torch.ones(2, dtype=torch.complex64, requires_grad=True)], 0.1, num_data=1)
    model = nn.ModuleDict({"dense": nn.Linear(2, 1), "table": nn.Embedding(5, 2, sparse=True)})
    sampler = make(model.named_parameters(), 0.1, num_data=1)
    model["dense"](model["table"](torch.tensor([1]))).backward()
    before = flat(model)
    with pytest.raises(ValueError, match=r"'table.weight' has a sparse gradient.*sparse=False"):
        sampler.step()
    sampler.param_groups[0]["lr"] = -0.1
    with pytest.raises(ValueError, match="lr must be zero or positive"):
        sampler.step()
    assert flat(model).equal(before)
    assert sampler.num_steps == 0


@every_sampler
@pytest.mark.parametrize("fused", [True, False])
def test_divergence_names_the_tensor_and_the_step(make, fused):
    calm, wild = torch.ones(3, requires_grad=True), torch.ones(40_000, requires_grad=True)
    sampler = make([calm, wild], 0.1, num_data=1, fused=fused)
    calm.grad, wild.grad = torch.ones(3), torch.ones(40_000)
    for _ in range(6):
        sampler.step()
    wild.grad[-1] = float("inf")
    message = r"at step 7: parameter 1 of group 0 \(shape \[40000\]\).*smaller lr"
    with pytest.raises(bdl.DivergenceError, match=message):
        sampler.step()
    with pytest.raises(bdl.DivergenceError, match="by step 7: parameter 1"):
        sampler.check_finite()
