"""Badly conditioned posteriors are fitted, and what cannot be fitted is explained."""

import math
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Poisson, constraints

import bdl
from bdl import ConvergenceWarning, Target
from bdl.laplace import approximate
from bdl.vi import advi, bbvi
from bdl.vi._ascent import ascend
from bdl.vi._gaussians import LowRank
from tests.mcmc.support import short_runs

ROWS = 200
no_warnings = pytest.mark.filterwarnings("error::bdl.ConvergenceWarning")


def regression(dtype, device="cpu"):
    """A quadratic in the year and a near copy of a column; the coefficients' exact mean and sd."""
    year, area = torch.randint(1990, 2020, (ROWS,)).double(), 2000 + 500 * torch.randn(ROWS)
    x = torch.stack([year**0, year, year**2, area, area + torch.randn(ROWS)], 1).to(dtype)
    y = (200 * area + 1000 * (year - 2000) + 5e4 * torch.randn(ROWS)).to(dtype)
    # With flat priors on the coefficients and on log s, they follow Student's t.
    basis, root = torch.linalg.qr(x.double())
    mean = root.inverse() @ basis.T @ y.double()
    sd = root.inverse().norm(dim=1) * (y - x.double() @ mean).norm() / math.sqrt(ROWS - 5 - 2)
    target = Target.from_data(
        lambda v: -v["s"].log(),
        lambda v, x, y: Normal(x @ v["b"], v["s"]).log_prob(y),
        (x.to(device), y.to(device)),
        {"b": torch.zeros(5, dtype=dtype), "s": torch.ones((), dtype=dtype)},
        {"s": constraints.positive},
    )
    return target, mean, sd


def standardised(fit, mean, sd):
    return (fit.sample(4000, seed=0)["b"][0].cpu() - mean) / sd


@no_warnings
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("method", ["fullrank", "minibatches", "laplace"])
def test_raw_columns_from_a_naive_start(method, dtype, device):
    target, mean, sd = regression(dtype, device)
    if method == "laplace":
        fit = approximate(target, seed=0, max_steps=100)
    else:
        fit = advi(target, "fullrank", seed=0, batch_size=50 if method == "minibatches" else None)
        assert len(fit.history) < 100
    errors = standardised(fit, mean, sd)
    assert errors.mean(0).abs().max() < 0.05 + 4 / 4000**0.5
    assert (errors.std(0) - 1).abs().max() < 0.04 + 4 / 8000**0.5
    assert fit.effective_draws > 700


@pytest.mark.parametrize("method", ["meanfield", "lowrank", "bbvi"])
def test_the_narrow_families_find_the_mean_on_a_ridge(method):
    target, mean, sd = regression(torch.float64)
    fit_to = partial(advi, family=method, rank=1)
    if method == "bbvi":
        fit_to = partial(bbvi, num_particles=32, max_steps=50)
    with pytest.warns(ConvergenceWarning, match="is poor.*weights are worth"):
        fit = fit_to(target, seed=0)
    assert fit.converged or method == "bbvi"
    assert standardised(fit, mean, sd).mean(0).abs().max() < 0.05 + 4 / 4000**0.5


@short_runs
def test_many_dimensions_turn_to_newton_steps_when_they_stall(monkeypatch):
    monkeypatch.setattr("bdl.vi._advi._MAX_CHEAP_NEWTON", 2)
    monkeypatch.setattr("bdl.vi._advi._STEPS_BEFORE_NEWTON", 10)
    target, mean, sd = regression(torch.float64)
    assert standardised(advi(target, seed=0), mean, sd).mean(0).abs().max() < 0.05


@short_runs
def test_a_funnel_has_no_mode_but_a_best_gaussian():
    def funnel(v):
        return Normal(0, 3).log_prob(v["v"]) + Normal(0, (v["v"] / 2).exp()).log_prob(v["x"]).sum()

    fit = advi(Target(funnel, {"v": 0.0, "x": torch.zeros(4)}), "fullrank", seed=0)
    # The best variance of v is 1 / (1/9 + 4/2), and the ELBO is half the log of its share of 9.
    assert fit.converged
    assert abs(fit.elbo + math.log(19) / 2) < 0.02 + 4 * fit.elbo_error


def test_a_low_rank_density_from_its_noise():
    q = LowRank(torch.randn(6).double(), torch.rand(6).double() + 0.1, torch.randn(6, 2).double())
    z, log_q = q.draw(5)
    torch.testing.assert_close(log_q, q.distribution().log_prob(z))


def standard(v):
    return -v["x"].square().sum() / 2


@pytest.mark.parametrize(
    ("loc", "claim", "words"),
    [(0.0, 1e144, "1e.144 in training, but is 0.9"), (3.0, -3.58, "still rises steeply")],
)
def test_fresh_draws_refute_a_false_claim_of_convergence(monkeypatch, loc, claim, words):
    def stalled(q, axes, joint, max_steps, history, progress):
        history[:] = [claim]
        return type(q)(q.loc + loc, q.scale), True

    monkeypatch.setattr("bdl.vi._advi.fit_gaussian", stalled)
    with pytest.warns(ConvergenceWarning, match=f"had not converged.*{words}"):
        fit = advi(Target(standard, {"x": 0.0}), seed=0)
    assert not fit.converged
    assert "not converged" in repr(fit)


def test_a_run_of_adam_that_fell_has_not_converged():
    history, params = [], [torch.zeros(1, requires_grad=True)]
    for fall, converged in ((0.0, True), (50.0, False)):
        history.clear()
        estimate = lambda: -fall * (len(history) >= 100)  # noqa: B023, E731
        assert ascend(params, estimate, 0.1, 1000, history, False, lambda: None) == converged


