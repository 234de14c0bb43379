import json
import math
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist

import bdl
from bdl.laplace import latent_gaussian
from experiments.benchmarks import laplace as bench_laplace
from experiments.results import laplace_reference, reference_models
from tests.mcmc.support import short_runs

SOLVERS = ["cholesky_w", "cholesky_k", "lu"]
X = torch.linspace(-3, 3, 12, dtype=torch.float64)
NEW = torch.tensor([-2.2, 0.1, 0.4, 2.0, 4.0], dtype=torch.float64)
COUNTS = (2 * X.sin() + 1).exp().round()
OUTLIERS = X.sin() + 4 * (torch.arange(12) % 5 == 2)
LIKELIHOODS = {
    "bernoulli": lambda f, eta: dist.Bernoulli(logits=eta * f).log_prob((X.sin() > 0).double()),
    "poisson": lambda f, eta: dist.Poisson(eta * f.exp()).log_prob(COUNTS),
    "negative_binomial": lambda f, eta: dist.NegativeBinomial(eta, logits=f).log_prob(COUNTS),
    "student": lambda f, eta: dist.StudentT(4, f, eta / 4).log_prob(OUTLIERS),
    # Pairs of latents: a mean and a log scale.
    "pairs": lambda f, eta: dist.Normal(f[::2], eta * f[1::2].exp()).log_prob(X[::2]),
}
CASES = [
    (name, s) for name in LIKELIHOODS for s in ["auto", *SOLVERS[name in ("student", "pairs") :]]
]


def kernel(a, b, amplitude=1.0, length=1.0):
    return amplitude * (-((a[:, None] - b[None]) / length).square() / 2).exp()


def fit_case(name, solver, amplitude=0.5, length=1.0, eta=1.5):
    size = 1 + (name == "pairs")
    cov = kernel(X, X, amplitude, length) + 0.01 * torch.eye(12)
    fit = latent_gaussian(cov, lambda f: LIKELIHOODS[name](f, eta).sum(), solver, block_size=size)
    return fit, cov


@pytest.mark.parametrize(("name", "solver"), CASES)
def test_against_dense_algebra(name, solver):
    fit, cov = fit_case(name, solver)

    def log_joint(f):
        return LIKELIHOODS[name](f, 1.5).sum() + dist.MultivariateNormal(0 * X, cov).log_prob(f)

    assert torch.autograd.functional.jacobian(log_joint, fit.mode).abs().max() < 1e-8
    precision = -torch.autograd.functional.hessian(log_joint, fit.mode)
    expected = log_joint(fit.mode) + 6 * math.log(2 * math.pi) - precision.logdet() / 2
    torch.testing.assert_close(fit.log_marginal, expected, rtol=0, atol=1e-9)
    if name in ("student", "pairs"):
        assert torch.linalg.eigvalsh(precision - cov.inverse())[0] < -0.01

    cross, new = kernel(X, NEW, 0.5), kernel(NEW, NEW, 0.5)
    found, weights = fit.predict(cross, new), torch.linalg.solve(cov, cross)
    expected = new - cross.T @ weights + weights.T @ precision.inverse() @ weights
    torch.testing.assert_close(found.mean, weights.T @ fit.mode, rtol=0, atol=1e-9)
    torch.testing.assert_close(found.covariance_matrix, expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(fit.predict(cross, new.diagonal()).stddev, found.stddev)
    torch.testing.assert_close(fit.mode, fit_case(name, "lu")[0].mode, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("name", "solver"), [case for case in CASES if case[1] != "auto"])
def test_gradients_against_differences(name, solver):
    def results(amplitude, length, eta):
        fit = fit_case(name, solver, amplitude, length, eta)[0]
        found = fit.predict(kernel(X, NEW, amplitude, length), kernel(NEW, NEW, amplitude, length))
        return fit.log_marginal, fit.mode[3], found.mean[1], found.covariance_matrix[1, 2]

    inputs = [
        torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.5, 1, 1.5)
    ]
    assert torch.autograd.gradcheck(results, inputs, eps=1e-4, atol=1e-5, rtol=1e-4)


