import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import null_space
from scipy.special import logsumexp, softmax
from torch import distributions as dist

import bdl
from bdl.laplace import AR1, IID, Besag, Fixed, RandomWalk, inla
from experiments.results import inla as models
from tests.mcmc.support import short_runs

ROWS = np.arange(24)
INDEX, NOISE = ROWS % 7, 0.4
X = np.stack([np.ones(24), np.cos(ROWS)], 1)
Y = 1 + np.sin(INDEX) + 0.5 * X[:, 1] + NOISE * np.random.default_rng(0).normal(size=24)
EDGES = [(0, 1), (1, 2), (2, 0), (3, 2), (1, 0), (4, 5)]  # two parts, a repeat, and 6 alone
LAGS = abs(np.arange(7)[:, None] - np.arange(7))


def summing_to_zero(covariance):
    sums = covariance.sum(0)
    return covariance - np.outer(sums, sums) / sums.sum()


def walk(order):
    steps = np.diff(np.eye(7), order, axis=0)
    return np.linalg.pinv(steps.T @ steps)


def graph():
    steps = np.array([np.eye(7)[a] - np.eye(7)[b] for a, b in {tuple(sorted(e)) for e in EDGES}])
    return np.linalg.pinv(steps.T @ steps) + np.diag(np.eye(7)[6])


FLAT = 1e7  # a variance that stands in for a flat direction
SLOPE = null_space(np.vstack([np.diff(np.eye(7), 2, axis=0), np.ones(7)]))
TERMS = {
    "iid": (IID(INDEX, sd=1.0), np.eye(7), 0),
    "iid_sum": (IID(INDEX, sd=1.0, sum_to_zero=True), summing_to_zero(np.eye(7)), 0),
    "ar1": (AR1(INDEX, sd=1.0, correlation=-0.6), (-0.6) ** LAGS, 0),
    "ar1_sum": (
        AR1(INDEX, sd=1.0, correlation=0.7, sum_to_zero=True),
        summing_to_zero(0.7**LAGS),
        0,
    ),
    "rw1": (RandomWalk(INDEX, sd=1.0), walk(1), 0),
    "rw1_free": (RandomWalk(INDEX, sd=1.0, sum_to_zero=False), walk(1), np.ones((7, 7)) / 7),
    "rw2": (RandomWalk(INDEX, 2, sd=1.0), walk(2), SLOPE @ SLOPE.T),
    "besag": (Besag(INDEX, EDGES, sd=1.0), graph(), 0),
}


def exact(covariance, noise=NOISE):
    """The evidence, and the posterior mean and covariance of the coefficients and effects."""
    prior, design = np.zeros((9, 9)), np.hstack([X, np.eye(7)[INDEX]])
    prior[:2, :2], prior[2:, 2:] = 4 * np.eye(2), covariance
    total = design @ prior @ design.T + noise**2 * np.eye(24)
    gain = np.linalg.solve(total, design @ prior).T
    log_evidence = -(np.linalg.slogdet(2 * np.pi * total)[1] + Y @ np.linalg.solve(total, Y)) / 2
    return log_evidence, gain @ Y, prior - gain @ design @ prior


def joined(fit, read):
    return torch.cat([read(fit["beta"]), read(fit["u"])], -1).numpy()


@pytest.mark.parametrize("name", TERMS)
def test_every_term_is_exact_under_a_gaussian_likelihood(name, monkeypatch):
    term, covariance, flat = TERMS[name]
    monkeypatch.setattr(term, "_sd", 0.7)
    fit = inla(Y, {"beta": Fixed(X, prior_std=2), "u": term}, noise_sd=NOISE)
    log_evidence, mean, spread = exact(0.49 * covariance + FLAT * flat)
    log_evidence += np.any(flat) * math.log(2 * math.pi * FLAT) / 2
    sd = np.sqrt(spread.diagonal())
    assert fit.log_evidence == pytest.approx(log_evidence, abs=1e-5)
    assert joined(fit, lambda m: m.mean) == pytest.approx(mean, abs=1e-5)
    assert joined(fit, lambda m: m.sd) == pytest.approx(sd, abs=1e-5)
    assert joined(fit, lambda m: m.quantile(0.9)) == pytest.approx(
        stats.norm.ppf(0.9, mean, sd), abs=1e-4
    )

    design = np.hstack([X, np.eye(7)[INDEX]])
    for found in (fit.predict(), fit.predict({"beta": X, "u": INDEX})):
        assert found.mean.numpy() == pytest.approx(design @ mean, abs=1e-5)
        assert found.sd.numpy() ** 2 == pytest.approx(
            (design @ spread @ design.T).diagonal(), abs=1e-5
        )

    draws = joined(fit.sample(20_000, seed=0), lambda values: values[0])
    assert abs((draws.mean(0) - mean) / sd).max() < 4 / math.sqrt(20_000)
    assert abs((np.cov(draws.T) - spread) / np.outer(sd, sd)).max() < 4 * math.sqrt(2 / 20_000)
    assert all(abs(draws[:, 2 + group].sum(1)).max() < 1e-9 for group in term._constraints)


