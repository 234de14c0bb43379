"""Each example against quadrature of a density written again, with SciPy."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from experiments.examples.hierarchical import beta_binomial, five_degrees, gaussian_process, poisson
from tests.mcmc.support import QUICK, assert_posterior, short_runs

pytestmark = short_runs


def grid(*ranges, points=40):
    return [part.ravel() for part in np.meshgrid(*(np.linspace(*ends, points) for ends in ranges))]


def moments(log_weights, means, variances=0.0):
    weights = special.softmax(log_weights)
    mean = weights @ means
    return mean, weights @ ((means - mean) ** 2 + variances)


def gaussian_log_density(y, covariances):
    solved = np.linalg.solve(covariances, y[:, None])[..., 0]
    return -(solved @ y + np.linalg.slogdet(covariances)[1]) / 2


def test_poisson_regression():
    draws = poisson.fit(**{k: v for k, v in QUICK.items() if k != "seed"})
    w0, w1, kappa = grid((0.2, 1.8), (0.1, 1.3), (0.05, 4.5))
    rates = np.exp(w0[:, None] + w1[:, None] * poisson.X.numpy())
    log_weights = stats.poisson.logpmf(poisson.Y.numpy(), rates).sum(1) - kappa**2 / 2
    log_weights += stats.norm.logpdf([w0, w1], 0, kappa).sum(0)
    assert_posterior(draws["w"], *moments(log_weights, np.stack([w0, w1], 1)))
    assert_posterior(draws["kappa"], *moments(log_weights, kappa))
    assert len(poisson.draw(draws).axes[0].collections) == 2


def test_beta_binomial():
    fits = beta_binomial.fit(num_draws=200, warmup=150, chains=32)
    y, n = beta_binomial.SUCCESSES.numpy(), beta_binomial.TRIALS.numpy()
    mean, log_size = grid((0.01, 0.9), (-2, 7), points=80)
    alpha, beta = (part[:, None] * np.exp(log_size)[:, None] for part in (mean, 1 - mean))
    log_weights = stats.betabinom.logpmf(y, n, alpha, beta).sum(1) - (log_size - 2.5) ** 2 / 2
    rates = stats.beta.stats(alpha + y, beta + n - y)
    assert_posterior(fits["hierarchical"], *moments(log_weights, *rates))
    spread = {name: values.mean((0, 1)).std() for name, values in fits.items()}
    assert spread["pooled"] < spread["hierarchical"] < spread["separate"]
    assert len(beta_binomial.draw(fits).axes[0].containers) == 3


def test_gaussian_process():
    draws = gaussian_process.fit(num_draws=200, warmup=150, chains=32)
    x, y = gaussian_process.X.numpy(), gaussian_process.Y.numpy()
    logs = np.stack(grid((-1.7, 2), (-2.5, 2.3), (-4.3, 0.8), points=24), 1)
    length, amplitude, noise = np.exp(logs).T[..., None, None]
    covariances = amplitude**2 * np.exp(
        -(((x[:, None] - x) / length) ** 2) / 2
    ) + noise**2 * np.eye(12)
    log_weights = gaussian_log_density(y, covariances)
    log_weights += stats.norm.logpdf(logs, [0.3, 0, -1.5], [0.5, 0.7, 0.7]).sum(1)
    assert_posterior(torch.stack(list(draws.values()), -1).log(), *moments(log_weights, logs))
    assert len(gaussian_process.draw(draws.thin(10)).axes) == 2


def test_five_degrees():
    fits = five_degrees.fit(num_draws=200, warmup=150, chains=32)
    design, y = five_degrees.DESIGN.numpy(), five_degrees.Y.numpy()
    new = five_degrees.NEW.numpy()[[10, 30]]
    alpha, beta = np.exp(grid((-6, 3), (-2, 5)))[..., None, None]
    log_weights = gaussian_log_density(y, design @ design.T / alpha + np.eye(10) / beta)
    log_weights += np.ravel(2 * np.log(alpha * beta) - 2 * alpha - 0.2 * beta)
    covariance = np.linalg.inv(alpha * np.eye(7) + beta * design.T @ design)
    means = (beta * new @ covariance) @ design.T @ y
    variances = 1 / beta[:, 0] + (new @ covariance * new).sum(-1)
    assert_posterior(fits["full Bayes"][..., [10, 30]], *moments(log_weights, means, variances))

    # ML-II is a fixed point of MacKay's updates.
    alpha, beta = (v.item() for v in five_degrees.maximise(five_degrees.log_evidence).values())
    covariance = np.linalg.inv(alpha * np.eye(7) + beta * design.T @ design)
    w, used = beta * covariance @ design.T @ y, 7 - alpha * covariance.trace()
    updated = used / (w @ w), (10 - used) / np.sum((y - design @ w) ** 2)
    assert updated == pytest.approx((alpha, beta), rel=1e-3)
    assert len(five_degrees.draw(fits).axes) == 5
