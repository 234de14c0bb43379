"""Refinement, the autoencoder, evidence and ABC, on a device."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Independent, Normal, Uniform

import bdl
from tests.devices import standin
from tests.devices.families import assert_on, short_runs

pytestmark = short_runs


def log_joint(z, x):
    """z ~ N(0, I) and x ~ N(z, I), in two dimensions."""
    return -(z.square() + (x - z).square()).sum(-1) / 2 - 2 * math.log(2 * math.pi)


def standard(device):
    return Independent(Normal(torch.zeros(2, device=device), 1, validate_args=False), 1)


def test_the_estimators_find_the_evidence(gpu):
    prior = standard(gpu)
    z = prior.sample((6,))
    x = z + torch.randn_like(z)
    exact = Normal(0, 2**0.5).log_prob(x).sum(1).mean().item()

    def fitted(x):
        return bdl.evidence.fit_proposal(log_joint, x, np.zeros(x.shape))

    estimates = [
        bdl.evidence.importance(log_joint, x, fitted, 200, seed=0),
        bdl.evidence.ais(log_joint, x, prior, 10, chains=64, leapfrog_steps=1, seed=0),
    ]
    for estimate in estimates:
        assert_on(gpu, estimate)
        assert abs(estimate.mean - exact) < 4 * estimate.error < 0.3
    assert estimates[0].minus(estimates[1]).error < 0.3
    assert_on(gpu, bdl.evidence.ais_upper_bound(log_joint, x, z.cpu(), prior, 2, leapfrog_steps=1))


@pytest.mark.parametrize("entropy", ["reverse", "particle", "mc", "gaussian", "fokker_planck"])
def test_an_autoencoder_trains_without_reading_from_the_device(gpu, entropy):
    vae = bdl.models.BernoulliVAE(2, [4], pixels=6).to(gpu)
    refinement = bdl.vi.Refinement(2, 2, entropy).to(gpu)
    vae.initialize(x := vae.sample(5, seed=0)[1], seed=0)
    with standin.watching() as activity:
        refined = refinement(lambda z: vae.log_joint(z, x), vae.guide(x), 3)
        refined.objective.mean().backward()
    assert not activity.reads
    assert_on(gpu, refined, [param.grad for param in vae.parameters()])
    assert_on(gpu, bdl.evidence.published_not_a_bound(vae.log_joint, x, vae.guide, refinement))


def test_a_refinement_takes_its_unread_checks_along(gpu):
    refinement = bdl.vi.Refinement(2, 1).to(gpu)
    refinement(lambda z: log_joint(z, math.nan), standard(gpu))
    with pytest.raises(bdl.DivergenceError, match="not finite at the guide's own draws"):
        refinement.cpu()(lambda z: log_joint(z, 0), standard("cpu"))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bdl.abc.rejection, {"num_simulations": 20_000, "quantile": 0.02}),
        (bdl.abc.smc, {"num_simulations": 4000, "num_particles": 400}),
        (bdl.abc.mcmc, {"num_draws": 10, "warmup": 10, "chains": 200, "thin": 1, "quantile": 0.04}),
    ],
)
def test_abc_finds_a_normal_mean(gpu, method, options):
    prior = Normal(torch.zeros((), device=gpu), 1)
    draws = method(prior, lambda t: t + torch.randn_like(t), np.float64(1), seed=0, **options)
    assert_on(gpu, dict(draws), dict(draws.stats))
    # The posterior is N(1/2, 1/2), and each method has at least 200 effective draws.
    assert abs(draws["theta"].mean() - 0.5) < 4 * (0.5 / 200) ** 0.5
    assert abs(draws["theta"].var() - 0.5) < 4 * 0.5 * (2 / 200) ** 0.5


@pytest.mark.parametrize("on_device", ["prior", "observed"])
def test_abc_takes_a_simulator_in_numpy(gpu, on_device):
    place = {"prior": torch.device("cpu"), "observed": torch.device("cpu"), on_device: gpu}
    draws = bdl.abc.rejection(
        Uniform(torch.zeros(2, device=place["prior"]), 1),
        lambda theta: np.asarray(theta, np.float64),
        torch.full((2,), 0.5, device=place["observed"]),
        lambda data: 2 * data,
        num_simulations=1000,
        seed=0,
        batched=False,
    )
    assert_on(place["prior"], draws["theta"])
    assert (draws["theta"] - 0.5).abs().max() < 0.15
