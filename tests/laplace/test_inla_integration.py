"""The integration over hyperparameters is accurate, or says that it is not."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import bdl
from bdl.laplace import IID, inla
from bdl.laplace.nested import _inla
from bdl.laplace.nested._design import Integrand
from bdl.laplace.nested._integration import integrate
from bdl.laplace.nested._warnings import laplace_shifts
from experiments.results import inla_integration as problems

pytestmark = pytest.mark.filterwarnings("error::bdl.ConvergenceWarning")


def integrated(log_density, size, method):
    integrand = Integrand(log_density, lambda points: points, 2**15, 128)
    with np.errstate(all="ignore"):
        return integrate(integrand, [np.zeros(size)], method)


def moments(design):
    """The mean and covariance, from the points for the latents and from the cloud."""
    for points, weights in ((design.points, softmax(design.log_weights)), design[2:4]):
        yield np.average(points, 0, weights), np.cov(points.T, aweights=weights, bias=True)


@pytest.mark.parametrize("method", ["grid", "ccd"])
@pytest.mark.parametrize("size", [1, 3])
def test_both_designs_integrate_a_gaussian_and_need_no_refinement(method, size):
    root = np.tril(np.ones((size, size))) / 4
    gaussian = stats.multivariate_normal(np.ones(size), root @ root.T)
    design = integrated(lambda x: np.atleast_1d(gaussian.logpdf(x)), size, method)
    assert design.method == method
    assert logsumexp(design.log_weights) == pytest.approx(0, abs=0.002)
    for _, covariance in moments(design):
        assert covariance == pytest.approx(np.squeeze(gaussian.cov), abs=0.002)


@pytest.mark.parametrize(("bend", "method"), [(0.05, "interpolation"), (0.5, "sampling")])
def test_a_bent_ridge_in_five_dimensions(bend, method):
    def log_density(x):
        straight = x - bend * x[:, :1] ** 2 * [0, 1, 0, 0, 0]
        return stats.norm.logpdf(straight / [1, 0.5, 0.25, 0.125, 0.0625]).sum(1)

    design = integrated(log_density, 5, "ccd")
    sds = np.array([1, np.sqrt(0.25 + 2 * bend**2), 0.25, 0.125, 0.0625])
    assert design.method == method
    assert logsumexp(design.log_weights) == pytest.approx(-10 * np.log(2), abs=0.05)
    for mean, covariance in moments(design):
        assert mean / sds == pytest.approx([0, bend / sds[1], 0, 0, 0], abs=0.05)
        assert np.sqrt(covariance.diagonal()) == pytest.approx(sds, rel=0.05)


def test_failures_inside_the_hyperparameters_posterior_warn():
    with pytest.warns(bdl.ConvergenceWarning, match="not found at 1 values"):
        integrated(lambda x: np.where(x < 1, -(x**2) / 2, -np.inf)[:, 0], 1, "grid")


def test_the_composite_design_follows_the_ridge_of_a_series():
    arguments = problems.binomial_series(None)
    fine, fit = inla(**arguments, integration="grid"), inla(**arguments, integration="ccd")
    assert (fine.integration, fit.integration) == ("grid", "interpolation")
    assert problems.worst_errors(fit, problems.table(fine)).max() < 0.1
    assert fit.log_evidence == pytest.approx(fine.log_evidence, abs=0.05)


def test_two_variances_of_which_only_the_sum_is_known():
    """The ridge is a quarter circle, which a grid falls off. Polar coordinates follow it."""
    y = np.random.default_rng(0).normal(size=150)
    fit = inla(y, {"u": IID(np.arange(150))})
    radius, angle = np.meshgrid(np.arange(0.6, 1.4, 0.01), (np.arange(400) + 0.5) * np.pi / 800)
    sd, share = (radius * np.cos(angle)).ravel(), (np.cos(angle) ** 2).ravel()
    log_joint = -(y @ y) / radius**2 / 2 - 75 * np.log(2 * np.pi * radius**2)
    log_joint += stats.expon.logpdf(radius * [np.cos(angle), np.sin(angle)], 0, y.std()).sum(0)
    weights = softmax(log_joint := (log_joint + np.log(radius * 0.01 * np.pi / 800)).ravel())
    assert fit.log_evidence == pytest.approx(logsumexp(log_joint), abs=0.05)

    spread = np.sqrt(weights @ (sd - weights @ sd) ** 2)
    quantiles = np.quantile(sd, problems.SHARES, weights=weights, method="inverted_cdf")
    for name in ("u.sd", "noise.sd"):
        found = problems.table({name: fit[name]})[name]
        assert found == pytest.approx([weights @ sd, spread, *quantiles], abs=0.05 * spread)
    shrinkage = weights @ share
    variances = weights @ (sd**2 * (1 - share)) + y**2 * (weights @ (share - shrinkage) ** 2)
    assert (abs(fit["u"].mean.numpy() - shrinkage * y) < 0.05 * np.sqrt(variances)).all()
    assert fit["u"].sd.numpy() == pytest.approx(np.sqrt(variances), rel=0.05)
    assert inla(y, {"u": IID(np.arange(150))}).log_evidence == fit.log_evidence


def test_a_second_mode_is_found():
    fit = inla(**problems.signal_or_noise(np.random.default_rng(0)))
    axes = np.meshgrid(np.arange(-8, -0.5, 0.1), np.arange(-0.9, 0, 0.04))
    points = np.stack(axes, -1).reshape(-1, 2)
    weights = softmax(log_joint := _inla._LogPosterior(fit._model)(points))
    sd = np.exp(points[:, 0])
    assert 0.1 < weights @ (sd < 0.03) < 0.9
    assert fit["u.sd"].mean == pytest.approx(weights @ sd, abs=0.05 * fit["u.sd"].sd.item())
    assert fit.log_evidence == pytest.approx(logsumexp(log_joint) + np.log(0.004), abs=0.05)


def test_an_integration_that_runs_out_of_evaluations_warns(monkeypatch):
    monkeypatch.setattr(_inla, "_SAMPLING_CELLS", 0)
    with pytest.warns(bdl.ConvergenceWarning, match="may be .* posterior sds off") as caught:
        fit = inla(**problems.nested_proportions(np.random.default_rng(0)))
    assert fit.integration_error > 0.1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("groups", "rows", "warns"), [(100, 2, True), (40, 10, False)])
def test_the_bias_of_laplaces_method_is_estimated(groups, rows, warns):
    rng, index = np.random.default_rng(0), np.arange(groups * rows) // rows
    y = rng.random(len(index)) < expit(1.5 * rng.normal(size=groups)[index])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = inla(y, {"u": IID(index)}, "binomial")
    assert ["biases u.sd" in str(w.message) for w in caught] == [True] * warns

    sd, z = np.arange(0.01, 6, 0.02), np.linspace(-6, 6, 121)
    eta, successes = np.outer(sd, z), np.bincount(index, y)[:, None, None]
    log_likelihood = logsumexp(successes * eta - rows * np.logaddexp(0, eta) - z**2 / 2, -1)
    weights = softmax(log_likelihood.sum(0) - sd)
    bias = (weights @ sd - fit["u.sd"].mean.item()) / np.sqrt(np.cov(sd, aweights=weights))
    (shift,) = laplace_shifts(fit._conditionals, fit._weights)
    assert 0.9 < shift / bias < (2 if warns else 1.3)  # one term overstates a large bias