@pytest.mark.parametrize("size", [1, 10, 200])
def test_a_laplace_fit_that_is_far_too_wide_warns(size):
    start = {"x": torch.full((size,), 0.1, dtype=torch.float64)}
    target = Target(lambda v: standard(v) - 500 * v["x"].pow(4).sum(), start)
    with pytest.warns(ConvergenceWarning, match="far from Gaussian"):
        assert approximate(target, seed=0).effective_draws < 250


@pytest.mark.parametrize("method", [approximate, advi])
@pytest.mark.parametrize("level", [1e3, 1e5, 1e7])
def test_large_counts_in_float32_are_fitted_and_their_rounding_is_named(method, level):
    y = Poisson(level).sample((20,))
    target = Target(lambda v: Poisson(v["b"].exp()).log_prob(y).sum(), {"b": 10.0})
    with warnings.catch_warnings(record=True, action="always") as seen:
        fit = method(target, seed=0)
    said = "".join(str(warning.message) for warning in seen)
    assert "float32 is too coarse" in said if level > 1e3 else not said
    assert "far from Gaussian" not in said
    assert "richer family" not in said
    errors = standardised(fit, y.double().mean().log(), y.double().sum().rsqrt())
    assert abs(errors.mean()) < 0.02 + 4 / 4000**0.5
    assert abs(errors.std() - 1) < 0.02 + 4 / 8000**0.5


def test_a_peak_that_float32_cannot_resolve_names_float64():
    with pytest.raises(bdl.ConvergenceError, match=r"float32.*float64"):
        approximate(Target(lambda v: -((v["x"] - 1e4) / 1e-5).square(), {"x": 9999.0}))


def buggy_beyond(limit):
    def log_prob(v):
        if v["x"] > limit:
            raise ValueError("no such row")
        return standard(v)

    return Target(log_prob, {"x": -1.0})


@pytest.mark.parametrize("method", [advi, bbvi])
def test_an_exception_that_stops_a_fit_is_quoted(method):
    with pytest.raises(bdl.DivergenceError, match=r"at \d+ points.*ValueError: no such row"):
        method(buggy_beyond(0.5), seed=0)


@pytest.mark.parametrize("kind", [ValueError, IndexError])
def test_an_exception_in_the_final_check_does_not_cost_the_fit(kind, monkeypatch):
    monkeypatch.setattr("bdl.vi._assessment._DRAWS", 1024)  # each is a call of its own

    def beyond(edge):
        def log_prob(v):
            if v["x"].abs() > edge:
                raise kind("no such row")
            return standard(v)

        return Target(log_prob, {"x": 0.0})

    with pytest.warns(ConvergenceWarning, match=rf"at \d+ points.*{kind.__name__}: no such row"):
        assert approximate(beyond(1.5), seed=0, check_draws=200).mode["x"].abs() < 1e-3
    with pytest.warns(ConvergenceWarning, match=r"not finite at \d+ of the fresh.*no such row"):
        fit = advi(beyond(2.8), seed=0)
    assert (fit.elbo, fit.converged) == (-math.inf, False)
    with pytest.warns(ConvergenceWarning, match="no such row"):
        assert fit.sample(10_000, seed=0)["x"].std().item() == pytest.approx(1, abs=0.03)


def test_a_wall_is_named():
    def walled(edge):
        return Target(lambda v: standard(v).where(v["x"] > edge, -math.inf), {"x": 2.0})

    with pytest.warns(ConvergenceWarning, match=r"a wall at x = -1\.5"):
        approximate(walled(-1.5), seed=0)
    with pytest.raises(bdl.ConvergenceError, match="a wall at x = 1"):
        approximate(walled(1.0), seed=0)
    with pytest.raises(bdl.DivergenceError, match=r"a wall at x = -1\.5"):
        advi(walled(-1.5), seed=0)


def test_a_random_density_is_named(monkeypatch):
    monkeypatch.setattr("bdl.vi._assessment._DRAWS", 512)  # each is a call of its own
    generator = np.random.default_rng(0)
    target = Target(lambda v: standard(v) + generator.normal(), {"x": 1.0})
    with pytest.warns(ConvergenceWarning, match="log_prob is random"):
        approximate(target, seed=0, check_draws=100)
    with pytest.warns(ConvergenceWarning, match="log_prob is random"):
        advi(target, seed=0, max_steps=1)


@pytest.mark.parametrize("method", [advi, approximate])
def test_a_pickle_without_the_effective_size_opens(method):
    fit = method(Target(standard, {"x": 1.0}), seed=0)
    del fit.effective_draws
    opened = pickle.loads(pickle.dumps(fit))
    assert opened.effective_draws is None
    assert repr(opened)
    assert opened.sample(3, seed=0)["x"].equal(fit.sample(3, seed=0)["x"])


@pytest.mark.filterwarnings("ignore:the ELBO had not converged after 5 steps")
@pytest.mark.parametrize("method", [advi, approximate, partial(bbvi, max_steps=5)])
def test_the_draws_of_a_fit_keep_their_labels(method):
    start = {"x": pd.Series({"north": 0.0, "south": 0.0})}
    target = Target(lambda v: -(v["x"] - torch.tensor([0, 9])).square().sum() / 2, start)
    south = method(target, seed=0).sample(100, seed=0)["x[south]"]
    assert south.mean().item() == pytest.approx(9, abs=1)
