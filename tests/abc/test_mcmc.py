import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import bdl
from bdl import abc
from bdl.abc import _chains
from experiments.examples.moving_average import problem
from tests.abc.support import OBSERVED, PRIOR, mean, simulate
from tests.mcmc.support import assert_posterior, short_runs

must_pass = pytest.mark.filterwarnings("error::bdl.ConvergenceWarning")
# About one step in sixty moves, so 20 steps between the draws are too few.
SLOW = {"epsilon": 0.02, "num_draws": 200, "chains": 4, "warmup": 200, "seed": 0}


def moments(grid, weights):
    centre = np.average(grid, weights=weights)
    return centre, np.average((grid - centre) ** 2, weights=weights)


@must_pass
def test_the_defaults_pass_the_check_on_the_moving_average():
    draws = abc.mcmc(*problem(100), seed=0)
    assert draws["theta"].shape == (16, 1000, 2)
    assert bdl.diagnostics.r_hat(draws["theta"]).max() <= 1.01


@must_pass
@pytest.mark.parametrize("prior_share", [_chains._PRIOR_SHARE, 0.8])
def test_the_defaults_give_the_closed_form_at_their_own_tolerance(prior_share, monkeypatch):
    """The prior is skewed and the data lie in its tail, so every factor of the ratio matters.

    A fault in the moves that the prior proposes shows only when they are many.
    """
    monkeypatch.setattr(_chains, "_PRIOR_SHARE", prior_share)
    draws = abc.mcmc(dist.Gamma(2.0, 2.0), lambda t: t + 0.5 * torch.randn_like(t), 2.5, seed=0)
    epsilon, grid = draws.stats["epsilon"].max().item(), np.linspace(0, 8, 4001)
    within = np.diff(stats.norm.cdf([[2.5 - epsilon], [2.5 + epsilon]], grid, 0.5), axis=0)[0]
    assert draws.stats["distance"].max() <= epsilon
    assert_posterior(draws["theta"], *moments(grid, stats.gamma.pdf(grid, 2, scale=0.5) * within))


@must_pass
def test_two_narrow_modes_get_their_shares_under_a_prior_that_is_not_normalised():
    class Unnormalised(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value) + 7

    def squared(theta):
        return theta.square() + 0.1 * torch.randn_like(theta)

    draws = abc.mcmc(Unnormalised(0.5, 1.0), squared, 1.0, None, 0.05, num_draws=400, seed=0)
    grid = np.linspace(-2, 2, 4001)
    within = np.diff(stats.norm.cdf([[0.95], [1.05]], grid**2, 0.1), axis=0)[0]
    assert_posterior(draws["theta"], *moments(grid, stats.norm.pdf(grid, 0.5) * within))


@must_pass
def test_it_runs_on_until_the_check_passes():
    draws = abc.mcmc(PRIOR, simulate, OBSERVED, mean, **SLOW, thin=20)  # the default, spelled out
    assert draws.info["thin"] > 20
    assert draws["theta"].shape == (4, 200)
    assert_posterior(draws["theta"], 0.5, 0.125)


@pytest.mark.parametrize(
    ("option", "advice"),
    [({"thin": 19}, "leave thin out"), ({"max_simulations": 30_000}, "max_simulations")],
)
def test_a_given_thinning_or_budget_is_obeyed(option, advice):
    with pytest.warns(bdl.ConvergenceWarning, match=advice):
        draws = abc.mcmc(PRIOR, simulate, OBSERVED, mean, **SLOW, **option)
    assert draws.info["thin"] == option.get("thin", 20)
    assert draws.stats["simulations"].max() <= 10_000 + 4 * (200 + 200 * 20)


@short_runs
def test_thinning_keeps_every_so_many_states_of_the_same_chains():
    def run(num_draws, thin):
        return abc.mcmc(PRIOR, simulate, OBSERVED, mean, 0.3, None, num_draws, 0, 100, 0, thin=thin)

    every, thinned = run(210, 1), run(30, 7)  # in three blocks of steps
    assert torch.equal(every["theta"][:, 6::7], thinned["theta"])
    assert torch.equal(every["theta"].diff() != 0, every.stats["accepted"][:, 1:])


@short_runs
@pytest.mark.parametrize(
    ("after", "message", "kept"),
    [(22_000, "keeping 102 draws", 102), (30_000, "keeping an earlier run", 200)],
)
def test_an_interruption_keeps_what_there_is(after, message, kept):
    done = 0

    def interrupted(theta):
        nonlocal done
        if (done := done + len(theta)) > after:
            raise KeyboardInterrupt
        return simulate(theta)

    with pytest.warns(UserWarning, match=message):
        draws = abc.mcmc(PRIOR, interrupted, OBSERVED, mean, **SLOW)
    assert draws.num_draws == kept
