import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bdl
from bdl.models import GaussianMixture
from tests.mcmc.support import QUICK, assert_posterior, short_runs


def points(centres, count):
    centres = torch.as_tensor(centres, dtype=torch.float64)
    chosen = centres[torch.arange(count) % len(centres)][torch.randperm(count)]
    return chosen + torch.randn_like(chosen)


@pytest.mark.parametrize("shape", [(30,), (30, 3)])
def test_one_component_is_exact(shape, device):
    x = np.random.default_rng(0).normal(2, 1, shape)
    fit = GaussianMixture(1, 3.0).cavi(torch.tensor(x, device=device))
    np.testing.assert_allclose(fit.means.cpu()[0], x.sum(0) / (30 + 1 / 9))
    np.testing.assert_allclose(fit.variances.cpu(), 1 / (30 + 1 / 9))
    evidence = stats.multivariate_normal(cov=np.eye(30) + 9).logpdf(x.T).sum()
    assert fit.history[-1] == pytest.approx(evidence)


@short_runs
@given(st.lists(st.floats(-6, 6), min_size=4, max_size=30), st.integers(1, 4), st.integers(1, 2))
def test_the_elbo_never_falls(values, components, width):
    x, mixture = (
        [[value, math.sin(value)][:width] for value in values],
        GaussianMixture(components, 2),
    )
    fit = mixture.cavi(x, seed=0, max_steps=30)
    assert (np.diff(fit.history) > -1e-9).all()
    assert mixture.elbo(x, fit) == pytest.approx(fit.history[-1])


@short_runs
def test_gibbs_and_the_elbo_against_enumeration(device):
    x = np.array([-2.0, -1.2, 0.1, 1.5, 2.4, 3.0])
    labels = np.array(list(itertools.product((0, 1), repeat=6)))
    members = np.stack([labels, 1 - labels], 1)
    log_weights = [
        stats.multivariate_normal(cov=np.eye(6) + 4 * m.T @ m).logpdf(x) for m in members
    ]
    weights, variances = np.exp(log_weights) / 64, 1 / (members.sum(2) + 0.25)
    mixture = GaussianMixture(2, 2.0)
    assert mixture.cavi(x).history[-1] < math.log(weights.sum())

    totals, weights = (members @ x * variances).sum(1), weights / weights.sum()
    variance = weights @ (variances.sum(1) + (totals - weights @ totals) ** 2)
    draws = mixture.gibbs(torch.tensor(x, device=device), **QUICK)["means"]
    assert_posterior(draws.sum(2), weights @ totals, variance)


@pytest.mark.parametrize("centres", [[-6, 0, 7], [[-6, 1], [0, 6], [6, -2]]], ids=["1-d", "2-d"])
def test_the_three_methods_agree(centres):
    x, mixture = points(centres, 3000), GaussianMixture(3, 10)
    cavi, svi = mixture.cavi(x, seed=0), mixture.svi(x, seed=0)
    assert (svi.means - cavi.means).abs().max() < 4 * 0.0025
    torch.testing.assert_close(svi.variances, cavi.variances, rtol=0.02, atol=0)
    variances = cavi.variances.reshape(3, *[1] * (x.ndim - 1))
    assert_posterior(mixture.gibbs(x, 500, 20, seed=0)["means"], cavi.means, variances, bias=0.04)


@pytest.mark.parametrize(
    "centres", [range(-28, 29, 8), [[8 * i, 8 * j] for i in range(4) for j in range(3)]]
)
def test_separated_components_are_found_from_every_seed(centres):
    centres = torch.tensor(list(centres), dtype=torch.float64)
    x, table = points(centres, 2400), centres.reshape(len(centres), -1)
    for seed in range(40):
        means = GaussianMixture(len(centres), 30).cavi(x, seed).means.reshape_as(table)
        assert torch.cdist(table, means).amin(1).max() < 0.5


def test_a_stream_is_read_lazily_in_constant_memory():
    def stream():
        for count in itertools.count():
            assert count < 10_000
            yield points([-4, 4], 500).numpy()

    fit = GaussianMixture(2, 10).svi(stream(), num_data=10**9, seed=0)
    assert (fit.means - torch.tensor([-4, 4])).abs().max() < 4 * 0.0025
    assert fit.variances.tolist() == pytest.approx([2e-9] * 2, rel=0.01)


def test_bad_input():
    mixture = GaussianMixture(3, 1)
    for method in (mixture.cavi, mixture.svi, mixture.gibbs):
        with pytest.raises(ValueError, match=r"more components \(3\) than points \(2\)"):
            method([1, 2])
        with pytest.raises(ValueError, match="x is empty"):
            method([])
        with pytest.raises(ValueError, match="x holds NaN"):
            method([1, 2, 3, math.nan])
    with pytest.raises(ValueError, match="needs num_data"):
        mixture.svi(iter([[1, 2, 3]]))
    with pytest.raises(ValueError, match="x is empty"):
        mixture.svi(iter([]), num_data=10)
    with pytest.warns(bdl.ConvergenceWarning, match="raise max_steps"):
        assert not mixture.cavi(torch.randn(100), max_steps=1).converged
