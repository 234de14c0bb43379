import math

import numpy as np
import pytest
import torch
from scipy import stats

from bdl.diagnostics import mcse
from bdl.models import ShallowNet, ShallowPrior
from bdl.models.shallow._model import regression
from bdl.models.shallow._sweep import Sweep
from experiments.examples.shallow_net import make_data, truth
from tests.mcmc.support import QUICK, assert_posterior, short_runs

pytestmark = short_runs

PRIOR = ShallowPrior(
    beta_mean=0.5, beta_mean_var=0.7, beta_df=8, beta_var=2, gamma_mean=-0.3, gamma_mean_var=0.6,
    gamma_extra_df=4, gamma_var=1.5, noise_df=7, noise_var=0.3,
)  # fmt: skip


def from_prior(count, hidden, random):
    """Written from the paper's statement of the model, sharing nothing with the samplers."""
    precision = stats.wishart(6, np.eye(2) / (6 * 1.5)).rvs(count, random)
    mu_gamma = random.normal(-0.3, 0.6**0.5, (count, 2))
    mu_beta, sigma_beta = random.normal(0.5, 0.7**0.5, count), random.gamma(4, 1 / 8, count) ** -0.5
    root = np.linalg.cholesky(np.linalg.inv(precision))
    values = {
        "gamma": mu_gamma[:, None] + random.normal(size=(count, hidden, 2)) @ root.swapaxes(1, 2),
        "beta": random.normal(mu_beta[:, None], sigma_beta[:, None], (count, hidden)),
        "sigma": random.gamma(3.5, 2 / (7 * 0.3), count) ** -0.5,
        "mu_beta": mu_beta,
        "sigma_beta": sigma_beta,
        "mu_gamma": mu_gamma,
        "gamma_root": np.linalg.cholesky(precision),
    }
    return {name: torch.tensor(value) for name, value in values.items()}


def test_joint_distribution_is_invariant(device):
    """Geweke's test: sweeping, then redrawing the data, must preserve the joint distribution."""
    chains, design = (
        8000,
        torch.tensor([[1.0, -1.5], [1, 0], [1, 0.5], [1, 2]], device=device).double(),
    )

    def simulate(s):
        fit = regression(design, s["beta"], s["gamma"])
        return fit + s["sigma"][:, None] * torch.randn_like(fit)

    def statistics(s, y):
        residual = (y - regression(design, s["beta"], s["gamma"])) / s["sigma"][:, None]
        white = (s["gamma"] - s["mu_gamma"][:, None]) @ s["gamma_root"]
        scales = s["sigma"].log(), s["sigma_beta"].log()
        standard = (s["beta"] - s["mu_beta"][:, None]) / s["sigma_beta"][:, None]
        parts = s["gamma"], s["beta"], s["mu_beta"], s["mu_gamma"], s["gamma_root"], *scales
        table = torch.column_stack(
            [p.reshape(chains, -1) for p in (*parts, residual, white, standard)]
        )
        return torch.cat([table, table.square()], 1)

    state = {
        name: v.to(device) for name, v in from_prior(chains, 2, np.random.default_rng(0)).items()
    }
    sweep = Sweep(design, simulate(state), 2, PRIOR)
    sweep.state, before = state, statistics(state, sweep.y)
    for _ in range(25):
        sweep.y = simulate(sweep.state)
        sweep.step(warming_up=False)
    assert (sweep.state["gamma"] != state["gamma"]).double().mean() > 0.99
    change = statistics(sweep.state, sweep.y) - before
    assert (change.mean(0).abs() <= 4 * change.std(0) / math.sqrt(chains)).all()


def test_gibbs_and_hmc_agree():
    x = np.linspace(10, 30, 10)
    y = 100 + 5 * np.tanh((x - 22) / 4) + 2 * np.sin(3 * x)
    net, results = ShallowNet(1, 2, prior=PRIOR), []
    for draws in (
        net.gibbs(x, y, **QUICK | {"num_draws": 800}),
        net.hmc(x, y, **QUICK | {"max_steps": 16, "num_draws": 300}),
    ):
        scales = draws["sigma"], draws["sigma_beta"], draws["cov_gamma"].det()
        results.append(
            torch.cat([net.predict(draws, [5, 15, 22, 28]), torch.stack(scales, -1).log()], -1)
        )
    std, mean = torch.std_mean(torch.cat(results, 1), (0, 1))
    for power in (1, 2):
        first, second = (((values - mean) / std) ** power for values in results)
        error = mcse(first).hypot(mcse(second))
        assert (error < 0.06).all()
        assert ((first.mean((0, 1)) - second.mean((0, 1))).abs() < 4 * error).all()


def test_fixed_precisions_against_importance_sampling():
    x, y = torch.tensor([-1.0, 0.5, 2.0]).double(), torch.tensor([0.2, 1.0, 0.7]).double()
    net = ShallowNet(1, 1, standardize=False)
    draws = net.hmc(x, y, **QUICK, precisions=(2.0, 0.5, 3.0), max_steps=16)
    beta, bias, slope = (
        torch.randn(3, 10**6, 1).double() / torch.tensor([2, 0.5, 0.5]).sqrt()[:, None, None]
    )
    fit = beta * (bias + slope * x).sigmoid()
    weights = (-1.5 * (y - fit).square().sum(1)).softmax(0)
    assert_posterior(net.predict(draws, x), weights @ fit, weights @ (fit - weights @ fit).square())


def test_unscaled_data_with_the_default_prior():
    x, y = make_data()
    net = ShallowNet(1, 4)
    draws = net.gibbs(x.tolist(), y.numpy(), 500, 500, seed=0)
    fit = net.predict(draws, x)
    assert fit.shape == (4, 500, 80)
    assert ((fit.mean((0, 1)) - truth(x)).abs() < 4 * fit.std((0, 1))).all()
    assert fit.std((0, 1)).mean() < 8 / 2
    assert abs(draws["sigma"].mean() - 8) < 4 * draws["sigma"].std() < 4


def test_units_do_not_matter():
    x, y = torch.randn(20, 2).double(), torch.randn(20).double()
    net = ShallowNet(2, 3)
    plain = net.predict(net.gibbs(x, y, 10, 5, seed=0), x)
    scaled = net.predict(net.gibbs(x * 1e3 + 1e6, y * 1e-3 + 7, 10, 5, seed=0), x * 1e3 + 1e6)
    torch.testing.assert_close((scaled - 7) * 1e3, plain)


def test_bad_input():
    net = ShallowNet(1, 2)
    with pytest.raises(ValueError, match=r"y must have shape \[2\]"):
        net.gibbs([1, 2], [[1], [2]])
    with pytest.raises(ValueError, match="x holds NaN"):
        net.hmc([1, math.nan], [1, 2])
    with pytest.raises(ValueError, match="this network needs"):
        ShallowNet(1, 3).predict(net.gibbs([1, 1], [2, 2], 8, 0), [1])
    with pytest.raises(ValueError, match="noise_var must be positive"):
        ShallowPrior(noise_var=0)
