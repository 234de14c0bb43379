"""Full batches against closed forms, quadrature and HMC."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import bdl
from bdl._inference import microcanonical, microcanonical_cpu
from bdl.diagnostics import ess
from bdl.likelihoods import Gaussian
from tests.sampling.support import network, quick, weights


def assert_agrees(ensemble, draws, mean, std, reference_size=1e9):
    """Within four Monte Carlo errors, at a sample size that would show a factor of √2."""
    by_chain = draws.reshape(ensemble.settings.chains, -1, draws.shape[-1])
    size = torch.minimum(ess(by_chain), ess((by_chain - draws.mean(0)).square(), method="mean"))
    assert size.min() > 250
    assert ensemble.verdict.problems.keys() <= {"mixing"}
    error = (1 / size + 1 / reference_size).sqrt()
    assert (((draws.mean(0) - mean) / std).abs() < 4 * error).all()
    assert ((draws.std(0) / std - 1).abs() < 4 * error / 2**0.5 + 0.02).all()


def linear_posterior(x, y, noise, prior_std, prior_mean=0.0):
    design = torch.cat([x, torch.ones_like(x[:, :1])], 1).double().cpu()
    precision = design.T @ design / noise**2 + torch.eye(design.shape[1]) / prior_std**2
    covariance = torch.linalg.inv(precision)
    pull = design.T @ y.double().cpu() / noise**2 + prior_mean / prior_std**2
    return covariance @ pull, covariance.diag().sqrt()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_badly_scaled_linear_regression_at_the_defaults(device):
    scales, x = torch.logspace(-3, 3, 5), torch.randn(200, 5)
    x[:, 1] = x[:, 0] + 0.02 * x[:, 1]
    x = (x + 3) * scales
    y = x @ (torch.randn(5) / scales) + 0.1 * torch.randn(200)
    ensemble = bdl.sample(nn.Linear(5, 1).to(device), (x, y), Gaussian(0.1), prior_std=100, seed=0)
    mean, std = linear_posterior(x, y, 0.1, 100)
    draws = weights(ensemble)
    assert ensemble.verdict
    assert ((draws.mean(0) - mean) / std).abs().max() < 0.1
    assert (draws.std(0) / std - 1).abs().max() < 0.1
    assert_agrees(ensemble, draws, mean, std)


def test_the_temperature_and_the_priors_centre_are_obeyed():
    x, y, model = torch.randn(8, 2), torch.randn(8), nn.Linear(2, 1)
    centre = torch.tensor([2.0, -1.0, 3.0])
    model.load_state_dict({"weight": centre[None, :2], "bias": centre[2:]})
    options = {"prior_std": 0.5, "prior_mean": "initial", "temperature": 0.25}
    ensemble = quick(model, (x, y), Gaussian(1.0), epochs=800, chains=8, **options)
    mean, std = linear_posterior(x, y, 1.0, 0.5, centre)
    assert_agrees(ensemble, weights(ensemble), mean, std * 0.5)
    assert options.items() <= dict(ensemble.settings).items()
    assert "colder than the posterior" in str(ensemble.settings)
    assert "colder than the posterior" in str(ensemble.verdict)


def moments(grid, log_density):
    mass = log_density.softmax(0)
    mean = mass @ grid
    return mean, (mass @ (grid - mean).square()).sqrt()


def test_a_badly_scaled_logistic_regression():
    x = 500 + 100 * torch.randn(60, 1)
    y = torch.bernoulli(((x[:, 0] - 500) / 50).sigmoid())
    ensemble = quick(nn.Linear(1, 1), (x, y), "bernoulli", prior_std=10, epochs=800, chains=16)
    grid = torch.cartesian_prod(torch.linspace(0, 0.08, 400), torch.linspace(-40, 0, 400)).double()
    logits = grid[:, :1] * x.T + grid[:, 1:]
    log_density = (y * logits - nn.functional.softplus(logits)).sum(1) - grid.square().sum(1) / 200
    assert_agrees(ensemble, weights(ensemble), *moments(grid, log_density))


def test_a_learned_prior_and_a_single_weight():
    """Summed over its Gamma(0.5, 0.005) precision, one weight's prior is Cauchy with scale 0.1."""
    x = torch.ones(4, 1)
    y = torch.tensor([0.1, 0.2, 0.4, 0.5])
    ensemble = quick(nn.Linear(1, 1, bias=False), (x, y), Gaussian(0.3), epochs=1200, chains=20)
    grid = torch.linspace(-2, 2, 4001, dtype=torch.float64)[:, None]
    log_density = -(grid - y).square().sum(1) / 0.18 - (grid[:, 0] / 0.1).square().log1p()
    assert_agrees(ensemble, weights(ensemble), *moments(grid, log_density))
    assert list(ensemble.settings.prior_std) == ["weight"]


def test_a_sampled_noise_level_gives_students_t():
    x, y = torch.randn(14, 1), 5 * torch.randn(14)
    ensemble = quick(nn.Linear(1, 1), (x, y), prior_std=1e3, epochs=1200, chains=16)
    mean, std = linear_posterior(x, y, 1.0, 1e3)
    residual = y - x[:, 0] * mean[0] - mean[1]
    assert_agrees(ensemble, weights(ensemble), mean, std * (residual.square().sum() / 10).sqrt())


def test_a_networks_predictions_agree_with_hmc_in_a_gap():
    x = torch.cat([torch.linspace(-1.7, -0.9, 8), torch.linspace(0.9, 1.7, 8)])[:, None]
    y, places = (2 * x[:, 0]).sin() + 0.2 * torch.randn(16), torch.linspace(-2, 2, 7)[:, None]

    def predict(w, inputs):
        hidden = (inputs * w[..., None, :8] + w[..., None, 8:16]).tanh()
        return (hidden * w[..., None, 16:24]).sum(-1) + w[..., 24:]

    def log_prob(values):
        return (
            -((predict(values["w"], x) - y) / 0.2).square().sum() / 2
            - values["w"].square().sum() / 2
        )

    target = bdl.Target(log_prob, {"w": torch.zeros(25)})
    reference = predict(bdl.mcmc.hmc(target, 60, 60, 32, seed=0, mass="diagonal")["w"], places)
    ensemble = quick(network(1, 1, 8), (x, y), Gaussian(0.2), prior_std=1, epochs=8000, chains=8)
    draws, pooled = ensemble.predict(places)[..., 0], reference.flatten(0, 1)
    assert_agrees(ensemble, draws, pooled.mean(0), pooled.std(0), ess(reference) / 2)
    assert draws.std(0)[3] > 3 * draws.std(0)[1]


@given(
    chains=st.integers(1, 4),
    size=st.integers(2, 40),
    step=st.sampled_from([0.01, 0.5, 30.0]),
    seed=st.integers(0, 99),
)
def test_the_compiled_step_is_the_plain_one(chains, size, step, seed):
    def density(x):
        return -x.cosh().sum(1), -x.sinh()

    torch.manual_seed(seed)
    position = torch.randn(chains, size, dtype=torch.float64)
    state, scale = microcanonical.start(density, position), torch.rand_like(position) + 0.5
    steps, results = torch.full_like(position[:, 0], step), []
    for advance in (microcanonical.advance, microcanonical_cpu.advance):
        torch.manual_seed(seed)
        results.append(advance(density, state, steps, scale, 3 * steps, 1.0))
    torch.testing.assert_close(*results)
