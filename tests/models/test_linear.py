import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bdl.models import LinearRegression
from tests.mcmc.support import assert_posterior

close = np.testing.assert_allclose


def problem(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, columns))
    return random, x, x @ random.normal(size=columns) + random.normal(size=rows)


def positive_definite(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T / size + np.eye(size) / 2


@pytest.mark.parametrize(("rows", "columns"), [(12, 3), (3, 7), (4, 4), (1, 1)])
@pytest.mark.parametrize("prior", ["number", "diagonal", "matrix"])
@pytest.mark.parametrize("noise", ["white", "diagonal", "matrix"])
def test_against_dense_algebra(rows, columns, prior, noise):
    random, x, y = problem(rows, columns)
    mean, v_inv, v_y = (
        random.normal(size=columns),
        positive_definite(random, columns),
        positive_definite(random, rows),
    )
    given_prior = {"number": 0.7, "diagonal": np.diag(v_inv), "matrix": v_inv}[prior]
    given_noise = {"white": None, "diagonal": np.diag(v_y), "matrix": v_y}[noise]
    v_inv = v_inv if prior == "matrix" else np.eye(columns) * given_prior
    v_y = v_y if noise == "matrix" else np.eye(rows) * (1 if noise == "white" else given_noise)
    post = LinearRegression(mean, given_prior, 2.5, 1.5).update(x, y, noise_cov=given_noise)

    weighted = np.linalg.solve(v_y, x).T
    covariance, m = np.linalg.inv(v_inv + weighted @ x), v_inv @ mean + weighted @ y
    a = 2.5 + rows / 2
    b = 1.5 + (mean @ v_inv @ mean + y @ np.linalg.solve(v_y, y) - m @ covariance @ m) / 2
    close(post.mean, covariance @ m)
    close(post.precision, v_inv + weighted @ x)
    close([post.a, post.b], [a, b])
    marginal = stats.multivariate_t(x @ mean, 0.6 * (v_y + x @ np.linalg.solve(v_inv, x.T)), 5)
    close(post.log_evidence, marginal.logpdf(y))
    close(post.coefficients().scale, np.sqrt(b / a * np.diag(covariance)))
    new = random.normal(size=(2, columns))
    scale = np.sqrt(b / a * (1 + np.diag(new @ covariance @ new.T)))
    close(
        post.predict(new).interval(0.9), stats.t.interval(0.9, 2 * a, new @ covariance @ m, scale)
    )


@given(st.lists(st.integers(0, 20), max_size=5), st.integers(1, 25))
def test_pieces_equal_the_whole(cuts, columns):
    _, x, y = problem(20, columns)
    prior = pieces = LinearRegression(np.ones(columns), 2.0, 1, 1)
    for part, values in zip(np.split(x, sorted(cuts)), np.split(y, sorted(cuts)), strict=True):
        pieces = pieces.update(part, values)
    whole = prior.update(x, y)
    for name in ("mean", "precision", "a", "b", "log_evidence"):
        close(getattr(pieces, name), getattr(whole, name), rtol=1e-9, atol=1e-11)
    assert (prior.num_data, prior.b, prior.mean.tolist()) == (0, 1, [1] * columns)


@pytest.mark.parametrize("columns", [2, 30])
def test_composition_sampling(columns, device):
    _, x, y = problem(20, columns)
    post = LinearRegression(np.zeros(columns), 1.0, 3, 2).update(torch.tensor(x, device=device), y)
    draws = post.sample(10_000, x[:2] + 1, seed=0)
    assert draws["beta"].device.type == device.type
    for series, exact in (
        (draws["beta"][..., :2], post.coefficients()),
        (draws["y"], post.predict(x[:2] + 1)),
        (1 / draws["sigma2"][..., None], torch.distributions.Gamma(post.a[None], post.b)),
    ):
        assert_posterior(series, exact.mean[:2].cpu(), exact.variance[:2].cpu())


def test_flat_prior_is_least_squares():
    _, x, y = problem(15, 1)
    classical = stats.linregress(x[:, 0], y)
    post = LinearRegression.flat(2).update([[1, value] for value in x[:, 0].tolist()], y.tolist())
    centre, error = (
        [classical.intercept, classical.slope],
        [classical.intercept_stderr, classical.stderr],
    )
    close(post.coefficients().interval(0.95), stats.t.interval(0.95, 13, centre, error))
    with pytest.raises(ValueError, match="improper prior has no evidence"):
        _ = post.log_evidence


def test_random_effects_match_generalised_least_squares():
    _, x, y = problem(24, 2)
    groups = np.eye(6).repeat(4, 0)
    post = LinearRegression([0] * 8, [0] * 2 + [1 / 3] * 6, -1, 0).update(np.hstack([x, groups]), y)
    marginal = LinearRegression.flat(2).update(x, y, noise_cov=np.eye(24) + 3 * groups @ groups.T)
    close(np.array(post.coefficients().interval())[:, :2], marginal.coefficients().interval())


def test_collinear_columns_and_a_huge_response():
    random, x, noise = problem(40, 1)
    x = np.column_stack([np.ones(40), x, x[:, 0] + 1e-7 * random.normal(size=40)])
    y = 1e8 + noise
    post = LinearRegression.flat(3).update(x, y)

    # Exact rational arithmetic: eliminating the Gram matrix leaves the residual in its corner.
    table = np.array([[Fraction(value) for value in row] for row in np.column_stack([x, y])])
    gram = table.T @ table
    for k in range(3):
        gram[k] /= gram[k, k]
        gram[np.arange(4) != k] -= np.outer(gram[np.arange(4) != k, k], gram[k])
    close(2 * post.b, float(gram[3, 3]), rtol=1e-6)
    errors = (post.mean.numpy() - gram[:3, 3].astype(float)) / post.coefficients().scale.numpy()
    assert np.abs(errors).max() < 1e-5


def test_far_more_columns_than_rows():
    _, x, y = problem(10, 100_000)  # a dense precision would take 80 GB
    post = LinearRegression(np.zeros(100_000), 1e5, 2, 2).update(x, y)
    gram = x @ x.T / 1e5
    close(post.predict(x).mean, gram @ np.linalg.solve(gram + np.eye(10), y))
    assert post.sample(3, seed=0)["beta"].shape == (1, 3, 100_000)


def test_ten_million_rows_in_constant_memory():
    post, truth = LinearRegression([0, 0], 1e-3, 1, 1), torch.tensor([2.0, -1.0])
    for _ in range(20):
        x = torch.rand(500_000, 2)
        post = post.update(x, x @ truth + torch.randn(500_000) / 2)
        assert sum(v.numel() for v in vars(post).values() if torch.is_tensor(v)) == 13
    assert (post.num_data, post.mean.dtype) == (10**7, torch.float32)
    assert ((post.mean - truth).abs() < 4 * post.coefficients().scale).all()
    assert abs(post.b / post.a / 0.25 - 1) < 4 * math.sqrt(2 / 10**7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_singular_design(dtype):
    _, x, y = problem(1000, 3)
    x = x.astype(dtype) * dtype([1, 1e-6, 1e6])
    singular = np.column_stack([x, x[:, 0] / 3 + 1e6 * x[:, 1]])
    with pytest.raises(ValueError, match=r"singular under a flat prior.*columns \[0, 1, 3\]"):
        LinearRegression.flat(4).update(singular, y)
    early = LinearRegression.flat(3).update(x[:2], y[:2], allow_singular=True)
    with pytest.raises(ValueError, match="2 rows do not determine"):
        _ = early.mean
    close(early.update(x[2:], y[2:]).mean, LinearRegression.flat(3).update(x, y).mean)
    assert LinearRegression([0] * 4, 1, 1, 1).update(singular, y).mean.isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [[1], [2]]}, r"y must have shape \[2\].*\[2, 1\]: pass y\[:, 0\]"),
        ({"y": [1, math.nan]}, r"y holds NaN or infinity at index \[1\]"),
        ({"X": [[1, 2, 3]] * 2}, r"X must have shape \[n, 2\]"),
        ({"noise_cov": [[1, 2], [2, 1]]}, "noise_cov must be positive definite"),
        ({"noise_cov": [[1, 0.5], [0, 1]]}, "noise_cov must be symmetric"),
        ({"precision": [[1, 2], [2, 1]]}, "precision must be positive semi-definite"),
        ({"precision": [1, 1, 1]}, r"precision must be a number, \[2\] or \[2, 2\]"),
    ],
)
def test_bad_input(change, message):
    arguments = {"X": [[1, 0], [0, 1]], "y": [1, 2]} | change
    precision = arguments.pop("precision", 1)
    with pytest.raises(ValueError, match=message):
        LinearRegression([0, 0], precision, 1, 1).update(**arguments)
