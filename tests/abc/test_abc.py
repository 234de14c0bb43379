import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import bdl
from bdl import abc
from experiments.examples.moving_average import OPTIONS, problem
from tests.abc.support import OBSERVED, PRIOR, mean, simulate
from tests.mcmc.support import assert_posterior, short_runs

METHODS = {
    "rejection": lambda *a, **k: abc.rejection(*a, num_simulations=300_000, **k),
    "mcmc": lambda *a, **k: abc.mcmc(*a, num_draws=300, warmup=300, chains=128, thin=3, **k),
    "smc": lambda *a, **k: abc.smc(*a, num_particles=4000, num_simulations=400_000, **k),
}
SMALL = {
    "rejection": lambda *a, **k: abc.rejection(*a, num_simulations=2000, **k),
    "mcmc": lambda *a, **k: abc.mcmc(
        *a, num_draws=20, warmup=20, thin=1, pilot_simulations=1000, **k
    ),
    "smc": lambda *a, **k: abc.smc(*a, num_particles=100, num_simulations=2000, **k),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
every_small = pytest.mark.parametrize("method", SMALL.values(), ids=SMALL)
pytestmark = short_runs


@every_method
def test_a_normal_mean_from_its_sufficient_summary(method, device):
    """The prior pulls as hard as the data, so a missing prior ratio or weight would show."""
    prior = dist.Normal(torch.tensor(0.0, device=device), 0.5)
    draws = method(prior, simulate, OBSERVED, mean, 0.05, seed=0)
    assert draws["theta"].device.type == device.type
    assert (
        draws.stats["distance"].max() <= draws.stats["epsilon"].max().item() == pytest.approx(0.05)
    )
    assert_posterior(draws["theta"], 0.5, 0.125, bias=0.005)


@every_method
def test_counts_match_exactly_under_a_dirichlet_prior(method):
    def counts(theta):
        return dist.Multinomial(6, theta).sample()

    prior, observed = dist.Dirichlet(torch.tensor([1.0, 2, 3])), torch.tensor([3, 2, 1])
    posterior = dist.Dirichlet(prior.concentration + observed)
    draws = method(prior, counts, observed, epsilon=0, seed=0)
    assert_posterior(draws["theta"], posterior.mean, posterior.variance)


def test_a_wide_tolerance_targets_its_own_closed_form():
    grid = np.linspace(-4, 4, 801)
    weights = (
        stats.norm.pdf(grid, 0, 0.5) * np.diff(stats.norm.cdf([[0.4], [1.6]], grid, 0.5), axis=0)[0]
    )
    centre = np.average(grid, weights=weights)
    draws = METHODS["smc"](PRIOR, simulate, OBSERVED, mean, 0.6, seed=0)
    assert_posterior(draws["theta"], centre, np.average((grid - centre) ** 2, weights=weights))


@given(st.integers(1, 3000), st.floats(0.001, 0.9), st.integers(50, 900))
def test_a_quantile_keeps_exactly_the_nearest_in_bounded_chunks(count, quantile, chunk_size):
    seen = []

    def identity(theta):
        seen.append(theta)
        return theta

    prior = dist.Normal(torch.tensor(0.0).double(), 1)
    draws = abc.rejection(prior, identity, 0.0, None, None, quantile, count, chunk_size=chunk_size)
    everything = torch.cat(seen[1:])  # the first call is the trial
    expected = everything.abs().sort().values[: max(1, round(quantile * count))]
    assert torch.equal(draws["theta"][0].abs().sort().values, expected)
    assert len(everything) == count == draws.stats["simulations"].max()
    assert max(map(len, seen)) <= chunk_size


def test_summaries_are_put_on_one_scale():
    def run(factor, **options):
        def summary(y):
            return torch.stack([y.mean(1), factor * y.std(1)], 1)

        return abc.rejection(PRIOR, simulate, OBSERVED, summary, seed=0, **options)["theta"]

    assert torch.equal(run(1), run(1024))
    assert run(1024).mean() > 0.45 > 0.1 > run(1024, scale=1).mean()
    assert torch.equal(run(1024, scale=[1, 1024]), run(1, scale=1))


@every_small
def test_a_plain_numpy_simulator_and_summary(method):
    def one(theta):
        return np.random.normal(theta, 1, size=4) + 0 * random.random()  # noqa: NPY002

    def both(y):
        return np.array([np.mean(y), np.median(y)])

    states = torch.get_rng_state(), np.random.get_state()[1], random.getstate()  # noqa: NPY002
    runs = [method(PRIOR, one, OBSERVED.numpy(), both, seed=seed)["theta"] for seed in (1, 1, 2)]
    assert torch.equal(runs[0], runs[1])
    assert not torch.equal(runs[0], runs[2])
    assert torch.cat([run.flatten() for run in runs]).mean() > 0.25
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()  # noqa: NPY002
    assert states[2] == random.getstate()


def test_smc_needs_a_fifth_of_the_simulations_on_the_moving_average():
    plain = abc.rejection(*problem(400), num_simulations=200_000, seed=0, **OPTIONS)["theta"]
    draws = abc.smc(*problem(400), num_particles=1400, seed=0, **OPTIONS)
    assert draws.stats["simulations"].max() <= 200_000 / 5
    errors = torch.stack([bdl.diagnostics.mcse(theta) for theta in (draws["theta"], plain)])
    assert (errors[0] < errors[1]).all()
    assert ((draws["theta"].mean(1) - plain.mean(1)).abs() < 4 * errors.norm(dim=0)).all()


def test_the_mcse_of_smc_allows_for_its_weights():
    runs = [
        abc.smc(PRIOR, simulate, OBSERVED, mean, 0.1, 200, seed=seed)["theta"] for seed in range(60)
    ]
    scores = torch.stack([(run.mean() - 0.497) / bdl.diagnostics.mcse(run) for run in runs])
    assert scores.square().mean().sqrt().item() == pytest.approx(1, abs=4 / math.sqrt(2 * 60))


@every_small
def test_failed_simulations_are_counted_and_rejected(method):
    def fragile(theta):
        return simulate(theta).where(theta[:, None] < 0.6, math.nan)

    with pytest.warns(UserWarning, match=r"\d+ of [\d,]+ simulations gave NaN"):
        draws = method(PRIOR, fragile, OBSERVED, lambda y: (y > 1).sum(1), seed=0)
    assert draws["theta"].max() < 0.6
    with pytest.raises(ValueError, match=r"all [\d,]+ simulations gave NaN"):
        method(PRIOR, lambda theta: simulate(theta) * math.nan, OBSERVED)


@every_small
def test_bad_input(method):
    with pytest.raises(
        bdl.ConvergenceError, match=r"smallest distance in [\d,]+ simulations was 0\.\d"
    ):
        method(PRIOR, simulate, OBSERVED, None, 1e-4, seed=0)
    with pytest.raises(ValueError, match=r"shaped like observed, \[4\].*gave shape \[2, 3\]"):
        method(PRIOR, lambda theta: simulate(theta)[:, :3], OBSERVED)
    with pytest.raises(ValueError, match="summary must give statistics"):
        method(PRIOR, simulate, OBSERVED, lambda y: y.mean(5))
    with pytest.raises(ValueError, match="observed holds NaN"):
        method(PRIOR, simulate, OBSERVED * math.nan)
    with pytest.raises(ValueError, match="prior must be a torch distribution"):
        method(stats.norm(), simulate, OBSERVED)


def test_options_that_cannot_work():
    with pytest.raises(ValueError, match="not both"):
        abc.rejection(PRIOR, simulate, OBSERVED, epsilon=1, quantile=0.1)
    with pytest.raises(ValueError, match="continuous prior"):
        abc.smc(dist.Poisson(2.0), simulate, OBSERVED)
    with pytest.warns(bdl.ConvergenceWarning, match=r"only \d+ draws"):
        abc.rejection(PRIOR, simulate, OBSERVED, num_simulations=100)
    with pytest.warns(bdl.ConvergenceWarning, match="tolerance fell only to"):
        SMALL["smc"](PRIOR, simulate, OBSERVED, mean, 0.01, seed=0)