@pytest.mark.parametrize(("integration", "tolerance"), [("grid", 0.02), ("ccd", 0.05)])
def test_integration_against_fine_quadrature(integration, tolerance, device):
    terms = {"beta": Fixed(X, prior_std=2), "u": RandomWalk(INDEX, sd=dist.HalfNormal(1.0))}
    y = torch.tensor(Y, device=device)
    fit = inla(y, terms, noise_sd=dist.Uniform(0.0, 2.0), integration=integration)
    sds, noises = (
        a.ravel() for a in np.meshgrid(np.arange(0.05, 4, 0.1), np.arange(0.11, 1.2, 0.02))
    )
    values, means, spreads = map(
        np.array, zip(*map(exact, sds[:, None, None] ** 2 * walk(1), noises), strict=True)
    )
    values += stats.halfnorm.logpdf(sds) + math.log(0.5 * 0.1 * 0.02)
    weights = softmax(values)
    assert fit.log_evidence == pytest.approx(logsumexp(values), abs=tolerance)
    expected = {"u.sd": (sds, 0), "noise.sd": (noises, 0)}
    expected["u"] = means[:, 2:], spreads.diagonal(0, 1, 2)[:, 2:]
    for name, (centres, variances) in expected.items():
        mean = weights @ centres
        sd = np.sqrt(weights @ ((centres - mean) ** 2 + variances))
        assert fit[name].mean.device.type == device.type
        assert np.max(abs(fit[name].mean.cpu().numpy() - mean) / sd) < tolerance
        assert fit[name].sd.cpu().numpy() == pytest.approx(sd, rel=tolerance)
    points = torch.linspace(-0.995, 4.995, 600)
    heights = fit["u.sd"].density(points).cpu()
    assert heights.sum() / 100 == pytest.approx(1, abs=0.01)
    assert heights[points < fit["u.sd"].quantile(0.2).item()].sum() / 100 == pytest.approx(
        0.2, abs=0.02
    )
    assert str(fit.summary()).splitlines()[0].split() == ["mean", "sd", "q05", "q50", "q95"]


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_strategies_against_quadrature_on_a_skewed_posterior(likelihood):
    """One intercept and two effects, so that the second Laplace step has something to integrate."""
    y, sizes = np.array([0.0, 2]), np.array([3.0, 6])
    axis = np.linspace(-9, 6, 301)
    level, effect = np.meshgrid(axis, axis + 1.5, indexing="ij")
    eta = (level + effect)[..., None]
    if likelihood == "poisson":
        options, terms = {"exposure": sizes}, stats.poisson.pmf(y, sizes * np.exp(eta))
    else:
        options, terms = {"trials": sizes}, stats.binom.pmf(y, sizes, stats.logistic.cdf(eta))
    terms = (terms * stats.norm.pdf(effect, 0, 0.5)[..., None]).sum(1) * 0.05
    density = stats.norm.pdf(axis, 0, 2) * terms.prod(1)
    weights = density / density.sum()
    mean = weights @ axis
    sd, errors = np.sqrt(weights @ (axis - mean) ** 2), {}
    for strategy in ("gaussian", "corrected", "laplace"):
        model = {"beta": Fixed([1, 1], prior_std=2), "u": IID([0, 1], sd=0.5)}
        fit = inla(y, model, likelihood, strategy=strategy, **options)
        errors[strategy] = abs(fit["beta"].mean.item() - mean) / sd
    assert errors["gaussian"] > 0.15 > 0.03 > max(errors["corrected"], errors["laplace"])
    assert fit["beta"].density(axis[:, None])[:, 0].numpy() == pytest.approx(
        weights / 0.05, abs=0.005
    )
    assert fit.log_evidence == pytest.approx(math.log(density.sum() * 0.05), abs=0.04)
    inverse = torch.exp if likelihood == "poisson" else torch.sigmoid
    torch.testing.assert_close(
        fit.predict().quantile(0.3), inverse(fit.predict(scale="link").quantile(0.3))
    )


