"""The driver on a second model: Poisson counts with a Gamma(2, 1) prior, and no local factors."""

import pytest
import torch

import bdl
from bdl.vi import svi


class Counts:
    prior = torch.tensor([2.0, 1.0], dtype=torch.float64)

    def statistics(self, natural, batch):
        return torch.stack([batch.mean(), batch.new_ones(())])

    def estimates(self, natural):
        return natural[0] / natural[1]

    def elbo(self, natural, batch, num_data):
        return natural.sum()


def test_reaches_the_conjugate_posterior_within_its_tolerance():
    data = torch.poisson(torch.full((500,), 3.0, dtype=torch.float64))
    batches = (data[torch.randint(500, (100,))] for _ in range(10**6))
    fit = svi(Counts(), batches, 500, Counts.prior, tolerance=0.005)
    assert fit.converged
    assert fit.natural[1].item() == pytest.approx(501, abs=0.01)
    assert abs(Counts().estimates(fit.natural) - (2 + data.sum()) / 501) < 4 * 0.005
    assert len(fit.history) == len(fit.steps) < 50


def test_one_step_follows_the_formula():
    with pytest.warns(bdl.ConvergenceWarning, match="the stream ended"):
        fit = svi(Counts(), iter([torch.ones(4).double()]), 10, Counts.prior, delay=3, forgetting=1)
    assert fit.natural.tolist() == [2 + 10 / 4, 1 + 10 / 4]


def test_bad_input():
    with pytest.raises(ValueError, match="no batches"):
        svi(Counts(), [], 10, Counts.prior)
    with pytest.raises(ValueError, match=r"forgetting must be above 0\.5"):
        svi(Counts(), [], 10, Counts.prior, forgetting=0.5)
    with pytest.raises(bdl.DivergenceError, match="not finite by step 32"):
        svi(Counts(), [torch.tensor([torch.nan]).double()], 10, Counts.prior)
