"""Every sampler against closed forms. Each element of the parameter is a chain of its own."""

import math

import pytest
import torch
from scipy import special

from bdl.optim import SGHMC, SGLD, SGNHT, SGRHMC, SGRLD
from tests.helpers import SAMPLERS, assert_moments, every_sampler, run_chains, wavy_metric

CHAINS = 8192


def chains(start=0.0, **options):
    return torch.full((CHAINS,), start, requires_grad=True, **options)


def build(make, theta, step, **options):
    """A sampler whose slow relaxation rate is `step` times the curvature, whatever its momentum."""
    sampler = make([theta], lr=step, seed=1, **options)
    group = sampler.param_groups[0]
    group["lr"] *= 1 - group.get("momentum", 0)
    return sampler


@every_sampler
@pytest.mark.parametrize(("num_data", "temperature"), [(60_000, 1.0), (50, 0.1), (1, 4.0)])
def test_normal_mean_with_prior(make, num_data, temperature, device):
    # Unit-variance data with mean 2, and a prior worth half as much as the data.
    prior_precision = num_data / 2
    precision = num_data + prior_precision
    mean, variance = 2 * num_data / precision, temperature / precision
    theta = chains(mean + 2 * variance**0.5, device=device)
    options = {"temperature": temperature, "prior_std": prior_precision**-0.5}
    sampler = build(make, theta, 0.02 / 1.5, num_data=num_data, **options)
    assert_moments(run_chains(sampler, theta, lambda x: x - 2, 700, 400), mean, variance)


@every_sampler
def test_generic_path(make):
    theta = chains()
    sampler = build(make, theta, 0.02, num_data=10, temperature=0.5, fused=False)
    assert_moments(run_chains(sampler, theta, lambda x: x - 0.3, 600, 300), 0.3, 0.05)


@every_sampler
def test_minibatches(make):
    data = torch.randn(20, CHAINS) + 1
    theta = chains()
    sampler = build(make, theta, 0.012, num_data=20, prior_std=1.0)
    moments = run_chains(
        sampler, theta, lambda x: x - data[torch.randperm(20)[:10]].mean(0), 900, 600
    )
    assert_moments(moments, data.sum(0).double() / 21, 1 / 21)


@every_sampler
def test_skewed_target(make):
    # The log rate of 8 Poisson counts that sum to 6, under a flat prior, is log-gamma.
    temperature = 2.0
    shape, rate = 6 / temperature, 8 / temperature
    theta = chains()
    sampler = build(make, theta, 0.02, num_data=8, temperature=temperature)
    moments = run_chains(sampler, theta, lambda x: x.exp() - 0.75, 1200, 500)
    mean, variance = special.digamma(shape) - math.log(rate), special.polygamma(1, shape)
    assert_moments(moments, float(mean), float(variance))


@pytest.mark.parametrize(
    ("make", "options"),
    [(SGRLD, {}), (SGRHMC, {"momentum": 0.9}), (SGRHMC, {"momentum": 0.3})],
)
def test_position_dependent_metric(make, options):
    # Without Γ the mean would be off by a third of a standard deviation.
    theta, num_data, temperature = chains(), 8, 4.0
    options = options | {"num_data": num_data, "temperature": temperature, "metric": wavy_metric}
    sampler = build(make, theta, 0.015, **options)
    moments = run_chains(sampler, theta, torch.clone, 1000, 500)
    assert_moments(moments, 0.0, temperature / num_data)


@pytest.mark.parametrize("make", [SGRLD, SGRHMC])
def test_learned_metric_on_unequal_scales(make):
    curvature = torch.tensor([1.0, 4.0]).repeat(CHAINS // 2)
    theta = chains()
    sampler = build(make, theta, 0.008, num_data=5, adapt_steps=300)
    first, second = run_chains(sampler, theta, lambda x: curvature * x, 1500, 600)
    metric = sampler.state[theta]["metric_buffer"]
    assert metric[::2].mean() > 1.5 * metric[1::2].mean()
    assert_moments((first[::2], second[::2]), 0.0, 1 / 5)
    assert_moments((first[1::2], second[1::2]), 0.0, 1 / 20)


@pytest.mark.parametrize("momentum", [0.0, 0.5, 0.9])
def test_baoab_is_exact_near_the_stability_limit(momentum):
    theta = chains()
    sampler = SGHMC([theta], 0.95 * 2 * (1 + momentum), momentum, num_data=10, seed=1)
    assert_moments(run_chains(sampler, theta, torch.clone, 500, 200), 0.0, 0.1, bias=0)


@pytest.mark.parametrize(
    ("make", "options", "momentum"), [(SGLD, {}, 0.0), (SGHMC, {"integrator": "euler"}, 0.9)]
)
def test_euler_steps_have_their_known_bias(make, options, momentum):
    theta = chains()
    sampler = make([theta], 1.0, num_data=10, seed=1, **options)
    variance = 0.1 / (1 - 1 / (2 + 2 * momentum))
    assert_moments(run_chains(sampler, theta, torch.clone, 500, 200), 0.0, variance, bias=0)


def test_thermostat_absorbs_gradient_noise():
    def variance_with(make):
        theta = chains()
        sampler = make([theta], 0.02, num_data=1, seed=1)
        return run_chains(sampler, theta, lambda x: x + 3 * torch.randn_like(x), 500, 1500)

    assert variance_with(SGHMC)[1].mean() > 1.7
    assert_moments(variance_with(SGNHT), 0.0, 1.0)


def test_thermostat_on_single_numbers():
    thetas = [torch.zeros((), requires_grad=True) for _ in range(60)]
    sampler = SGNHT(thetas, 0.3, 0.5, num_data=1, seed=1)
    draws = []
    for _ in range(3000):
        draws.append(torch.stack(thetas).detach())
        for theta, grad in zip(thetas, draws[-1], strict=True):
            theta.grad = grad
        sampler.step()
    values = torch.stack(draws[200:]).double()
    assert_moments((values.mean(0), values.square().mean(0)), 0.0, 1.0)


@pytest.mark.parametrize(
    ("name", "dtype"),
    # bfloat16 is the coarser, and both are widened by the same code whatever the sampler.
    [*((name, torch.bfloat16) for name in SAMPLERS), ("sgnht", torch.float16)],
    ids=str,
)
def test_half_precision_weights_keep_their_temperature(name, dtype, device):
    # A step's drift, about 0.001 here, is below the spacing of bfloat16 at 1.5 (0.008).
    theta = chains(1.5, dtype=dtype, device=device)
    with pytest.warns(UserWarning, match="half-precision samples are rounded"):
        sampler = build(SAMPLERS[name], theta, 0.02, num_data=400)
    assert_moments(run_chains(sampler, theta, lambda x: x - 1.5, 600, 300), 1.5, 1 / 400)


@pytest.mark.parametrize("name", ["sghmc", "sghmc_euler", "sgnht", "sgrhmc"])
def test_warm_restarts_do_not_heat_the_chain(name):
    theta = chains()
    sampler = SAMPLERS[name]([theta], 0.05, num_data=1, seed=1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(sampler, 53)
    sampler.register_step_post_hook(lambda *_: schedule.step())
    assert_moments(run_chains(sampler, theta, torch.clone, 600, 300), 0.0, 1.0)