@short_runs
@pytest.mark.parametrize("build", [models.poisson_groups, models.binomial_series])
def test_against_hmc(build):
    fit, target, effects = build(*{"poisson_groups": (15, 90)}.get(build.__name__, (40,)))
    draws = bdl.mcmc.hmc(target, 200, 300, 24, seed=0)
    values = dict(draws) | {"u": draws.predict(effects)}
    for options in ({}, {"strategy": "laplace"}):
        marginals = fit(**options)
        # Quantiles, because the tails are too heavy for a short chain to settle the variances.
        for share in (0.16, 0.5, 0.84):
            parts = (values[name] < own.quantile(share) for name, own in marginals.items())
            below = torch.cat([part.reshape(*part.shape[:2], -1) for part in parts], 2).double()
            monte_carlo = bdl.diagnostics.mcse(below)
            assert monte_carlo.median() < 0.01
            assert ((below.mean((0, 1)) - share).abs() < 0.01 + 4 * monte_carlo).all()


def test_forecasts_and_a_long_stiff_series():
    time = np.arange(5000)
    truth = np.sin(time / 400)
    y = truth + 0.3 * np.random.default_rng(0).normal(size=5000)
    fit = inla(
        y,
        {"level": Fixed(0 * time + 1), "trend": RandomWalk(time, 2, size=5200)},
        integration="ccd",
    )
    assert fit["noise.sd"].mean == pytest.approx(0.3, abs=4 * 0.3 / math.sqrt(2 * 5000))
    found = fit.predict()
    assert 0.4 < ((found.mean.numpy() - truth) / found.sd.numpy()).std() < 1.3
    ahead = fit.predict({"level": [1, 1, 1], "trend": [5000, 5100, 5199]}).sd
    assert found.sd[-1] < ahead[0] < ahead[1] < ahead[2]
    assert fit.predict({"level": [1], "trend": None}).sd == pytest.approx(fit["level"].sd)


def test_all_zero_counts_warn():
    with pytest.warns(bdl.ConvergenceWarning, match="predictor of 4 rows"):
        inla(np.zeros(4), {"beta": Fixed(np.ones(4))}, "poisson")


ONE = {"beta": Fixed([1, 1, 1])}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inla([1, -2, 3], ONE, "poisson"), r"counts.*y\[1\] is -2"),
        (lambda: inla([1, 2.5, 3], ONE, "poisson"), r"y\[1\] is 2.5"),
        (
            lambda: inla([1, 2, 3], ONE, "poisson", exposure=[1, 0, 1]),
            "exposure must hold positive",
        ),
        (lambda: inla([1, 2, 3], ONE, "binomial"), "no more successes than trials"),
        (lambda: inla([1, 2, 3], ONE, exposure=2), "exposure does not apply"),
        (lambda: inla([1, math.inf, 3], ONE), "y holds NaN or infinity"),
        (lambda: inla([1, 2], ONE), "has 3 rows, but y has 2"),
        (lambda: inla([1, 2, 3], [Fixed([1, 1, 1])]), "terms must be a dict"),
        (lambda: inla([1, 2, 3], ONE, noise_sd=dist.Normal(0, 1)), "prior of noise.sd"),
        (lambda: inla([1, 2], {"u": AR1([0, 1], correlation=1)}), "between -1 and 1"),
        (lambda: inla([1], {f"u{i}": IID([0]) for i in range(10)}), "up to 10 hyperparameters"),
        (
            lambda: inla([1], {"u": IID([0], size=2001)}, "poisson", strategy="laplace"),
            "at most 2,000",
        ),
        (lambda: inla([1, 2, 4], ONE).predict({"b": [1]}), r"must have the keys \['beta'\]"),
        (lambda: IID([0, -1], size=3), "whole numbers from 0"),
        (lambda: IID([0], size=10**12), "at most 10,000,000 levels"),
        (lambda: RandomWalk([0, 1], 2), "levels must be at least 3"),
        (lambda: Besag([0, 1], np.eye(3)), "edges must be pairs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_latents_that_the_data_do_not_identify():
    terms = {name: RandomWalk(INDEX, sum_to_zero=False) for name in "ab"}
    with pytest.raises(bdl.ConvergenceError, match="do not identify"):
        inla(Y, terms)
