import itertools

import numpy as np
import pyro
import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints

import bdl
from bdl import Target
from bdl.vi import bbvi
from tests.mcmc.support import assert_posterior, short_runs

pytestmark = short_runs


def test_against_enumeration(device):
    fields = torch.tensor([0.5, -1.0, 0.2], device=device)

    def log_prob(v):
        s, k = v["s"], v["k"]
        return s @ fields + 1.2 * s[0] * s[1] - 0.8 * s[1] * s[2] - (k - 2 - s[0]) ** 2 / 2

    supports = {"s": constraints.boolean, "k": constraints.integer_interval(1, 4)}
    target = Target(log_prob, {"s": torch.zeros(3, device=device), "k": 1}, supports)
    states = torch.tensor(
        list(itertools.product((0, 1), (0, 1), (0, 1), (1, 2, 3, 4))), device=device
    )
    table = torch.stack([log_prob({"s": row[:3].float(), "k": row[3]}) for row in states]).cpu()
    table = table.reshape(2, 2, 2, 4).double()

    # Exact coordinate ascent on the table gives mean-field's optimum.
    q = [torch.ones(size).double() / size for size in table.shape]
    for axis in list(range(4)) * 50:
        others = [part for i, factor in enumerate(q) if i != axis for part in (factor, [i])]
        q[axis] = torch.einsum(table, [0, 1, 2, 3], *others, [axis]).softmax(0)
    joint = torch.einsum("a,b,c,d->abcd", *q)
    best = (joint * (table - joint.log())).sum().item()

    fit = bbvi(target, seed=0)
    assert fit.converged
    assert abs(fit.elbo - best) < 0.002 + 4 * fit.elbo_error
    assert best < table.logsumexp((0, 1, 2, 3))
    draws = fit.sample(20_000, seed=0)
    assert draws["k"].dtype is torch.int64
    seen = torch.cat([draws["s"][0].mean(0), draws["k"][0].bincount()[1:] / 20_000]).cpu()
    expected = torch.cat([torch.stack(q[:3])[:, 1], q[3]])
    assert (seen - expected).abs().max() < 0.005 + 4 * 0.5 / 20_000**0.5


def test_a_density_with_no_gradient(monkeypatch):
    monkeypatch.setattr("bdl.vi._ascent._WINDOW", 50)  # each particle is a call of its own

    def log_prob(v):
        return -np.sum(((v["x"].numpy() - [3, -20]) / [0.1, 4]) ** 2) / 2

    fit = bbvi(Target(log_prob, {"x": [0, 0]}), seed=0, num_particles=16)
    assert fit.elbo == pytest.approx(np.log(2 * np.pi * 0.4), abs=0.01)
    assert_posterior(fit.sample(10_000, seed=0)["x"], [3, -20], [0.01, 16], bias=0.04)


def test_pyro_model_with_a_count_and_a_positive_variable(monkeypatch):
    monkeypatch.setattr("bdl.vi._ascent._WINDOW", 40)  # the family holds this posterior exactly

    def model():
        pyro.sample("n", pyro.distributions.Poisson(7.0))
        pyro.sample("r", pyro.distributions.LogNormal(1.0, 0.5))

    fit = bbvi(Target.from_pyro(model), seed=0)
    draws = fit.sample(10_000, seed=0)
    assert fit.elbo == pytest.approx(0, abs=0.01)
    assert_posterior(draws["n"], 7, 7, bias=0.02)
    assert_posterior(draws["r"].log(), 1, 0.25, bias=0.02)


def test_an_impossible_state_is_named():
    def log_prob(v):
        return D.Normal(0, 1).log_prob(v["x"]) + v["s"].float().log()

    with pytest.raises(bdl.DivergenceError, match="at step 1, because of 's':"):
        bbvi(Target(log_prob, {"x": 0, "s": 1}, {"s": constraints.boolean}), seed=0)