@given(st.integers(1, 9), st.integers(1, 6), st.floats(-3, 1), st.sampled_from(SOLVERS))
def test_exact_for_a_gaussian_likelihood(old, new, log_noise, solver):
    points, y = torch.randn(old + new).double(), torch.randn(old).double()
    logs = torch.tensor([0.3, -0.2, log_noise], dtype=torch.float64, requires_grad=True)
    whole, noise = kernel(points, points, *logs[:2].exp()), logs[2].exp()
    cov, cross = whole[:old, :old], whole[:old, old:]
    fit = latent_gaussian(cov, lambda f: dist.Normal(f, noise).log_prob(y).sum(), solver)
    total = cov + noise**2 * torch.eye(old).double()
    exact = dist.MultivariateNormal(0 * y, total).log_prob(y)
    torch.testing.assert_close(fit.log_marginal, exact)
    slopes = [torch.autograd.grad(v, logs, retain_graph=True) for v in (fit.log_marginal, exact)]
    torch.testing.assert_close(*slopes)
    found = fit.predict(cross, whole[old:, old:])
    torch.testing.assert_close(found.mean, cross.T @ torch.linalg.solve(total, y))
    expected = whole[old:, old:] - cross.T @ torch.linalg.solve(total, cross)
    torch.testing.assert_close(found.covariance_matrix, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_covariance(dtype, device):
    x = torch.cat([X, X]).to(device, dtype)
    cov, counts = kernel(x, x, 2, 8), torch.cat([COUNTS, COUNTS]).to(x)
    assert torch.linalg.cholesky_ex(cov).info
    fits = [
        latent_gaussian(cov, lambda f: dist.Poisson(f.exp()).log_prob(counts).sum(), s)
        for s in SOLVERS
    ]
    tolerance = 1e-8 if dtype is torch.float64 else 2e-3
    for fit in fits:
        torch.testing.assert_close(fit.log_marginal, fits[0].log_marginal, rtol=0, atol=tolerance)
        torch.testing.assert_close(fit.mode, fits[0].mode, rtol=0, atol=tolerance)
    posterior = fits[0].predict(cov, cov)
    draws = posterior.sample(20_000, seed=0)
    assert (draws.dtype, draws.device.type) == (dtype, device.type)
    standard = (draws - posterior.mean) / posterior.stddev
    assert standard.mean(0).abs().max() < 4 / math.sqrt(20_000)
    assert (standard.var(0) - 1).abs().max() < 4 * math.sqrt(2 / 20_000)


def test_auto_picks_a_solver_that_applies():
    assert fit_case("poisson", "auto")[0].solver == "cholesky_w"
    assert fit_case("student", "auto")[0].solver == "cholesky_k"
    fit = latent_gaussian(
        torch.ones(12, 12).double(), lambda f: LIKELIHOODS["student"](f, 1.5).sum()
    )
    assert fit.solver == "lu"
    with pytest.raises(ValueError, match="log-concave.*solver='auto'"):  # noqa: RUF043
        fit_case("student", "cholesky_w")


@pytest.mark.parametrize("start", [None, 13.0, -40.0])
def test_huge_counts_from_any_start(start):
    counts, start = 1e5 * COUNTS + 1e5, None if start is None else 0 * X + start
    cov = kernel(X, X, 100, 0.3)
    fit = latent_gaussian(cov, lambda f: dist.Poisson(f.exp()).log_prob(counts).sum(), start=start)
    torch.testing.assert_close(fit.mode, counts.log(), rtol=0, atol=1e-5)


def test_classification_agrees_with_scikit_learn():
    x, y = bench_laplace.make_data(150)
    (fit, logs), model = bench_laplace.ours(x, y, True), bench_laplace.theirs(x, y)
    value, gradient = model.log_marginal_likelihood(logs.detach().numpy(), eval_gradient=True)
    assert fit.log_marginal.item() == pytest.approx(value, abs=1e-7)
    assert logs.grad.tolist() == pytest.approx(gradient, abs=1e-6)
    new = x[:20] + 0.3
    with torch.no_grad():
        latent = fit.predict(bench_laplace.kernel(x, new, logs), logs[0].exp().expand(20))
    chances = latent.icdf(torch.linspace(0.001, 0.999, 500)[:, None]).sigmoid().mean(0)
    assert chances.tolist() == pytest.approx(model.predict_proba(new.numpy())[:, 1], abs=1e-3)


def test_the_marginal_gives_the_reference_posterior(reference):
    """By quadrature over both hyperparameters, which is more precise than a long chain."""
    known = json.loads(Path(reference, "gp_poisson.json").read_text())
    x, counts = (torch.tensor(known["data"][name]).double() for name in "xk")
    grid = torch.cartesian_prod(torch.linspace(1.1, 2.3, 10), torch.linspace(0, 2.4, 10)).double()
    log_weights, means, variances = [], [], []
    for logs in grid:
        values = dict(zip(("rho", "alpha"), logs.exp(), strict=True))
        cov = reference_models.kernel(x, values, 1e-10)
        fit = latent_gaussian(
            cov, lambda f: dist.Poisson(f.exp()).log_prob(counts).sum(), start=counts.log()
        )
        latents = fit.predict(cov, cov, corrected=True)
        log_weights.append(reference_models.kernel_prior(values) + fit.log_marginal + logs.sum())
        means.append(torch.cat([logs.exp(), latents.mean]))
        variances.append(torch.cat([0 * logs, latents.variance]))
    weights, means = torch.stack(log_weights).softmax(0), torch.stack(means)
    mean = weights @ means
    sd = (weights @ (torch.stack(variances) + (means - mean).square())).sqrt()
    expected = torch.tensor([[row["mean"], row["sd"]] for row in known["posterior"].values()])
    tolerance = 0.03 + 4 / known["reference_draws"] ** 0.5
    assert ((torch.stack([mean, sd], 1) - expected).abs() < tolerance * expected[:, 1:]).all()


@short_runs
def test_hmc_over_the_marginal_finds_that_posterior(reference):
    series = laplace_reference.sample(reference, 25, 20, 1)
    assert series.abs().max() < 5
    assert series.std(1).min() > 0.3


def test_the_corrected_mean_against_quadrature():
    grid, cov = torch.linspace(-6, 6, 2001).double(), torch.tensor([[2.0]]).double()
    weights = (3 * grid - grid.exp() - grid.square() / 4).softmax(0)
    fit = latent_gaussian(cov, lambda f: (3 * f - f.exp()).sum())
    plain, moved = (fit.predict(cov, cov, corrected=c).mean - weights @ grid for c in (False, True))
    assert moved.abs() < 0.01 < 0.1 < plain.abs()


def test_bad_input():
    cov = kernel(X, X)

    def poisson(f, counts=COUNTS):
        return dist.Poisson(f.exp()).log_prob(counts).sum()

    for arguments, message in [
        ((cov.tril(), poisson), "not symmetric"),
        ((cov - 0.1 * torch.eye(12), poisson), "smallest eigenvalue is -0.1"),
        ((cov[:5], poisson), "square matrix"),
        ((cov / 0, poisson), "cov holds NaN"),
        ((cov, lambda f: poisson(f, -COUNTS)), "negative counts"),
        ((cov, lambda f: -f.square()), r"add \.sum"),
        ((cov, lambda f: poisson(f.cumsum(0))), "set block_size"),
        ((cov, lambda f: poisson(f.detach())), "has no gradient"),
        ((cov, poisson, "qr"), "solver must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            latent_gaussian(*arguments)
    with pytest.raises(bdl.ConvergenceError, match="after 1 steps"):
        latent_gaussian(cov, poisson, max_steps=1)
    with pytest.raises(bdl.ConvergenceError):  # unbounded
        latent_gaussian(cov, lambda f: (f + 1).square().sum())
    with pytest.raises(bdl.ConvergenceError, match="not a maximum"):
        latent_gaussian(cov, lambda f: -(f.square() - 4).square().sum())
    fit = latent_gaussian(cov.requires_grad_(), poisson)
    with pytest.raises(ValueError, match=r"cross_cov must be \[12, m\]"):
        fit.predict(kernel(NEW, X), kernel(NEW, NEW))
    with pytest.raises(ValueError, match="one kernel"):
        fit.predict(kernel(X, NEW), kernel(NEW, NEW, 0.1))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(fit.log_marginal, cov, create_graph=True)


def test_an_exception_in_the_likelihood_is_counted_and_quoted():
    def fitted(limit):
        def log_likelihood(theta):
            if theta.max() > limit:
                raise ValueError("the table ends here")
            return (20 * theta - theta.exp()).sum()

        return latent_gaussian(torch.eye(1, dtype=torch.float64), log_likelihood)

    quote = r"log_likelihood raised an exception at \d+ point.*the table ends here.*test_latent.py"
    with pytest.warns(bdl.ConvergenceWarning, match=quote):  # only the first step overshoots
        mode = fitted(5).mode.item()
    assert mode + math.exp(mode) == pytest.approx(20)
    with pytest.raises(bdl.ConvergenceError, match=quote):
        fitted(1)
